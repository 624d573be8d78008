"""Heavy tails and gross errors, found from leave-one-out residuals of the analysis on its coarse meshes."""

from dataclasses import replace

import numpy as np

from eustace.analysis.backfitting import InnerSolver
from eustace.analysis.dates import naming_day
from eustace.analysis.passes import DayCache, Passes, day_solver, share_days
from eustace.analysis.problem import Adjustments, Problem, leave_one_out
from eustace.arrays import Floats
from eustace.runtime.progress import progress
from eustace.runtime.ranks import Ranks

ROUNDS = 2
# The first coarse solve starts from nothing, so it must cut its residual furthest.
FIRST_REDUCTION, FOLLOWING_REDUCTION = 1e-3, 0.05
# Degrees of freedom of the Student distribution of offsets, and of the prior on a platform's noise variance.
OFFSET_DEGREES = 4.0
NOISE_DEGREES = 4.0
QUIETEST_SCALE = 0.3


def screen(problem: Problem, start: Floats, ranks: Ranks, cache: DayCache) -> tuple[Adjustments, Floats]:
    """The adjustments, and the coarse problem's mean of z, as a start for the full one."""
    problem = problem.changed(is_screening=True)
    solver, mean, original = InnerSolver(problem, "coarse", ranks, cache), start, problem.adjustments
    for round_number in range(ROUNDS if problem.config.screening.enabled else 0):
        mean = solver.improve(mean, FOLLOWING_REDUCTION if round_number else FIRST_REDUCTION)
        cache.clear()
        found = _screen_days(problem, mean, ranks)
        if problem.free is not None:
            # A baseline has seen far more of its own platforms.
            new = problem.slow.offsets(problem.free[:, None].copy())[: len(found.noise_scale), 0]
            found = replace(
                found,
                noise_scale=np.where(new, found.noise_scale, original.noise_scale),
                offset_scale=np.where(new, found.offset_scale, original.offset_scale),
            )
        problem = problem.changed(adjustments=found)
        solver.passes = Passes(problem, "coarse", ranks, cache)
    start = solver.improve(mean, FOLLOWING_REDUCTION if problem.config.screening.enabled else FIRST_REDUCTION)
    cache.clear()
    return problem.adjustments, start


def _screen_days(problem: Problem, mean: Floats, ranks: Ranks) -> Adjustments:
    known, platforms = problem.adjustments, len(problem.store.platforms)
    unscreened = problem.changed(adjustments=Adjustments(known.noise_scale, known.offset_scale), slow=problem.slow)
    evidence, flagged = np.zeros((2, platforms + 1)), []
    for number in progress(share_days(problem, problem.observed_days, ranks), "screening"):
        with naming_day(number):
            extra = _screen_day(unscreened, number, mean, known, evidence)
        flagged.append((number, np.flatnonzero(extra).astype(np.int32), extra[extra > 0].astype(np.float32)))
    weight, total = ranks.sum(evidence)[:, :-1]
    noise_scale = np.maximum((NOISE_DEGREES + total) / (NOISE_DEGREES + weight), QUIETEST_SCALE)

    offsets = problem.slow.offsets(mean)[:platforms, 0]
    usual_sd = problem.errors.offset_sd(problem.span.season, np.ones(platforms))[:platforms]
    offset_scale = np.maximum((OFFSET_DEGREES + (offsets / usual_sd) ** 2) / (OFFSET_DEGREES + 1), 1)

    days, rows, extras = zip(*sorted(day for part in ranks.gather(flagged) for day in part), strict=True)
    day = np.repeat(np.array(days, np.int32), list(map(len, rows)))
    return Adjustments(noise_scale, offset_scale, day, np.concatenate(rows), np.concatenate(extras))


def _screen_day(problem: Problem, number: int, mean: Floats, known: Adjustments, evidence: Floats) -> Floats:
    """The rows' extra variances. Adds what the day says of each platform's noise to `evidence`."""
    settings = problem.config.screening
    rows, noise_variance = problem.rows(number)
    day = problem.day_from(number, rows, noise_variance, coarse=True)
    residuals = problem.residuals(day, mean)
    extra = np.minimum(known.extra_on(number, len(rows)), 1e4)
    # A wild value makes its neighbours look wild too, until it has been given less weight.
    for _ in range(1 if len(known.day) else 2):
        errors, variance = leave_one_out(day_solver(day, day.noise_variance + extra), residuals)
        variance = np.maximum(variance - extra, day.noise_variance)
        z_squared = errors**2 / variance
        extra = np.maximum(z_squared / settings.heavy_tail_z**2 - 1, 0) * variance
    gross = (z_squared > settings.gross_error_z**2) & (abs(errors) > settings.gross_error_k)

    # One step of Fisher scoring for the factor on each platform's noise variance.
    platform = rows.observations.platform[~gross]
    scale = np.append(known.noise_scale, 1.0)[platform]
    share = (noise_variance / variance)[~gross]
    excess = np.minimum(z_squared[~gross], 16) - 1
    np.add.at(evidence[0], platform, share**2)
    np.add.at(evidence[1], platform, scale * share * (share + excess))
    return np.where(gross, np.inf, extra)
