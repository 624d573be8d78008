"""Coordinates on the sphere."""

import numpy as np
from numpy.typing import ArrayLike

from eustace.arrays import Floats

EARTH_RADIUS_KM = 6371.0


def unit_vectors(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Points (n, 3) on the unit sphere, from degrees."""
    phi, lam = np.radians(np.asarray(lat, float)), np.radians(np.asarray(lon, float))
    cos_phi = np.cos(phi)
    return np.stack([cos_phi * np.cos(lam), cos_phi * np.sin(lam), np.sin(phi)], axis=-1)


def lat_lon(points: Floats) -> tuple[Floats, Floats]:
    """Degrees north and east of points (n, 3)."""
    x, y, z = points.T
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
