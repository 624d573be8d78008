"""Steps of 1 K put into real ECA&D series: python runs/breaks_experiment.py DATA

The real series have breaks of their own, so a detection in them need not be false. False alarms are therefore also
counted with the years shuffled, alike at all stations, which keeps the noise and scatters any real step.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from eustace.arrays import Floats
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.observations.quality.breaks import DEFAULT_THRESHOLD, FEWEST_NEIGHBOURS, detect_breaks
from eustace.observations.store.station_months import FEWEST_DAYS_A_MONTH

TOLERANCE_MONTHS = 6
MARGIN_MONTHS = 24
NEAR_KM = 100


def monthly_means(data: Path) -> tuple[Floats, Floats, Floats]:
    with xr.open_dataset(data / "daily/ecad/ecad_tg_2003_2022.nc") as file:
        daily = file["TG"].where(file["Q_TG"] == 0).sel(time=slice("2003", "2021")).to_pandas().T.resample("MS")
        means = daily.mean().where(daily.count() >= FEWEST_DAYS_A_MONTH).to_numpy().T
        enough = np.isfinite(means).sum(axis=1) >= 60
        return means[enough], file["lat"].to_numpy()[enough], file["lon"].to_numpy()[enough]


def trial(values: Floats, lat: Floats, lon: Floats, threshold: float, seed: int) -> dict[str, float]:
    """A fifth of the stations get one step, up or down, at least two years from the ends of their records."""
    rng = np.random.default_rng(seed)
    stepped = values.copy()
    stations = rng.choice(len(values), len(values) // 5, replace=False)
    months = [rng.choice(np.flatnonzero(np.isfinite(values[k]))[MARGIN_MONTHS:-MARGIN_MONTHS]) for k in stations]
    truth = pd.DataFrame({"station": stations, "true_month": months, "true_k": rng.choice([-1, 1], len(stations))})
    stepped[stations] += truth[["true_k"]].to_numpy() * (np.arange(values.shape[1]) >= np.array(months)[:, None])
    before, found = (pd.DataFrame(vars(detect_breaks(v, lat, lon, threshold=threshold))) for v in (values, stepped))
    hits = found.reset_index().merge(truth)
    hits = hits[((hits.month - hits.true_month).abs() <= TOLERANCE_MONTHS) & (hits.size_k * hits.true_k > 0)]
    others = found.drop(hits["index"])
    known = others.reset_index().merge(before, on="station").query(f"abs(month_x - month_y) <= {TOLERANCE_MONTHS}")
    points = unit_vectors(lat, lon) * EARTH_RADIUS_KM
    dense = KDTree(points).query_ball_point(points[stations], NEAR_KM, return_length=True) > FEWEST_NEIGHBOURS
    error = (hits.size_k - hits.true_k) * hits.true_k
    centuries = np.isfinite(values).sum() / 1200
    return {
        "hit rate": hits.station.nunique() / len(truth),
        f"where {FEWEST_NEIGHBOURS} others are within {NEAR_KM} km": truth.station[dense].isin(hits.station).mean(),
        "elsewhere": truth.station[~dense].isin(hits.station).mean(),
        "exact month": (hits.month == hits.true_month).mean(),
        "size bias K": error.mean(),
        "size RMSE K": np.sqrt((error**2).mean()),
        "untouched, a century": len(before) / centuries,
        "new false, a century": (len(others) - known["index"].nunique()) / centuries,
    }


def main(data: Path) -> None:
    values, lat, lon = monthly_means(data)
    print(f"{len(values):,} stations, {np.isfinite(values).sum():,} monthly means")
    years = values.reshape(len(values), -1, 12)
    shuffled = years[:, np.random.default_rng(0).permutation(years.shape[1])].reshape(values.shape)
    centuries = np.isfinite(values).sum() / 1200
    results = {}
    for threshold in (4.0, DEFAULT_THRESHOLD, 6.0):
        results[threshold] = pd.DataFrame([trial(values, lat, lon, threshold, seed) for seed in range(2)]).mean()
        alarms = len(detect_breaks(shuffled, lat, lon, threshold=threshold).month)
        results[threshold]["shuffled, a century"] = alarms / centuries
    print(pd.DataFrame(results).round(3))
    start = time.process_time()
    detect_breaks(values, lat, lon)
    print(f"one detection: {time.process_time() - start:.1f} s of CPU")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
