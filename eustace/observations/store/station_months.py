"""Stations' monthly means on disk, from which break detection reads a few stations at a time."""

import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.observations.store.sites import SiteList
from eustace.observations.store.spill import Spill
from eustace.runtime.shared_work import SharedWork

FEWEST_DAYS_A_MONTH = 25
SLAB_CELLS = 4_000_000


def month_of(day: Integers) -> Integers:
    """Months count from January 1970."""
    return day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def first_day_of(month: Integers) -> Integers:
    return month.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


@dataclass(frozen=True, eq=False)
class StationMonths:
    """The means of some `sites`, as `files` that each hold a slab (sites, months) for a range of months.

    A month with no value is NaN, and one with too few days for a mean is infinite. Each site has `counts` means.
    """

    sites: Integers
    counts: Integers
    files: dict[range, Path]

    @classmethod
    def written(cls, sites: Integers, slabs: Iterable[tuple[range, Floats]], stem: Path) -> Self:
        counts, files = np.zeros(len(sites), np.int64), {}
        for months, slab in slabs:
            counts += np.isfinite(slab).sum(axis=1)
            files[months] = stem.with_name(f"{stem.name}_{months.start}.npy")
            np.save(files[months], np.ascontiguousarray(slab))
        return cls(sites, counts, files)

    def slabs(self, rows: Integers) -> Iterator[tuple[range, Floats]]:
        """The months of each slab, and these rows of it."""
        return ((months, np.load(path, mmap_mode="r")[rows]) for months, path in self.files.items())


def in_slabs(months: Integers, stations: int) -> list[range]:
    """Ranges from the first to the last of these sorted months."""
    if not (len(months) and stations):
        return []
    every, width = range(months[0], months[-1] + 1), max(SLAB_CELLS // stations, 1)
    return [every[start : start + width] for start in range(0, len(every), width)]


def means_of_days(spill: Spill, sites: SiteList, work: SharedWork) -> StationMonths:
    """Those of the fixed stations. Each rank averages a stretch of the months."""
    stations = np.flatnonzero(sites.fixed)
    row_of_site = np.append(np.where(sites.fixed, np.cumsum(sites.fixed) - 1, -1), -1)

    def slab(months: range) -> tuple[range, Floats]:
        means = np.zeros((len(stations), len(months)), np.float32)
        days = np.zeros(means.shape, np.uint16)
        for block in spill.between(*first_day_of(np.array([months.start, months.stop]))):
            row = row_of_site[block["site"]]
            cells = (row * len(months) + month_of(block["day"]) - months.start)[row >= 0]
            np.add.at(means.reshape(-1), cells, block["value"][row >= 0].astype(np.float32))
            np.add.at(days.reshape(-1), cells, np.uint16(1))
        means /= np.maximum(days, 1)
        means[days < FEWEST_DAYS_A_MONTH] = np.inf
        means[days == 0] = np.nan
        return months, means

    months, of_day = np.unique(month_of(spill.days), return_inverse=True)
    own = months[work.stretch(np.bincount(of_day, spill.day_rows))]
    part = StationMonths.written(stations, map(slab, in_slabs(own, len(stations))), work.path("daily"))
    return StationMonths(stations, work.sum(part.counts), work.combine(part.files, operator.or_))
