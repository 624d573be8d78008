"""What the benchmarks of the daily analysis share. Import it first: it sets one thread."""

import os

os.environ.update(OMP_THREAD_LIMIT="1", OPENBLAS_NUM_THREADS="1")

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from sksparse import cholmod

import eustace
from eustace.analysis.assembly import build_solver, temporary_system
from eustace.analysis.config import Request
from eustace.analysis.solution import Solution
from eustace.analysis.solve import solve
from eustace.gmrf.markov import Gmrf
from eustace.gmrf.matern import Matern
from eustace.mesh.triangulation import icosphere
from eustace.observations.monthly.reading import read_monthly
from eustace.observations.options import ReadOptions
from eustace.products.scores import crps
from eustace.runtime.ranks import Ranks


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def level_7_prior() -> Gmrf:
    return Gmrf(Matern(icosphere(7), 3.5, 1800.0).precision)


def yardstick_seconds() -> float:
    """F: one refactorisation of a level-7 Matern precision by CHOLMOD alone, in METIS's order and on one thread."""
    precision = sparse.csc_matrix(Matern(icosphere(7), 3.5, 1800.0).precision)
    factor = cholmod.analyze(precision, mode="supernodal", ordering_method="metis")
    times = [cpu_seconds(lambda: factor.cholesky_inplace(precision)) for _ in range(6)]
    return float(np.median(times[1:]))


@contextmanager
def solved(table: pd.DataFrame, request: Request, ranks: Ranks) -> Iterator[Solution]:
    """What `eustace run` would find, with no folder."""
    with temporary_system(table, request, ranks) as (config, system):
        solution = solve(system, build_solver(config, ranks), config.solver.draws)
        solution.convergence.warn("these figures")
        yield solution


def scores(truth: pd.DataFrame, predicted: np.ndarray) -> dict[str, object]:
    """Of `predict_points`'s figures, against the `tas` that was reported."""
    (mean, _, sd, low, high), reported = predicted, truth["tas"].to_numpy()
    error, covered = reported - mean, (reported >= low) & (reported <= high)
    figures = {"rmse": np.sqrt(np.mean(error**2)), "crps": crps(error, sd).mean(), "coverage90": covered.mean()}
    return {"n": len(truth)} | {name: round(float(value), 3) for name, value in figures.items()}


def era5_celsius(data: Path) -> xr.DataArray:
    """One hour of ERA5, repeated to east and west so that any longitude can be read."""
    era5 = xr.load_dataset(next((data / "daily" / "era5").glob("*.nc")))["t2m"].squeeze(drop=True) - 273.15
    era5 = era5.rename(dict(zip(era5.dims, ("latitude", "longitude"), strict=True)))
    return xr.concat([era5.assign_coords(longitude=era5["longitude"] + turn) for turn in (-360, 0, 360)], "longitude")


def gsod_month(data: Path, month: str) -> pd.DataFrame:
    """A month (YYYY-MM) of the stations whose position and height are known."""
    days = pd.Period(month)
    table = eustace.convert(
        data / "daily" / "gsod" / f"gsod_{days.year}.nc",
        start=str(days.start_time.date()),
        end=str(days.end_time.date()),
    )
    return table.dropna(subset=["elevation", "tas"]).dropna(axis=1, how="all").drop(columns="source")


def crutem3(data: Path) -> xr.Dataset:
    """CRUTEM3's monthly stations."""
    folder = data / "monthly" / "crutem3_stations"
    return read_monthly(folder / "monthly.csv.gz", ReadOptions(stations=str(folder / "stations.csv.gz")))
