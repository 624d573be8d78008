"""The whole solve: screening and linearisation on coarse meshes, then backfitting for the mean and the draws."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from eustace.analysis.backfitting import backfit_slow
from eustace.analysis.factors import find_factors
from eustace.analysis.joint.linearisation import coarse_rounds, first_guess, full_rounds
from eustace.analysis.joint.system import JointSystem
from eustace.analysis.passes import MEAN
from eustace.analysis.saving import read_slow, write_slow
from eustace.analysis.screening import screen
from eustace.analysis.solution import Convergence, Solution
from eustace.analysis.solver import Solver
from eustace.analysis.system import AnyChannel, Channel, System
from eustace.arrays import Floats
from eustace.runtime.folder import Checkpoints

PREPARED = "screening"
"""The checkpoint of what is learnt before the main solve, and of the z that it starts from."""


def solve(
    system: System,
    solver: Solver,
    draws: int,
    *,
    held: Floats | None = None,
    checkpoints: Checkpoints | None = None,
    stage: Callable[[str], AbstractContextManager[object]] = nullcontext,
) -> Solution:
    """The posterior mean of z and `draws` draws of it. Each named `stage` runs inside that context.

    `held` gives the mean and the draws of the unknowns that the system does not leave free.
    """
    checkpoints, sharing = checkpoints or Checkpoints(), solver.sharing(system)
    if (saved := read_slow(checkpoints, PREPARED, system.slow)) is None:
        with stage("screening"):
            prepared, start = prepare(system, (system.slow.mean if held is None else held)[:, :1].copy(), solver)
            saved = solver.ranks.agree(prepared.learnt()) | {"start": start}
            write_slow(checkpoints, PREPARED, saved, sharing)
    with stage("backfitting"):
        system, start = system.having_learnt(saved), saved["start"]
        for latest in full_rounds(system, start, solver):
            system, start = latest
            write_slow(checkpoints, PREPARED, system.learnt() | {"start": start}, sharing)
        if held is not None and system.free is not None:
            start = np.where(system.free[:, None], start, held)
        found = backfit_slow(system, solver, start, range(MEAN, draws), checkpoints)
        solver.cache.clear(keep="exact")
    convergence = Convergence(found.converged and system.is_settled, found.error_k, found.passes, found.coarse_passes)
    return Solution(system, found.z, convergence, draws=min(draws, solver.settings.draws), seed=solver.seed)


def prepare(system: System, start: Floats, solver: Solver) -> tuple[System, Floats]:
    """The system with all that coarse meshes can settle, and their estimate of the mean of z."""
    if isinstance(system, Channel):
        return _prepare_channel(system, start, solver)
    assert isinstance(system, JointSystem)
    (mean_start, range_start), diurnal = system.split(start), system.range_without_lone
    if any(len(diurnal.store.day(day)) for day in diurnal.observed_days):
        diurnal, range_start = _prepare_channel(diurnal, range_start, solver)
    system = first_guess(replace(system, range=diurnal.with_store(system.range.store)), range_start, solver)
    mean, mean_start = _prepare_channel(system.mean, mean_start, solver)
    return coarse_rounds(replace(system, mean=mean), np.vstack([mean_start, range_start]), solver)


def _prepare_channel(channel: AnyChannel, start: Floats, solver: Solver) -> tuple[AnyChannel, Floats]:
    return find_factors(*screen(channel, start, solver, as_start=True), solver)
