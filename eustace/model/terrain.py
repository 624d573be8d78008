"""Layers made from the geography, and their values at points."""

from functools import cache

import numpy as np
from scipy import fft, ndimage

from eustace.arrays import Floats
from eustace.geography import CELL_DEGREES, COLUMNS, ROWS, Geography, load_geography
from eustace.mesh.sphere import EARTH_RADIUS_KM
from eustace.runtime.compiled import compiled
from eustace.runtime.disk_cache import remembered

INLAND_SCALE_KM = 150.0
SLOPE_SCALE_KM, CONTINENT_SCALE_KM = 150.0, 500.0
CELL_KM = np.radians(CELL_DEGREES) * EARTH_RADIUS_KM
COSINES = np.sin(np.pi * (np.arange(ROWS, dtype=np.float32)[:, None] + 0.5) / ROWS)


def terrain_at(lat: Floats, lon: Floats) -> dict[str, Floats]:
    names, layers = _layers()
    return dict(zip(names.tolist(), bilinear(layers, lat, lon), strict=True))


def bilinear(layers: Floats, lat: Floats, lon: Floats) -> Floats:
    """Values (layers, points), from those at the centres of a global grid's cells: (rows, columns, layers)."""
    return _bilinear(layers, np.array(lat, float), np.array(lon, float))


def inland_share(geography: Geography) -> Floats:
    """0 at the water's edge, and 1 far from it."""
    return 1 - np.exp(-geography.water_distance_km / INLAND_SCALE_KM)


@cache
@remembered
def _layers() -> tuple[np.ndarray, Floats]:
    geography = load_geography()
    ground_km, land = geography.elevation_m / 1000, geography.land_fraction
    inland = inland_share(geography)
    layers = {"ground_km": ground_km, "land": land, "inland": inland, "ice": geography.ice_fraction}
    nearby = {"nearby_land": land, "nearby_inland": inland, "roughness": np.log1p(geography.roughness_m / 50) / 2}
    layers |= {name: ndimage.uniform_filter(layer, 5, mode=("nearest", "wrap")) for name, layer in nearby.items()}
    # Rises over about 300 km. They fade towards the poles, where east and north have no meaning.
    smooth_km = _blurred(ground_km, SLOPE_SCALE_KM)
    layers["slope_east"] = 12 * _eastward(smooth_km)
    layers["slope_north"] = 14 * COSINES * np.gradient(smooth_km, axis=0)
    layers["land_east"] = 12 * _eastward(_blurred(land, SLOPE_SCALE_KM))
    layers["continent"] = _blurred(land, CONTINENT_SCALE_KM) - 0.5
    return np.array(list(layers)), np.stack(list(layers.values()), axis=-1, dtype=np.float32)


def _blurred(layer: Floats, sd_km: float) -> Floats:
    """A Gaussian average that is as wide in km at every latitude."""
    cells = sd_km / CELL_KM
    waves = fft.rfft(ndimage.gaussian_filter1d(layer, cells, axis=0, mode="nearest"))
    return fft.irfft(waves * np.exp(-2 * (np.pi * fft.rfftfreq(COLUMNS) * cells / COSINES) ** 2))


def _eastward(layer: Floats) -> Floats:
    return (np.roll(layer, -1, axis=1) - np.roll(layer, 1, axis=1)) / 2


@compiled
def _bilinear(layers: Floats, lat: Floats, lon: Floats) -> Floats:
    rows, columns, count = layers.shape
    out = np.empty((count, len(lat)))
    for point in range(len(lat)):
        y = min(max((lat[point] + 90) / 180 * rows - 0.5, 0.0), rows - 1.0)
        x = ((lon[point] + 180) / 360 * columns - 0.5) % columns
        south, west = min(int(y), rows - 2), min(int(x), columns - 1)
        east, up, right = (west + 1) % columns, y - south, x - west
        for layer in range(count):
            low = (1 - right) * layers[south, west, layer] + right * layers[south, east, layer]
            high = (1 - right) * layers[south + 1, west, layer] + right * layers[south + 1, east, layer]
            out[layer, point] = (1 - up) * low + up * high
    return out
