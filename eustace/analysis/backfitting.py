"""Solving H z = b for the slow unknowns.

Plain backfitting solves the days given z, then z given the days. It crawls, because the local field absorbs the
errors of z. The accelerated method has the same fixed point: it is conjugate gradients, in which each pass at
full resolution is preconditioned by solving the whole problem with the daily fields on coarser meshes.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from eustace.analysis.passes import MEAN, DayCache, Kind, Passes
from eustace.analysis.preconditioner import Preconditioner
from eustace.analysis.problem import Problem
from eustace.arrays import Floats, Integers
from eustace.model.places import Places, Sites
from eustace.runtime.files import read_arrays, write_arrays
from eustace.runtime.ranks import Ranks

CHECKPOINT_VERSION = 1
# How far an inner solve cuts its residual.
INNER_REDUCTION = 0.05

# Columns go through an inner solve in groups of about this many values.
GROUP_VALUES = 20_000_000
# A draw is random to far more than the tolerance, so it need not be solved as closely as the mean.
DRAW_LENIENCY = 2.0
PROBE_SITES, PROBE_DAYS = 4000, 12
log = logging.getLogger(__name__)


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)


class InnerSolver:
    """Preconditioned conjugate gradients on a cheap version of H. No column depends on another."""

    most_steps = 100

    def __init__(self, problem: Problem, kind: Kind, ranks: Ranks, cache: DayCache) -> None:
        self.passes = Passes(problem, kind, ranks, cache)
        self._blocks = [Preconditioner(channel, ranks, daily_fields=kind != "noise") for channel in problem.channels]

    def preconditioner(self, residual: Floats) -> Floats:
        parts = [block(part) for block, part in zip(self._blocks, self.passes.problem.split(residual), strict=True)]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def solve(self, right: Floats, reduction: float = INNER_REDUCTION) -> Floats:
        residual, solution = right.copy(), np.zeros(right.shape)
        direction = self.preconditioner(residual)
        size = _dots(residual, direction)
        goal, active = reduction**2 * size, np.arange(right.shape[1])
        for _ in range(self.most_steps):
            product = self.passes.multiply(direction)
            step = _ratio(size, _dots(direction, product))
            solution[:, active if len(active) < right.shape[1] else slice(None)] += step * direction
            product *= step
            residual -= product
            correction = self.preconditioner(residual)
            previous, size = size, _dots(residual, correction)
            direction *= _ratio(size, previous)
            direction += correction
            # Ranks on unlike processors may round differently, and must still stop together.
            going = self.passes.ranks.agree(size > goal[active])
            if not going.any():
                break
            if not going.all():
                active, size = active[going], size[going]
                residual, direction = residual.compress(going, axis=1), direction.compress(going, axis=1)
        return solution

    def improve(self, mean: Floats, reduction: float) -> Floats:
        """A step from `mean` (size, 1) towards the cheap problem's posterior mean."""
        return mean + self.solve(self.passes.residual(mean, [MEAN]), reduction)


class Yardstick:
    """The size in kelvin of a change in z: the largest of its RMS over land, over sea and over the offsets."""

    def __init__(self, problem: Problem, days: Sequence[int]) -> None:
        self._slow, mesh = problem.slow, problem.meshes.main
        sites = Sites.at(Places.at(mesh.vertices[:: max(1, len(mesh) // PROBE_SITES)]), mesh)
        land = sites.covariate("land") > 0.5
        self._groups = np.array([group / group.sum() for group in (land, ~land) if group.any()])
        self._readers = self._slow.readers(sites)
        self._days = np.unique(np.linspace(days[0], days[-1], PROBE_DAYS).astype(int))

    def __call__(self, change: Floats) -> Floats:
        squares = sum(self._slow.to_rows(self._readers, day, change) ** 2 for day in self._days) / len(self._days)
        offsets = (self._slow.offsets(change) ** 2).mean(axis=0)
        return np.sqrt(np.maximum((self._groups @ squares).max(axis=0), offsets))


@dataclass
class Iterate:
    """Everything that a restart needs. The last three arrays hold only the `active` columns."""

    z: Floats
    error_k: Floats
    tolerance_k: Floats
    active: Integers
    residual: Floats
    direction: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    product: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    step: Floats = field(default_factory=lambda: np.ones(1))
    passes: int = 1
    coarse_passes: int = 0

    @property
    def converged(self) -> bool:
        return bool((self.error_k <= self.tolerance_k).all())


class Backfitting:
    def __init__(self, problem: Problem, ranks: Ranks, cache: DayCache) -> None:
        self._problem, self._ranks, self._cache = problem, ranks, cache
        self._settings = problem.config.solver
        self._passes = Passes(problem, "exact", ranks, cache)
        self._yardsticks = [Yardstick(channel, problem.observed_days) for channel in problem.channels]

    def _yardstick(self, change: Floats) -> Floats:
        pairs = zip(self._yardsticks, self._problem.split(np.ascontiguousarray(change)), strict=True)
        return np.max([yardstick(part) for yardstick, part in pairs], axis=0)

    @cached_property
    def coarse(self) -> InnerSolver:
        return InnerSolver(self._problem, "coarse", self._ranks, self._cache)

    @cached_property
    def _given_days(self) -> InnerSolver:
        return InnerSolver(self._problem, "noise", self._ranks, self._cache)

    def solve(self, start: Floats, members: Sequence[int], checkpoint: Path | None = None) -> Iterate:
        """One column for each of `members`. `start` has that many, or one for all."""
        # Coarse days are small and used most, so they get the first claim on the cache.
        self.coarse.passes.fill_cache()
        if checkpoint and self._ranks.agree(checkpoint.exists()):
            state = Iterate(**read_arrays(checkpoint, version=CHECKPOINT_VERSION))
            self._passes.count = state.passes = int(state.passes)
            log.info("Resuming after pass %d", state.passes)
        else:
            z = np.broadcast_to(start, (len(start), len(members))).copy()
            tolerance_k = self._settings.tolerance_k * np.where(np.equal(members, MEAN), 1, DRAW_LENIENCY)
            residual = self._passes.residual(z, members)
            state = Iterate(z, np.zeros(len(members)), tolerance_k, np.arange(len(members)), residual)
            self._save(state, checkpoint)
        while self._choose_direction(state):
            self._advance(state)
            self._save(state, checkpoint)
        return state

    def _save(self, state: Iterate, checkpoint: Path | None) -> None:
        if checkpoint:
            self._ranks.on_root(lambda: write_arrays(checkpoint, vars(state), version=CHECKPOINT_VERSION))

    def _choose_direction(self, state: Iterate) -> bool:
        """Finish the columns that have converged, and say whether any are left."""
        plain, last = self._settings.method == "plain", state.passes >= self._settings.max_passes
        if not state.direction.size:
            state.direction, state.product = np.zeros((2, *state.residual.shape))
        steps_before = self.coarse.passes.count
        groups = -(-state.residual.size // GROUP_VALUES)
        going = np.ones(len(state.active), bool)
        for group in np.array_split(np.arange(len(state.active)), min(groups, len(state.active))):
            columns, span = state.active[group], slice(group[0], group[-1] + 1)
            if plain:
                step = state.direction[:, span] = self._given_days.solve(state.residual[:, span], 1e-3)
                state.error_k[columns] = self._yardstick(step)
                if not last and self._ranks.agree((state.error_k > state.tolerance_k)[columns].all()):
                    continue
            # The coarse problem's answer is nearly the error itself, which small steps alone would understate.
            correction = self.coarse.solve(state.residual[:, span])
            shortfall = np.maximum(np.broadcast_to(state.step, going.shape)[span], 1)
            state.error_k[columns] = self._yardstick(correction) * shortfall
            going[span] = self._ranks.agree((state.error_k > state.tolerance_k)[columns]) & (not last)
            if plain:
                continue
            state.z[:, columns[~going[span]]] += correction[:, ~going[span]]
            # The preconditioner differs a little each time, so conjugacy is restored explicitly.
            direction, product = state.direction[:, span], state.product[:, span]
            direction *= -_ratio(_dots(correction, product), _dots(direction, product))
            direction += correction
        state.coarse_passes = int(state.coarse_passes) + self.coarse.passes.count - steps_before
        log.info("Pass %d: the mean and the draws are within about %.2g K", state.passes, state.error_k.max())
        state.product = np.zeros((0, 0))
        state.active = state.active[going]
        if not going.all():
            state.residual = state.residual.compress(going, axis=1)
            state.direction = state.direction.compress(going, axis=1)
        return bool(going.any())

    def _advance(self, state: Iterate) -> None:
        state.product = self._passes.multiply(state.direction)
        state.passes += 1
        state.step = np.ones(len(state.active))
        if self._settings.method == "accelerated":
            state.step = _ratio(_dots(state.direction, state.residual), _dots(state.direction, state.product))
        state.direction *= state.step
        state.product *= state.step
        state.residual -= state.product
        for rows in range(0, len(state.z), 2**16):
            # In strips, since indexing by column makes a copy.
            state.z[rows : rows + 2**16, state.active] += state.direction[rows : rows + 2**16]
