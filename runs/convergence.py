"""How far a finished run's mean and uncertainty are from the converged ones, found by carrying its backfitting on.

    [mpirun -n 2] python runs/convergence.py DIR [TOLERANCE_K]

The reference is in double precision, and has every cell's exact variance.
"""

import sys
from dataclasses import replace

import numpy as np

from eustace.analysis.assembly import build_solver
from eustace.analysis.backfitting import backfit_slow
from eustace.analysis.config import Request
from eustace.analysis.daily_prior import DailyPriors
from eustace.analysis.passes import MEAN
from eustace.arrays import spread_out
from eustace.runtime.job import tuned_job
from eustace.workflows.run_folder import RunFolder

with tuned_job() as ranks:
    folder = RunFolder.solved(sys.argv[1])
    config = Request(folder.config_path, {"solver": {"tolerance_k": float((sys.argv[2:] or [0.005])[0])}}).provisional
    solution = folder.solution(gridded=True)
    priors = solution.system.priors
    system = solution.system.with_priors(DailyPriors(priors.meshes, priors.coarse_level, priors.grid))
    members = range(MEAN, config.solver.draws)
    limit = backfit_slow(system, build_solver(config, ranks), solution.z[:, : len(members)], members)

    converged, cells = replace(solution, system=system, z=limit.z), solution.cells
    areas = config.output_grid().areas() * np.stack([land := cells.sites.covariate("land"), 1 - land])
    days, squares = spread_out(solution.system.observed_days, 6), np.zeros((2, 2))
    for number in ranks.share(days):
        found, exact = (each.numbered(number).estimates(each.cells).estimates[0] for each in (solution, converged))
        squares += np.square([found.mean - exact.mean, found.sd / exact.sd - 1]) @ areas.T / areas.sum(axis=1)
    mean, sd = np.sqrt(ranks.sum(squares) / len(days))
    if ranks.is_root:
        print(
            f"RMS over {len(days)} days, on land and at sea: the mean {mean.round(4)} K, the sd {(100 * sd).round(2)}%"
        )
        print(f"The reference took {limit.passes} more passes, and is within about {limit.error_k[0]:.4f} K")
