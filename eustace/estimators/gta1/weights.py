"""The weights of the estimators that GTA1 is compared with. Each set covers all cells and sums to one."""

import numpy as np

from eustace.arrays import Floats
from eustace.estimators.gta1.cells import Cells
from eustace.estimators.gta1.solvers import Solver


def simple_weights(cells: Cells, seen: Floats) -> dict[str, Floats]:
    """For `seen`, 1 in observed cells and 0 in gaps. The hemispheric mean is NaN if a hemisphere is empty."""
    in_row = np.repeat(seen.reshape(-1, cells.columns).sum(axis=1), cells.columns)
    south, north = (_shares(seen * cells.areas_between(*limits)) for limits in ((-90, 0), (0, 90)))
    return {
        "area_mean": _shares(seen * cells.areas),
        "hemispheric_mean": (south + north) / 2,
        "zonal_mean": _shares(seen * cells.areas / np.maximum(in_row, 1)),
    }


def _shares(amounts: Floats) -> Floats:
    # Rounding can leave a sliver of a cell across the equator.
    return amounts / amounts.sum() if amounts.sum() > 1e-12 else np.full(len(amounts), np.nan)


def kagan_weights(solver: Solver, sd: Floats) -> Floats:
    """The weights, summing to one, with the least error when each cell has its own standard deviation `sd`."""
    own = sd[solver.observed]
    best, towards_one = solver.gather(sd * solver.correlation.cells.areas) / own, solver.solve(1 / own) / own
    return solver.on_all_cells(best + (1 - best.sum()) * towards_one / towards_one.sum())
