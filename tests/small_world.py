"""Small simulated systems, and their dense solution by the textbook formulas."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.linalg import block_diag

from eustace.analysis.assembly import build_meshes, build_solver, build_system
from eustace.analysis.background import background_of
from eustace.analysis.config import Request, merged
from eustace.analysis.ingest import ingest, period
from eustace.analysis.simulation import simulate
from eustace.analysis.solution import Solution
from eustace.model.dates import Span
from eustace.observations.store.days import Store
from eustace.runtime.ranks import Ranks

TERRAIN_FIELDS = ("coast", "inland", "slope_east", "slope_north", "land_east", "continent", "roughness")
SMALL = {
    "defaults": "constants",
    "level": 2,
    "grid": 15,
    "members": 3,
    "daily": {
        "local": {"sd_k": 2.5, "range_km": 6000},
        "synoptic": {"sd_k": 0},
        "lapse": {"sd_k": 0},
    },
    "climatology": {
        "fields": {
            "detail": {"sd_k": 0},
            "offset": {"sd_k": 3, "range_km": 8000, "level": 2},
            "lapse": {"level": 1},
            **{name: {"sd_k": 0} for name in TERRAIN_FIELDS},
        },
        "seasonal": {name: {"sd_k": 0} for name in ("detail", "coast", "inland")},
    },
    "large_scale": {"months": {"level": 1, "range_km": 9000, "step_days": 4, "range_days": 12}, "decades": {"sd_k": 0}},
    "solver": {"draws": 8},
}


def network(stations, dates, seed=0, *, reporting=0.85, ships=0, satellite=0):
    """Stations on and off the land, named ships that move, and a satellite with stated errors."""
    rng = np.random.default_rng(seed)

    def places(count, **columns):
        lat, lon = np.degrees(np.arcsin(rng.uniform(-0.8, 1, count))), rng.uniform(-180, 180, count)
        return pd.DataFrame({"lat": lat.round(3), "lon": lon.round(3), **columns})

    fixed = places(stations, station=[f"s{n:04}" for n in range(stations)], source="station")
    fixed["elevation"] = rng.exponential(400, stations).round()
    stated = {"uncertainty": 0.5, "uncertainty_correlated": 0.8, "correlation_km": 6000, "uncertainty_systematic": 0.3}
    days = []
    for date in pd.to_datetime(dates):
        parts = [fixed[rng.random(stations) < reporting]]
        parts += [places(ships, station=[f"v{n}" for n in range(ships)], source="ship")] * bool(ships)
        parts += [places(satellite, station="", source="satellite", **stated)] * bool(satellite)
        days.append(pd.concat(parts).assign(date=date))
    return pd.concat(days, ignore_index=True)


def config_of(changes=None, days=1):
    return Request(merged(SMALL, changes or {}), {}).resolve(days)


def simulated(sites, changes=None, seed=0):
    """With mild covariates, so that no value is impossible."""
    return simulate(sites, config_of(changes), seed, covariate_scale=0.3)[0]


def system_of(table, folder, changes=None):
    config = config_of(changes)
    ingest(table, config, folder / "store")
    store = Store(folder / "store")
    days = period(config, store)
    return build_system(
        config, build_meshes(config), store, Span.of(days[0], days[-1]), background_of(config), gridded=True
    )


def solver_of(changes=None):
    return build_solver(config_of(changes), Ranks())


def prior_precision(system):
    """Of the slow unknowns, as a dense matrix."""
    roots = [sum(np.kron(time.toarray(), space.toarray()) for time, space in each.root) for each in system.slow.groups]
    return block_diag(*(root.T @ root for root in roots))


class DenseJoint:
    """Every unknown of every day in one vector, conditioned on every observation at once."""

    def __init__(self, system, numbers):
        self.system, slow = system, system.slow
        self.days = {number: system.day(number) for number in numbers}
        roots = [day.daily.root(day.season).toarray() for day in self.days.values()]
        prior = block_diag(np.linalg.inv(prior_precision(system)), *(np.linalg.inv(root.T @ root) for root in roots))
        design = np.vstack([self.design(day, day.slow_designs, day.daily_design) for day in self.days.values()])
        values = np.concatenate([day.values for day in self.days.values()])
        noise = np.concatenate([day.noise_variance for day in self.days.values()])
        prior_mean = np.pad(slow.mean[:, 0], (0, len(prior) - slow.size))
        gain = np.linalg.solve(design @ prior @ design.T + np.diag(noise), design @ prior).T
        self.mean = prior_mean + gain @ (values - design @ prior_mean)
        self.covariance = prior - gain @ (design @ prior)

    def design(self, day, slow_designs, daily_design):
        times = [group.time.table(np.array([day.number])) for group in self.system.slow.groups]
        blocks = [sparse.kron(time, space).toarray() for time, space in zip(times, slow_designs, strict=True)]
        for other in self.days.values():
            empty = np.zeros((daily_design.shape[0], other.daily_design.shape[1]))
            blocks.append(daily_design.toarray() if other is day else empty)
        return np.hstack(blocks)

    def reader(self, number, sites, channel=0):
        """The matrix that gives a channel's true field at the sites."""
        day = self.days[number]
        daily = sparse.csr_array(day.daily.reader(sites, channel) * day.daily.amplitude(day.season))
        return self.design(day, self.system.slow.readers(sites, channel), daily)


def maps_of(folder):
    return xr.concat(
        [xr.load_dataset(path) for path in sorted(folder.glob("[0-9]*/tas*.nc"))], "time", data_vars="minimal"
    )


def assert_same_maps(folder, other):
    """To the packing step."""
    xr.testing.assert_allclose(maps_of(folder), maps_of(other), rtol=0, atol=0.0051)


class UnitNormals:
    """Stands in for the random streams, so that draw k is the response to the k-th normal alone.

    The sum of the outer products of all such draws is then exactly their covariance.
    """

    def __init__(self):
        self.starts, self.count = {}, 0

    def __call__(self, seed, purpose, member, day):
        def standard_normal(size=None, out=None):
            normals = np.zeros(size) if out is None else out
            if (purpose, day) not in self.starts:
                self.starts[purpose, day], self.count = self.count, self.count + normals.size
            normals.flat[:] = np.arange(normals.size) == member - self.starts[purpose, day]
            return normals

        return SimpleNamespace(standard_normal=standard_normal)


def unit_solution(system, z, draws, members=()):
    """A solution whose draws are responses to unit normals, scaled so that their mean square is their covariance."""
    z = z[:, :1] + (z - z[:, :1]) * np.sqrt(draws)
    return Solution(system, z, None, draws=draws, seed=0, members=members)
