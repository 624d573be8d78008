"""The size of the offsets of ships, which have no fixed place for a sample of station means."""

import numpy as np
from scipy import optimize

from eustace.analysis.cache import cheapest_posterior
from eustace.analysis.fitting.parameters import VALUE_SD, Key
from eustace.analysis.fitting.samples import Window
from eustace.analysis.solver import Solver
from eustace.arrays import Floats

FEWEST_PLATFORMS = 10


def moving_offset_sizes(window: Window, solver: Solver) -> dict[Key, tuple[float, float]]:
    """For each moving source, the sd of its platforms' offsets and the standard error of its logarithm.

    A platform's mean difference from what its neighbours predict is its offset plus an error of known variance.
    """
    channel, source = window.channel, window.channel.network.platform_source
    moving = [each for each in np.unique(source) if not channel.network.is_fixed[each]]
    sums = np.zeros((2, len(source) + 1))
    for number in solver.share(channel) if moving else ():
        day, platform = channel.day(number, "coarse"), channel.observations(number)[0].platform
        errors, variance = cheapest_posterior(day, day.noise_variance).leave_one_out(
            channel.residuals(day, window.mean)
        )
        np.add.at(sums.T, platform, np.column_stack([1 / variance, errors[:, 0] / variance]))
    precision, total = solver.ranks.sum(sums)[:, :-1]
    sizes = {}
    for each in moving:
        own, start = (
            (source == each) & (precision > 0),
            channel.model.biases.of(channel.network.sources[each]).offset_sd_k.value,
        )
        if own.sum() >= FEWEST_PLATFORMS and start:
            means = channel.slow.offsets(window.mean)[: len(source), 0][own] + total[own] / precision[own]
            sizes[window.source_key(each, "offset_sd_k")] = _spread(means, 1 / precision[own], start)
    return sizes


def _spread(means: Floats, error_variance: Floats, start: float) -> tuple[float, float]:
    def deviance(log_sd: float) -> float:
        variance = np.exp(2 * log_sd) + error_variance
        return (np.log(variance) + means**2 / variance).sum() + ((log_sd - np.log(start)) / VALUE_SD) ** 2

    size = float(np.exp(optimize.minimize_scalar(deviance, bounds=(-5, 3)).x))
    return size, float(2 * ((size**2 / (size**2 + error_variance)) ** 2).sum() + VALUE_SD**-2) ** -0.5
