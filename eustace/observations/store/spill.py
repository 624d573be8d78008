"""Sorting rows by day on disk, with one block of whole days in memory at a time."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eustace.arrays import Floats, Integers
from eustace.observations.store.sites import SiteList, SiteRegister
from eustace.observations.sun import with_sun_height
from eustace.observations.table import JOINT, MIDPOINT, SUN_HEIGHT, TEMPERATURES, UNCERTAINTIES
from eustace.runtime.progress import progress

BLOCK_ROWS = 250_000
FLOAT_FIELDS = ("lat", "lon", "value", "elevation", *UNCERTAINTIES, SUN_HEIGHT)


def value_of(chunk: pd.DataFrame, variable: str) -> Floats:
    """The value that quality control judges. In a joint store it is the mean, or failing that an extreme."""
    if variable == JOINT:
        return chunk["tas"].fillna(chunk["tasmin"]).fillna(chunk["tasmax"]).to_numpy(float)
    return chunk[variable].to_numpy(float)


def count_days(counts: Counter[int], day: Integers) -> None:
    counts.update(dict(zip(*(part.tolist() for part in np.unique(day, return_counts=True)), strict=True)))


def in_canonical_order(block: np.ndarray) -> np.ndarray:
    """Sort by every field. Arrow looks at a later key only to break ties, which is far quicker than `lexsort`."""
    names = [name for name in block.dtype.names or () if not np.isnan(block[name]).all()]
    table = pa.record_batch({name: block[name] for name in names})
    return block.take(pc.sort_indices(table, [(name, "ascending") for name in names]).to_numpy())


class Spill:
    """Add chunks, then group them by day, then read or rewrite the blocks as often as needed."""

    def __init__(self, folder: Path, variable: str) -> None:
        self._variable, self._floats = variable, FLOAT_FIELDS + TEMPERATURES * (variable == JOINT)
        # The order of the fields is the order of sorting.
        # `derived` is 1 where the value stands in for a mean that was not reported.
        keys = [(name, "i4") for name in ("day", "site", "source")]
        self.record = np.dtype([*keys, *((name, "f8") for name in self._floats), ("derived", "i4")])
        self.rows = 0
        self.stated: set[str] = set()
        self.day_counts: Counter[int] = Counter()
        self._register = SiteRegister()
        self._arrived, self._grouped = (tempfile.TemporaryFile(dir=folder) for _ in range(2))  # noqa: SIM115
        self.days = self._first_days = self._starts = self._lengths = np.zeros(0, np.int64)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._arrived, self._grouped:
            pass

    def add(self, chunk: pd.DataFrame) -> None:
        if len(chunk) == 0:
            return
        chunk, records = with_sun_height(chunk), np.empty(len(chunk), self.record)
        records["day"] = chunk["date"].to_numpy().astype("datetime64[D]").astype(np.int64)
        records["source"], records["site"] = self._register.number(chunk)
        for name in self._floats:
            column = value_of(chunk, self._variable) if name == "value" else chunk[name].to_numpy(float)
            # Adding zero turns -0.0 into 0.0, which would otherwise tie with it in either order.
            records[name] = column + 0.0
            if not np.isnan(column).all():
                self.stated.add(name)
        unreported = (chunk[MIDPOINT].eq(True) | chunk["tas"].isna()).to_numpy()
        records["derived"] = unreported & (self._variable in ("tas", JOINT))
        if self._variable == JOINT:
            records["tas"][unreported] = np.nan
        count_days(self.day_counts, records["day"])
        self._arrived.write(records.data)
        self.rows += len(records)

    def group_by_day(self) -> SiteList:
        """Move every row to its block, and give it its final source and site."""
        sites, final_source, final_site = self._register.settle()
        days, counts = np.array(sorted(self.day_counts.items()), np.int64).reshape(-1, 2).T
        rows_before = np.cumsum(counts) - counts
        opening = np.unique(rows_before // BLOCK_ROWS, return_index=True)[1]
        self._starts, self._lengths = rows_before[opening], np.zeros(len(opening), np.int64)
        self.days, self._first_days = days, days[opening]
        # Working from the end frees the first file as fast as the second fills.
        for start in progress(range(0, self.rows, BLOCK_ROWS)[::-1], "Sorting by day"):
            batch = self._read(self._arrived, start, min(BLOCK_ROWS, self.rows - start))
            self._arrived.truncate(start * self.record.itemsize)
            batch["source"], batch["site"] = final_source[batch["source"]], final_site[batch["site"]]
            batch = batch.take(np.argsort(batch["day"], kind="stable"))
            edges = np.append(np.searchsorted(batch["day"], days[opening]), len(batch))
            for number in np.flatnonzero(np.diff(edges)).tolist():
                self._append(number, batch[edges[number] : edges[number + 1]])
        return sites

    def blocks(self) -> Iterator[np.ndarray]:
        for number in progress(range(len(self._starts)), "Checking and storing"):
            yield self._read(self._grouped, self._starts[number], self._lengths[number])

    def between(self, first_day: int, stop_day: int) -> Iterator[np.ndarray]:
        """The rows from one day until before another, once the blocks are sorted."""
        first, stop = np.searchsorted(self._first_days, [first_day + 1, stop_day])
        for number in range(max(first - 1, 0), stop):
            block = self._read(self._grouped, self._starts[number], self._lengths[number])
            yield block[slice(*np.searchsorted(block["day"], [first_day, stop_day]))]

    def rewrite(self, change: Callable[[np.ndarray], np.ndarray]) -> None:
        """Replace each block, in order of date, by one that is no longer."""
        for number, block in enumerate(self.blocks()):
            self._lengths[number] = 0
            self._append(number, change(block))

    def _append(self, number: int, records: np.ndarray) -> None:
        self._grouped.seek((self._starts[number] + self._lengths[number]) * self.record.itemsize)
        self._grouped.write(records.data)
        self._lengths[number] += len(records)

    def _read(self, file: IO[bytes], start: int, count: int) -> np.ndarray:
        file.seek(start * self.record.itemsize)
        return np.fromfile(file, self.record, count)
