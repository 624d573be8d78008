"""Days with few observations, pooled, for the approximation of H.

With the slow terms held at their mean over the days, sum_t B_t' S_t^-1 B_t = B' W B. Here B has one row for each
station and one for each report of anything else, and W sums the days' S_t^-1 on those rows. So gaps, convoys and the
weather that ships share with coasts are all weighed exactly, and a station costs as much as on one day.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from eustace.analysis.day import Day
from eustace.analysis.stations import SplitDesign
from eustace.arrays import Floats
from eustace.gmrf.posterior import information
from eustace.runtime.compiled import compiled


@dataclass(frozen=True, eq=False)
class Pool:
    """The rows of `split_designs` are the stations, then the other reports day by day.

    W is held in single precision, as its rows for the `stations`, and each day's block among the `others`.
    `weighted_values` is the sum of S_t^-1 y_t.
    """

    split_designs: list[SplitDesign]
    stations: Floats
    others: list[Floats]
    weighted_values: Floats

    @classmethod
    def of(cls, days: Sequence[Day]) -> "Pool":
        station = np.concatenate([day.station for day in days])
        site = np.where(station < 0, station.max(initial=0) + 1 + np.arange(len(station)), station)
        _, first, place = np.unique(site, return_index=True, return_inverse=True)
        count = int((station[first] >= 0).sum())
        stations, others, weighted = np.zeros((count, len(first))), [], np.zeros(len(first))
        for day, own in zip(days, np.split(place, np.cumsum([len(day.values) for day in days])), strict=False):
            if not len(own):
                continue
            posterior = day.dense_posterior(day.noise_variance)
            _add_rows(inverse := posterior.inverse(), own, stations)
            np.add.at(weighted, own, posterior.solve(day.values))
            if len(moving := np.flatnonzero(own >= count)):
                others.append(inverse[np.ix_(moving, moving)].astype(np.float32))
        designs = [SplitDesign.stacked(each, first) for each in zip(*(day.split_designs for day in days), strict=True)]
        return cls(designs, stations.astype(np.float32), others, weighted)

    def solve(self, values: Floats) -> Floats:
        """W values, with shape (rows, k)."""
        values, count = values.astype(np.float32), len(self.stations)
        weighted = np.concatenate([self.stations @ values, self.stations[:, count:].T @ values[:count]])
        for block, ends in zip(self.others, pairwise(np.cumsum([count, *map(len, self.others)])), strict=True):
            weighted[slice(*ends)] += block @ values[slice(*ends)]
        return weighted.astype(float)

    def information(self, other: sparse.csr_array) -> Floats:
        """The dense B' W B."""
        return information(self.solve, other)

    @property
    def bytes(self) -> int:
        return sum(each.nbytes for each in (self.stations, *self.others)) + sum(
            each.bytes for each in self.split_designs
        )


@compiled
def _add_rows(matrix: Floats, places: np.ndarray, total: Floats) -> None:
    """Add a matrix at these rows and columns of `total`, which holds only the leading rows."""
    for row, place in enumerate(places):
        if place < len(total):
            for column, other in enumerate(places):
                total[place, other] += matrix[row, column]
