"""Curves fitted to binned correlations by least squares, with each bin weighted by its pairs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from eustace.arrays import Floats
from eustace.estimators.correlation.models import EnergyBalanceModel

LENGTH_KM = (1000.0, 30.0, 30_000.0)
RELAXATION_DAYS = (30.0, 0.1, 30_000.0)
# The correlation at no distance, which the sites' own noise keeps below one.
AMPLITUDE = (0.9, 0.01, 1.0)


class Fit(NamedTuple):
    """`parameters` are NaN where the data pushed a scale to its limit. `curve` is the fit at each bin."""

    parameters: dict[str, float]
    curve: Floats
    rms: float


def _fit(bins: pd.DataFrame, curve: Callable[..., Floats], **unknowns: tuple[float, float, float]) -> Fit:
    """Each unknown is positive, and given as (first guess, lowest, highest)."""
    start, lowest, highest = np.log(list(unknowns.values())).T
    # Where there are several averaging periods, each has the same say.
    totals = bins.groupby("period_days").pairs.transform("sum") if "period_days" in bins else bins.pairs.sum()
    weights, observed = (bins.pairs / totals).to_numpy(), bins.correlation.to_numpy()
    roots = np.sqrt(weights / weights.sum())
    found = optimize.least_squares(lambda x: roots * (curve(*np.exp(x)) - observed), start, bounds=(lowest, highest))
    free = np.minimum(found.x - lowest, highest - found.x) > 0.01
    values = [
        float(np.exp(x)) if ok or name == "amplitude" else np.nan
        for name, x, ok in zip(unknowns, found.x, free, strict=True)
    ]
    return Fit(dict(zip(unknowns, values, strict=True)), curve(*np.exp(found.x)), float(np.linalg.norm(found.fun)))


def exponential_length_km(bins: pd.DataFrame) -> float:
    """The length in exp(-distance / length), which is GTA1's form."""
    distance = bins.distance_km.to_numpy()
    return _fit(bins, lambda length: np.exp(-distance / length), length_km=LENGTH_KM).parameters["length_km"]


def fit_exponential(bins: pd.DataFrame) -> Fit:
    """amplitude exp(-distance / length)."""
    distance = bins.distance_km.to_numpy()
    return _fit(bins, lambda a, length: a * np.exp(-distance / length), amplitude=AMPLITUDE, length_km=LENGTH_KM)


def fit_spherical(bins: pd.DataFrame) -> Fit:
    """amplitude (1 - x)^2 (1 + x / 2) with x = distance / length, and zero beyond: Berkeley Earth's form."""

    def curve(amplitude: float, length: float) -> Floats:
        x = np.minimum(bins.distance_km.to_numpy() / length, 1)
        return amplitude * (1 - x) ** 2 * (1 + x / 2)

    return _fit(bins, curve, amplitude=AMPLITUDE, length_km=(bins.distance_km.max() + 31, *LENGTH_KM[1:]))


def fit_energy_balance(bins: pd.DataFrame) -> Fit:
    """One length and one relaxation time for the moving averages of every `period_days`, on the sphere.

    A single period cannot tell the two apart, so it gets the low-frequency limit and no relaxation time.
    """
    distance, period = bins.distance_km.to_numpy(), bins.period_days.to_numpy()
    if len(set(period)) == 1:
        return _fit(
            bins,
            lambda a, km: a * EnergyBalanceModel(km).correlation(distance),
            amplitude=AMPLITUDE,
            length_km=LENGTH_KM,
        )

    def curve(amplitude: float, length: float, relaxation: float) -> Floats:
        fitted = np.empty(len(bins))
        for days in set(period):
            # The sum on the sphere is long just where the plane is as good.
            short = length * np.sqrt(min(days / relaxation, 1)) < 150
            model = EnergyBalanceModel(
                length,
                relaxation_days=relaxation,
                filter="average",
                period_days=days,
                geometry="plane" if short else "sphere",
            )
            fitted[period == days] = amplitude * model.correlation(distance[period == days])
        return fitted

    return _fit(bins, curve, amplitude=AMPLITUDE, length_km=LENGTH_KM, relaxation_days=RELAXATION_DAYS)
