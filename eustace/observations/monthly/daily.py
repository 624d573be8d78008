"""Daily observations averaged to months, with only some stations' days in memory at a time."""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import pandas as pd

from eustace.observations.monthly.records import PLACE, Records, named_by_position
from eustace.observations.report import ReadReport
from eustace.observations.table import AFLOAT, MIDPOINT, is_of_kind

MOST_MISSING_DAYS, MOST_MISSING_IN_A_ROW = 10, 4
ROWS_AT_ONCE = 250_000
# A bucket holds every 1,024th station, so all of GHCN-Daily puts about half a million days in each.
BUCKETS = 1024
_KEYS = ["station", "month"]
_DAY = np.dtype(
    [*((name, "i4") for name in _KEYS), ("day", "i1"), (MIDPOINT, "?"), *((name, "f8") for name in ("value", *PLACE))]
)
log = logging.getLogger(__name__)


def monthly_means(chunks: Iterable[pd.DataFrame], variable: str, report: ReadReport) -> list[Records]:
    """A month needs at most 10 days missing, and at most 4 of them in a row. A day given twice counts once."""
    parts: list[Records] = []
    with tempfile.SpooledTemporaryFile(max_size=2**22) as file:
        by_station = _DaysByStation(file)
        for chunk in chunks:
            by_station.add(_station_days(chunk, variable, report))
        for days in by_station.groups():
            parts += _compact(_averaged(days, by_station.names, report))
    if by_station.names.size and not parts:
        log.warning("No month of the daily input is complete. If its values are monthly, write their dates as 2000-01")
    return parts


class _DaysByStation:
    """Takes stations' days in any order, and returns them in groups that never divide a station."""

    def __init__(self, file: IO[bytes]) -> None:
        self.names = pd.Index([], dtype="string")
        self._file = file
        # For each table that was added, the row of the file at which each bucket begins, and at which the last ends.
        self._edges: list[np.ndarray] = []

    def add(self, days: pd.DataFrame) -> None:
        codes, names = pd.factorize(days["station"])
        self.names = self.names.append(names[self.names.get_indexer(names) < 0])
        records = np.empty(len(days), _DAY)
        for name in _DAY.names or ():
            records[name] = self.names.get_indexer(names)[codes] if name == "station" else days[name]
        bucket = (records["station"] % BUCKETS).astype(np.int16)
        counts = np.bincount(bucket, minlength=BUCKETS)
        self._edges.append(self._file.tell() // _DAY.itemsize + np.append(0, np.cumsum(counts)))
        self._file.write(records.take(np.argsort(bucket, kind="stable")).data)

    def groups(self) -> Iterator[pd.DataFrame]:
        """Their stations are places in `names`."""
        edges = np.array(self._edges, np.int64).reshape(-1, BUCKETS + 1)
        rows_before = (edges - edges[:, :1]).sum(axis=0)
        firsts = np.unique(rows_before[:-1] // ROWS_AT_ONCE, return_index=True)[1]
        for first, stop in zip(firsts, [*firsts[1:], BUCKETS], strict=True):
            if rows_before[stop] > rows_before[first]:
                yield pd.DataFrame(np.frombuffer(b"".join(map(self._read, edges[:, first], edges[:, stop])), _DAY))

    def _read(self, start: int, stop: int) -> bytes:
        self._file.seek(start * _DAY.itemsize)
        return self._file.read((stop - start) * _DAY.itemsize)


def _averaged(days: pd.DataFrame, names: pd.Index, report: ReadReport) -> Records:
    report.rows_merged += len(days)
    if days[MIDPOINT].nunique() > 1:
        # A midpoint gives way to a reported mean.
        days = days[~days[MIDPOINT] | days.groupby([*_KEYS, "day"])[MIDPOINT].transform("all")]
    days = days.groupby([*_KEYS, "day"], as_index=False).mean()
    days["bit"] = 1 << days.day.to_numpy(np.int64)
    places = {name: (name, "median") for name in PLACE}
    months = days.groupby(_KEYS, as_index=False).agg(value=("value", "mean"), seen=("bit", "sum"), **places)
    report.rows_merged -= len(months)
    months["station"] = names.take(months["station"])
    first = np.datetime64("0000-01") + months.month.to_numpy(np.int64)
    length = ((first + 1).astype("datetime64[D]") - first.astype("datetime64[D]")).astype(np.int64)
    missing = ((1 << length) - 1) & ~months.seen.to_numpy()
    long_gap = np.bitwise_and.reduce([missing >> shift for shift in range(MOST_MISSING_IN_A_ROW + 1)]) != 0
    records = Records(months[[*_KEYS, *PLACE]], months[["value"]].to_numpy(float, copy=True))
    records.drop((long_gap | (np.bitwise_count(missing) > MOST_MISSING_DAYS))[:, None], "incomplete month", report)
    return records


def _compact(months: Records) -> list[Records]:
    """The months that have a value. Stations that stay in one place get a row a year, which takes far less memory."""
    rows = months.rows.assign(value=months.values[:, 0]).dropna(subset="value")
    placed = rows.drop_duplicates(["station", *PLACE])["station"]
    is_steady = ~rows["station"].isin(placed[placed.duplicated()])
    steady, moved = rows[is_steady], rows[~is_steady]
    years = steady.drop(columns="value").assign(month=steady["month"] // 12 * 12)
    opens_year = ~years.duplicated(_KEYS).to_numpy()
    values = np.full((opens_year.sum(), 12), np.nan)
    values[np.cumsum(opens_year) - 1, steady["month"] % 12] = steady["value"]
    parts = (
        Records(years[opens_year], values),
        Records(moved.drop(columns="value"), moved[["value"]].to_numpy(copy=True)),
    )
    return [part for part in parts if len(part.rows)]


def _station_days(chunk: pd.DataFrame, variable: str, report: ReadReport) -> pd.DataFrame:
    value = chunk[variable]
    on_land = ~is_of_kind(chunk["source"], *AFLOAT, "satellite")
    report.drop("not a land station", chunk[~on_land])
    report.drop(f"no {variable}", chunk[on_land & value.isna()])
    used = named_by_position(chunk.assign(value=value)[on_land & value.notna()])
    month, day = 12 * used.date.dt.year + used.date.dt.month - 1, used.date.dt.day - 1
    days = used[["station", "value", *PLACE]].astype({"station": "string"})
    return days.assign(month=month, day=day, **{MIDPOINT: used[MIDPOINT] & (variable == "tas")})
