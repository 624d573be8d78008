"""How much of a known warming a run recovers, from a simulated record on CRUTEM3's own network.

    [mpirun -n 2] python runs/simulated_record.py DATA FOLDER [--thinning 3] [--level 3] [--step-mean 0] [--draws 31]

Stations report when the real ones did. The weather is a sum of random waves, and the warming has a pattern of its own,
so neither shares code or parameters with the model. Each station has a step of sd 0.8 K about every 40 years.
"""

import argparse
import json
from pathlib import Path

from measuring import crutem3  # isort: skip

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import eustace
from eustace.analysis.cells import cell_sites
from eustace.mesh.triangulation import icosphere
from eustace.model.background import monthly_waves, shipped_background
from eustace.model.places import Places
from eustace.products.grid import Grid
from eustace.runtime.ranks import world

YEARS, EARLY, LATE = (1850, 2010), (1850, 1899), (1991, 2010)
GRID_DEGREES, WAVES = 10, 400

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", type=Path)
parser.add_argument("folder", type=Path)
parser.add_argument("--thinning", type=int, default=3, help="keep one station in so many")
parser.add_argument("--level", type=int, default=3)
parser.add_argument("--step-mean", type=float, default=0.0)
parser.add_argument("--draws", type=int, default=31)
parser.add_argument("--seed", type=int, default=0)
given = parser.parse_args()

real = crutem3(given.data).sel(time=slice(*map(str, YEARS))).isel(station=slice(None, None, given.thinning))
random, grid = np.random.default_rng(given.seed), Grid(GRID_DEGREES)
stations = Places(*(real[name].to_numpy() for name in ("lat", "lon", "elevation")))
cells, months = cell_sites(grid, icosphere(3)), np.arange(real.sizes["time"])
points = np.vstack([stations.points, cells.places.points])
land = np.append(stations.predictor("land", 0), cells.covariate("land"))

waves = random.normal(size=(3, WAVES)) * 3.5 / np.sqrt(random.chisquare(3, WAVES) / 3)
patterns = np.cos(points @ waves + random.uniform(0, 2 * np.pi, WAVES)) * np.sqrt(2 / WAVES)
weather = lfilter([np.sqrt(1 - 0.3**2)], [1, -0.3], random.normal(size=(len(months), WAVES)), axis=0) @ patterns.T
pattern = 0.8 + 0.4 * land + 0.6 * points[:, 2] ** 2 * (points[:, 2] > 0) + 0.2 * patterns @ random.normal(size=WAVES)
warming = 1.4 * (months / months[-1]) ** 3 - 0.6
field = weather * (0.4 + 1.2 * points[:, 2] ** 2 * (0.5 + land)) + np.outer(warming, pattern)

shape, coefficients = real["tas"].shape, shipped_background().coefficients(stations)
normals = (monthly_waves(coefficients.shape[1]) @ coefficients.T)[months % 12] + random.normal(0, 0.7, shape[1])
steps = (random.random(shape) < 1 / 480) * random.normal(given.step_mean, 0.8, shape)
values = normals + field[:, : shape[1]] + steps.cumsum(axis=0) - steps.sum(axis=0) + random.normal(0, 0.3, shape)
table = real.assign(tas=real["tas"] * 0 + values).to_dataframe().dropna(subset="tas").reset_index()
table = table.assign(year=table["time"].dt.year, month=table["time"].dt.month).drop(columns=["time", "name"]).round(2)

# With as many members as draws, the members' series give the uncertainty of any difference.
draws = {"members": given.draws, "solver": {"draws": given.draws}}
eustace.run(None, given.folder, monthly=table, level=given.level, grid=GRID_DEGREES, maps="none", **draws)
if world().is_root:
    annual, members = (pd.read_csv(given.folder / f"means_annual{each}.csv") for each in ("", "_members"))
    figures = {}
    for region, areas in {"global": grid.areas(), "land": grid.areas() * cells.covariate("land")}.items():
        truth = (field[:, shape[1] :] @ areas / areas.sum()).reshape(-1, 12).mean(axis=1)
        series = members.pivot(index="year", columns="member", values=region)
        series = series.assign(found=annual[region].to_numpy(), true=truth)
        change = series.loc[slice(*LATE)].mean() - series.loc[slice(*EARLY)].mean()
        errors = (series - series.loc[1961:1990].mean()).pipe(lambda each: each.sub(each["found"], axis=0))
        sd = np.sqrt((errors.iloc[:, :-2] ** 2).mean(axis=1))
        figures[region] = {
            "true": change["true"],
            "found": change["found"],
            "sd": np.sqrt(((change.iloc[:-2] - change["found"]) ** 2).mean()),
            "coverage90_of_years": (errors["true"].abs() < 1.645 * sd).mean(),
        }
    print(json.dumps(pd.DataFrame(figures).round(3).to_dict()))
