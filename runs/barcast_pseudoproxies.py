"""The nine pseudo-proxy experiments of Tingley and Huybers (2010), beside their Tables 3 and 4.

Usage: python runs/barcast_pseudoproxies.py DATA_FOLDER [--draws 400]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from eustace.estimators.barcast.checking import overall_scores
from eustace.estimators.barcast.estimator import Barcast
from eustace.estimators.barcast.settings import Region
from eustace.observations.options import ReadOptions
from eustace.observations.proxies.instrumental import read_instrumental
from eustace.observations.report import ReadReport
from eustace.runtime.streams import stream

NORTH_AMERICA = Region(20, 75, -170, -55)
LAST_YEAR, WITHHELD = 2007, (1850, 1940)
BETA0, BETA1 = 1, 2
MEDIUM = 20, 10.0
GRID = "monthly/crutem3_grid/crutem3_derived_5x5_monthly.nc"
# By proxies and their noise variance: the paper's r2, CE and coverage.
PUBLISHED = {
    (30, 2.75): (0.47, 0.26, 0.91),
    (30, 10.0): (0.29, 0.00, 0.89),
    (30, 21.6): (0.25, -0.08, 0.90),
    (20, 2.75): (0.38, 0.10, 0.89),
    (20, 10.0): (0.27, -0.07, 0.89),
    (20, 21.6): (0.17, -0.28, 0.90),
    (10, 2.75): (0.29, -0.01, 0.90),
    (10, 10.0): (0.20, -0.27, 0.89),
    (10, 21.6): (0.14, -0.37, 0.90),
}


def continent(data: Path) -> pd.DataFrame:
    """Annual anomalies of the mainland's and the Canadian Arctic's cells."""
    rows = read_instrumental(data / GRID, ReadOptions(), ReadReport())
    lat, lon = rows["lat"], rows["lon"]
    pacific, atlantic = (lat < 50) & (lon < -125), ((lat < 35) & (lon > -75)) | ((lat < 25) & (lon > -85))
    greenland = (lat > 70) & (lon > -60)
    rows = rows[NORTH_AMERICA.holds(lat, lon) & ~(pacific | atlantic | greenland) & (rows["year"] <= LAST_YEAR)]
    return rows.rename(columns={"name": "station", "value": "tas"})[["station", "year", "lat", "lon", "tas"]]


def pseudoproxies(cells: pd.DataFrame, count: int, tau2: float, seed: int = 0) -> pd.DataFrame:
    """The longest series, through the proxy equation."""
    longest = cells.groupby("station").size().sort_values(ascending=False, kind="stable").index[:count]
    rows = cells[cells["station"].isin(longest)]
    noise = stream(seed, "pseudoproxies", count, str(tau2)).normal(0, np.sqrt(tau2), len(rows))
    return rows.assign(proxy=rows["station"], value=BETA0 + BETA1 * rows["tas"] + noise).drop(
        columns=["station", "tas"]
    )


def better_observed_scores(data: Path, estimator: Barcast, cells: pd.DataFrame) -> list[str]:
    """Early cells rest on few stations and broken years, and so are noisier than those the model was fitted to."""
    withheld = cells[cells["year"].between(*WITHHELD)]
    with xr.open_dataset(data / GRID) as grid:
        fewest = grid["n_stations"].load().fillna(0).groupby("time.year").min()
    at = {"year": withheld["year"], "latitude": withheld["lat"], "longitude": withheld["lon"]}
    stations = fewest.sel({axis: xr.DataArray(values.to_numpy(), dims="row") for axis, values in at.items()}).to_numpy()
    return [
        f"at least {n} stations in every month: {overall_scores(estimator.score(withheld[stations >= n]))}"
        for n in (1, 3)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--draws", type=int, default=400)
    arguments = parser.parse_args()
    cells = continent(arguments.data)
    print(f"{cells['station'].nunique()} cells; 90% intervals, then scores with the paper's in brackets")
    for (count, tau2), published in PUBLISHED.items():
        estimator = Barcast(draws=arguments.draws, chains=2, warmup=40, withhold=WITHHELD)
        estimator.fit(cells, pseudoproxies(cells, count, tau2))
        intervals = [f"{name} {row.q05:.4g} to {row.q95:.4g}" for name, row in estimator.parameters.iterrows()]
        by_cell = estimator.score()
        scores, south = overall_scores(by_cell), by_cell["lat"] < 50
        halves = "south and north of 50 N {:.3f}, {:.3f}".format(
            *(overall_scores(by_cell[half])["coverage"] for half in (south, ~south))
        )
        beside = [
            f"{name} {scores[name]:.3f} ({paper:.2f})"
            for name, paper in zip(("r2", "ce", "coverage"), published, strict=True)
        ]
        worst = f"R-hat {estimator.diagnostics['rhat'].max():.3f}, ESS {estimator.diagnostics['ess_bulk'].min():.0f}"
        print(f"{count} proxies, tau2 {tau2}", *intervals, *beside, halves, worst, sep=" | ", flush=True)
        if (count, tau2) == MEDIUM:
            print(
                "Its scores on better observed values:",
                *better_observed_scores(arguments.data, estimator, cells),
                sep="\n  ",
            )


if __name__ == "__main__":
    main()
