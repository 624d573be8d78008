"""The mesh for well observed months, and the exact form for the sparse ones.

Where a few stations decide the mean, it depends on the very shape of the curve, which the mesh only approximates.
Those months are also the ones in which the exact form costs little.
"""

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.estimators.berkeley.curve import Curve
from eustace.estimators.berkeley.exact_field import ExactField
from eustace.estimators.berkeley.kriging import Field, Solver
from eustace.estimators.berkeley.mesh_field import MeshField

# A month is sparse with at most this many stations, and this share of the best month's.
SPARSE_STATIONS, SPARSE_SHARE = 500, 0.25
MOST_EXACT_STATIONS = 1500


def mesh_or_hybrid(curve: Curve, points: Floats, level: int, present: np.ndarray) -> Field:
    """`present` has shape (months, stations)."""
    counts, few = present.sum(axis=1), np.zeros(len(points), bool)
    for month in np.argsort(counts, kind="stable"):
        joined = few | present[month]
        if counts[month] > min(SPARSE_STATIONS, SPARSE_SHARE * counts.max()) or joined.sum() > MOST_EXACT_STATIONS:
            break
        few = joined
    mesh = MeshField(curve, points, level)
    return HybridField(mesh, ExactField(curve, points[few]), few) if few.any() else mesh


class HybridField:
    """Its basis functions are the mesh's, then those of the stations marked in `few`."""

    def __init__(self, mesh: MeshField, exact: ExactField, few: np.ndarray) -> None:
        self._mesh, self._exact, self._few, self._number = mesh, exact, few, np.cumsum(few) - 1
        self.size, self.most_gaps = mesh.size + exact.size, mesh.most_gaps

    def basis(self, points: Floats) -> sparse.csr_array:
        return sparse.vstack([self._mesh.basis(points), sparse.csr_array(self._exact.basis(points))], format="csr")

    def nugget(self, stations: Integers) -> float:
        return (self._exact if self._few[stations].all() else self._mesh).nugget(stations)

    def solver(self, stations: Integers, noise: Floats) -> Solver:
        if not self._few[stations].all():
            return self._mesh.solver(stations, noise)
        solver = self._exact.solver(self._number[stations], noise)
        solver.support = self._mesh.size + self._number[stations]
        return solver
