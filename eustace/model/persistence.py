"""Series in time with the correlation exp(-lag / persistence), of which any day can be made alone.

They are Ornstein-Uhlenbeck processes in Levy's construction. Every day has a normal of its own, xi_m. A day m that is
an odd multiple of h = 2^k is drawn given the days m - h and m + h. So, with a = exp(-1 / persistence) and d = |t - m|,

    x_t = sum_m w_m xi_m,    w_m = a^d (1 - a^(2 (h - d))) / sqrt(1 - a^(4 h)),

over the one day m of each h that has d < h. That is a handful of terms, where a moving average would need dozens.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from eustace.arrays import Floats

LONGEST_PERSISTENCE_DAYS = 100
# Days this far apart are independent.
WIDEST_STEP_DAYS = 1024
# A smaller weight is left out, which changes no correlation by more than about this.
LEAST_WEIGHT = 0.01


def correlation(persistence_days: Floats, lag: int | np.ndarray = 1) -> Floats:
    """exp(-lag / persistence), for a lag above zero. A persistence of zero gives zero."""
    return np.exp(-lag / np.clip(persistence_days, 1e-3, LONGEST_PERSISTENCE_DAYS))


def day_weights(day: int, persistence_days: Floats) -> dict[int, Floats]:
    """The weights w_m (series,), by the day m. Their squares sum to one, even where the persistence is seasonal."""
    rate = (1 / np.clip(persistence_days, 1e-3, LONGEST_PERSISTENCE_DAYS)).astype(np.float32)
    reach, weights = -np.log(LEAST_WEIGHT) / rate.min(), dict[int, Floats]()
    for other, step in _days_around(day):
        if (distance := abs(day - other)) < min(step, reach):
            kept = -np.expm1(-2 * (step - distance) * rate) / np.sqrt(-np.expm1(-4 * step * rate))
            weights[other] = np.exp(-distance * rate) * kept
    return _unit(weights)


def _days_around(day: int) -> Iterator[tuple[int, int]]:
    """Each day m whose normal may reach this one, with its h."""
    for step in (2**power for power in range(WIDEST_STEP_DAYS.bit_length() - 1)):
        yield day - day % (2 * step) + step, step
    for other in (0, WIDEST_STEP_DAYS):
        yield day - day % WIDEST_STEP_DAYS + other, WIDEST_STEP_DAYS


def mean_weights(days: Sequence[dict[int, Floats]]) -> dict[int, Floats]:
    """From some days' `day_weights`, those of their mean, scaled to unit variance."""
    weights = dict(days[0])
    for other, weight in (item for day in days[1:] for item in day.items()):
        weights[other] = weights.get(other, 0) + weight
    return _unit(weights) if len(days) > 1 else weights


def variance_of_mean(persistence_days: Floats, days: int) -> Floats:
    """Over consecutive days, as a share of one day's."""
    a = correlation(persistence_days)
    return (1 + a - 2 * a * (1 - a**days) / (days * (1 - a))) / (days * (1 - a))


def _unit(weights: dict[int, Floats]) -> dict[int, Floats]:
    norm = np.sqrt(sum(weight**2 for weight in weights.values()))
    return {other: weight / norm for other, weight in weights.items()}
