"""The Earth's surface at 0.25 degrees, from the file that `meshes/build_geography.py` builds."""

from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path

import netCDF4
import numpy as np
from numpy.typing import ArrayLike

from eustace.arrays import Floats, Integers
from eustace.runtime.files import check_version

GEOGRAPHY_FILE = Path(__file__).with_name("geography.nc")
GEOGRAPHY_VERSION = 1
CELL_DEGREES = 0.25
ROWS, COLUMNS = 720, 1440


@dataclass(frozen=True, eq=False)
class Geography:
    """Read-only float32 arrays (720, 1440): rows south to north, columns eastward from -180."""

    elevation_m: Floats
    land_fraction: Floats
    ice_fraction: Floats
    water_distance_km: Floats
    roughness_m: Floats

    @staticmethod
    def cell_index(lat: ArrayLike, lon: ArrayLike) -> Integers:
        """Index into the flattened arrays. A point on an edge belongs to the cell north or east of it."""
        row = np.floor((np.asarray(lat, float) + 90) / CELL_DEGREES).astype(np.int64)
        column = np.floor((np.asarray(lon, float) + 180) / CELL_DEGREES).astype(np.int64)
        return np.clip(row, 0, ROWS - 1) * COLUMNS + column % COLUMNS


@cache
def load_geography() -> Geography:
    with netCDF4.Dataset(GEOGRAPHY_FILE) as file:
        check_version(GEOGRAPHY_FILE, file.format_version, GEOGRAPHY_VERSION)
        file.set_auto_mask(False)
        arrays = {field.name: file[field.name][:].astype(np.float32) for field in fields(Geography)}
    for array in arrays.values():
        array.flags.writeable = False
    return Geography(**arrays)
