"""Sorting rows by day on disk, with one block of whole days in memory at a time."""

import operator
import os
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eustace.arrays import Floats, Integers
from eustace.observations.store.sites import SiteList, SiteRegister
from eustace.observations.sun import with_sun_height
from eustace.observations.table import JOINT, MIDPOINT, SUN_HEIGHT, TEMPERATURES, UNCERTAINTIES
from eustace.runtime.progress import progress
from eustace.runtime.shared_work import SharedWork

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
    """Add chunks, then group them by day, then read or rewrite the blocks as often as needed.

    Any rank may add any rows. Each then gets a stretch of the blocks, which do not depend on the number of ranks.
    """

    def __init__(self, work: SharedWork, variable: str) -> None:
        self._work = work
        self._variable, self._floats = variable, FLOAT_FIELDS + TEMPERATURES * (variable == JOINT)
        # The order of the fields is the order of sorting.
        # `derived` is 1 where the value stands in for a mean that was not reported.
        keys = [(name, "i4") for name in ("day", "site", "source")]
        self.record = np.dtype([*keys, *((name, "f8") for name in self._floats), ("derived", "i4")])
        self.stated: set[str] = set()
        self._day_counts: Counter[int] = Counter()
        self._register = SiteRegister()
        # The days that have rows, and how many each had before any was removed.
        none: Integers = np.zeros(0, np.int64)
        self.days = self.day_rows = none
        # For each block: its first day, its rank, and its first row and number of rows in that rank's file.
        self._first_days = self._owners = self._starts = self._lengths = none

    def add(self, chunk: pd.DataFrame) -> None:
        if len(chunk) == 0:
            return
        chunk, records = with_sun_height(chunk), np.empty(len(chunk), self.record)
        records["day"] = chunk["date"].to_numpy().astype("datetime64[D]").astype(np.int64)
        records["source"], records["site"] = self._register.number(chunk)
        for name in self._floats:
            column = value_of(chunk, self._variable) if name == "value" else chunk[name].to_numpy(float)
            # NaNs differ in their bits, and so do -0.0 and 0.0, yet they would tie in either order.
            missing = np.isnan(column)
            records[name] = np.where(missing, np.nan, column + 0.0)
            if not missing.all():
                self.stated.add(name)
        unreported = (chunk[MIDPOINT].eq(True) | chunk["tas"].isna()).to_numpy()
        records["derived"] = unreported & (self._variable in ("tas", JOINT))
        if self._variable == JOINT:
            records["tas"][unreported] = np.nan
        count_days(self._day_counts, records["day"])
        with self._work.path("arrived").open("ab") as file:
            file.write(records.data)

    def group_by_day(self) -> SiteList:
        """Move every row to its block, and give it its final source and site."""
        work = self._work
        sites, final_source, final_site = self._register.settle(work)
        self.stated = work.combine(self.stated, operator.or_)
        self.days, self.day_rows = _as_arrays(work.combine(self._day_counts, operator.add))
        self._first_days = self.days[np.unique(_starts(self.day_rows) // BLOCK_ROWS, return_index=True)[1]]
        self._lengths = self._group_own_rows(final_source, final_site)
        pieces = np.array(work.gather(self._lengths))
        self._lengths = pieces.sum(axis=0)
        self._owners, starts = work.owners(self._lengths), _starts(self._lengths)
        self._starts = starts - starts[np.searchsorted(self._owners, self._owners)]
        if work.size == 1:
            work.path("grouped").rename(work.path("blocks"))
        else:
            self._collect(pieces)
        return sites

    def _group_own_rows(self, final_source: Integers, final_site: Integers) -> Integers:
        """Returns how many rows this rank has of each block."""
        days, counts = _as_arrays(self._day_counts)
        lengths = np.zeros(len(self._first_days), np.int64)
        np.add.at(lengths, np.searchsorted(self._first_days, days, side="right") - 1, counts)
        ends, rows, path = _starts(lengths), int(counts.sum()), self._work.path("arrived")
        with self._work.path("grouped").open("wb") as grouped:
            # Working from the end frees the first file as fast as the second fills.
            for start in progress(range(0, rows, BLOCK_ROWS)[::-1], "Sorting by day"):
                batch = self._read(path, start, min(BLOCK_ROWS, rows - start))
                os.truncate(path, start * self.record.itemsize)
                batch["source"], batch["site"] = final_source[batch["source"]], final_site[batch["site"]]
                batch = batch.take(np.argsort(batch["day"], kind="stable"))
                edges = np.append(np.searchsorted(batch["day"], self._first_days), len(batch))
                for number in np.flatnonzero(np.diff(edges)).tolist():
                    self._write(grouped, ends[number], batch[edges[number] : edges[number + 1]])
                ends += np.diff(edges)
        return lengths

    def _collect(self, pieces: Integers) -> None:
        """Join this rank's blocks from the `pieces` (ranks, blocks), which are counts of rows in each rank's file."""
        work, starts = self._work, _starts(pieces)
        with work.path("blocks").open("wb") as file:
            for number in self._own:
                for rank in np.flatnonzero(pieces[:, number]).tolist():
                    file.write(self._read(work.path("grouped", rank), starts[rank, number], pieces[rank, number]).data)
        work.meet()
        work.path("grouped").unlink()

    @property
    def _own(self) -> Integers:
        return np.flatnonzero(self._owners == self._work.rank)

    @property
    def rows(self) -> int:
        """Of all ranks, once they are grouped."""
        return int(self._lengths.sum())

    @property
    def rows_before(self) -> int:
        """Those in the blocks of the ranks before this one."""
        return int(self._lengths[self._owners < self._work.rank].sum())

    def blocks(self) -> Iterator[np.ndarray]:
        """This rank's, in order of date."""
        return map(self._block, progress(self._own, "Checking and storing"))

    def between(self, first_day: int, stop_day: int) -> Iterator[np.ndarray]:
        """The rows from one day until before another, whichever ranks have them, once the blocks are sorted."""
        first, stop = np.searchsorted(self._first_days, [first_day + 1, stop_day])
        for block in map(self._block, range(max(first - 1, 0), stop)):
            yield block[slice(*np.searchsorted(block["day"], [first_day, stop_day]))]

    def rewrite(self, change: Callable[[np.ndarray], np.ndarray]) -> None:
        """Replace each of this rank's blocks, in order of date, by one that is no longer."""
        lengths = np.zeros_like(self._lengths)
        with self._work.path("blocks").open("r+b") as file:
            for number, block in zip(self._own, map(change, self.blocks()), strict=True):
                self._write(file, self._starts[number], block)
                lengths[number] = len(block)
        self._lengths = self._work.sum(lengths)

    def _block(self, number: int) -> np.ndarray:
        return self._read(self._work.path("blocks", self._owners[number]), self._starts[number], self._lengths[number])

    def _read(self, path: Path, start: int, count: int) -> np.ndarray:
        return np.fromfile(path, self.record, count, offset=start * self.record.itemsize)

    def _write(self, file: IO[bytes], start: int, records: np.ndarray) -> None:
        file.seek(start * self.record.itemsize)
        file.write(records.data)


def _as_arrays(day_counts: Counter[int]) -> tuple[Integers, Integers]:
    days, counts = np.array(sorted(day_counts.items()), np.int64).reshape(-1, 2).T
    return days, counts


def _starts(lengths: Integers) -> Integers:
    return np.cumsum(lengths, axis=-1) - lengths
