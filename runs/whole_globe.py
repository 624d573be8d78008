"""Score the defaults far from observations: with the stations of 1880, and in the global mean.

    python runs/whole_globe.py DATA MONTH... [--background none]

Each month's first 12 days of GSOD are analysed at level 5, with all stations and with those nearest the ones that
reported in 1880. The global mean is compared with ERA5's (Copernicus) on three of the days.
"""

import argparse
import json
from pathlib import Path

from measuring import gsod_month, scores, solved  # isort: skip

import numpy as np
import pandas as pd
from splits import crutem_stations, nearest, network_of_1880

from eustace.analysis.averaging import Averages, GriddedDay
from eustace.analysis.cells import region_weights
from eustace.analysis.config import Request
from eustace.analysis.prediction import predict_points
from eustace.analysis.solution import Solution
from eustace.products.grid import Grid
from eustace.runtime.job import tuned_job

GRID = Grid(2.5)


def global_mean(solution: Solution, dates: pd.DatetimeIndex, era5: pd.Series) -> dict[str, float]:
    gridded, figures = solution.on(GRID), []
    averages = Averages(gridded, region_weights(GRID, gridded.cells.sites))
    for date in dates.strftime("%Y-%m-%d"):
        mean, sd = GriddedDay(gridded.day(date), averages).area_means[0]
        figures.append([mean - era5[date], sd])
    return dict(zip(("less_era5", "sd"), np.mean(figures, axis=0).round(2), strict=True))


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", type=Path)
parser.add_argument("months", nargs="+")
parser.add_argument("--background")
given = parser.parse_args()
request = Request(None, {"level": 5, "background": given.background})
era5 = pd.read_csv(next((given.data / "daily" / "era5").glob("*global_mean*")), index_col=0).iloc[:, 0]
of_background = crutem_stations(given.data, "1961 <= year <= 1990", 1)

with tuned_job() as ranks:
    for month in given.months:
        table = gsod_month(given.data, month).query("date.dt.day <= 12")
        dates, stations = pd.date_range(f"{month}-03", periods=3, freq="4D"), table.groupby("station")
        kept, scored = network_of_1880(given.data, stations[["lat", "lon"]].first()[stations.size() >= 11])
        truth = table[table["station"].isin(scored)]
        with solved(table[table["station"].isin(kept)], request, ranks) as solution:
            predicted, far = predict_points(solution, truth, ranks)["tas"], nearest(truth, of_background)[0] > 50
            figures = {"withheld": scores(truth, predicted), "far_from_normals": scores(truth[far], predicted[:, far])}
            figures["global_1880"] = global_mean(solution, dates, era5)
        with solved(table, request, ranks) as solution:
            print(month, json.dumps(figures | {"global_all": global_mean(solution, dates, era5)}), flush=True)
