"""Unknowns in space of which each rank holds another part: a long run's offsets, and what lies beside them."""

from collections.abc import Sequence

import numpy as np

from eustace.analysis.slow_prior import TermGroup
from eustace.arrays import Floats, Integers
from eustace.runtime.ranks import Ranks

GOLDEN_RATIO = (1 + 5**0.5) / 2


class Owners:
    """Each of a group's unknowns in space has one owner among the ranks that hold it, through which its sums go.

    Every rank makes one, and calls each method, together. `days` are its own. A `block` is (time, held space, k).
    """

    def __init__(self, group: TermGroup, ranks: Ranks, days: range) -> None:
        assert group.held_space is not None and group.platform_days is not None
        held, platform, self._ranks = group.held_space, group.platform_of, ranks
        # A platform belongs to one of its days, chosen so that long-lived ones are spread evenly.
        first, last = group.platform_days
        day = first + (last - first) * (np.arange(len(first)) * GOLDEN_RATIO % 1)
        owner = np.maximum(np.searchsorted(ranks.gather(days.start), day, side="right") - 1, 0)
        owner = np.where(platform < 0, np.arange(len(platform)) % ranks.size, np.append(owner, 0)[platform])
        self._size, self._owned = len(owner), self._by_rank(owner)
        self._sent = self._by_rank(owner[held])
        self._received = [np.searchsorted(held, each) for each in ranks.deal([held[each] for each in self._sent])]
        self.own = self._sent[ranks.rank]
        """Where this rank's own lie among those that it holds."""

    def _by_rank(self, owner: Integers) -> list[Integers]:
        ends = np.cumsum(np.bincount(owner, minlength=self._ranks.size))
        return np.split(np.argsort(owner, kind="stable"), ends[:-1])

    def sum(self, block: Floats) -> None:
        """Add each unknown over the ranks that hold it, in place."""
        parts = self._ranks.deal([block.take(places, axis=1) for places in self._sent])
        block[:] = 0
        for received, part in zip(self._received, parts, strict=True):
            block[:, received] += part
        totals = self._ranks.deal([block.take(places, axis=1) for places in self._received])
        for sent, total in zip(self._sent, totals, strict=True):
            block[:, sent] = total

    def collect(self, block: Floats, columns: Sequence[slice]) -> Floats:
        """The whole of space, in this rank's `columns`. They are given for every rank."""
        own = block.take(self.own, axis=1)
        parts = self._ranks.deal([own[:, :, each] for each in columns])
        whole = np.empty((len(block), self._size, parts[0].shape[2]))
        for places, part in zip(self._owned, parts, strict=True):
            whole[:, places] = part
        return whole

    def hand_back(self, whole: Floats) -> Floats:
        """The reverse of `collect`, if the ranks' columns follow one another: this rank's own, in all the columns."""
        return np.concatenate(self._ranks.deal([whole.take(places, axis=1) for places in self._owned]), axis=2)
