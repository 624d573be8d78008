"""Atomic writes, and versioned files of JSON and of arrays."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from eustace.errors import EustaceError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch name to write to. It becomes `path` only if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # A fixed name lets a resumed job overwrite what a killed one left behind.
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with scratch.open("rb") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise EustaceError(f"cannot be written: {error.strerror or error}", path) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Mapping[str, Any], *, version: int) -> None:
    write_text(path, json.dumps({"format_version": version, **content}, indent=2) + "\n")


def read_json(path: Path, *, version: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise EustaceError(f"cannot be read: {error}", path) from error
    check_version(path, content.pop("format_version", None), version)
    return content


def write_arrays(path: Path, arrays: Mapping[str, Any], *, version: int) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, format_version=version, **arrays)


def read_arrays(path: Path, *, version: int) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise EustaceError(f"cannot be read: {error}", path) from error
    check_version(path, arrays.pop("format_version", None), version)
    return arrays


def write_array(path: Path, array: np.ndarray) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.save(file, array, allow_pickle=False)


def mapped_array(path: Path) -> np.ndarray:
    """That of `write_array`, read from disk only where it is indexed."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise EustaceError(f"cannot be read: {error}", path) from error


def check_version(path: Path, found: object, version: int) -> None:
    if found != version:
        raise EustaceError(f"has format version {found}, and this release reads {version}; upgrade eustace", path)
