"""Every estimator's mean and uncertainty, one map at a time."""

from typing import NamedTuple

import numpy as np

from eustace.arrays import Floats
from eustace.estimators.gta1.cells import Boxes
from eustace.estimators.gta1.solvers import Correlation, Solver
from eustace.estimators.gta1.uncertainty import field_variance
from eustace.estimators.gta1.weights import kagan_weights, simple_weights


class Noise(NamedTuple):
    """Standard deviations: of each box, shared by its cells, if `by_box`, and otherwise of each cell."""

    sd: Floats | float
    by_box: bool


class Averager:
    """`cell_sd` adds Kagan's average. Whatever depends only on the gaps is kept until they change."""

    def __init__(self, fine: Correlation, coarse: Correlation, boxes: Boxes) -> None:
        self.fine, self.coarse, self.boxes = fine, coarse, boxes
        self.noise = Noise(0.0, by_box=False)
        self.cell_sd: Floats | None = None
        self._seen = np.zeros(0, bool)

    def solver(self, values: Floats) -> Solver:
        """For a map with at least one value."""
        seen = np.isfinite(values)
        if not np.array_equal(seen, self._seen):
            # The old factor is freed before the new one is made.
            self.__dict__.pop("_solver", None)
            self._seen, self._solver = seen, self.fine.solver(np.flatnonzero(seen))
            self._estimators: dict[str, tuple[Floats, float, float]] = {}
        return self._solver

    def average(self, values: Floats) -> dict[str, float]:
        """Each estimator's NAME, NAME_sd, NAME_sd_coverage and NAME_sd_noise, with `coverage` and `cells`."""
        seen = np.isfinite(values)
        row = {"coverage": self.fine.cells.areas @ seen, "cells": seen.sum()}
        if not seen.any():
            return row
        solver = self.solver(values)
        if not self._estimators:
            self._weigh(solver, seen)
        variance, filled = self._field_variance(values), np.nan_to_num(values)
        for name, (weights, unit_coverage, noise) in self._estimators.items():
            scale = self._field_variance(values / self._sd(name)) if name == "kagan" else variance
            coverage = scale * unit_coverage
            sds = {"_sd": coverage + noise, "_sd_coverage": coverage, "_sd_noise": noise}
            row |= {name: weights @ filled, **{name + part: np.sqrt(square) for part, square in sds.items()}}
        return row

    def _weigh(self, solver: Solver, seen: Floats) -> None:
        cells = self.fine.cells
        named = {"gta1": solver.on_all_cells(solver.weights), **simple_weights(cells, seen)}
        if self.cell_sd is not None:
            named["kagan"] = kagan_weights(solver, self.cell_sd)
        for name, weights in named.items():
            excess = (weights - cells.areas) * self._sd(name)
            carried = (self.boxes.sums(weights) if self.noise.by_box else weights) * self.noise.sd
            coverage = np.maximum(excess @ self.fine.multiply(excess), 0)
            self._estimators[name] = weights, float(coverage), float(carried @ carried)
        in_boxes = np.flatnonzero(self.boxes.sums(seen))
        self._box_solver = solver if self.boxes.cells is cells else self.coarse.solver(in_boxes)

    def _sd(self, estimator: str) -> Floats | float:
        return self.cell_sd if estimator == "kagan" and self.cell_sd is not None else 1.0

    def _field_variance(self, values: Floats) -> float:
        return field_variance(self._box_solver, self.boxes.means(values)[self._box_solver.observed])
