"""Blocks for the terms on knots, from the information that the network gives in each era of two years.

Each era has spatial modes of its own, which diagonalise both a term's prior and that information, and leave one
tridiagonal series each. So the blocks follow a network as it grows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from eustace.analysis.passes import Passes
from eustace.analysis.preconditioning.blocks import Block
from eustace.analysis.preconditioning.slow_change import slow_block, slow_directions
from eustace.analysis.preconditioning.timeline import Timeline
from eustace.analysis.solver import Solver
from eustace.analysis.system import System
from eustace.arrays import Floats, Integers, spans, spread_out
from eustace.model.dates import middle_day, naming_day

ERA_DAYS = 730
# The blocks of neighbouring eras fade into one another over this many days on either side of their border.
FADE_DAYS = 120
# Of an era's days, or months, this many stand for the rest: if they are sparse, and if not.
SPARSE_SAMPLES, SAMPLES = 60, 4


def eras_of(days: range) -> list[range]:
    """They begin on the multiples of their length. One of under half that length joins its neighbour."""
    borders = range(-(-(days.start + ERA_DAYS // 2) // ERA_DAYS) * ERA_DAYS, days.stop - ERA_DAYS // 2, ERA_DAYS)
    return list(map(range, [days.start, *borders], [*borders, days.stop]))


def held_days(system: System, solver: Solver) -> range:
    """Those whose knots this rank needs: for the steps that begin on its own days, and for the blocks of its eras."""
    own = solver.own_days(system)
    eras = [_faded(era) for era in eras_of(system.span.days) if era[len(era) // 2] in own]
    return range(min([own.start, *(era.start for era in eras)]), max([own.stop + 31, *(era.stop for era in eras)]))


def _faded(era: range) -> range:
    return range(era.start - FADE_DAYS, era.stop + FADE_DAYS)


@dataclass(frozen=True, eq=False)
class ModeBlock:
    """Of one group's `knots`, counted among those that are held, each weighted by `fade` going in and coming out."""

    group: int
    knots: slice
    fade: Floats
    modes: Floats
    banded_factor: Floats

    def add(self, residual: list[Floats], out: list[Floats]) -> None:
        own = residual[self.group][self.knots].astype(np.float32) * self.fade[:, None, None]
        by_mode = np.matmul(self.modes.T, own)
        _solve_series(self.banded_factor[0], self.banded_factor[1], by_mode)
        out[self.group][self.knots] += self.fade[:, None, None] * np.matmul(self.modes, by_mode)


def _solve_series(diagonal: Floats, below: Floats, values: Floats) -> None:
    """Solve in place with each mode's L L', given as its two bands (knots, modes), for values (knots, modes, k)."""
    for knot in range(len(values)):
        values[knot] -= below[knot - 1, :, None] * values[knot - 1] if knot else 0
        values[knot] /= diagonal[knot, :, None]
    for knot in reversed(range(len(values))):
        values[knot] -= below[knot, :, None] * values[knot + 1] if knot < len(values) - 1 else 0
        values[knot] /= diagonal[knot, :, None]


def era_blocks(timeline: Timeline, passes: Passes, solver: Solver) -> tuple[list[ModeBlock], list[Block]]:
    """The blocks of this rank's eras; and the one for all that changes slowly, if there is one."""
    eras, own_days = eras_of(timeline.channel.span.days), solver.own_days(timeline.channel)
    slow = solver.ranks.agree(slow_directions(timeline))
    quick = [
        index for index, knots in timeline.knots.items() if not slow or knots.step_days < timeline.widest.step_days
    ]
    places = dict(zip(timeline.knots, spans(timeline.groups[index].shape[1] for index in timeline.knots), strict=True))
    columns = np.array([column for each in slow for column in np.r_[places[each.group]]], int)
    to_slow = linalg.block_diag(*(each.space.toarray() for each in slow)) if slow else np.zeros((0, 0))
    blocks, of_slow = [], np.zeros((len(eras), 2, to_slow.shape[1], to_slow.shape[1]))
    for number, era in enumerate(eras):
        if timeline.knots and era[len(era) // 2] in own_days:
            information = _information(timeline, passes, era)
            of_slow[number] = to_slow.T @ information[:, columns[:, None], columns] @ to_slow
            for index in quick:
                fade = _fade(timeline.knots[index].days, era, eras) * timeline.free[index][:, 0]
                if fade.any():
                    blocks.append(_mode_block(timeline, index, era, fade, information[:, places[index], places[index]]))
    return blocks, [slow_block(timeline, slow, dict(zip(eras, solver.ranks.sum(of_slow), strict=True)))] if slow else []


def _information(timeline: Timeline, passes: Passes, era: range) -> Floats:
    """B' S^-1 B for the spatial designs of the terms on knots, as a mean over the days of each kind of step."""
    steps, size = passes.steps_in(era), sum(timeline.groups[index].shape[1] for index in timeline.knots)
    months, found = [when for when in steps if isinstance(when, range)], np.zeros((2, size, size))
    days = [when for when in steps if not isinstance(when, range)]
    few, many = ([when for when in days if timeline.channel.is_sparse(middle_day(when)) == each] for each in (1, 0))
    for kind, alike, count in ((0, few, SPARSE_SAMPLES), (0, many, SAMPLES), (1, months, SAMPLES)):
        for when in (sample := spread_out(alike, count)):
            with naming_day(when):
                day, posterior = passes.equations(when)
            design = sparse.hstack([day.split_designs[index].whole() for index in timeline.knots], format="csr")
            found[kind] += posterior.information(design) * (len(alike) / len(sample))
    return found / [[[max(len(timeline.within(kind, era)), 1)]] for kind in (0, 1)]


def _fade(days: Integers, era: range, eras: list[range]) -> Floats:
    """The era's weight on each of the days. The squares sum to one over the eras."""
    since = days - era.start if era != eras[0] else np.inf
    until = era.stop - days if era != eras[-1] else np.full(len(days), np.inf)
    return np.sin(np.pi / 4 * (1 + np.clip(np.minimum(since, until) / FADE_DAYS, -1, 1)))


def _mode_block(timeline: Timeline, index: int, era: range, fade: Floats, information: Floats) -> ModeBlock:
    group, knots = timeline.groups[index], slice(fade.nonzero()[0][0], fade.nonzero()[0][-1] + 1)
    grams = [timeline.gram(timeline.tables[index], kind, _faded(era)) for kind in (0, 1)]
    prior = np.sum([time[-1, -1] * space.toarray() for time, space in group.precision], axis=0)
    modes = linalg.eigh(np.tensordot([gram.sum() for gram in grams], information, 1), prior)[1]
    products = [(time, _diagonal(space, modes)) for time, space in group.precision]
    products += [(gram, np.maximum(_diagonal(each, modes), 0)) for gram, each in zip(grams, information, strict=True)]
    bands = [
        sum(np.outer(scale, np.pad(time[knots, knots].diagonal(-lag), (0, lag))) for time, scale in products)
        for lag in (0, 1)
    ]
    factor = linalg.cholesky_banded(np.array(bands).reshape(2, -1), lower=True).reshape(2, len(modes), -1)
    return ModeBlock(
        index,
        group.within(knots),
        *(each.astype(np.float32) for each in (fade[knots], modes, factor.transpose(0, 2, 1))),
    )


def _diagonal(matrix: Floats | sparse.csr_array, modes: Floats) -> Floats:
    return np.einsum("ij,ij->j", modes, matrix @ modes)
