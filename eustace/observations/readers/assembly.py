"""Joining the records of one place and day, wherever in the input they lie."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from eustace.arrays import Floats
from eustace.observations.readers.screening import value_only, wrap_longitude
from eustace.observations.report import ReadReport
from eustace.observations.table import TEMPERATURES, UNCERTAINTIES, source_kind

ROWS_IN_MEMORY = 1_000_000
BUCKETS = 512
# Spread of the air temperature within a day, and the error of one report.
WITHIN_DAY_SD_K = {"ship": 1.2, "station": 3.5, "satellite": 3.5}
REPORT_SD_K = {"ship": 1.1, "station": 0.5, "satellite": 1.1}
HARMONICS = 12
# Further from its mean position than a ship can steam in half a day.
MAX_DRIFT_KM = 800
EARTH_RADIUS_KM = 6371.0


class Spool:
    """Holds rows, on disk once they are many, and returns them in groups that never divide a day."""

    def __init__(self) -> None:
        self._held: list[pd.DataFrame] = []
        self._rows = 0
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def add(self, rows: pd.DataFrame) -> None:
        self._held.append(rows)
        self._rows += len(rows)
        if self._rows > ROWS_IN_MEMORY:
            self._spill()

    def _spill(self) -> None:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="eustace-")
        rows = pd.concat(self._held, ignore_index=True).astype({"line": float})
        self._held, self._rows = [], 0
        bucket = (rows["date"].to_numpy().astype("M8[D]").astype(int) % BUCKETS).astype(np.int16)
        table = pa.Table.from_pandas(rows, nthreads=1).replace_schema_metadata().take(np.argsort(bucket, kind="stable"))
        counts = np.bincount(bucket)
        settings = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        for index, end in zip(np.flatnonzero(counts), np.cumsum(counts[counts > 0]), strict=True):
            path = Path(self._folder.name, f"{index:04}")
            with path.open("ab") as file, pa.ipc.new_stream(file, table.schema, options=settings) as writer:
                writer.write_table(table.slice(end - counts[index], counts[index]))

    def groups(self) -> Iterator[pd.DataFrame]:
        if not self._folder:
            yield from [pd.concat(self._held, ignore_index=True)] if self._held else []
            return
        if self._held:
            self._spill()
        tables: list[pa.Table] = []
        paths = sorted(Path(self._folder.name).iterdir())
        for path in paths:
            with pa.OSFile(str(path)) as file:
                while file.tell() < file.size():
                    tables.append(pa.ipc.open_stream(file).read_all())
            path.unlink()
            if path == paths[-1] or sum(map(len, tables)) > ROWS_IN_MEMORY / 2:
                yield pa.concat_tables(tables).to_pandas(use_threads=False)
                tables = []

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()


def _groups(rows: pd.DataFrame, keys: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and each group's first row."""
    group = rows.groupby(keys, dropna=False).ngroup().to_numpy()
    return group, np.unique(group, return_index=True)[1]


def join_parts(rows: pd.DataFrame, report: ReadReport) -> pd.DataFrame:
    """One row for each place and day. Of two values for one element, the first read stays."""
    group, first = _groups(rows, ["source", "station", "date", "lat", "lon"])
    days = rows.iloc[first].reset_index(drop=True)
    used = np.zeros(len(rows), bool)
    for name in (*UNCERTAINTIES, *TEMPERATURES):
        values = rows[name].to_numpy()
        present = np.flatnonzero(~np.isnan(values))
        filled, earliest = np.unique(group[present], return_index=True)
        joined = np.full(len(days), np.nan)
        joined[filled] = values[present[earliest]]
        if name in TEMPERATURES:
            used[present[earliest]] = True
        else:
            # The larger serves both extremes and their midpoint.
            np.fmax.at(joined, group[present], values[present])
        days[name] = joined
    report.drop("duplicate", rows[~used])
    report.rows_merged += int(used.sum()) - len(days)
    crossed = days["tasmin"] > days["tasmax"]
    lost = crossed & days["tas"].isna()
    report.drop("minimum above maximum", days[lost])
    report.drop(value_only("minimum above maximum"), days[crossed & ~lost])
    days.loc[crossed, ["tasmin", "tasmax"]] = np.nan
    return days[~lost]


def daily_means(reports: pd.DataFrame, report: ReadReport) -> pd.DataFrame:
    """One row for each platform and day: its reports' mean, at their mean position, with the sampling error."""
    repeated = reports.duplicated(["source", "station", "date", "hour", "lat", "lon", *TEMPERATURES])
    report.drop("duplicate", reports[repeated])
    reports = _tell_platforms_apart(reports[~repeated])
    group, first = _groups(reports, ["source", "station", "date", "box"])
    report.rows_merged += len(reports) - len(first)
    days = reports.iloc[first].reset_index(drop=True)
    grouped = reports.groupby(group)
    x, y, z = _mean_direction(reports, group).T
    days["lat"] = np.degrees(np.arctan2(z, np.hypot(x, y))).round(8)
    days["lon"] = wrap_longitude(np.degrees(np.arctan2(y, x)).round(8))
    days["tasmin"], days["tasmax"] = grouped["tasmin"].min(), grouped["tasmax"].max()
    for name in ("tas", *UNCERTAINTIES):
        days[name] = grouped[name].mean()
    kinds = days["source"].map({source: source_kind(source) for source in days["source"].unique()})
    measured = reports["tas"].notna().to_numpy()
    count = np.maximum(np.bincount(group, measured), 1)
    unsampled = _unsampled_share(reports["hour"].to_numpy(), group, measured / count[group])
    noise = days["uncertainty"].fillna(kinds.map(REPORT_SD_K))
    days["uncertainty"] = np.sqrt(kinds.map(WITHIN_DAY_SD_K) ** 2 * unsampled + noise**2 / count)
    return days


def _directions(rows: pd.DataFrame) -> Floats:
    lat, lon = np.radians(rows["lat"].to_numpy()), np.radians(rows["lon"].to_numpy())
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _mean_direction(rows: pd.DataFrame, group: np.ndarray) -> Floats:
    return np.column_stack([np.bincount(group, axis) / np.bincount(group) for axis in _directions(rows).T])


def _tell_platforms_apart(reports: pd.DataFrame) -> pd.DataFrame:
    """Reports without a name, or under one that is in two places at once, are grouped by 2-degree box instead."""
    group, _ = _groups(reports, ["source", "station", "date"])
    drift_km = EARTH_RADIUS_KM * np.linalg.norm(_directions(reports) - _mean_direction(reports, group)[group], axis=1)
    unnamed = (np.bincount(group, drift_km > MAX_DRIFT_KM) > 0)[group] | (reports["station"] == "")
    box = reports["lat"] // 2 * 1000 + reports["lon"] // 2
    return reports.assign(station=reports["station"].mask(unnamed, ""), box=box.where(unnamed))


def _unsampled_share(hours: Floats, group: np.ndarray, weights: Floats) -> Floats:
    """The share of the within-day variance that is left in a mean over these hours.

    The day's course is a sum of harmonics with random phases and variances that fall as 1 / k^2. Harmonic k
    survives as the squared length of the mean of exp(2 pi i k hour / 24). Unknown hours count as all the same.
    """
    orders = np.arange(1, HARMONICS + 1)
    share = np.zeros(group.max() + 1)
    for order in orders:
        phase = np.nan_to_num(hours) * order * np.pi / 12
        length = np.hypot(np.bincount(group, weights * np.cos(phase)), np.bincount(group, weights * np.sin(phase)))
        share += (length / order) ** 2
    return share / np.sum(1.0 / orders**2)
