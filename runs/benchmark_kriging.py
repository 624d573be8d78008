"""One real day, mean and variance, beside two dense kriging packages.

    pip install pykrige glomar_gridding
    python runs/benchmark_kriging.py DATA [PYKRIGE_DEGREES GLOMAR_DEGREES]

Each runs in a process of its own, on one thread. The dense packages need memory in proportion to stations
times cells, and to cells squared, and the default grids are the finest that fit in 20 GB.
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from measuring import gsod_month  # isort: skip

import numpy as np
import pandas as pd

import eustace
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.runtime.memory import peak_bytes


def centres(degrees: float) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(degrees / 2 - 90, 90, degrees), np.arange(degrees / 2 - 180, 180, degrees)


def pykrige(day: pd.DataFrame, degrees: float) -> np.ndarray:
    from pykrige.ok import OrdinaryKriging

    variogram = {"variogram_model": "exponential", "variogram_parameters": {"psill": 150, "range": 100, "nugget": 1.6}}
    kriging = OrdinaryKriging(day["lon"] % 360, day["lat"], day["tas"], coordinates_type="geographic", **variogram)
    lat, lon = centres(degrees)
    return np.stack(kriging.execute("grid", lon % 360, lat))


def glomar_gridding(day: pd.DataFrame, degrees: float) -> np.ndarray:
    """It takes the covariance of the whole grid, and one value a cell."""
    from glomar_gridding.kriging import OrdinaryKriging

    lat, lon = centres(degrees)
    points = unit_vectors(*np.meshgrid(lat, lon, indexing="ij")).reshape(-1, 3)
    covariance = points @ points.T
    for row in covariance:
        row[:] = 150 * np.exp(-np.arccos(row.clip(-1, 1)) * EARTH_RADIUS_KM / 3700)
    cell = np.minimum((day["lat"] + 90) // degrees, len(lat) - 1) * len(lon) + (day["lon"] + 180) // degrees
    cells = day["tas"].groupby(cell.astype(int)).agg(["mean", "size"])
    kriging = OrdinaryKriging(
        covariance, cells.index.to_numpy(), cells["mean"].to_numpy(), np.diag(1.6 / cells["size"])
    )
    return np.stack([kriging.solve(), kriging.get_uncertainty()])


def ours(day: pd.DataFrame, degrees: float) -> np.ndarray:
    """The whole run at level 7, set-up and writing included."""
    with tempfile.TemporaryDirectory() as folder:
        return eustace.run(day, folder, grid=degrees, members=0)[["tas", "tasuncertainty"]].to_array().to_numpy()


def timed(method, day: pd.DataFrame, degrees: float) -> str:
    start = time.process_time()
    maps = method(day, degrees)
    assert np.isfinite(maps).all()
    seconds, gigabytes = time.process_time() - start, peak_bytes() / 1e9
    return f"{method.__name__}, {degrees:g} degrees, {maps.size // 2:,} cells: {seconds:.0f} s, {gigabytes:.1f} GB"


if __name__ == "__main__":
    first = gsod_month(Path(sys.argv[1]), "2023-01").query("date.dt.day == 15").drop_duplicates(["lat", "lon"])
    coarse, fine = map(float, sys.argv[2:] or (1.5, 1.8))
    print(f"{len(first):,} stations")
    for case in [(pykrige, coarse), (glomar_gridding, fine), *((ours, each) for each in (coarse, fine, 0.25))]:
        with ProcessPoolExecutor(1) as process:
            print(process.submit(timed, case[0], first, case[1]).result(), flush=True)
