"""An output folder: one job at a time, only the job that began it, its checkpoints, and the summary that ends it."""

import errno
import fcntl
import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from json import dumps, loads
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eustace.errors import EustaceError
from eustace.runtime.files import read_arrays, read_json, write_arrays, write_json
from eustace.runtime.ranks import Ranks

IDENTITY_VERSION = SUMMARY_VERSION = 1
BYTES_AT_ONCE = 2**20
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Checkpoints:
    """Sets of named arrays that outlast a job, each a file in the folder `state`. Without a folder nothing is kept.

    All of `ranks` call each method together, and the first of them alone touches the files.
    """

    state: Path | None = None
    ranks: Ranks = field(default_factory=Ranks)
    version: int = 1

    def read(self, name: str) -> dict[str, Any] | None:
        """What was last written under this name, or None."""
        if self.state is None:
            return None
        path = self.state / f"{name}.npz"
        return self.ranks.on_root(lambda: read_arrays(path, version=self.version) if path.exists() else None)

    def write(self, name: str, arrays: Mapping[str, Any]) -> None:
        if (state := self.state) is not None:
            self.ranks.on_root(lambda: write_arrays(state / f"{name}.npz", arrays, version=self.version))


@contextmanager
def claimed(folder: Path | None, ranks: Ranks, identity: Callable[[], Mapping[str, Any]]) -> Iterator[Checkpoints]:
    """Lock the folder, check that whatever it holds came from the same `identity`, and yield its checkpoints."""
    if folder is None:
        yield Checkpoints(None, ranks)
        return
    with locked(folder, ranks):
        ranks.on_root(lambda: check_identity(folder, identity()))
        yield Checkpoints(folder / "state", ranks)


@contextmanager
def summarised(path: Path) -> Iterator[dict[str, Any]]:
    """Write the results inside this block, and fill in the summary that it yields.

    The old summary goes first and the new one is written last, so a summary always marks results that are complete.
    """
    path.unlink(missing_ok=True)
    summary: dict[str, Any] = {}
    yield summary
    write_json(path, summary, version=SUMMARY_VERSION)


def summary_beside(table: Path) -> Path:
    """Where the summary of a result that is one file, and has no folder, lies."""
    return table.parent / f"{table.stem}.summary.json"


def digest(*parts: bytes | np.ndarray | pd.DataFrame | Path) -> str:
    """The SHA-256, in hexadecimal, of the parts one after another. A path stands for its file's contents."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, Path):
            with part.open("rb") as file:
                while block := file.read(BYTES_AT_ONCE):
                    total.update(block)
        elif isinstance(part, pd.DataFrame):
            total.update(repr(list(part)).encode() + pd.util.hash_pandas_object(part).to_numpy().tobytes())
        else:
            total.update(part if isinstance(part, bytes) else np.ascontiguousarray(part).data)
    return total.hexdigest()


@contextmanager
def locked(folder: Path, ranks: Ranks) -> Iterator[None]:
    """Hold the folder's lock. The system frees it when the job dies, however it dies."""
    with ExitStack() as held:

        def lock() -> None:
            try:
                (folder / "state").mkdir(parents=True, exist_ok=True)
                file = held.enter_context((folder / "state" / "lock").open("a"))
            except OSError as error:
                raise EustaceError(f"cannot be used as an output folder: {error.strerror}", folder) from error
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise EustaceError("another job is using this folder; wait for it, or end it", folder) from error
                log.warning("%s: this file system has no locks, so a second job on the folder goes unnoticed", folder)

        ranks.on_root(lock)
        yield


def check_identity(
    folder: Path, identity: Mapping[str, Any], *, name: str = "identity.json", holder: str = "a run"
) -> None:
    """Record what the folder's results depend on, or refuse if they depended on something else."""
    path = folder / "state" / name
    if not path.exists():
        write_json(path, identity, version=IDENTITY_VERSION)
    elif changes := list(_changes(read_json(path, version=IDENTITY_VERSION), loads(dumps(identity)))):
        raise EustaceError(
            f"holds {holder} with other inputs or settings: {'; '.join(changes[:5])}. "
            "Choose another --out, or remove it",
            folder,
        )


def _changes(old: Any, new: Any, name: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted(old.keys() | new.keys()):
            yield from _changes(old.get(key), new.get(key), f"{name}.{key}" if name else key)
    elif old != new:
        was, now = ("the default" if each is None else f"{each!s:.60}" for each in (old, new))
        yield f"{name} was {was}, now {now}"
