"""Passes over the steps: products with H = Q_z + sum_t B_t' S_t^-1 B_t, the precision of z given every observation."""

import logging
import time
from collections.abc import Callable, Sequence

import numpy as np

from eustace.analysis.cache import Form, sparse_posterior
from eustace.analysis.day import Day
from eustace.analysis.persistence import persistent_normals
from eustace.analysis.pooling import Pool
from eustace.analysis.solver import Solver
from eustace.analysis.system import System
from eustace.arrays import Floats
from eustace.gmrf.markov import DensePosterior
from eustace.gmrf.posterior import Posterior
from eustace.linalg.products import add_product, transposed
from eustace.model.dates import When, naming_day
from eustace.runtime.progress import progress
from eustace.runtime.streams import stream

MEAN = -1
"""In a list of members, the posterior mean."""
SILENT_SECONDS = 60
log = logging.getLogger(__name__)


def perturbations(day: Day, seed: int, purpose: str, members: Sequence[int]) -> tuple[Floats, Floats]:
    """Fresh noise (rows, members), and draws (unknowns, members) whose covariance is Q; zero for the mean.

    If they persist, they are the same for every `purpose`. A day's error is then correlated with that of z, through
    the days around it, and a member has that correlation only if it shares its draw's perturbations.
    """
    root, is_drawn = day.daily.root(day.season), np.not_equal(members, MEAN)
    if is_drawn.any() and day.is_persistent:
        prior_normals, noise = persistent_normals(day, seed, np.where(is_drawn, members, np.max(members)).tolist())
        prior_normals[:, ~is_drawn] = noise[:, ~is_drawn] = 0
    else:
        normals = np.zeros((len(members), root.shape[0] + len(day.values)))
        for column in np.flatnonzero(is_drawn).tolist():
            stream(seed, purpose, members[column], day.number).standard_normal(out=normals[column])
        prior_normals, noise = np.split(transposed(normals), [root.shape[0]])
    forcing = np.zeros((root.shape[1], len(members)), day.dtype)
    add_product(day.daily.forcer(day.season), prior_normals, forcing)
    return noise * np.sqrt(day.noise_variance)[:, None], forcing


class Passes:
    """H, and the residual of H z = b, with each S_t in one `form`. `count` is the number of passes made.

    In any form but "exact", days with few observations may be pooled, and there are no draws.
    """

    def __init__(self, system: System, solver: Solver, form: Form = "exact") -> None:
        self.system, self.sharing, self._solver, self._form = system, solver.sharing(system), solver, form
        self._steps, self.count = self.steps_in(solver.own_days(system)), 0
        self._logged_at = time.monotonic()

    def steps_in(self, days: range) -> list[When]:
        return self.system.steps(days, pooled=self._form not in ("exact", "noise"))

    def equations(self, when: When) -> tuple[Day, Posterior] | tuple[Pool, Pool]:
        """A step's equations, and what solves with their S."""
        if isinstance(when, tuple):
            return (pool := self._solver.cache.pool(self.system, when)), pool
        return self._solver.cache.get(self.system, self._form, when)

    def fill_cache(self) -> None:
        for when in self._steps:
            if self._solver.cache.is_full:
                break
            with naming_day(when):
                self.equations(when)

    def multiply(self, z: Floats) -> Floats:
        """H z."""
        total = self._sum_steps(z, lambda day, posterior, fitted: posterior.solve(fitted))
        self.sharing.add_precision_product(z, total)
        return self._only_free(self.sharing.sum(total))

    def residual(self, z: Floats, members: Sequence[int]) -> Floats:
        """b - H z. Each member's b has its own perturbations, which make the solution a posterior draw."""
        slow, seed = self.system.slow, self._solver.seed

        def weigh(day: Day | Pool, posterior: Posterior | Pool, fitted: Floats) -> Floats:
            if isinstance(day, Pool):
                return day.weighted_values[:, None] - day.solve(fitted)
            assert isinstance(posterior, Posterior)
            return _perturbed_solve(day, posterior, day.values[:, None] - fitted, seed, members)

        total = self._sum_steps(z, weigh)
        self.sharing.add_precision_product(z - slow.mean, total, -1.0)
        self.sharing.sum(total)
        for column, member in enumerate(members):
            if member != MEAN:
                total[:, column] += slow.forcing(seed, member, self.system.store.first_day)
        return self._only_free(total)

    def _sum_steps(self, z: Floats, weigh: Callable[[Day | Pool, Posterior | Pool, Floats], Floats]) -> Floats:
        """The sum over this rank's steps of B_t' weigh(B_t z)."""
        self.count += 1
        if self._form != "exact" and time.monotonic() - self._logged_at > SILENT_SECONDS:
            log.info("Coarse pass %d", self.count)
            self._logged_at = time.monotonic()
        products = self.system.products(z)
        for when in progress(self._steps, f"pass {self.count}") if self._form == "exact" else self._steps:
            with naming_day(when):
                day, posterior = self.equations(when)
                rows = weigh(day, posterior, products.to_rows(day.split_designs, when))
                products.add_from_rows(day.split_designs, when, rows)
        return products.finish()

    def _only_free(self, total: Floats) -> Floats:
        if self.system.free is not None:
            total[~self.system.free] = 0
        return total


def _perturbed_solve(day: Day, posterior: Posterior, values: Floats, seed: int, members: Sequence[int]) -> Floats:
    """S^-1 (values + a draw with covariance S)."""
    drawn = [(column, member) for column, member in enumerate(members) if member != MEAN]
    if drawn and not isinstance(posterior, DensePosterior):
        noise, forcing = perturbations(day, seed, "slow", members)
        return sparse_posterior(day, posterior).solve(values + noise, forcing)
    if drawn and day.is_persistent:
        noise, forcing = perturbations(day, seed, "slow", members)
        return posterior.solve(values + noise - day.daily_design @ day.prior.light(day.dtype).solve(forcing))
    for column, member in drawn:
        assert isinstance(posterior, DensePosterior)
        values[:, column] += posterior.lower @ stream(seed, "slow", member, day.number).standard_normal(len(values))
    return posterior.solve(values)
