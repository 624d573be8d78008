"""What must be learnt before the problem is linear and Gaussian: weights, factors and the lone extremes' ranges."""

import logging
from collections.abc import Sequence

import numpy as np

from eustace.analysis.backfitting import Backfitting
from eustace.analysis.factors import alternate
from eustace.analysis.joint.linearising import coarse_rounds, first_guess, full_rounds
from eustace.analysis.joint.problem import JointProblem, without_lone
from eustace.analysis.passes import DayCache
from eustace.analysis.problem import Problem
from eustace.analysis.screening import screen
from eustace.arrays import Floats
from eustace.runtime.ranks import Ranks

log = logging.getLogger(__name__)


def prepare(problem: Problem, start: Floats, ranks: Ranks, cache: DayCache) -> tuple[Problem, Floats]:
    """Everything that the coarse meshes can settle. Returns the problem, and a start for its mean of z."""
    if not isinstance(problem, JointProblem):
        adjustments, start = screen(problem, start, ranks, cache)
        return alternate(problem.changed(adjustments=adjustments), start, ranks, cache)
    (mean_start, range_start), diurnal = problem.split(start), without_lone(problem, problem.range)
    if any(len(diurnal.store.day(day)) for day in diurnal.observed_days):
        diurnal, range_start = prepare(diurnal, range_start, ranks, cache)
    problem = first_guess(problem.changed(range=diurnal), range_start, ranks)
    mean, mean_start = prepare(problem.mean, mean_start, ranks, cache)
    return coarse_rounds(problem.changed(mean=mean), np.vstack([mean_start, range_start]), ranks, cache)


def solve_in_memory(problem: Problem, members: Sequence[int], ranks: Ranks) -> tuple[Problem, Floats]:
    """The whole solve, with no checkpoints."""
    cache = DayCache.within(problem.config, ranks)
    latest = prepare(problem, problem.slow.prior_mean, ranks, cache)
    for state in full_rounds(*latest, ranks, cache):
        latest = state
    problem, start = latest
    found = Backfitting(problem, ranks, cache).solve(start, members)
    if not (found.converged and problem.is_settled):
        log.warning("Warning: the solve did not converge; these predictions may be %.2g K out", found.error_k.max())
    return problem, found.z
