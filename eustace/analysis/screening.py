"""Heavy tails and gross errors, found from leave-one-out residuals of the analysis on its coarse meshes."""

from dataclasses import replace

import numpy as np

from eustace.analysis.adjustments import Adjustments
from eustace.analysis.approximation import Approximation
from eustace.analysis.cache import cheapest_posterior
from eustace.analysis.solver import ScreeningSettings, Solver
from eustace.analysis.system import AnyChannel, Channel
from eustace.arrays import Floats
from eustace.model.dates import Step, naming_day
from eustace.runtime.progress import progress

# In a long record, a few wild values hardly move the first estimate of z.
ROUNDS, LONG_RECORD_ROUNDS = 2, 1
# The first coarse solve starts from nothing, so it must cut its residual furthest.
FIRST_REDUCTION, FOLLOWING_REDUCTION = 1e-3, 0.05
# Around a background it starts far closer.
BACKGROUND_REDUCTION = 0.02
# Degrees of freedom of the Student distribution of offsets, and of the prior on a platform's noise variance.
OFFSET_DEGREES = 4.0
NOISE_DEGREES = 4.0
QUIETEST_SCALE = 0.3


def screen(channel: AnyChannel, start: Floats, solver: Solver, *, as_start: bool = False) -> tuple[AnyChannel, Floats]:
    """The channel with its adjustments, and the mean of z on the coarse meshes.

    If that is wanted only `as_start` for the full solve, it may be left as the last round found it.
    """
    coarse, mean, original = Approximation(channel, solver, "coarse"), start, channel.adjustments
    reduction = BACKGROUND_REDUCTION if channel.model.background else FIRST_REDUCTION
    for _ in range((LONG_RECORD_ROUNDS if channel.store.is_long else ROUNDS) * solver.screening.enabled):
        mean, reduction = coarse.improve(mean, reduction), FOLLOWING_REDUCTION
        solver.cache.clear()
        found = _screen_days(channel, mean, solver)
        if channel.free is not None:
            # A baseline has seen far more of its own platforms.
            new = channel.slow.offsets(channel.free[:, None].copy())[: len(found.noise_scale), 0]
            found = replace(
                found,
                noise_scale=np.where(new, found.noise_scale, original.noise_scale),
                offset_scale=np.where(new, found.offset_scale, original.offset_scale),
            )
        channel = replace(channel, adjustments=found)
        coarse = coarse.of(channel)
    if not (as_start and solver.screening.enabled and (channel.has_long_steps or channel.model.allows_short_cuts)):
        mean = coarse.improve(mean, reduction)
    solver.cache.clear()
    return channel, mean


def _screen_days(channel: Channel, mean: Floats, solver: Solver) -> Adjustments:
    platforms, ranks = len(channel.store.platforms), solver.ranks
    evidence, flagged = np.zeros((2, platforms + 1)), []
    for step in progress(channel.steps(solver.own_days(channel)), "screening"):
        assert not isinstance(step, tuple)
        with naming_day(step):
            flagged.append(Adjustments.listed(step, _screen_step(channel, step, mean, solver.screening, evidence)))
    weight, total = ranks.sum(evidence)[:, :-1]
    noise_scale = np.maximum((NOISE_DEGREES + total) / (NOISE_DEGREES + weight), QUIETEST_SCALE)

    offsets = solver.sharing(channel).offsets(mean)[:platforms, 0]
    usual_sd = channel.model.biases.platform_sd(channel.network, "offset_sd_k", channel.span.season)
    usual_sd = np.maximum(usual_sd, channel.negligible_sd)
    offset_scale = np.maximum((OFFSET_DEGREES + (offsets / usual_sd) ** 2) / (OFFSET_DEGREES + 1), 1)

    days, rows, extras = zip(*(step for part in ranks.gather(flagged) for step in part), strict=True)
    day = np.repeat(np.array(days, np.int32), list(map(len, rows)))
    return Adjustments(noise_scale, offset_scale, day, np.concatenate(rows), np.concatenate(extras))


def _screen_step(channel: Channel, step: Step, mean: Floats, settings: ScreeningSettings, evidence: Floats) -> Floats:
    """The rows' extra variances. Adds what the day says of each platform's noise to `evidence`."""
    known = channel.adjustments
    days = [channel.day(step, "coarse", screened=False)]
    # A wild value makes its neighbours look wild too, until it has been given less weight.
    if not len(known.day):
        rough = channel.resolution(step, "coarse") == "preconditioning"
        days.insert(0, channel.day(step, "preconditioning", screened=False) if rough else days[0])
    residuals = channel.residuals(days[-1], mean)
    extra = np.minimum(known.extra_on(step, len(residuals)), 1e4)
    for day in days:
        errors, variance = cheapest_posterior(day, day.noise_variance + extra).leave_one_out(residuals)
        errors, variance = errors[:, 0], np.maximum(variance - extra, day.noise_variance)
        z_squared = errors**2 / variance
        extra = np.maximum(z_squared / settings.heavy_tail_z**2 - 1, 0) * variance
        if day is days[-1] and not extra.any():
            break
    gross = (z_squared > settings.gross_error_z**2) & (abs(errors) > settings.gross_error_k)

    # One step of Fisher scoring for the factor on each platform's noise variance.
    platform = channel.observations(step, screened=False)[0].platform[~gross]
    scale = np.append(known.noise_scale, 1.0)[platform]
    share = ((day.noise_variance - day.unresolved_variance) / variance)[~gross]
    excess = np.minimum(z_squared[~gross], 16) - 1
    np.add.at(evidence[0], platform, share**2)
    np.add.at(evidence[1], platform, scale * share * (share + excess))
    return np.where(gross, np.inf, extra)
