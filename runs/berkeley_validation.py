"""The Berkeley estimator against the published series, and against a simulated truth at real stations.

python runs/berkeley_validation.py published DATA RESULTS [OTHER_RESULTS]
python runs/berkeley_validation.py simulated DATA [--thinning 6] [--first-year 1961] [--step-mean 0] [--seed 0]
"""

import json
import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

from eustace.estimators.berkeley.estimator import Berkeley
from eustace.observations.monthly.reading import read_monthly
from eustace.observations.options import ReadOptions

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from berkeley import reference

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
    table = ours.assign(interval=1.96 * np.hypot(ours.sd_statistical, ours.sd_spatial), published=theirs.interval)
    periods = pd.cut(table.index, [1750, 1800, 1850, 1900, 1950, 1980, 2011], right=False)
    print(table.drop(columns="anomaly").groupby(periods, observed=True).mean().round(3).to_string())
    if other:
        difference = ours.anomaly - pd.read_csv(other / "land_average_annual.csv", index_col="year").anomaly
        for first in (1701, 1850, 1900):
            print(f"RMS difference from {other.name} since {first}: {rms(difference.loc[first:].dropna()):.4f} K")


@app.command()
def simulated(data: Path, thinning: int = 6, first_year: int = 1961, step_mean: float = 0.0, seed: int = 0) -> None:
    """Sample a known field where and when every `thinning`-th CRUTEM3 station reported, with steps and outliers."""
    folder, random = data / "monthly/crutem3_stations", np.random.default_rng(seed)
    real = read_monthly(folder / "monthly.csv.gz", ReadOptions(stations=str(folder / "stations.csv.gz")))
    real = real.sel(time=slice(str(first_year), "2000")).isel(station=slice(None, None, thinning))
    present = real.tas.notnull().to_numpy()
    clean, truth = reference.simulate(real.lat.to_numpy(), real.lon.to_numpy(), present, random, first_year)
    spoilt = reference.spoil(clean, random, step_mean=step_mean)
    cases = {
        "no faults": (clean, {}),
        "faults, neither": (spoilt, {"scalpel": False, "weights": False}),
        "faults, weights": (spoilt, {"scalpel": False}),
        "faults, scalpel": (spoilt, {"weights": False}),
        "faults, both": (spoilt, {"jackknife": 8}),
    }
    for name, (records, settings) in cases.items():
        fitted = Berkeley(**{"jackknife": 0} | settings).fit(records)
        for step, table in (("monthly", fitted.monthly), ("annual", fitted.annual)):
            error = reference.errors(table, truth, first_year, fitted.summary["reference"])
            sd = np.hypot(table.sd_statistical, table.sd_spatial)
            inside = "".join(f", {np.mean(np.abs(error) < z * sd):.0%} within {z} sd" for z in (1, 1.96))
            stated = f", stated sd {rms(sd):.3f}{inside}" if "jackknife" in settings else ""
            print(f"{name}, {step}: RMS error {rms(error):.3f} K{stated}", flush=True)


if __name__ == "__main__":
    app()
