"""Adding members to a finished run."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from eustace.analysis.backfitting import Backfitting
from eustace.analysis.config import Request
from eustace.analysis.dates import naming_day
from eustace.analysis.maps import Mapper, conditioned
from eustace.analysis.passes import DayCache, share_days
from eustace.analysis.problem import Problem
from eustace.analysis.state import RunFolder
from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.products import daily_file
from eustace.runtime.folder import locked
from eustace.runtime.job import tuned_job
from eustace.runtime.progress import progress
from eustace.runtime.ranks import Ranks

log = logging.getLogger(__name__)


def extend_ensemble(path: Path, members: int) -> None:
    """Bring the number of members up to `members`. They are the ones that a run of that size would have made."""
    folder = RunFolder.finished(path)
    config = Request(folder.config_path, {"members": members}).provisional
    if members < folder.config.members:
        raise EustaceError(f"already has {folder.config.members} members; --members is the new total", path)
    with tuned_job() as ranks, locked(folder.path, ranks):
        if members == folder.config.members:
            log.warning("%s already has %d members; --members is the new total", path, members)
            return
        problem, start = folder.screened(folder.problem(gridded=True))
        cache = DayCache.within(config, ranks)
        z = _with_draws(folder, problem, start, members, ranks, cache)
        new = range(folder.config.members, members)
        mapper = Mapper.of(problem, z, new)
        for number in progress(share_days(problem, folder.days, ranks), "members"):
            with naming_day(number):
                file_path = daily_file.path_of_day(folder.path, config.variable, number)
                with daily_file.opened(file_path) as file:
                    wanted = [
                        each for each in new if daily_file.member_name(config.variable, each) not in file.variables
                    ]
                if wanted:
                    mapper.extend(file_path, *conditioned(problem, number, cache), wanted)
        ranks.barrier()
        ranks.on_root(lambda: folder.write_config(config))
        log.info("%s now has %d members", path, members)


def _with_draws(
    folder: RunFolder, problem: Problem, start: Floats, count: int, ranks: Ranks, cache: DayCache
) -> Floats:
    solution = folder.solution()
    missing = range(solution.z.shape[1] - 1, count)
    if not missing:
        return solution.z
    if folder.plan["has_baseline"]:
        raise EustaceError(f"took {missing.start} draws from its baseline, and can have no more members", folder.path)
    found = Backfitting(problem, ranks, cache).solve(start, missing, folder.checkpoint_path(missing))
    if not found.converged:
        log.warning("Warning: backfitting did not converge; the new members may be %.2g K out", found.error_k.max())
    solution = replace(solution, z=np.hstack([solution.z, found.z]), error_k=np.append(solution.error_k, found.error_k))
    ranks.on_root(lambda: folder.write_solution(solution))
    ranks.on_root(folder.checkpoint_path(missing).unlink)
    return solution.z
