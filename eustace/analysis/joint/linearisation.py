"""Gauss-Newton steps for lone extremes: a round solves the linear problem, then moves the point it is about."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize

from eustace.analysis.approximation import Approximation
from eustace.analysis.backfitting import backfit_slow
from eustace.analysis.cache import Form, sparse_posterior
from eustace.analysis.day import Day
from eustace.analysis.joint.channels import Linearisation, extremes
from eustace.analysis.joint.readings import sides
from eustace.analysis.joint.system import JointSystem
from eustace.analysis.passes import MEAN
from eustace.analysis.solver import Solver
from eustace.analysis.system import System
from eustace.arrays import Floats
from eustace.gmrf.posterior import Posterior
from eustace.model.dates import naming_day
from eustace.model.diurnal_range import RangeLink
from eustace.runtime.ranks import Ranks

COARSE_ROUNDS, COARSE_REDUCTION = 3, 0.03
# An inexact solve can make a good step look bad, so some of it is always taken.
SHORTEST_STEP = 0.1
log = logging.getLogger(__name__)


def first_guess(system: JointSystem, range_mean: Floats, solver: Solver) -> JointSystem:
    """Linearise about the range that the other rows imply."""
    found = {}
    for number in _days_with_lone(system, solver):
        with naming_day(number):
            day = system.range.day(number, "preconditioning")
            lone = len(system.lone_kept(number))
            day.noise_variance[len(day.values) - lone :] = 1e8
            residuals = system.range.residuals(day, range_mean)
            fitted = day.values - residuals[:, 0] + day.daily_design @ sparse_posterior(day).mean(residuals)[:, 0]
            found[number] = np.stack([np.zeros(lone), fitted[len(fitted) - lone :]])
    days, point = _gathered(found, 2, solver.ranks)
    return system.about(Linearisation(days, point))


def coarse_rounds(system: JointSystem, mean: Floats, solver: Solver) -> tuple[JointSystem, Floats]:
    """Most of the way, cheaply. The full problem is another function, so its rounds count afresh."""
    if system.priors.coarse_level is None or not system.is_coupled:
        return system, mean
    coarse = Approximation(system, solver, "preconditioning")
    for _ in range(COARSE_ROUNDS):
        mean = coarse.of(system).improve(mean, COARSE_REDUCTION)
        system = _moved(system, mean, "preconditioning", solver)
        if system.is_settled:
            break
    return system.about(replace(system.linearisation, rounds=0, change_k=np.inf)), mean


def full_rounds(system: System, mean: Floats, solver: Solver) -> Iterator[tuple[System, Floats]]:
    """Each round's system and mean of z, until the half ranges at lone extremes move by less than the tolerance."""
    while isinstance(system, JointSystem) and system.is_coupled:
        state = system.linearisation
        if state.change_k <= solver.settings.tolerance_k or state.rounds >= solver.settings.max_passes:
            return
        mean = backfit_slow(system, solver, mean, [MEAN]).z
        system = _moved(system, mean, "exact", solver)
        state = system.linearisation
        log.info("Linearisation %d: the lone extremes' half ranges moved by %.2g K", state.rounds, state.change_k)
        yield system, mean


def _moved(system: JointSystem, mean: Floats, form: Form, solver: Solver) -> JointSystem:
    found, old, link = {}, system.linearisation, system.link
    for number in _days_with_lone(system, solver):
        with naming_day(number):
            day, posterior = solver.cache.get(system, form, number)
            found[number] = _solved_lone(system, day, sparse_posterior(day, posterior), mean)
    solver.cache.clear()
    table = _gathered(found, 7, solver.ranks)[1]
    point, pulls, lone = table[:2], table[2:4], table[4:]
    change_k = float(np.sqrt(np.mean((link.range_k(point[1]) - link.range_k(old.point[1])) ** 2))) / 2
    if old.rounds and (step := solver.ranks.agree(step_length(old, point, pulls, lone, link))) < 1:
        point, pulls = old.point + step * (point - old.point), old.pulls + step * (pulls - old.pulls)
    return system.about(Linearisation(old.day, point, pulls, int(old.rounds) + 1, solver.ranks.agree(change_k)))


def _solved_lone(system: JointSystem, day: Day, posterior: Posterior, mean: Floats) -> Floats:
    """For the day's lone extremes: the two fields, their two pulls, and the value, side and weight."""
    store, kept = system.mean.store, system.lone_kept(day.number)
    lone, range_field = store.lone_rows(day.number, system.store.day(day.number))
    mean_rows = system.mean.rows(day.number)[0]
    rows = slice(len(mean_rows) - kept.sum(), len(mean_rows))
    values = (day.values[: len(mean_rows)] + system.mean.background(mean_rows, day.number))[rows]
    residuals = system.residuals(day, mean)
    x = posterior.mean(residuals)
    left = (residuals - day.daily_design @ x)[rows, 0]

    of_range = mean.copy()
    system.split(of_range)[0][:] = 0
    x[: day.daily.first_channel_size] = 0
    range_part = (system.slow.to_rows(day.slow_designs, day.number, of_range) + day.daily_design @ x)[rows, 0]
    slope, weight = (sides(lone) * system.link.slope(range_field))[kept] / 2, 1 / day.noise_variance[rows]
    table = np.zeros((7, len(lone)))
    table[1], table[4], table[5] = range_field, extremes(lone), sides(lone)
    table[:4, kept] = values - left - range_part, range_part / slope, weight * left, slope * weight * left
    table[6, kept] = weight
    return table


def step_length(old: Linearisation, point: Floats, pulls: Floats, lone: Floats, link: RangeLink) -> float:
    """Where along the step the true posterior is highest.

    All but the lone extremes' own misfit is quadratic, and the pulls at the two ends give that part exactly.
    """
    change, (value, side, weight) = point - old.point, lone
    slope, curvature = np.sum(old.pulls * change), np.sum((pulls - old.pulls) * change)

    def objective(step: float) -> float:
        mean, range_field = old.point + step * change
        misfit = weight @ (value - mean - side * link.range_k(range_field) / 2) ** 2
        return step * slope + (step**2 * curvature + misfit) / 2

    best = optimize.minimize_scalar(objective, bounds=(SHORTEST_STEP, 1), method="bounded")
    return float(best.x) if best.fun < objective(1) else 1.0


def _days_with_lone(system: JointSystem, solver: Solver) -> list[int]:
    """This rank's, shared as the passes share them."""
    return [day for day in solver.share(system) if system.mean.store.lone_count(day)]


def _gathered(found: dict[int, Floats], height: int, ranks: Ranks) -> tuple[np.ndarray, Floats]:
    """Every rank's tables, side by side in order of day, and the day of each column."""
    tables = dict(sorted(item for part in ranks.gather(found) for item in part.items()))
    days = np.repeat(np.array(list(tables), np.int32), [table.shape[1] for table in tables.values()])
    return days, np.hstack([np.zeros((height, 0)), *tables.values()])
