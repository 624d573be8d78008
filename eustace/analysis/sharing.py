"""How the slow unknowns are spread over the ranks.

In a long run each rank has a stretch of days, and holds only the knots and the offsets that those need. The
climatology, and any term with few knots, is on every rank. Each unknown also has one owner, which counts it in sums.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.analysis.owners import Owners
from eustace.analysis.slow_prior import SlowPrior, TermGroup
from eustace.arrays import Floats, Integers, spans
from eustace.linalg.products import add_product, scale_rows
from eustace.model.biases import OFFSETS
from eustace.runtime.ranks import Ranks


class Sharing:
    """Sums and products of z (size, k), of which this rank holds the part that `slow` lays out, and has `days`."""

    def __init__(self, slow: SlowPrior, ranks: Ranks, days: range) -> None:
        self.slow, self.ranks = slow, ranks
        self.owners = [
            None if group.held_space is None or ranks.size == 1 else Owners(group, ranks, days) for group in slow.groups
        ]
        self.owned = [
            (group.held, owners.own) if owners else self._owned(group, days)
            for group, owners in zip(slow.groups, self.owners, strict=True)
        ]
        """For each group: the functions of time, counted from the first of all, and the part of space."""
        self._held = ranks.gather([group.held for group in slow.groups])

    def _owned(self, group: TermGroup, days: range) -> tuple[range, slice | Integers]:
        rank, size, (_, space) = self.ranks.rank, self.ranks.size, group.shape
        if not group.is_windowed:
            return group.held, slice(space * rank // size, space * (rank + 1) // size)
        first, last = (min(group.time.at(day)[0].start, group.time.size) for day in (days.start, days.stop))
        return range(first if rank else 0, last if rank < size - 1 else group.time.size), slice(0, space)

    def own_parts(self, z: Floats) -> Iterator[Floats]:
        """What this rank owns of each group: (time, space, k)."""
        for group, block, (times, space) in zip(self.slow.groups, self.slow.split(z), self.owned, strict=True):
            yield block[group.within(times), space]

    def offsets(self, z: Floats) -> Floats:
        """The whole vector of offsets, for a few columns."""
        group, block, owners = self.slow.groups[0], self.slow.split(z)[0], self.owners[0]
        if owners is None:
            return self.slow.offsets(z)
        whole = spans(term.size for term in group.terms)[[*group.spans].index(OFFSETS)]
        return owners.collect(block, [slice(None)] * self.ranks.size)[0, whole]

    def offsets_mean_square(self, z: Floats) -> Floats:
        """For each column."""
        offsets, owners = self.slow.offsets(z), self.owners[0]
        if owners is None:
            return (offsets**2).mean(axis=0)
        span = self.slow.groups[0].spans[OFFSETS]
        own = offsets[owners.own[(owners.own >= span.start) & (owners.own < span.stop)] - span.start]
        totals = self.ranks.sum(np.append((own**2).sum(axis=0), len(own)))
        return totals[:-1] / totals[-1]

    def dots(self, a: Floats, b: Floats) -> Floats:
        """Of each pair of columns."""
        pairs = zip(*(self.own_parts(np.ascontiguousarray(each)) for each in (a, b)), strict=True)
        return self.ranks.sum(np.sum([np.einsum("tsk,tsk->k", *pair) for pair in pairs], axis=0))

    def sum(self, z: Floats) -> Floats:
        """Add each unknown over the ranks that hold it, in place."""
        for index, (group, block) in enumerate(zip(self.slow.groups, self.slow.split(z), strict=True)):
            if group.is_windowed:
                self._sum_overlaps(group, block, [held[index] for held in self._held])
            elif owners := self.owners[index]:
                owners.sum(block)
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
        parts = zip(self.slow.groups, self.slow.split(z), self.slow.split(out), self.owned, self._own_rows, strict=True)
        for group, block, target, (times, _), spaces in parts:
            for (time, _), space in zip(group.precision, spaces, strict=True):
                in_time = time[times.start : times.stop, group.held.start : group.held.stop]
                mixed = (in_time @ block.reshape(len(block), -1)).reshape(-1, *block.shape[1:])
                for values, total in zip(mixed, target[group.within(times)], strict=True):
                    add_product(space, values, total, scale)

    @cached_property
    def _own_rows(self) -> list[list[sparse.csr_array]]:
        """Of each group's precisions in space, with the other rows left empty."""
        found = []
        for group, (_, rows) in zip(self.slow.groups, self.owned, strict=True):
            is_own = np.zeros(group.shape[1])
            is_own[rows] = 1
            found.append([space if is_own.all() else scale_rows(space, is_own) for _, space in group.precision])
        return found
