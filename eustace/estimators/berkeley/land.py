"""Integrals over the land, as weighted sums over pieces of it."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.geography import CELL_DEGREES, COLUMNS, ROWS, load_geography
from eustace.mesh.sphere import unit_vectors

PIECE_DEGREES = 3.0


@dataclass(frozen=True)
class Land:
    """Each piece's centroid as a unit vector, its share of all land, and its means of height and height squared."""

    points: Floats
    shares: Floats
    height_km: Floats
    height_squared_km2: Floats


def land_cells() -> tuple[Floats, Floats, Floats, Floats]:
    """Latitude, longitude, land area and height in km of every cell of the geography that has land."""
    geography = load_geography()
    row, column = np.nonzero(geography.land_fraction)
    lat, lon = (row + 0.5 - ROWS / 2) * CELL_DEGREES, (column + 0.5 - COLUMNS / 2) * CELL_DEGREES
    area = np.cos(np.radians(lat)) * geography.land_fraction[row, column]
    return lat, lon, area, geography.elevation_m[row, column].astype(float) / 1000


def mean_by(group: Integers, area: Floats, values: Floats) -> Floats:
    return np.bincount(group, area * values) / np.bincount(group, area)


def centroids(group: Integers, area: Floats, points: Floats) -> Floats:
    means = np.column_stack([mean_by(group, area, axis) for axis in points.T])
    return means / np.linalg.norm(means, axis=1, keepdims=True)


@cache
def land_pieces() -> Land:
    """The land, cut by cells of nearly equal area."""
    lat, lon, area, height_km = land_cells()
    band = (lat + 90) // PIECE_DEGREES
    cells_in_band = np.ceil(360 / PIECE_DEGREES * np.sin(np.radians((band + 0.5) * PIECE_DEGREES)))
    piece = np.unique(band * 1000 + np.floor((lon + 180) / 360 * cells_in_band), return_inverse=True)[1]
    points = centroids(piece, area, unit_vectors(lat, lon))
    heights = mean_by(piece, area, height_km), mean_by(piece, area, height_km**2)
    return Land(points, np.bincount(piece, area) / area.sum(), *heights)
