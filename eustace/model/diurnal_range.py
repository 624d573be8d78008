"""The diurnal range, as a positive function of a Gaussian field that has the same terms as the mean."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit

from eustace.arrays import Floats

Transform = Literal["softplus", "exponential"]
KNEE_K, TYPICAL_K = 4.0, 10.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True)
class RangeLink:
    """Either function takes 10 to about 10 K with a slope of about 1, so the field's sizes read as kelvin."""

    transform: Transform

    def range_k(self, field: Floats) -> Floats:
        if self.transform == "exponential":
            return TYPICAL_K * np.exp(field / TYPICAL_K - 1)
        return np.maximum(field, 0) + KNEE_K * np.log1p(np.exp(-abs(field) / KNEE_K))

    def slope(self, field: Floats) -> Floats:
        return self.range_k(field) / TYPICAL_K if self.transform == "exponential" else expit(field / KNEE_K)

    def field(self, range_k: Floats) -> Floats:
        if self.transform == "exponential":
            return TYPICAL_K * (1 + np.log(range_k / TYPICAL_K))
        return range_k + KNEE_K * np.log(-np.expm1(-range_k / KNEE_K))

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
        """The range's mean, its variance, and its regression on the Gaussian field, by quadrature."""
        centre, totals = self.range_k(mean), np.zeros((3, len(mean)))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            change = self.range_k(mean + node * sd) - centre
            totals[0] += weight * change
            totals[1] += weight * change**2
            totals[2] += weight * node * change
        return centre + totals[0], totals[1] - totals[0] ** 2, totals[2] / np.maximum(sd, 1e-100)
