"""Backfitting: solving H z = b for the slow unknowns z, with every day's own unknowns integrated out.

Plain backfitting solves the days given z, then z given the days. It is very slow, because the local field absorbs the
errors of z. The accelerated method has the same fixed point: it is conjugate gradients, in which each pass at full
resolution is preconditioned by solving the whole problem with the daily fields on coarser meshes.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eustace.analysis.approximation import REDUCTION, Approximation
from eustace.analysis.error_norm import ErrorNorm
from eustace.analysis.passes import MEAN, Passes
from eustace.analysis.saving import read_slow, write_slow
from eustace.analysis.solver import Solver
from eustace.analysis.system import System
from eustace.arrays import Floats
from eustace.linalg.conjugate_gradients import Search
from eustace.runtime.folder import Checkpoints

# Columns go through the approximation in groups of about this many values.
GROUP_VALUES = 32_000_000
# A draw need only be solved to this share of its own size, which puts an sd within about 0.5%.
# Its tolerance stays between these multiples of the mean's. Without short cuts it is the first.
DRAW_SHARE, DRAW_LENIENCIES = 0.15, (2.0, 8.0)
# A pass over fewer days costs less than its checkpoint.
FEWEST_SAVED_DAYS = 2
PLAIN_REDUCTION = 1e-3
# Pools are so nearly exact that their first solve can go most of the way, and every restart would waste steps.
# Later solves have only the approximation's own error to find, which is quickly done.
LONG_REDUCTIONS = 1e-3, 0.15
log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class Iterate(Search):
    """The search, and all else that a restart needs. `error_k` estimates each column's distance from its limit."""

    error_k: Floats
    tolerance_k: Floats
    passes: int = 1
    coarse_passes: int = 0

    @property
    def converged(self) -> bool:
        return bool((self.error_k <= self.tolerance_k).all())


def checkpoint_name(members: Sequence[int]) -> str:
    return f"pass_{members[0] + 1}_{members[-1] + 1}"


def backfit_slow(
    system: System, solver: Solver, start: Floats, members: Sequence[int], checkpoints: Checkpoints | None = None
) -> Iterate:
    """z, with a column for each of `members`: the `MEAN`, or that draw. `start` has as many columns, or one."""
    exact, coarse, norm = (
        Passes(system, solver),
        Approximation(system, solver, "preconditioning"),
        ErrorNorm(system, solver),
    )
    given_days = Approximation(system, solver, "noise") if solver.settings.method == "plain" else None
    checkpoints, name = checkpoints or Checkpoints(), checkpoint_name(members)
    saving = checkpoints if len(system.span.days) >= FEWEST_SAVED_DAYS else Checkpoints()
    if saved := read_slow(checkpoints, name, system.slow):
        state = Iterate(**saved)
        exact.count = state.passes = int(state.passes)
        coarse.passes.count = int(state.coarse_passes)
        log.info("Resuming after pass %d", state.passes)
    else:
        z = np.broadcast_to(start, (len(start), len(members))).copy()
        tolerance_k = solver.settings.tolerance_k * np.where(np.equal(members, MEAN), 1, DRAW_LENIENCIES[0])
        columns, residual = np.arange(len(members)), exact.residual(z, members)
        state = Iterate(z=z, residual=residual, active=columns, error_k=0 * tolerance_k, tolerance_k=tolerance_k)
        write_slow(saving, name, vars(state), exact.sharing)
    while True:
        groups = min(-(-max(solver.ranks.gather(state.residual.size)) // GROUP_VALUES), len(state.active))
        going = [
            _turn(state, slice(group[0], group[-1] + 1), coarse, given_days, norm, solver)
            for group in np.array_split(np.arange(len(state.active)), groups)
        ]
        state.keep(np.concatenate(going))
        state.coarse_passes = coarse.passes.count
        log.info("Pass %d: the mean and the draws are within about %.2g K", state.passes, state.error_k.max())
        if not len(state.active):
            return state
        state.advance(exact.multiply, whole_step=given_days is not None, dots=exact.sharing.dots)
        state.passes += 1
        write_slow(saving, name, vars(state), exact.sharing)


def _turn(
    state: Iterate,
    group: slice,
    coarse: Approximation,
    given_days: Approximation | None,
    norm: ErrorNorm,
    solver: Solver,
) -> np.ndarray:
    """Estimate the errors of a group of the active columns, choose their direction, and say which must go on."""
    columns, residual = state.active[group], state.residual[:, group]

    def are_going(error_k: Floats) -> np.ndarray:
        state.error_k[columns] = error_k
        if state.passes == 1 and coarse.passes.system.channels[0].model.allows_short_cuts:
            # A draw starts from the mean, so its first error is its size.
            least, most = solver.settings.tolerance_k * np.array(DRAW_LENIENCIES)
            is_drawn = state.tolerance_k[columns] >= least
            state.tolerance_k[columns[is_drawn]] = np.clip(DRAW_SHARE * error_k[is_drawn], least, most)
        return solver.ranks.agree(error_k > state.tolerance_k[columns]) & (state.passes < solver.settings.max_passes)

    if given_days:
        state.turn(step := given_days.solve(residual, PLAIN_REDUCTION), group, conjugate=False)
        if (going := are_going(norm(step))).all():
            return going
    # The coarse answer is nearly the error itself, which small steps alone would understate.
    correction = coarse.solve(
        residual, LONG_REDUCTIONS[state.passes > 1] if coarse.passes.system.has_long_steps else REDUCTION
    )
    shortfall = np.maximum(np.broadcast_to(state.step, state.active.shape)[group], 1)
    going = are_going(norm(correction) * shortfall)
    if not given_days:
        state.z[:, columns[~going]] += correction[:, ~going]
        state.turn(correction, group, dots=coarse.passes.sharing.dots)
    return going
