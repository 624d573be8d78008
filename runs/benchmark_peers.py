"""One real day's mean and variance at 0.25 degrees, beside gridpp and GPBoost: time, memory and CRPS.

    pip install '.[benchmarks]'
    python runs/benchmark_peers.py DATA [DATE]

All see the same stations, without a tenth of them and without a tenth of the 10-degree boxes, and are scored on those.
The peers analyse departures from our background, and their tuning is not timed. Each runs in its own process, on one
thread. GPBoost maps one cell in `SAMPLED`, and its time is scaled up.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

from measuring import gsod_month, yardstick_seconds  # isort: skip

import numpy as np
import pandas as pd
from splits import withheld_rows

import eustace
from eustace.geography import load_geography
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.model.background import on_day, shipped_background
from eustace.model.dates import day_number
from eustace.model.places import Places
from eustace.products.grid import Grid
from eustace.products.scores import crps
from eustace.runtime.memory import peak_bytes

NEIGHBOURS, SAMPLED = 20, 100
Predictor = Callable[[pd.DataFrame, pd.DataFrame], tuple[np.ndarray, np.ndarray]]
"""From stations with a `departure`, the mean departure and the variance of a new station's at other places."""


def tuned_gridpp(train: pd.DataFrame) -> Predictor:
    """Optimal interpolation, with the lengths and the variances that best predict a fifth of the training stations."""
    import gridpp

    def interpolated(
        seen: pd.DataFrame, wanted: pd.DataFrame, length_km: float, height_m: float, ratio: float
    ) -> tuple[np.ndarray, np.ndarray]:
        to, known = (gridpp.Points(*each[["lat", "lon", "elevation"]].to_numpy().T.copy()) for each in (wanted, seen))
        structure, ones = gridpp.SoarStructure(1000 * length_km, height_m, 0, 5000 * length_km), np.ones(len(seen))
        given = known, seen["departure"].to_numpy(), ratio * ones, 0 * ones, ones
        first_guess = np.zeros(len(wanted)), np.ones(len(wanted))
        mean, variance = gridpp.optimal_interpolation_full(to, *first_guess, *given, structure, NEIGHBOURS)
        return mean, np.maximum(variance, 0) + ratio

    inner = withheld_rows(train, "random", "tuning") | withheld_rows(train, "blocked", "tuning")
    scores = {}
    for settings in product((400, 600, 900, 1400), (0, 3000), (0.03, 0.08, 0.2)):
        mean, variance = interpolated(train[~inner], train[inner], *settings)
        error = train["departure"][inner].to_numpy() - mean
        scores |= {
            (settings, scale): crps(error, np.sqrt(scale * variance)).mean() for scale in 2 ** np.arange(1, 9, 0.25)
        }
    settings, scale = min(scores, key=scores.get)
    print(f"gridpp: length in km, in m of height, and share of noise {settings}; variance {scale:.1f}")

    def predict(seen: pd.DataFrame, wanted: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = interpolated(seen, wanted, *settings)
        return mean, scale * variance

    return predict


def tuned_gpboost(train: pd.DataFrame) -> Predictor:
    """An exponential covariance and a nugget, by the maximum of Vecchia's likelihood."""
    import gpboost

    def positions_km(table: pd.DataFrame) -> np.ndarray:
        return EARTH_RADIUS_KM * unit_vectors(table["lat"].to_numpy(), table["lon"].to_numpy())

    model = gpboost.GPModel(
        gp_coords=positions_km(train), cov_function="exponential", gp_approx="vecchia", num_neighbors=NEIGHBOURS
    )
    model.fit(train["departure"].to_numpy())
    model.set_prediction_data(vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=NEIGHBOURS)

    def predict(_: pd.DataFrame, wanted: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        found = model.predict(gp_coords_pred=positions_km(wanted), predict_var=True, predict_response=True)
        return found["mu"], found["var"]

    return predict


def peer(name: str, train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Seconds for the map, gigabytes, and the errors at the withheld stations with their stated sd."""
    lat, lon, _ = Grid(0.25).quadrature(slice(None), 1)
    cells = pd.DataFrame({"lat": lat.ravel(), "lon": lon.ravel(), "elevation": load_geography().elevation_m.ravel()})
    predict, step = (tuned_gridpp(train), 1) if name == "gridpp" else (tuned_gpboost(train), SAMPLED)
    start = time.process_time()
    assert np.isfinite(predict(train, cells.sample(frac=1 / step, random_state=0).sort_index())).all()
    seconds, (mean, variance) = step * (time.process_time() - start), predict(train, test)
    return seconds, peak_bytes() / 1e9, test["departure"].to_numpy() - mean, np.sqrt(variance)


def ours(_: str, train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, float, np.ndarray, np.ndarray]:
    """A whole run, with its ten members and its files. Run the script twice, so that the disk cache is filled."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        eustace.run(train.drop(columns="departure"), folder)
        seconds = time.process_time() - start
        found = eustace.predict(folder, test[["date", "lat", "lon", "elevation"]])
    error = test["tas"].to_numpy() - found["tas"].to_numpy()
    return seconds, peak_bytes() / 1e9, error, found["sd_observation"].to_numpy()


if __name__ == "__main__":
    date = sys.argv[2] if len(sys.argv) > 2 else "2023-01-15"
    day = gsod_month(Path(sys.argv[1]), date[:7]).loc[lambda rows: rows["date"] == date].drop_duplicates(["lat", "lon"])
    places = Places(*(day[name].to_numpy() for name in ("lat", "lon", "elevation")))
    day["departure"] = day["tas"] - on_day(shipped_background().coefficients(places), day_number(date))
    blocked = withheld_rows(day, "blocked", "")
    withheld, f_s = blocked | withheld_rows(day, "random", ""), yardstick_seconds()
    print(f"{(~withheld).sum():,} stations, and {withheld.sum():,} withheld; F = {f_s:.2f} s")
    for name, method in {"eustace": ours, "gridpp": peer, "GPBoost": peer}.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            seconds, gigabytes, error, sd = process.submit(method, name, day[~withheld], day[withheld]).result()
        scores = pd.Series(crps(error, sd)).groupby(blocked[withheld].to_numpy()).mean()
        print(
            f"{name}: {seconds:.0f} s, {seconds / f_s:.0f} F, {gigabytes:.1f} GB; CRPS {scores[False]:.3f} at random, "
            f"{scores[True]:.3f} in boxes; 90% intervals cover {np.mean(abs(error) < 1.645 * sd):.1%}",
            flush=True,
        )
