"""The mean temperature as a spline in latitude, a quadratic in height and a kriged remainder (equations 23-27)."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from eustace.arrays import Floats, Integers
from eustace.estimators.berkeley.equations import Problem
from eustace.estimators.berkeley.kriging import evaluate
from eustace.estimators.berkeley.land import land_pieces

SPLINE_TERMS = 16
# Too weak to matter where there are stations. Elsewhere it keeps the spline level and the lapse rate usual.
RIDGE = 1e-3
USUAL_LAPSE_K_PER_KM = -6.0


def trend_terms(points: Floats, height_km: Floats, height_squared_km2: Floats) -> Floats:
    """(points, 18): cubic B-splines in the sine of latitude, then height and its square."""
    knots = np.pad(np.linspace(-1, 1, SPLINE_TERMS - 2), 3, mode="edge")
    spline = BSpline.design_matrix(points[:, 2].clip(-1, 1), knots, 3).toarray()
    return np.column_stack([spline, height_km, height_squared_km2])


class Normals(NamedTuple):
    """Some `stations`, their `trend_terms`, their means (stations, 12), and the `months` of data behind each."""

    stations: Integers
    terms: Floats
    means: Floats
    months: Integers


class Climatology:
    """Of the twelve calendar months. `noise` is the share of a station's variance that is its own."""

    def __init__(self, problem: Problem, noise: float, normals: Normals) -> None:
        field, terms, self._land_basis = problem.field, normals.terms, problem.land_basis
        # A station's own noise averages away over its months. What a mesh cannot resolve does not.
        solver = field.solver(normals.stations, field.nugget(normals.stations) - noise * (1 - 1 / normals.months))
        kriged = np.zeros((field.size, terms.shape[1] + 12))
        kriged[solver.support] = solver.krige(np.hstack([terms, normals.means]))[1]
        on_land = np.sqrt(problem.land_shares)[:, None] * evaluate(self._land_basis.astype(float), kriged)
        ridge, target = np.eye(terms.shape[1]), np.zeros((terms.shape[1], 12))
        ridge[:SPLINE_TERMS, :SPLINE_TERMS] -= np.eye(SPLINE_TERMS, k=1)
        ridge[SPLINE_TERMS - 1], target[SPLINE_TERMS] = 0, USUAL_LAPSE_K_PER_KM
        rows, wanted = np.vstack([on_land[:, :-12], RIDGE * ridge]), np.vstack([on_land[:, -12:], RIDGE * target])
        self._trend = np.linalg.lstsq(rows, wanted)[0]
        self._remainder = kriged[:, -12:] - kriged[:, :-12] @ self._trend

    def at(self, terms: Floats, basis: Floats) -> Floats:
        """(points, 12), from the points' `trend_terms` and `Field.basis`."""
        return terms @ self._trend + evaluate(basis.astype(float), self._remainder)

    def land_means(self) -> Floats:
        land = land_pieces()
        return land.shares @ self.at(
            trend_terms(land.points, land.height_km, land.height_squared_km2), self._land_basis
        )
