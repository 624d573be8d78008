"""Orderings, weights and other dear arrays, kept on disk from one job to the next, as docs/clusters.md describes.

An entry is named by a digest of its function, its arguments, this package's code, the numerical libraries and the
processor. So it holds the very bits that would be computed, and any trouble with the folder costs only time.
"""

import logging
import math
import os
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numba
import numpy as np
import scipy
from llvmlite.binding import get_host_cpu_features, get_host_cpu_name
from pydantic import BaseModel
from scipy import sparse
from xxhash import xxh3_128

from eustace.errors import EustaceError

P = ParamSpec("P")
T = TypeVar("T")
FOLDER_VARIABLE, LIMIT_VARIABLE, DEFAULT_LIMIT_GB = "EUSTACE_CACHE", "EUSTACE_CACHE_GB", 4.0
SUFFIX = ".arrays"
# What is computed in less CPU time than this is not worth a file.
LEAST_SECONDS = 0.04
# A file that is still being written after this long was left by a job that died.
ABANDONED_SECONDS = 600
log = logging.getLogger(__name__)


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """Keep the results of a function that depends only on its arguments, and on the files of this package.

    The arguments are arrays, sparse matrices, settings and plain values, or sequences and dataclasses of those, or
    objects that give one as their `identity`. The result is an array or a CSR matrix, or a tuple of them.
    """

    @wraps(function)
    def looked_up(*arguments: P.args, **named: P.kwargs) -> T:
        if (place := _place()) is None:
            return function(*arguments, **named)
        key = _digest([_circumstances(), function.__module__, function.__qualname__, arguments, [*named.items()]])
        path = place[0] / f"{key}{SUFFIX}"
        if (found := _read(path)) is None:
            start, found = time.process_time(), function(*arguments, **named)
            if time.process_time() - start >= LEAST_SECONDS:
                _write(path, _flattened(found), place[1])
        return found

    return looked_up


def _place() -> tuple[Path, float] | None:
    """The folder and its limit in bytes, unless there is to be none."""
    stated = os.environ.get(LIMIT_VARIABLE) or str(DEFAULT_LIMIT_GB)
    try:
        limit = 1e9 * float(stated)
    except ValueError:
        limit = math.nan
    if not limit >= 0:
        raise EustaceError(f"{LIMIT_VARIABLE} must be a number of gigabytes, or 0 for no cache, not {stated!r}")
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "eustace")
        return (Path(os.environ.get(FOLDER_VARIABLE) or usual).expanduser(), limit) if limit else None
    except RuntimeError:
        # There is no home folder.
        return None


@cache
def _circumstances() -> str:
    package = Path(__file__).parents[1]
    files = sorted(path for path in package.rglob("*") if path.suffix in (".py", ".nc"))
    processor = platform.machine(), get_host_cpu_name(), get_host_cpu_features().flatten()
    versions = np.__version__, scipy.__version__, numba.__version__, platform.libc_ver()
    return _digest([processor, versions, [np.fromfile(path, np.uint8) for path in files]])


def _digest(item: object) -> str:
    total = xxh3_128()

    def add(part: Any) -> None:
        total.update(type(part).__name__.encode())
        if isinstance(part, np.ndarray) and not part.dtype.hasobject:
            total.update(f"{part.dtype}{part.shape}".encode())
            total.update(np.ascontiguousarray(part).data)
        elif isinstance(part, sparse.csr_array | sparse.csc_array):
            add([part.shape, part.data, part.indices, part.indptr])
        elif is_dataclass(part):
            add([getattr(part, field.name) for field in fields(part)])
        elif isinstance(part, list | tuple):
            for each in (len(part), *part):
                add(each)
        elif isinstance(part, str | int | float | np.generic | BaseModel | None):
            total.update(repr(part).encode())
        elif hasattr(part, "identity"):
            add(part.identity)
        else:
            raise TypeError(f"a {type(part).__name__} cannot name an entry of the cache")

    add(item)
    return total.hexdigest()


def _flattened(result: Any) -> list[np.ndarray]:
    """A word for each part of the result, and then their arrays."""
    words, arrays = ["tuple"] * isinstance(result, tuple), []
    for part in result if words else [result]:
        is_sparse = isinstance(part, sparse.csr_array)
        words.append("csr" if is_sparse else "array")
        arrays += [np.array(part.shape), part.data, part.indices, part.indptr] if is_sparse else [part]
    return [np.array(words), *arrays]


def _rebuilt(arrays: list[np.ndarray]) -> Any:
    rest, parts = iter(arrays[1:]), []
    for word in arrays[0]:
        if word == "csr":
            shape, *held = (next(rest) for _ in range(4))
            parts.append(sparse.csr_array(tuple(held), shape=tuple(shape)))
        elif word == "array":
            parts.append(next(rest))
    return tuple(parts) if arrays[0][0] == "tuple" else parts[0]


def _read(path: Path) -> Any:
    """The entry, or None if it is missing or damaged. Its file is a digest, and then arrays in NumPy's format."""
    try:
        with path.open("rb") as file:
            expected, size, arrays = file.read(32), os.fstat(file.fileno()).st_size, []
            while file.tell() < size:
                arrays.append(np.lib.format.read_array(file, allow_pickle=False))
    except OSError:
        return None
    except Exception:
        # NumPy's parser raises many kinds of error on a damaged heading.
        expected = b""
    if not expected or expected != _digest([path.name, arrays]).encode():
        log.info("Rebuilding %s, which is damaged", path)
        return None
    with suppress(OSError):
        os.utime(path)
    return _rebuilt(arrays)


def _write(path: Path, arrays: list[np.ndarray], limit: float) -> None:
    """Of all the ranks that miss an entry at once, only the first writes it."""
    scratch, size = path.with_suffix(".partial"), sum(array.nbytes + 256 for array in arrays)
    if size > limit:
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _make_room(path.parent, limit - size)
        file = scratch.open("xb")
    except OSError as error:
        return log.debug("%s is not kept: %s", path, error)
    try:
        with file:
            file.write(_digest([path.name, arrays]).encode())
            for array in arrays:
                np.lib.format.write_array(file, array, allow_pickle=False)
        scratch.replace(path)
        _make_room(path.parent, limit)
    except OSError as error:
        log.debug("%s is not kept: %s", path, error)
    finally:
        with suppress(OSError):
            scratch.unlink()


def _make_room(folder: Path, limit: float) -> None:
    """Remove what was abandoned, and the entries that have gone longest unused. No other file is touched."""
    entries = []
    for path in folder.glob("[0-9a-f]" * 32 + ".*"):
        with suppress(FileNotFoundError):
            status = path.stat()
            if path.suffix == SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.suffix == ".partial" and time.time() - status.st_mtime > ABANDONED_SECONDS:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            path.unlink(missing_ok=True)
