"""What the benchmarks of the daily analysis share. Import it first: it sets one thread."""

import os

os.environ.update(OMP_THREAD_LIMIT="1", OPENBLAS_NUM_THREADS="1")

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import eustace
from eustace.gmrf.conditioning import Gmrf
from eustace.gmrf.precisions import matern_root
from eustace.mesh.triangulation import icosphere


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def level_7_prior() -> Gmrf:
    root = matern_root(icosphere(7), 3.5, 1800.0)
    return Gmrf(root.T @ root)


def yardstick_seconds() -> float:
    """F: one refactorisation of a level-7 Matern precision on one thread."""
    prior = level_7_prior()
    times = [cpu_seconds(lambda: prior.cholesky.factorise(prior.entries, keep=False)) for _ in range(6)]
    return float(np.median(times[1:]))


def gsod_month(data: Path, month: str) -> pd.DataFrame:
    """A month (YYYY-MM) of the stations whose position and height are known."""
    days = pd.Period(month)
    table = eustace.convert(
        data / "daily" / "gsod" / f"gsod_{days.year}.nc",
        start=str(days.start_time.date()),
        end=str(days.end_time.date()),
    )
    return table.dropna(subset=["elevation", "tas"]).dropna(axis=1, how="all").drop(columns="source")
