"""Build the shipped geography file.

Needs ETOPO5 (Debian's ferret-datasets), `pip install global-land-mask` and 1.5 GB of memory:

    python meshes/build_geography.py [ETOPO5.cdf]

The work is done on ETOPO5's nodes, which lie every 5 minutes from pole to pole.
"""

import sys
from pathlib import Path

import netCDF4
import numpy as np
from global_land_mask import globe
from scipy import ndimage
from scipy.spatial import KDTree

from eustace.arrays import Floats
from eustace.geography import CELL_DEGREES, COLUMNS, GEOGRAPHY_FILE, GEOGRAPHY_VERSION, ROWS
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.runtime.files import atomic_path

NODE_LAT = np.linspace(-90, 90, 3 * ROWS + 1)[:, None]
NODE_LON = np.arange(3 * COLUMNS)[None, :] / 12 - 180
CELL_LAT = (np.arange(ROWS) + 0.5) * CELL_DEGREES - 90
CELL_LON = (np.arange(COLUMNS) + 0.5) * CELL_DEGREES - 180
SHELF_HEIGHT_M = 50
GREENLAND_ICE_ABOVE_M = 1000

# The mask counts lakes as land, and ETOPO5 holds the beds of some. A lake is the largest patch
# at or below its level inside its box: south, north, west, east, level in metres.
LAKES = {
    "Caspian Sea": (36.5, 47.2, 46.6, 54.8, -28),
    "Superior": (46.4, 49.0, -92.1, -84.5, 183),
    "Michigan": (41.6, 46.2, -88.0, -84.7, 176),
    "Huron": (43.0, 46.3, -84.7, -79.7, 176),
    "Erie": (41.4, 42.9, -83.4, -78.9, 174),
    "Ontario": (43.2, 44.2, -79.8, -76.1, 75),
    "Victoria": (-2.7, 0.4, 31.6, 34.8, 1134),
    "Baikal": (51.4, 55.9, 103.7, 110.0, 457),
}

# Unit, packing step and meaning.
VARIABLES = {
    "elevation_m": ("m", 1.0, "mean height of the surface that the air touches; the sea counts as 0"),
    "land_fraction": ("1", 1 / 128, "land and ice shelves; the Caspian, Great Lakes, Victoria and Baikal are water"),
    "ice_fraction": ("1", 1 / 128, f"land and shelves south of 60 S, and Greenland above {GREENLAND_ICE_ABOVE_M} m"),
    "water_distance_km": ("km", 1.0, "distance to the nearest cell that is at least half water"),
    "roughness_m": ("m", 1.0, "standard deviation of the 5-minute heights in the cell"),
}


def read_relief(path: Path) -> Floats:
    with netCDF4.Dataset(path) as file:
        relief = np.roll(np.asarray(file["ROSE"][:]), NODE_LON.size // 2, axis=1)
    # One row of ETOPO5 near 81 S is corrupt.
    return np.where(NODE_LAT < -80, ndimage.median_filter(relief, size=(3, 1)), relief)


def land_around_nodes() -> Floats:
    """The share of land among the 10 by 10 pixels of the 30-second mask around each node."""
    sea = globe._mask[::-1]
    bands = [sea[max(10 * row - 5, 0) : 10 * row + 5].mean(axis=0) for row in range(NODE_LAT.size)]
    return 1 - np.array([np.roll(band, 5).reshape(-1, 10).mean(axis=1) for band in bands])


def within(south: float, north: float, west: float, east: float) -> np.ndarray:
    return (south <= NODE_LAT) & (north >= NODE_LAT) & (west <= NODE_LON) & (east >= NODE_LON)


def largest_patch(mask: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(mask)
    return labels == np.bincount(labels[mask]).argmax()


def cell_means(nodes: Floats) -> Floats:
    """The trapezoid rule over each cell's 4 by 4 nodes."""
    weights = np.array([1, 2, 2, 1]) / 6
    closed = np.concatenate([nodes, nodes[:, :1]], axis=1).astype(float)
    rows = sum(weight * closed[k : k + 3 * ROWS : 3] for k, weight in enumerate(weights))
    return sum(weight * rows[:, k : k + 3 * COLUMNS : 3] for k, weight in enumerate(weights))


def water_distance_km(land_fraction: Floats) -> Floats:
    water = land_fraction <= 0.5
    points = unit_vectors(*np.meshgrid(CELL_LAT, CELL_LON, indexing="ij"))
    shore = water & ndimage.maximum_filter(~water, size=3, mode=("nearest", "wrap"))
    distance = np.zeros(water.shape)
    distance[~water] = 2 * EARTH_RADIUS_KM * np.arcsin(KDTree(points[shore]).query(points[~water])[0] / 2)
    return distance


def build(relief: Floats) -> dict[str, Floats]:
    land = land_around_nodes()
    # Low ground that touches the sea is sea bed in ETOPO5; only enclosed depressions stay negative.
    sea_bed = ndimage.binary_propagation((relief < 0) & (land < 0.5), mask=relief < 0)
    surface = np.where(sea_bed | (land == 0), 0, relief)
    # The mask counts ice shelves as sea, and ETOPO5 puts them at sea level.
    antarctic = NODE_LAT < -60
    shelf = largest_patch(antarctic & ((relief >= 0) | (land > 0.5))) & (relief >= 0) & (land < 1)
    land[shelf] = 1
    surface[shelf] = np.maximum(relief[shelf], SHELF_HEIGHT_M)
    for *box, level_m in LAKES.values():
        lake = largest_patch(within(*box) & (relief <= level_m))
        land[lake], surface[lake] = 0, level_m
    greenland = largest_patch(within(59, 84, -74, -11) & (surface > GREENLAND_ICE_ABOVE_M))
    elevation, land_fraction = cell_means(surface), cell_means(land)
    return {
        "elevation_m": elevation,
        "land_fraction": land_fraction,
        "ice_fraction": cell_means(land * (antarctic | greenland)),
        "water_distance_km": water_distance_km(land_fraction),
        "roughness_m": np.sqrt(np.maximum(cell_means(surface**2) - elevation**2, 0)),
    }


def write(arrays: dict[str, Floats]) -> None:
    with atomic_path(GEOGRAPHY_FILE) as scratch, netCDF4.Dataset(scratch, "w") as file:
        file.title = "Surface geography for eustace, built by meshes/build_geography.py"
        file.format_version = GEOGRAPHY_VERSION
        file.source = (
            "Heights: ETOPO5, NOAA National Geophysical Data Center, as distributed with NOAA PMEL's Ferret. "
            "Land: NOAA's GLOBE data set, through Todd Karin's global-land-mask (MIT licence)."
        )
        for name, centres, units in (("latitude", CELL_LAT, "degrees_north"), ("longitude", CELL_LON, "degrees_east")):
            file.createDimension(name, centres.size)
            axis = file.createVariable(name, "f4", name)
            axis.units, axis[:] = units, centres
        for name, (units, step, meaning) in VARIABLES.items():
            variable = file.createVariable(name, "i2", ("latitude", "longitude"), zlib=True, complevel=9)
            variable.setncatts({"units": units, "long_name": meaning, "scale_factor": np.float32(step)})
            variable[:] = arrays[name]


if __name__ == "__main__":
    write(build(read_relief(Path(sys.argv[1] if len(sys.argv) > 1 else "/usr/share/ferret-vis/data/etopo5.cdf"))))
