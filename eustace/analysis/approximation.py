"""Solving with a cheap approximation of H, in which the daily fields are on coarser meshes, or are left out."""

import copy
from dataclasses import replace

import numpy as np

from eustace.analysis.cache import DayCache, Form
from eustace.analysis.passes import MEAN, Passes
from eustace.analysis.preconditioning.preconditioner import Preconditioner
from eustace.analysis.solver import Solver
from eustace.analysis.system import System
from eustace.arrays import Floats
from eustace.linalg.conjugate_gradients import conjugate_gradients

# How far a solve cuts its residual.
REDUCTION, MOST_STEPS = 0.05, 100


class Approximation:
    """H with each S_t in a cheap `form`, solved by conjugate gradients."""

    def __init__(self, system: System, solver: Solver, form: Form) -> None:
        self.passes, self._solver, self._form = Passes(system, solver, form), solver, form
        # Coarse steps are small and used most, so they get the first claim on the cache.
        self.passes.fill_cache()
        # The cache knows a step by its days alone, and a joint system's are not its channels'.
        own = solver if len(system.channels) == 1 else replace(solver, cache=DayCache(0))
        self._preconditioners = [Preconditioner(channel, own, form) for channel in system.channels]

    def of(self, system: System) -> "Approximation":
        """For a system that differs so little that the same preconditioner serves."""
        other = copy.copy(self)
        other.passes = Passes(system, self._solver, self._form)
        return other

    def precondition(self, residual: Floats) -> Floats:
        pairs = zip(self._preconditioners, self.passes.system.split(residual), strict=True)
        parts = [preconditioner(part) for preconditioner, part in pairs]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def solve(self, right: Floats, reduction: float = REDUCTION) -> Floats:
        """Its callers iterate, so one that runs out of steps only slows them."""
        return conjugate_gradients(
            self.passes.multiply,
            self.precondition,
            right,
            reduction=reduction,
            most_steps=MOST_STEPS,
            agree=self._solver.ranks.agree,
            dots=self.passes.sharing.dots,
        )[0]

    def improve(self, mean: Floats, reduction: float) -> Floats:
        """A step from `mean` (size, 1) towards the approximation's posterior mean."""
        return mean + self.solve(self.passes.residual(mean, [MEAN]), reduction)
