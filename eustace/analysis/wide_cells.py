"""The variances of wide cells, from the daily fields on the next coarser mesh.

Exact ones need every pair of a cell's vertices in the day's factor, which would make a coarse grid cost more than a
fine one. The mean of a wide cell hardly feels the scales that the coarser mesh misses.
"""

import numpy as np
from scipy import sparse

from eustace.analysis.cache import sparse_posterior
from eustace.analysis.daily_prior import coarse_level
from eustace.analysis.system import System
from eustace.arrays import Floats
from eustace.mesh.sphere import EARTH_RADIUS_KM
from eustace.model.model import Model
from eustace.observations.store.days import Store
from eustace.products.grid import Grid

# From this level on, a cell that is so many of its mesh's edges wide has an sd within 2% RMS of the exact one on land.
COARSEST_LEVEL, EDGES_IN_CELL = 6, 1.8


def cell_level(model: Model, store: Store, grid: Grid) -> int | None:
    """The level on which to find the cells' variances, or None for the fields' own meshes."""
    meshes, level = model.meshes, model.meshes.top_level - 1
    if level < COARSEST_LEVEL or meshes.is_custom or store.months.rows:
        return None
    if np.radians(grid.step_degrees) * EARTH_RADIUS_KM < EDGES_IN_CELL * meshes.level(level).spacing_km:
        return None
    coarsest = coarse_level(model, store)
    return level if coarsest is not None and coarsest < level else None


class WideCells:
    """Of one day. `reader` (cells, unknowns) is its `DailyPrior.reader` on the fields' own meshes."""

    def __init__(self, system: System, number: int, reader: sparse.csr_array) -> None:
        self._day = day = system.day(number, "cells")
        self._reader = day.daily.scaled(reader, day.season)
        self._pairs = day.prior.pattern.pairs(self._reader)

    def prior_variances(self) -> Floats:
        return self._pairs @ self._day.prior.inverse

    def variances(self) -> Floats:
        """Given z and the day's observations."""
        if not len(self._day.values):
            return self.prior_variances()
        return self._pairs @ sparse_posterior(self._day).factor.inverse(self._reader, consume=True)
