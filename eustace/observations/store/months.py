"""Monthly station means beside the daily values, with no station's month counted twice."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from eustace.arrays import Integers
from eustace.errors import EustaceError
from eustace.mesh.sphere import EARTH_RADIUS_KM, unit_vectors
from eustace.observations.formats.inventory import loose_identifier
from eustace.observations.formats.screening import Period
from eustace.observations.monthly.records import FARTHEST_MOVE_KM
from eustace.observations.quality.copies import AGREEING_SHARE, SAME_VALUE_K
from eustace.observations.report import ReadReport
from eustace.observations.store.sites import SiteList
from eustace.observations.store.station_months import StationMonths, first_day_of, in_slabs
from eustace.observations.table import MONTHLY_SOURCE

# Monthly archives round positions to 0.1 degree, or cut them to it, and seldom follow a move across town.
SAME_STATION_KM = 12.0
CELLS_AT_ONCE = 250_000


class MonthlyMeans:
    """The series of `read_monthly`, as `values` (stations, months) in degrees C, which are NaN once dropped."""

    def __init__(self, series: xr.Dataset, period: Period, report: ReadReport, *, duplicates: bool) -> None:
        self.stations = pd.DataFrame({name: series[name].to_numpy() for name in ("station", "lat", "lon", "elevation")})
        self.values, self._report = series["tas"].to_numpy().T, report
        self._points = unit_vectors(self.stations["lat"], self.stations["lon"])
        months = series["time"].to_numpy().astype("datetime64[M]")
        self.first_month = int(months[0].astype(np.int64))
        # Whole records tell copies apart better than the period's months do.
        copies = self._copies() if duplicates else []
        first, last = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]") - 1
        outside = np.flatnonzero(period.excludes(first) | period.excludes(last))
        for columns in self._in_parts(outside):
            row, column = np.nonzero(np.isfinite(self.values[:, columns]))
            self._drop("month not wholly inside the period", row, columns[column])
        for shorter, longer in copies:
            column = np.flatnonzero(np.isfinite(self.values[shorter] + self.values[longer]))
            self._drop("duplicate of another monthly station", np.full(len(column), shorter), column)

    @property
    def months(self) -> Integers:
        """Those with any value."""
        return self.first_month + np.flatnonzero(np.isfinite(self.values).any(axis=0))

    def _copies(self) -> list[tuple[int, int]]:
        """The shorter and the longer record of near pairs that agree in most of the months that they share."""
        counts, copies = np.isfinite(self.values).sum(axis=1), []
        for pair in sorted(KDTree(self._points).query_pairs(SAME_STATION_KM / EARTH_RADIUS_KM)):
            apart = np.abs(self.values[pair[0]] - self.values[pair[1]])
            if np.sum(apart <= SAME_VALUE_K) >= AGREEING_SHARE * np.isfinite(apart).sum() > 0:
                copies.append(pair if counts[pair[0]] < counts[pair[1]] else pair[::-1])
        return copies

    def beside(self, daily: StationMonths, sites: SiteList, stem: Path) -> tuple[SiteList, StationMonths]:
        """Give way to the `daily` stations. Returns the sites with these added, and these series on disk."""
        self._give_way_to(daily, sites)
        sites = self._added_to(sites)
        return sites, self._on_disk(sites, stem)

    def _give_way_to(self, daily: StationMonths, sites: SiteList) -> None:
        """Drop the months in which the same station has any daily value."""
        tree = KDTree(unit_vectors(sites.lat, sites.lon)[daily.sites])
        pairs = KDTree(self._points).sparse_distance_matrix(
            tree, FARTHEST_MOVE_KM / EARTH_RADIUS_KM, output_type="ndarray"
        )
        own, other = (
            np.array([loose_identifier(name) for name in names], object)
            for names in (self.stations["station"], sites.station[daily.sites])
        )
        same_name = (own[pairs["i"]] == other[pairs["j"]]) & (own[pairs["i"]] != "")
        pairs = pairs[same_name | (pairs["v"] <= SAME_STATION_KM / EARTH_RADIUS_KM)]
        covered = np.zeros(self.values.shape[::-1], bool)
        for months, means in daily.slabs(pairs["j"]):
            pair, column = np.nonzero(~np.isnan(means))
            column += months.start - self.first_month
            inside = (column >= 0) & (column < len(covered))
            covered[column[inside], pairs["i"][pair[inside]]] = True
        for columns in self._in_parts(np.arange(len(covered))):
            column, row = np.nonzero(covered[columns] & np.isfinite(self.values[:, columns].T))
            self._drop("month in which the station has daily values", row, columns[column])

    def _added_to(self, sites: SiteList) -> SiteList:
        """The daily sites, and then these stations, whose source is the last."""
        if MONTHLY_SOURCE in sites.source_names:
            raise EustaceError(f"the source {MONTHLY_SOURCE!r} is that of --monthly; rename the daily one")
        own = {name: self.stations[name].to_numpy() for name in ("station", "lat", "lon")}
        own |= {"source": np.full(len(self.values), len(sites.source_names), np.int32)}
        own |= {"fixed": np.ones(len(self.values), bool)}
        joined = {name: np.concatenate([getattr(sites, name), column]) for name, column in own.items()}
        return replace(sites, source_names=[*sites.source_names, MONTHLY_SOURCE], **joined)

    def _on_disk(self, sites: SiteList, stem: Path) -> StationMonths:
        """`sites` end with these stations."""
        slabs = in_slabs(self.months, len(self.values))
        values = (self.values[:, months.start - self.first_month : months.stop - self.first_month] for months in slabs)
        own = np.arange(len(sites) - len(self.values), len(sites))
        return StationMonths.written(own, zip(slabs, values, strict=True), stem)

    def blocks(self, record: np.dtype, sites: SiteList) -> Iterator[np.ndarray]:
        """The values as records, in order of date, each under the first day of its month. `sites` end with these."""
        for columns in self._in_parts(self.months - self.first_month):
            column, row = np.nonzero(np.isfinite(self.values[:, columns].T))
            block = np.zeros(len(row), record)
            for name in (name for name in record.names or () if record[name].kind == "f"):
                block[name] = self.stations[name].to_numpy()[row] if name in self.stations else np.nan
            # Rounding removes what single precision has added to the decimals.
            block["value"] = self.values[row, columns[column]].astype(float).round(4)
            block["day"] = first_day_of(self.first_month + columns[column])
            block["site"], block["source"] = len(sites) - len(self.values) + row, len(sites.source_names) - 1
            yield block

    def _in_parts(self, columns: Integers) -> Iterator[Integers]:
        width = max(CELLS_AT_ONCE // len(self.values), 1)
        return (columns[start : start + width] for start in range(0, len(columns), width))

    def _drop(self, reason: str, row: Integers, column: Integers) -> None:
        months, month = np.unique(self.first_month + column, return_inverse=True)
        names = pd.Series(np.datetime_as_string(months.astype("datetime64[M]")), dtype=str).array
        self._report.drop(reason, pd.DataFrame({"station": self.stations["station"].array[row], "date": names[month]}))
        self.values[row, column] = np.nan
