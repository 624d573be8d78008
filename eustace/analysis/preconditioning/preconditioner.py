"""The sum of the blocks, shared over the ranks."""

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
        self._blocks = [*pattern_blocks(timeline, solver, form), *slow]

    def __call__(self, residual: Floats) -> Floats:
        solved, count = np.zeros(residual.shape), residual.shape[1]
        parts, out = self._slow.split(np.ascontiguousarray(residual)), self._slow.split(solved)
        for era_block in self._era_blocks:
            era_block.add(parts, out)
        tasks = self._ranks.stretch(np.repeat([block.cost for block in self._blocks], count))
        columns = [
            slice(*np.clip(np.array([tasks.start, tasks.stop]) - index * count, 0, count))
            for index in range(len(self._blocks))
        ]
        # All the sums over the ranks come before or after the solves, so that no rank waits for another's.
        projected = [
            [self._project(each, parts, own) for each in block.directions]
            for block, own in zip(self._blocks, columns, strict=True)
        ]
        found = [
            block.solve(right) if own.stop > own.start else right
            for block, right, own in zip(self._blocks, projected, columns, strict=True)
        ]
        for block, answers, own in zip(self._blocks, found, columns, strict=True):
            for directions, answer in zip(block.directions, answers, strict=True):
                self._expand(directions, answer, out, own)
        return self._sharing.sum(solved)

    def _project(self, directions: Directions, residual: list[Floats], columns: slice) -> Floats:
        group, block = self._slow.groups[directions.group], residual[directions.group]
        if group.is_windowed:
            times = self._sharing.owned[directions.group][0]
            return self._ranks.sum(directions.project(block[group.within(times)], times))[:, columns]
        return directions.project(block[:, :, columns], group.held)

    def _expand(self, directions: Directions, solved: Floats, out: list[Floats], columns: slice) -> None:
        group, block = self._slow.groups[directions.group], out[directions.group]
        if group.is_windowed:
            times, whole = self._sharing.owned[directions.group][0], np.zeros((len(solved), block.shape[2]))
            whole[:, columns] = solved
            directions.add(self._ranks.sum(whole), times, block[group.within(times)])
        else:
            directions.add(solved, group.held, block[:, :, columns])
