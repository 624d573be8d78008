"""The Berkeley estimator against the published series, and against a simulated truth at real stations.

python runs/berkeley_validation.py published DATA RESULTS [OTHER_RESULTS]
python runs/berkeley_validation.py simulated DATA [--thinning 6] [--first-year 1961] [--step-mean 0] [--seeds 4]
"""

import json
import logging
import sys
from pathlib import Path
from typing import Annotated, Any

from measuring import crutem3  # isort: skip

import numpy as np
import pandas as pd
import typer
import xarray as xr

from eustace.estimators.berkeley.uncertainty import half_width
from eustace.workflows.berkeley import Berkeley

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from estimators.berkeley import reference

app = typer.Typer()


def rms(values: np.ndarray | pd.Series) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@app.command()
def published(data: Path, results: Path, other: Annotated[Path | None, typer.Argument()] = None) -> None:
    """Compare the folder of `eustace berkeley` with the 2013 run, and with another such folder."""
    rows = np.loadtxt(data / "monthly/series/berkeley_Full_TAVG_complete.txt", comments="%", usecols=(0, 1, 4, 5))
    # The calendar year's mean is printed at June.
    theirs = pd.DataFrame(rows[:, 2:], rows[:, 0].astype(int), ["anomaly", "interval"])[rows[:, 1] == 6]
    ours = pd.read_csv(results / "land_average_annual.csv", index_col="year")
    a, b = ours.anomaly.loc[1900:2010], theirs.anomaly.loc[1900:2010]
    trends = [10 * np.polyfit(each.index, each, 1)[0] for each in (a, b)]
    print(f"1900-2010: correlation {a.corr(b):.4f}, RMS {(a - b).std(ddof=0):.4f} K")
    print("trend {:.4f}, published {:.4f} K a decade".format(*trends))
    summary = json.loads((results / "summary.json").read_text())
    print(f"absolute mean {summary['absolute_mean']:.2f} C, sd {summary['absolute_sd']}; published 8.79 +/- 0.08")
    table = ours.assign(
        interval=half_width(ours, summary["settings"]["jackknife"]),
        published=theirs.interval,
        less_published=ours.anomaly - theirs.anomaly,
    )
    periods = pd.cut(table.index, [1750, 1800, 1850, 1900, 1950, 1980, 2011], right=False)
    print(table.drop(columns="anomaly").groupby(periods, observed=True).mean().round(3).to_string())
    if other:
        difference = ours.anomaly - pd.read_csv(other / "land_average_annual.csv", index_col="year").anomaly
        for first in (1701, 1850, 1900):
            print(f"RMS difference from {other.name} since {first}: {rms(difference.loc[first:].dropna()):.4f} K")


def trial(real: xr.Dataset, step_mean: float, seed: int) -> pd.DataFrame:
    """Every month's and year's error, and its stated sd, for each case."""
    random, first_year = np.random.default_rng(seed), int(real.time.dt.year[0])
    present = real.tas.notnull().to_numpy()
    clean, truth = reference.simulate(real.lat.to_numpy(), real.lon.to_numpy(), present, random, first_year)
    spoilt = reference.spoil(clean, random, step_mean=step_mean)
    cases: dict[str, tuple[xr.Dataset, dict[str, Any]]] = {
        "no faults": (clean, {}),
        "faults, neither": (spoilt, {"scalpel": False, "weights": False}),
        "faults, weights": (spoilt, {"scalpel": False}),
        "faults, scalpel": (spoilt, {"weights": False}),
        "faults, both": (spoilt, {"jackknife": 8}),
    }
    tables = []
    for name, (records, settings) in cases.items():
        fitted = Berkeley(**{"jackknife": 0} | settings).fit(records)
        for step, table in (("monthly", fitted.monthly), ("annual", fitted.annual)):
            error = reference.errors(table, truth, first_year, fitted.summary["reference"])
            sd = np.hypot(table.sd_statistical, table.sd_spatial)
            stated = {"sd": sd, "interval": half_width(table, fitted.settings.jackknife)}
            tables.append(pd.DataFrame({"case": name, "step": step, "seed": seed, "error": error, **stated}))
    return pd.concat(tables)


@app.command()
def simulated(data: Path, thinning: int = 6, first_year: int = 1961, step_mean: float = 0.0, seeds: int = 4) -> None:
    """Sample a known field where and when every `thinning`-th CRUTEM3 station reported, with steps and outliers."""
    logging.disable(logging.WARNING)
    real = crutem3(data).sel(time=slice(str(first_year), "2000")).isel(station=slice(None, None, thinning))
    trials = pd.concat([trial(real, step_mean, seed) for seed in range(seeds)], ignore_index=True)
    for (name, step), rows in trials.groupby(["case", "step"], sort=False):
        by_seed = rows.error.groupby(rows.seed).agg(rms).round(3).tolist()
        print(f"{name}, {step}: RMS error {rms(rows.error):.3f} K", by_seed)
        if rows.sd.notna().any():
            print(f"  stated sd {rms(rows.sd):.3f} K")
            for label, width in {"1 sd": rows.sd, "1.96 sd": 1.96 * rows.sd, "the 95% interval": rows.interval}.items():
                inside = (rows.error.abs() < width).groupby(rows.seed).mean()
                print(f"  within {label}: {inside.mean():.1%}", inside.round(2).tolist())


if __name__ == "__main__":
    app()
