"""Solving a `Model` for a table of observations, in memory."""

import logging
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eustace.analysis.adjustments import Adjustments
from eustace.analysis.cache import DayCache
from eustace.analysis.daily_prior import DailyPriors, coarse_level
from eustace.analysis.ingest import Inputs, listed
from eustace.analysis.solution import Solution
from eustace.analysis.solve import solve
from eustace.analysis.solver import ScreeningSettings, Solver, SolverSettings
from eustace.analysis.system import Channel
from eustace.errors import EustaceError
from eustace.model.dates import Span
from eustace.model.model import Model
from eustace.observations.options import ReadOptions
from eustace.observations.quality.rules import QualityOptions
from eustace.observations.reading import read_chunks, read_points
from eustace.observations.report import ReadReport
from eustace.observations.store.days import DayObservations, Store, StoreView, build_store
from eustace.observations.table import COLUMNS, DEFAULT_SOURCE, MIDPOINT, TEMPERATURES, UNCERTAINTIES
from eustace.runtime.job import tuned_job

# The default tolerance, as a share of the noise.
TOLERANCE_SHARE = 0.05
UNDATED = "1970-01-01"
log = logging.getLogger(__name__)


class MemoryStore(StoreView):
    """A store that has been read whole, and no longer needs its folder."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._none = store.day(store.first_day - 1)
        self._days = {day: store.day(day) for day in range(store.first_day, store.last_day + 1) if store.count(day)}

    def day(self, day: int) -> DayObservations:
        return self._days.get(day, self._none)


def backfit(
    model: Model,
    observations: Inputs,
    *,
    variable: str = "tas",
    members: int = 0,
    draws: int = 47,
    tolerance: float | None = None,
    screening: bool = False,
    seed: int = 0,
) -> Solution:
    """The posterior of the model given the observations, with no run folder.

    `observations` is a DataFrame with `lat`, `lon` and the column `variable`, and any of `date`, `station`, `source`,
    `elevation` and the uncertainties of the observation table. Rows without dates are of one day. The variable may be
    any quantity, in the unit of the model's own sizes. `tas`, `tasmin` and `tasmax` are read as `convert` reads them,
    so they may also come from files, and are in degrees C.

    The mean is iterated until it is within `tolerance` of the exact one, by default a twentieth of the noise. The
    lasting terms' part of the sd comes from `draws` draws, so it is itself uncertain by 1 / sqrt(2 draws). `members`
    is the number of posterior draws of the whole field. `screening` discounts outliers, as `run` does, with
    thresholds that suit temperatures.
    """
    if not 0 <= members <= 10_000 or seed < 0:
        raise EustaceError("members must be from 0 to 10,000, and the seed at least 0")
    if taken := {each.name for each in model.components} & {variable, "sd", "members", "lat", "lon", "time"}:
        raise EustaceError(f"{min(taken)!r} names a result, so no component can have that name")
    tolerance = TOLERANCE_SHARE * model.noise.typical_sd if tolerance is None else tolerance
    settings = SolverSettings.checked({"draws": draws, "tolerance_k": tolerance})
    with tuned_job() as ranks:
        store = _stored(observations, variable)
        channel = Channel(
            model=model,
            store=store,
            span=Span.of(store.first_day, store.last_day),
            priors=DailyPriors(model.meshes, coarse_level(model, store)),
            variables=(variable,),
            adjustments=Adjustments.none(store),
        )
        solver = Solver(settings, ScreeningSettings(enabled=screening), seed, ranks, DayCache.within(None, 1, ranks))
        solution = solve(channel, solver, max(draws, members))
    solution.convergence.warn("the solution")
    return replace(solution, members=range(members))


def _stored(observations: Inputs, variable: str) -> Store:
    report = ReadReport()
    inputs = [
        each.assign(date=UNDATED) if isinstance(each, pd.DataFrame) and _is_undated(each) else each
        for each in listed(observations)
    ]
    chunks: Iterable[pd.DataFrame]
    if variable in TEMPERATURES:
        chunks, column = read_chunks(inputs, ReadOptions(), report), variable
    else:
        chunks, column = [_as_temperatures(each, variable) for each in inputs], "tas"
    with tempfile.TemporaryDirectory() as scratch:
        every_row = QualityOptions(duplicates=False, stuck=False)
        store = MemoryStore(build_store(chunks, Path(scratch) / "store", report, variable=column, quality=every_row))
    if report.dropped:
        log.warning("Dropped: %s", report.describe_dropped().replace(f"of {column}", f"of {variable}"))
    return store


def _is_undated(table: pd.DataFrame) -> bool:
    """Whether nothing in the table could be a date. Anything that might is left to the reader."""
    words = ("date", "time", "day", "month", "year")
    named = any(word in str(name).lower() for name in (*table.columns, *table.index.names) for word in words)
    return not named and not isinstance(table.index, pd.DatetimeIndex) and table.select_dtypes("datetime").empty


def _as_temperatures(table: object, variable: str) -> pd.DataFrame:
    """The observation table, with another quantity in the place of `tas` and no check of its plausibility."""
    if not isinstance(table, pd.DataFrame) or variable not in table:
        raise EustaceError(f"for a variable other than a temperature, give a DataFrame with the column {variable!r}")
    rows = read_points(table.drop(columns=variable), ReadOptions())[1]
    for name, own in {"tas": variable, **{name: name for name in UNCERTAINTIES if name in table}}.items():
        values = pd.to_numeric(table[own], errors="coerce").to_numpy(float, na_value=np.nan)
        if (bad := table[own].notna().to_numpy() & ~(np.isfinite(values) & ((values >= 0) | (name == "tas")))).any():
            raise EustaceError(f"{own} is {table[own][bad].iloc[0]!r} in row {table.index[bad][0]}, which it cannot be")
        rows[name] = values
    source = rows["source"].replace("", DEFAULT_SOURCE)
    return rows.reindex(columns=COLUMNS).assign(source=source, **{MIDPOINT: False})
