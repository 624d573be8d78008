"""Claiming an output folder: one job at a time, and only the job that began it."""

import errno
import fcntl
import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from json import dumps, loads
from pathlib import Path
from typing import Any

from eustace.errors import EustaceError
from eustace.runtime.files import read_json, write_json
from eustace.runtime.ranks import Ranks

IDENTITY_VERSION = 1
log = logging.getLogger(__name__)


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


def check_identity(folder: Path, identity: Mapping[str, Any]) -> None:
    """Record what the folder's results depend on, or refuse if they depended on something else."""
    path = folder / "state" / "identity.json"
    if not path.exists():
        write_json(path, identity, version=IDENTITY_VERSION)
    elif changes := list(_changes(read_json(path, version=IDENTITY_VERSION), loads(dumps(identity)))):
        raise EustaceError(
            f"holds a run with other inputs or settings: {'; '.join(changes[:5])}. Choose another --out, or remove it",
            folder,
        )


def _changes(old: Any, new: Any, name: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted(old.keys() | new.keys()):
            yield from _changes(old.get(key), new.get(key), f"{name}.{key}" if name else key)
    elif old != new:
        was, now = ("the default" if each is None else f"{each!s:.60}" for each in (old, new))
        yield f"{name} was {was}, now {now}"
