"""Observations of one variable, or of all three, on disk, indexed by day, so that a rank reads only its own days."""

import copy
import os
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.observations.quality.rules import QualityControl, QualityOptions
from eustace.observations.report import ReadReport
from eustace.observations.store.months import MonthlyMeans
from eustace.observations.store.segments import SiteSegments, detected_breaks, listed_breaks, read_break_list
from eustace.observations.store.sites import SiteList
from eustace.observations.store.spill import Spill, value_of
from eustace.observations.store.station_months import means_of_days, month_of
from eustace.observations.store.totals import Totals
from eustace.observations.table import TEMPERATURES, SourceKind
from eustace.runtime.files import read_arrays, read_json, write_arrays, write_json
from eustace.runtime.ranks import Ranks
from eustace.runtime.shared_work import SharedWork, shared_work

__all__ = ["DayObservations", "QualityOptions", "Source", "Store", "StoreView", "build_store"]

STORE_VERSION = 1
ROWS_FILE, MONTHS_FILE, INDEX_FILE, DESCRIPTION_FILE = "rows.bin", "months.bin", "index.npz", "store.json"
LONG_RECORD_MONTHS = 120
MONTHLY_MEASURES = ["lat", "lon", "elevation", "value"]


@dataclass(frozen=True)
class Source:
    """`correlation_km` is the geometric mean of the lengths that rows state; `systematic_sd_k` is their RMS."""

    name: str
    kind: SourceKind
    correlation_km: float | None
    has_correlated: bool
    systematic_sd_k: float | None


@dataclass(frozen=True, eq=False)
class DayObservations:
    """Arrays of equal length, in degrees C and metres. What is not stated is NaN; no platform is -1.

    Only a joint store has `readings` (rows, 3): the mean, minimum and maximum as they were reported, and so
    no mean where `value` is the midpoint of the extremes.
    """

    lat: Floats
    lon: Floats
    elevation: Floats
    value: Floats
    uncertainty: Floats
    uncertainty_correlated: Floats
    uncertainty_systematic: Floats
    sun_height: Floats
    source: Integers
    platform: Integers
    readings: Floats | None = None

    @classmethod
    def joined(cls, *parts: "DayObservations") -> "DayObservations":
        given = [name for name, column in vars(parts[0]).items() if column is not None]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in given})

    def __len__(self) -> int:
        return len(self.value)

    def take(self, index_or_mask: Any) -> "DayObservations":
        return DayObservations(**{name: each[index_or_mask] for name, each in vars(self).items() if each is not None})


MEASURES = [field.name for field in fields(DayObservations) if field.type is Floats]


def _row_type(measures: list[str]) -> np.dtype:
    return np.dtype([*((name, "<f8") for name in measures), ("source", "<i4"), ("segment", "<i4")])


class Store:
    """A folder that `build_store` wrote. Days count from 1970-01-01.

    Its own rows are daily. `months` is a store of the monthly means, each under the first day of its month, and may be
    empty. The two share their sources, their platforms, and `first_day` and `last_day`, which span both.
    It `is_long` if it has values in 120 calendar months or more.
    """

    months: "Store"

    def __init__(self, folder: Path) -> None:
        description = read_json(folder / DESCRIPTION_FILE, version=STORE_VERSION)
        index = read_arrays(folder / INDEX_FILE, version=STORE_VERSION)
        self.folder, starts = folder, index.pop("starts")
        month_starts = index.pop("month_starts", np.zeros_like(starts))
        # Rows are written before it is known which sources and segments keep any.
        self._source_numbers, self._platform_numbers = index.pop("source_numbers"), index.pop("platform_numbers")
        self.first_day: int = description["first_day"]
        self.last_day: int = self.first_day + len(starts) - 2
        self.sources = [Source(**source) for source in description["sources"]]
        self.platforms = pd.DataFrame({"station": pd.Series(description["stations"], dtype=str), **index})
        # Stores that do not say were built before the length decided anything.
        self.is_long: bool = description.get("is_long", False)
        self.months = copy.copy(self)
        self.months.months = self.months
        self._open(ROWS_FILE, description["measures"], starts)
        self.months._open(MONTHS_FILE, MONTHLY_MEASURES, month_starts)

    def _open(self, name: str, measures: list[str], starts: Integers) -> None:
        self._path, self._row_type, self._starts = self.folder / name, _row_type(measures), starts
        self.rows = int(starts[-1])
        if (self._path.stat().st_size if self._path.is_file() else 0) != self.rows * self._row_type.itemsize:
            raise EustaceError("is missing or cut short; remove its folder and run again", self._path)

    def count(self, day: int) -> int:
        at = day - self.first_day
        return int(self._starts[at + 1] - self._starts[at]) if self.first_day <= day <= self.last_day else 0

    def day(self, day: int) -> DayObservations:
        rows = np.zeros(0, self._row_type)
        if count := self.count(day):
            offset = int(self._starts[day - self.first_day]) * self._row_type.itemsize
            rows = np.fromfile(self._path, self._row_type, count, offset=offset)
        stored = self._row_type.names or ()
        return DayObservations(
            **{name: rows[name].copy() if name in stored else np.full(count, np.nan) for name in MEASURES},
            source=self._source_numbers[rows["source"]],
            platform=self._platform_numbers[rows["segment"]],
            readings=np.column_stack([rows[name] for name in TEMPERATURES]) if "tas" in stored else None,
        )


class StoreView(Store):
    """A store whose days are changed as they are read."""

    def __init__(self, store: Store) -> None:
        vars(self).update(vars(store))
        self.store = store

    def count(self, day: int) -> int:
        return self.store.count(day)


def building(folder: Path, ranks: Ranks) -> AbstractContextManager[SharedWork]:
    """The work of building a store. Its fixed name lets a resumed job clear what a killed one left behind."""
    return shared_work(ranks, folder.with_name(f".{folder.name}.partial"))


def build_store(
    chunks: Iterable[pd.DataFrame],
    folder: Path,
    report: ReadReport,
    *,
    variable: str,
    quality: QualityOptions,
    monthly: MonthlyMeans | None = None,
    work: SharedWork | None = None,
) -> Store:
    """Sort chunks of the observation table by day, on disk, and apply the rules of quality control.

    With `work` from `building`, each rank brings its own chunks, and only the first has the `monthly` means and ends
    with the whole `report`. The store depends on neither the order of the rows, nor their chunks, nor their ranks.
    It replaces any store in `folder`.
    """
    with nullcontext(work) if work else building(folder, Ranks()) as work:
        break_list = work.on_root(lambda: read_break_list(Path(quality.breaks_file)) if quality.breaks_file else None)
        spill = Spill(work, variable)
        for chunk in chunks:
            present = np.isfinite(value_of(chunk, variable))
            report.drop(f"no value of {variable}", chunk[~present])
            spill.add(chunk if present.all() else chunk[present])
        report.pool(work)
        sites = spill.group_by_day()
        work.on_root(lambda: _check_usable(spill, monthly, report, variable))
        control = QualityControl(sites, quality, report)
        spill.rewrite(control.survey)
        control.decide(work)
        spill.rewrite(control.remove)
        months = work.on_root(lambda: monthly.months if monthly else None)
        is_long = len(np.union1d(month_of(spill.days), [] if months is None else months)) >= LONG_RECORD_MONTHS
        quality = quality.decided(is_long=is_long)
        series = [means_of_days(spill, sites, work)] if months is not None or quality.detect_breaks else []
        if months is not None:
            sites, given = work.on_root(
                lambda: cast(MonthlyMeans, monthly).beside(series[0], sites, work.path("given"))
            )
            series.append(given)
        breaks = [] if break_list is None else [listed_breaks(break_list, sites)]
        if quality.detect_breaks:
            breaks.append(detected_breaks(series, sites, quality, work))
        report.pool(work)
        _write(folder, spill, monthly, sites, breaks, is_long, work)
        return Store(folder)


def _check_usable(spill: Spill, monthly: MonthlyMeans | None, report: ReadReport, variable: str) -> None:
    """Monthly means do not excuse daily inputs that all lack the variable."""
    if not spill.rows and (monthly is None or not len(monthly.months) or report.dropped[f"no value of {variable}"]):
        dropped = f" (dropped: {report.describe_dropped()})" if report.dropped else ""
        raise EustaceError(f"the inputs hold no usable value of {variable} in the period{dropped}")


def _write(
    folder: Path,
    spill: Spill,
    monthly: MonthlyMeans | None,
    sites: SiteList,
    breaks: list[Integers],
    is_long: bool,
    work: SharedWork,
) -> None:
    """Each rank writes its stretch of the one file of rows. The store takes its name when it is whole."""
    built, totals = work.path("store", 0), Totals(sites, SiteSegments(sites, breaks))
    measures = [name for name in MEASURES if name in spill.stated]
    measures += TEMPERATURES if spill.stated.intersection(TEMPERATURES) else ()

    def begin() -> None:
        built.mkdir()
        with (built / ROWS_FILE).open("wb") as file:
            file.truncate(spill.rows * _row_type(measures).itemsize)

    def end() -> None:
        _write_index(built, totals, measures, is_long)
        if (folder / DESCRIPTION_FILE).exists():
            folder.rename(work.path("old"))
        built.rename(folder)

    work.on_root(begin)
    _write_rows(built / ROWS_FILE, spill.rows_before, spill.blocks(), measures, totals)
    if monthly:
        (built / MONTHS_FILE).touch()
        _write_rows(built / MONTHS_FILE, 0, monthly.blocks(spill.record, sites), MONTHLY_MEASURES, totals)
    totals.pool(work)
    work.on_root(end)


def _write_rows(path: Path, first_row: int, blocks: Iterable[np.ndarray], measures: list[str], totals: Totals) -> None:
    with path.open("r+b") as file:
        file.seek(first_row * _row_type(measures).itemsize)
        for block in blocks:
            rows = np.empty(len(block), _row_type(measures))
            rows[[*measures, "source"]] = block[[*measures, "source"]]
            rows["segment"] = totals.add(block, monthly=path.name == MONTHS_FILE)
            file.write(rows.data)
        file.flush()
        os.fsync(file.fileno())


def _write_index(folder: Path, totals: Totals, measures: list[str], is_long: bool) -> None:
    first_day, (starts, month_starts) = totals.day_index()
    platforms = totals.platforms()
    stations = platforms.pop("station").tolist()
    numbers = {"source_numbers": totals.source_numbers, "platform_numbers": totals.platform_numbers}
    numbers |= {"month_starts": month_starts} if month_starts[-1] else {}
    write_arrays(folder / INDEX_FILE, {"starts": starts, **numbers, **platforms}, version=STORE_VERSION)
    description = {"first_day": first_day, "measures": measures, "sources": totals.sources(), "stations": stations}
    write_json(folder / DESCRIPTION_FILE, description | {"is_long": is_long}, version=STORE_VERSION)
