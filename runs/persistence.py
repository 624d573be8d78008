"""Compare how long the members' departures last with how long real errors do, at withheld GSOD stations.

    [mpirun -n 2] python runs/persistence.py DATA MONTH network1880|blocked [--level 5] [--config FILE]

`network1880` keeps the stations nearest those that reported in 1880, and scores one other in each 5-degree box.
`blocked` withholds every station in a tenth of the 10-degree boxes. The month's first 30 days are used.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

from measuring import gsod_month, solved  # isort: skip

import numpy as np
from splits import network_of_1880, withheld_rows

from eustace.analysis.config import Request
from eustace.analysis.prediction import LARGEST_COUNTED_SCALE
from eustace.model.dates import season_of
from eustace.model.persistence import day_weights
from eustace.model.places import Places
from eustace.model.sites import Sites
from eustace.runtime.job import tuned_job
from eustace.runtime.streams import summed_normals


def lag_one(series: np.ndarray) -> float:
    """Of (..., days), with each series' mean removed, pooled over them all."""
    series = series - np.nanmean(series, axis=-1, keepdims=True)
    return np.nanmean(series[..., 1:] * series[..., :-1]) / np.nanmean(series**2)


def steps(series: np.ndarray) -> np.ndarray:
    """The differences between consecutive 10-day means."""
    return np.diff(np.nanmean(series.reshape(*series.shape[:-1], -1, 10), axis=-1))


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", type=Path)
parser.add_argument("month")
parser.add_argument("kind", choices=["network1880", "blocked"])
parser.add_argument("--level", type=int, default=5)
parser.add_argument("--config", type=Path)
given = parser.parse_args()

with tuned_job() as ranks:
    table = gsod_month(given.data, given.month).query("date.dt.day <= 30")
    values = table.pivot_table("tas", "station", "date")
    stations = table.groupby("station")[["lat", "lon", "elevation"]].first()[values.count(axis=1) >= 28]
    if given.kind == "blocked":
        withheld = table["station"][withheld_rows(table, "blocked", "")].unique()
        kept, scored = values.index.difference(withheld), stations.index.intersection(withheld)
    else:
        kept, scored = network_of_1880(given.data, stations)
    request = Request(given.config, {"level": given.level})
    with solved(table[table["station"].isin(kept)], request, ranks) as found:
        solution, channel = replace(found, members=range(found.draws)), found.system.channels[0]
        places = Places(*stations.loc[scored].to_numpy(float).T)
        reader, noise = solution.reader(Sites.at(places, channel.meshes.main)), channel.model.noise
        scale = np.minimum(channel.adjustments.noise_scale, LARGEST_COUNTED_SCALE).mean()

        def one_day(number: int) -> np.ndarray:
            """The members' departures, those with a new station's noise, and the sd and the mean, over the members."""
            estimate, season = solution.numbered(number).estimates(reader).variables["tas"], season_of(number)
            days, sd = noise.persistence_days["station"], np.sqrt(scale) * noise.sd["station"].at(places, season)
            weights = day_weights(number, days.at(places, season) if days else np.zeros(len(places)))
            own = summed_normals(0, "new", solution.members, weights).T
            field = estimate.members - estimate.mean
            return np.array(np.broadcast_arrays(field, field + sd * own, estimate.sd, estimate.mean))

        field, reported, sd, mean = np.stack(ranks.map(one_day, channel.span.days, "members"), -1)

errors = values.loc[scored].to_numpy() - mean[0]
field, reported = (np.where(np.isnan(errors), np.nan, each) for each in (field, reported))
z = steps(errors) / np.sqrt((steps(reported) ** 2).mean(axis=0))
figures = {
    "stations": len(scored),
    "lag_one_errors": lag_one(errors),
    "lag_one_members": lag_one(field),
    "lag_one_members_with_noise": lag_one(reported),
    "coverage90_of_10_day_differences": np.mean(abs(z) < 1.645),
    "members_spread_over_stated_sd": np.sqrt(np.nanmean((field / sd) ** 2)),
}
if ranks.is_root:
    print(given.month, given.kind, json.dumps({name: round(float(value), 3) for name, value in figures.items()}))
