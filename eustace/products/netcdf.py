"""The one way in which NetCDF results are written: whole or not at all, and with their origin."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import netCDF4
import numpy as np
from isal import isal_zlib

import eustace
from eustace.errors import EustaceError
from eustace.runtime.files import atomic_path

if TYPE_CHECKING:
    import xarray as xr

SOURCE = f"eustace {eustace.__version__}"


def cf_heading(title: str) -> dict[str, str]:
    return {"Conventions": "CF-1.8", "title": title, "source": SOURCE, "history": f"Made by {SOURCE}"}


@contextmanager
def _scratch_file(path: Path) -> Iterator[Path]:
    with atomic_path(path) as scratch:
        try:
            yield scratch
        except RuntimeError as error:
            raise EustaceError(f"cannot be written ({error}); is the disk full?", path) from error


@contextmanager
def writing(
    path: Path, mode: Literal["w", "a"], chunks: Mapping[str, np.ndarray] | None = None
) -> Iterator[netCDF4.Dataset]:
    """An open file that replaces `path` when the block ends well. Mode "a" starts from a copy of it.

    `chunks` then fill the variables that the block has defined as one chunk each, with shuffle and zlib.
    """
    with _scratch_file(path) as scratch:
        if mode == "a":
            shutil.copyfile(path, scratch)
        with netCDF4.Dataset(scratch, mode) as file:
            yield file
        if chunks:
            _write_chunks(scratch, chunks)


def _write_chunks(path: Path, chunks: Mapping[str, np.ndarray]) -> None:
    """ISA-L writes zlib's format eight times as fast as HDF5's own filter does."""
    import h5py

    with h5py.File(path, "r+") as file:
        for name, values in chunks.items():
            variable = file[name]
            variable.resize(variable.chunks)
            shuffled = values.astype(variable.dtype, casting="equiv").reshape(-1, 1).view(np.uint8).T
            variable.id.write_direct_chunk((0,) * variable.ndim, isal_zlib.compress(shuffled.tobytes(), 1))


def write_dataset(path: Path, data: "xr.Dataset | xr.DataTree", encoding: Mapping[Any, Any] | None = None) -> None:
    with _scratch_file(path) as scratch:
        data.to_netcdf(scratch, engine="netcdf4", encoding=encoding)
