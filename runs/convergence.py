"""How far a finished run's field is from the converged one, found by carrying its backfitting on.

[mpirun -n 2] python runs/convergence.py DIR [TOLERANCE_K]
"""

import sys

import measuring  # noqa: F401
import numpy as np

from eustace.analysis.backfitting import Backfitting
from eustace.analysis.fitting.samples import spread_out
from eustace.analysis.maps import conditioned
from eustace.analysis.one_day import Canvas
from eustace.analysis.passes import MEAN, DayCache
from eustace.analysis.state import RunFolder
from eustace.runtime.job import tuned_job

with tuned_job() as ranks:
    problem, z = RunFolder.solved(sys.argv[1]).open(gridded=False)
    solver = problem.config.solver.model_copy(update={"tolerance_k": float((sys.argv[2:] or [0.005])[0])})
    problem.config = problem.config.model_copy(update={"solver": solver})
    limit = Backfitting(problem, ranks, DayCache.within(problem.config, ranks)).solve(z[:, :1], [MEAN])

    canvas = Canvas(problem, np.hstack([z[:, :1], limit.z]))
    canvas.draws = 1
    reader, land = canvas.reader(problem.cells), problem.cells.covariate("land")
    areas = problem.config.output_grid().areas() * np.stack([land, 1 - land])
    days, squares = spread_out(problem.observed_days, 12), np.zeros(2)
    for number in ranks.share(days):
        squares += areas @ (reader @ canvas.paint(*conditioned(problem, number))[1][:, 0]) ** 2 / areas.sum(axis=1)
    land_k, sea_k = np.sqrt(ranks.sum(squares) / len(days))
    if ranks.is_root:
        print(f"RMS over {len(days)} days: {land_k:.4f} K on land, {sea_k:.4f} K at sea")
        print(f"The reference took {limit.passes} more passes, and is within about {limit.error_k[0]:.4f} K")
