"""How the slow unknowns are spread over the ranks.

In a long run each rank has a stretch of days, and holds only the knots that those need. What lasts, and any term with
few knots, is on every rank. Each unknown also has one owner, which counts it in sums and saves it.
"""

from collections.abc import Iterator

import numpy as np

from eustace.analysis.slow_prior import SlowPrior, TermGroup
from eustace.arrays import Floats
from eustace.linalg.products import add_product, row_span
from eustace.runtime.ranks import Ranks


class Sharing:
    """Sums and products of z (size, k), of which this rank holds the part that `slow` lays out, and has `days`."""

    def __init__(self, slow: SlowPrior, ranks: Ranks, days: range) -> None:
        self.slow, self.ranks = slow, ranks
        self.owned = [self._owned(group, days) for group in slow.groups]
        """For each group: the functions of time, counted from the first of all, and the part of space."""
        self._held = ranks.gather([group.held for group in slow.groups])

    def _owned(self, group: TermGroup, days: range) -> tuple[range, slice]:
        rank, size, (_, space) = self.ranks.rank, self.ranks.size, group.shape
        if not group.is_windowed:
            return group.held, slice(space * rank // size, space * (rank + 1) // size)
        first, last = (min(group.time.at(day)[0].start, group.time.size) for day in (days.start, days.stop))
        return range(first if rank else 0, last if rank < size - 1 else group.time.size), slice(0, space)

    def own_parts(self, z: Floats) -> Iterator[Floats]:
        """A view (time, space, k) of what this rank owns of each group."""
        for group, block, (times, space) in zip(self.slow.groups, self.slow.split(z), self.owned, strict=True):
            yield block[group.within(times), space]

    def dots(self, a: Floats, b: Floats) -> Floats:
        """Of each pair of columns."""
        pairs = zip(*(self.own_parts(np.ascontiguousarray(each)) for each in (a, b)), strict=True)
        return self.ranks.sum(np.sum([np.einsum("tsk,tsk->k", *pair) for pair in pairs], axis=0))

    def sum(self, z: Floats) -> Floats:
        """Add each unknown over the ranks that hold it, in place."""
        for index, (group, block) in enumerate(zip(self.slow.groups, self.slow.split(z), strict=True)):
            if group.is_windowed:
                self._sum_overlaps(group, block, [held[index] for held in self._held])
            else:
                self.ranks.sum(block)
        return z

    def _sum_overlaps(self, group: TermGroup, block: Floats, held: list[range]) -> None:
        overlaps = {
            rank: group.within(both)
            for rank, other in enumerate(held)
            if (both := range(max(other.start, group.held.start), min(other.stop, group.held.stop)))
        }
        parts = self.ranks.exchange({rank: block[both] for rank, both in overlaps.items() if rank != self.ranks.rank})
        if parts:
            own = block.copy()
            # Adding in the order of the ranks gives every holder the same bits.
            block[:] = 0
            for rank, place in overlaps.items():
                block[place] += parts.get(rank, own)

    def add_precision_product(self, z: Floats, out: Floats, scale: float = 1.0) -> None:
        """Add this rank's own rows of scale * Q z to `out`."""
        parts = zip(self.slow.groups, self.slow.split(z), self.own_parts(out), self.owned, strict=True)
        for group, block, target, (times, rows) in parts:
            for time, space in group.precision:
                mixed = time[times.start : times.stop, group.held.start : group.held.stop] @ block.reshape(
                    len(block), -1
                )
                own = row_span(space, rows)
                for values, total in zip(mixed.reshape(-1, *block.shape[1:]), target, strict=True):
                    add_product(own, values, total, scale)
