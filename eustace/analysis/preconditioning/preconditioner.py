"""The sum of the blocks, shared over the ranks."""

from itertools import pairwise, starmap

import numpy as np

from eustace.analysis.cache import Form
from eustace.analysis.passes import Passes
from eustace.analysis.preconditioning.blocks import Directions
from eustace.analysis.preconditioning.eras import era_blocks
from eustace.analysis.preconditioning.patterns import pattern_blocks
from eustace.analysis.preconditioning.timeline import Timeline
from eustace.analysis.solver import Solver
from eustace.analysis.system import Channel
from eustace.arrays import Floats


class Preconditioner:
    """An approximate inverse of one channel's H, whose S_t are in this `form`. Call it on a residual.

    An era's block is applied by the rank that has the era. The other blocks are shared out column by column.
    """

    def __init__(self, channel: Channel, solver: Solver, form: Form) -> None:
        passes, timeline = Passes(channel, solver, form), Timeline(channel)
        self._slow, self._sharing, self._ranks = channel.slow, passes.sharing, solver.ranks
        self._era_blocks, slow = era_blocks(timeline, passes, solver)
        if any(self._sharing.owners):
            timeline = Timeline(channel.holding(channel.held_days, every_platform=True))
        self._blocks = [*pattern_blocks(timeline, solver, form), *slow]

    def __call__(self, residual: Floats) -> Floats:
        solved, count = np.zeros(residual.shape), residual.shape[1]
        parts, out = self._slow.split(np.ascontiguousarray(residual)), self._slow.split(solved)
        for era_block in self._era_blocks:
            era_block.add(parts, out)
        owners = self._ranks.owners(np.repeat([block.cost for block in self._blocks], count)).reshape(-1, count)
        shares = [list(starmap(slice, pairwise(np.searchsorted(each, range(self._ranks.size + 1))))) for each in owners]
        columns = [share[self._ranks.rank] for share in shares]
        # All the sums over the ranks come before or after the solves, so that no rank waits for another's.
        projected = [
            [self._project(each, parts, share) for each in block.directions]
            for block, share in zip(self._blocks, shares, strict=True)
        ]
        found = [
            block.solve(right) if own.stop > own.start else right
            for block, right, own in zip(self._blocks, projected, columns, strict=True)
        ]
        for block, answers, share in zip(self._blocks, found, shares, strict=True):
            for directions, answer in zip(block.directions, answers, strict=True):
                self._expand(directions, answer, out, share)
        return self._sharing.sum(solved)

    def _project(self, directions: Directions, residual: list[Floats], share: list[slice]) -> Floats:
        """`share` has each rank's columns."""
        group, block, columns = self._slow.groups[directions.group], residual[directions.group], share[self._ranks.rank]
        if group.is_windowed:
            times = self._sharing.owned[directions.group][0]
            return self._ranks.sum(directions.project(block[group.within(times)], times))[:, columns]
        owners = self._sharing.owners[directions.group]
        if owners:
            in_time = np.tensordot(directions.time.toarray().T, block, 1)
            return directions.in_space(owners.collect(in_time, share))
        return directions.project(block[:, :, columns], group.held)

    def _expand(self, directions: Directions, solved: Floats, out: list[Floats], share: list[slice]) -> None:
        group, block, columns = self._slow.groups[directions.group], out[directions.group], share[self._ranks.rank]
        if group.is_windowed:
            times, whole = self._sharing.owned[directions.group][0], np.zeros((len(solved), block.shape[2]))
            whole[:, columns] = solved
            directions.add(self._ranks.sum(whole), times, block[group.within(times)])
        elif owners := self._sharing.owners[directions.group]:
            own = owners.hand_back(directions.from_space(solved))
            block[:, owners.own] += np.tensordot(directions.time.toarray(), own, 1)
        else:
            directions.add(solved, group.held, block[:, :, columns])
