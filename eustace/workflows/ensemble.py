"""Adding members to a finished run."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from eustace.analysis.assembly import build_solver
from eustace.analysis.backfitting import backfit_slow
from eustace.analysis.config import Request
from eustace.analysis.preconditioning.eras import held_days
from eustace.analysis.solution import Solution
from eustace.analysis.solver import Solver
from eustace.errors import EustaceError
from eustace.runtime.folder import Checkpoints, locked
from eustace.runtime.job import tuned_job
from eustace.workflows.idle_cores import on_idle_cores
from eustace.workflows.maps import write_products
from eustace.workflows.run_folder import STATE_VERSION, RunFolder

log = logging.getLogger(__name__)


def extend_ensemble(path: Path, members: int) -> None:
    """Bring the number of members up to `members`. They are the ones that a run of that size would have made."""
    folder = RunFolder.finished(path)
    config = Request(folder.config_path, {"members": members}).provisional
    if members < folder.config.members:
        raise EustaceError(f"already has {folder.config.members} members; --members is the new total", path)
    with tuned_job() as launched, locked(folder.path, launched):
        if members == folder.config.members:
            log.warning("%s already has %d members; --members is the new total", path, members)
            return
        with on_idle_cores(launched, config, len(folder.days)) as ranks:
            solver = build_solver(config, ranks)
            write_products(_with_draws(folder, members, solver), folder, solver, config)
        log.info("%s now has %d members", path, members)


def _with_draws(folder: RunFolder, count: int, solver: Solver) -> Solution:
    solution = folder.solution(gridded=True, days=folder.days[:1])
    missing = range(solution.z.shape[1] - 1, count)
    if not missing:
        return solution
    if folder.plan["has_baseline"]:
        raise EustaceError(f"took {missing.start} draws from its baseline, and can have no more members", folder.path)
    checkpoints = Checkpoints(folder.state_path, solver.ranks, STATE_VERSION)
    solution = folder.holding(solution, held_days(solution.system, solver))
    found = backfit_slow(solution.system, solver, folder.start(solution.system), missing, checkpoints)
    replace(solution.convergence, converged=found.converged, error_k=found.error_k).warn("the new members")
    convergence = replace(solution.convergence, error_k=np.append(solution.convergence.error_k, found.error_k))
    solution = replace(solution, z=np.hstack([solution.z, found.z]), convergence=convergence)
    folder.write_solution(solution, missing, solver)
    return solution
