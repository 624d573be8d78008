"""Matern fields at given sites, with a sparse precision: each site depends on its nearest earlier ones (Vecchia).

Choose this over a mesh where the sites are fixed and the range varies: there is one unknown a site, and no nugget.
With as many neighbours as sites it is exact.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from eustace.arrays import Floats, Integers
from eustace.mesh.sphere import EARTH_RADIUS_KM
from eustace.runtime.compiled import compiled

# Keeps the conditional variances positive where a smooth field meets sites that nearly coincide.
JITTER = 1e-10
SITES_AT_ONCE = 64


class Conditionals(NamedTuple):
    """A site's value is `weights` (sites, neighbours) times its neighbours' values, plus noise of `variances`."""

    weights: Floats
    variances: Floats


def matern_correlation(scaled_distance: Floats, smoothness: float) -> Floats:
    """At distance / range. Smoothness 1/2 gives exp(-distance / range)."""
    if smoothness == 0.5:
        return np.exp(-scaled_distance)
    x = np.clip(np.sqrt(2 * smoothness) * scaled_distance, 1e-12, 700)
    return 2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness * special.kv(smoothness, x)


class NearestNeighbourField:
    """A field of variance 1 at `points` (n, 3), in their order, of which the first `given` are known already.

    Distance is along the sphere up to smoothness 1/2, and along the chord beyond, where the arc is not valid.
    """

    def __init__(self, points: Floats, *, neighbours: int, smoothness: float = 0.5, given: int = 0) -> None:
        self.smoothness, self.given = smoothness, given
        # Row k is for point `given + k`. Early points have too few neighbours, and repeat 0 with no weight.
        found = _earlier_neighbours(points, given, max(1, min(neighbours, len(points) - 1)))
        self.neighbours = np.maximum(found, 0)
        self._members = np.column_stack([found, np.arange(given, len(points))])
        # A grid has few distinct distances, and each one's correlation is then found once.
        chords, pairs = np.unique(_chords(points, self._members).round(12), return_inverse=True)
        self._pairs = pairs.astype(np.int32)
        arcs = np.where(np.isfinite(chords), 2 * np.arcsin(np.minimum(chords / 2, 1)), np.inf)
        self._distances_km = EARTH_RADIUS_KM * (arcs if smoothness <= 0.5 else chords)

    def conditionals(self, range_km: float) -> Conditionals:
        correlations = matern_correlation(self._distances_km / range_km, self.smoothness)
        return Conditionals(*_regressions(correlations, self._pairs, self._members.shape[1]))

    def root(self, conditionals: Conditionals) -> sparse.csr_array:
        """The matrix R that turns the field into independent standard normals. The precision is R'R."""
        weights, variances = conditionals
        values = np.column_stack([-weights, np.ones(len(weights))]) / np.sqrt(variances)[:, None]
        real = self._members >= 0
        starts = np.append(0, real.sum(axis=1).cumsum())
        shape = len(weights), self.given + len(weights)
        return sparse.csr_array((values[real], self._members[real], starts), shape=shape)


@compiled
def _squared_chord(points: Floats, a: int, b: int) -> float:
    return (points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2 + (points[a, 2] - points[b, 2]) ** 2


@compiled
def spread_order(points: Floats, given: int) -> Integers:
    """An order in which each point after the first `given` is the farthest from all before it.

    Early points then carry the long distances, which makes few neighbours accurate.
    """
    order, gaps = np.arange(len(points)), np.full(len(points), np.inf)
    for placed in range(len(points)):
        if placed >= given:
            farthest = placed + gaps[placed:].argmax()
            order[placed], order[farthest] = order[farthest], order[placed]
            gaps[farthest] = gaps[placed]
        for later in range(max(placed + 1, given), len(points)):
            gaps[later] = min(gaps[later], _squared_chord(points, order[placed], order[later]))
    return order


@compiled
def _earlier_neighbours(points: Floats, given: int, count: int) -> Integers:
    found = np.full((len(points) - given, count), -1)
    for point in range(given, len(points)):
        nearest, gaps = found[point - given], np.full(count, np.inf)
        for earlier in range(point):
            gap, place = _squared_chord(points, point, earlier), count - 1
            if gap < gaps[place]:
                while place and gap < gaps[place - 1]:
                    gaps[place], nearest[place] = gaps[place - 1], nearest[place - 1]
                    place -= 1
                gaps[place], nearest[place] = gap, earlier
    return found


@compiled
def _chords(points: Floats, members: Integers) -> Floats:
    """(pairs, sites): the distances within each row of `members`, by rows of the lower triangle."""
    size = members.shape[1]
    chords = np.full((size * (size - 1) // 2, len(members)), np.inf)
    for a in range(size):
        for b in range(a):
            for site, row in enumerate(members):
                if row[a] >= 0 and row[b] >= 0:
                    chords[a * (a - 1) // 2 + b, site] = np.sqrt(_squared_chord(points, row[a], row[b]))
    return chords


@compiled
def _subtract_product(total: Floats, left: Floats, right: Floats) -> None:
    for lane in range(len(total)):
        total[lane] -= left[lane] * right[lane]


@compiled
def _regressions(correlations: Floats, pairs: Integers, size: int) -> tuple[Floats, Floats]:
    """One small Cholesky factorisation a site, many side by side so that they use the vector units."""
    sites, last = pairs.shape[1], size - 1
    weights, variances = np.empty((sites, last)), np.empty(sites)
    lower = np.empty((size, size, SITES_AT_ONCE))
    for start in range(0, sites, SITES_AT_ONCE):
        lanes = min(SITES_AT_ONCE, sites - start)
        total = np.empty(lanes)
        for a in range(size):
            for b in range(a + 1):
                for lane in range(lanes):
                    total[lane] = 1 + JITTER if a == b else correlations[pairs[a * (a - 1) // 2 + b, start + lane]]
                for k in range(b):
                    _subtract_product(total, lower[a, k], lower[b, k])
                # The diagonal holds its reciprocal.
                for lane in range(lanes):
                    lower[a, b, lane] = max(total[lane], JITTER) ** -0.5 if a == b else total[lane] * lower[b, b, lane]
        variances[start : start + lanes] = np.maximum(total, JITTER)
        for b in range(last - 1, -1, -1):
            total[:] = lower[last, b, :lanes]
            for a in range(b + 1, last):
                _subtract_product(total, lower[a, b], lower[last, a])
            for lane in range(lanes):
                weights[start + lane, b] = lower[last, b, lane] = total[lane] * lower[b, b, lane]
    return weights, variances
