"""The correlation of monthly anomalies against distance: the paper's, or one fitted to the stations."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.estimators.correlation.correlogram import binned_correlations
from eustace.estimators.correlation.fits import fit_spherical
from eustace.estimators.correlation.series import Series, anomalies
from eustace.mesh.sphere import EARTH_RADIUS_KM
from eustace.mesh.triangulation import icosphere

RANGES_KM = (500.0, 15_000.0)
HIGHEST_AMPLITUDE = 0.99
POINTS_AT_ONCE = 500


@dataclass(frozen=True)
class Curve:
    """Equation 14, with its constant removed and the rest rescaled. The defaults are the paper's."""

    amplitude: float = 0.8741 / (1 - 0.018)
    range_km: float = 3163.5

    def __post_init__(self) -> None:
        if not (0 < self.amplitude <= HIGHEST_AMPLITUDE and RANGES_KM[0] <= self.range_km <= RANGES_KM[1]):
            raise EustaceError(
                f"a correlation needs an amplitude above 0 and at most {HIGHEST_AMPLITUDE}, and a range of "
                f"{RANGES_KM[0]:g} to {RANGES_KM[1]:g} km, unlike {self.amplitude:g} and {self.range_km:g}"
            )

    def between(self, first: Floats, second: Floats) -> Floats:
        """The correlation (first, second) of the noiseless field between unit vectors."""
        correlation = np.zeros((len(first), len(second)))
        for start in range(0, len(first), POINTS_AT_ONCE):
            cosine = first[start : start + POINTS_AT_ONCE] @ second.T
            near = cosine > np.cos(self.range_km / EARTH_RADIUS_KM)
            x = np.arccos(np.minimum(cosine[near], 1)) * (EARTH_RADIUS_KM / self.range_km)
            correlation[start : start + POINTS_AT_ONCE][near] = self.amplitude * (1 - x) ** 2 * (1 + x / 2)
        return correlation


def fit_curve(values: Floats, points: Floats) -> Curve:
    """From temperatures (months, stations). Like the paper, it samples places evenly, not stations."""
    long = np.flatnonzero(np.isfinite(values).sum(axis=0) >= 120)
    place = KDTree(icosphere(5).vertices).query(points[long])[1]
    chosen = long[np.unique(place, return_index=True)[1]]
    series = anomalies(Series(values[:, chosen].astype(float), points[chosen], "month"))
    bins = binned_correlations(series, 1, np.arange(0.0, 4001, 100))
    # Every distance has the same say, or the many distant pairs would decide the amplitude.
    fit = fit_spherical(bins.assign(pairs=np.minimum(bins.pairs, 100))) if len(bins) >= 10 else None
    if fit is None or not RANGES_KM[0] <= fit.scales["length_km"] <= RANGES_KM[1]:
        raise EustaceError("too few stations, or too close together, have ten years in common to fit the correlation")
    return Curve(min(float(fit.amplitude[0]), HIGHEST_AMPLITUDE), fit.scales["length_km"])
