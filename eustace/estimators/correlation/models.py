"""The spatial correlation of tau dT/dt - lambda^2 Laplacian T + T = white noise, after a filter in time.

A pattern of wave number k is damped by b = 1 + lambda^2 k^2, where on the sphere k^2 = n (n + 1) / radius^2.
"""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy import optimize, special

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.mesh.sphere import EARTH_RADIUS_KM

FILTERS = ("limit", "frequency", "low-pass", "average")
# Degrees summed on the sphere, as a multiple of the one where the spectrum bends. The rest hold 1e-4 of the variance.
DEGREES_PAST_BEND = 100
MOST_DEGREES = 500_000
GAUSS_RULE = special.roots_legendre(160)


@dataclass(frozen=True)
class EnergyBalanceModel:
    """The model with length scale lambda = `length_km` and relaxation time tau = `relaxation_days`.

    `filter` is "limit" (the lowest frequencies, which need neither time), "frequency" (the one with `period_days`),
    "low-pass" (all longer periods) or "average" (a moving average of that width).
    `geometry` is "sphere" (the Earth) or "plane".
    """

    length_km: float
    _: KW_ONLY
    relaxation_days: float | None = None
    filter: str = "limit"
    period_days: float | None = None
    geometry: str = "sphere"

    def __post_init__(self) -> None:
        if self.filter not in FILTERS or self.geometry not in ("sphere", "plane"):
            raise EustaceError(f"the filter must be one of {', '.join(FILTERS)}, and the geometry sphere or plane")
        if self.filter == "limit" and self.period_days is not None:
            raise EustaceError(f"period_days needs a filter: {', '.join(FILTERS[1:])}")
        for name in ("length_km", *(("relaxation_days", "period_days") if self.filter != "limit" else ())):
            if not 0 < (getattr(self, name) or 0) < np.inf:
                raise EustaceError(f"{name} must be a positive number, not {getattr(self, name)}")

    def correlation(self, distance_km: ArrayLike) -> Floats:
        """At these distances, which on the sphere are along great circles."""
        distance = np.asarray(distance_km, float)
        if (distance < 0).any() or (self.geometry == "sphere" and (distance > 1.001 * np.pi * EARTH_RADIUS_KM).any()):
            raise EustaceError("distances must be in km: not negative, and on the sphere at most half way round")
        if self.geometry == "sphere":
            return legendre.legval(np.cos(distance / EARTH_RADIUS_KM), self._degree_shares)
        # The closed forms are 0 / 0 at no distance, and this is too close for them to differ from their limit.
        scaled = np.append(distance / self.length_km, 0).clip(1e-12, 1e4)
        covariance = self._plane_covariance(scaled)
        return (covariance[:-1] / covariance[-1]).reshape(distance.shape)

    @cached_property
    def decorrelation_length_km(self) -> float:
        """Where the correlation falls to 1/e. NaN on a sphere that is too small for that."""
        farthest = 2 * self.length_km if self.geometry == "plane" else np.pi * EARTH_RADIUS_KM
        if self.correlation(farthest) > 1 / np.e:
            return np.nan
        return optimize.brentq(lambda distance: self.correlation(distance) - 1 / np.e, 0, farthest, rtol=1e-7)

    @property
    def degrees_of_freedom(self) -> float:
        """North's count of independent regions: the Earth's area over that of a disc of the decorrelation length."""
        return independent_discs(self.decorrelation_length_km)

    @property
    def variance_ratio(self) -> float:
        """Another such count, on the Earth: a point's variance over the global mean's."""
        return 1 / self._degree_shares[0]

    @property
    def _width(self) -> float:
        """The period, in relaxation times."""
        return self.period_days / self.relaxation_days if self.period_days and self.relaxation_days else np.inf

    def spectrum(self, damping: Floats) -> Floats:
        """The variance that the filter leaves in a pattern damped by b. It tends to 1 / b^2 as the period grows."""
        frequency = 2 * np.pi / self._width
        if self.filter == "low-pass":
            return np.arctan(frequency / damping) / (frequency * damping)
        if self.filter == "average":
            z = damping * self._width
            return np.where(z < 1e-5, z / 2 - z * z / 6, 1 + np.expm1(-z) / z) / damping**2
        return 1 / (frequency**2 + damping**2)

    @cached_property
    def _degree_shares(self) -> Floats:
        scale = self.length_km / EARTH_RADIUS_KM
        count = int(DEGREES_PAST_BEND * (1 + np.sqrt(1 + 2 * np.pi / self._width) / scale))
        if count > MOST_DEGREES:
            raise EustaceError("this correlation is too short to sum on the sphere; the plane gives the same")
        degree: Integers = np.arange(count)
        variances = (2 * degree + 1) * self.spectrum(1 + scale**2 * degree * (degree + 1.0))
        return variances / variances.sum()

    def _plane_covariance(self, scaled: Floats) -> Floats:
        frequency = 2 * np.pi / self._width
        if self.filter == "limit":
            return scaled * special.k1(scaled)
        if self.filter == "average":
            return _plane_average(scaled, self._width)
        if self.filter == "low-pass":
            angles, weights = _gauss(0, np.arcsinh(frequency))
            return _plane_at_frequency(scaled[:, None], np.sinh(angles)) @ (weights * np.cosh(angles))
        return _plane_at_frequency(scaled, frequency)


def independent_discs(radius_km: float) -> float:
    return 4 * (EARTH_RADIUS_KM / radius_km) ** 2


def _plane_at_frequency(scaled: Floats, frequency: float | Floats) -> Floats:
    """The paper's equation 7, which at the lowest frequencies is Whittle's r K1(r) / 2."""
    frequency = np.maximum(frequency, 1e-5)
    return -special.kv(0, scaled * np.sqrt(1 + 1j * frequency)).imag / frequency


def _plane_average(scaled: Floats, width: float) -> Floats:
    """The spectrum is the Laplace transform of u - u^2 / 2 width, held level past the width: a sum of heat kernels."""
    bend = np.log(min(width, 1e3))
    logs, weights = np.hstack([_gauss(min(bend, 0) - 20, bend), _gauss(bend, np.log(1e3))])
    age = np.exp(logs)
    held = np.minimum(age, width)
    return np.exp(-age - scaled[:, None] ** 2 / (4 * age)) @ (weights * (held - held**2 / (2 * width)))


def _gauss(start: float, stop: float) -> tuple[Floats, Floats]:
    nodes, weights = GAUSS_RULE
    return start + (stop - start) * (nodes + 1) / 2, weights * (stop - start) / 2
