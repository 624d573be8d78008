"""Triangulations of the whole sphere."""

from dataclasses import dataclass
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.mesh.elements import lumped_mass, stiffness
from eustace.mesh.location import Locator
from eustace.mesh.sphere import EARTH_RADIUS_KM
from eustace.runtime.disk_cache import remembered

FINEST_LEVEL = 9


@dataclass(frozen=True, eq=False)
class Mesh:
    """Unit vectors `vertices` (n, 3), and `triangles` (m, 3) that run anticlockwise seen from outside."""

    vertices: Floats
    triangles: Integers

    def __len__(self) -> int:
        return len(self.vertices)

    @cached_property
    def mass(self) -> Floats:
        """The diagonal of C: each vertex's share of the unit sphere."""
        return lumped_mass(self.vertices, self.triangles)

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """G, which has no unit."""
        return stiffness(self.vertices, self.triangles)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """Which vertices share a triangle. G has zeros where a triangle has a right angle; this does not."""
        stiffness = self.stiffness
        return sparse.csr_array((np.ones(stiffness.nnz), stiffness.indices, stiffness.indptr), shape=stiffness.shape)

    @property
    def spacing_km(self) -> float:
        """The edge of equal equilateral triangles of the same number."""
        return EARTH_RADIUS_KM * float(np.sqrt(16 * np.pi / (np.sqrt(3) * len(self.triangles))))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.vertices, self.triangles)

    def nearest_vertex(self, points: Floats) -> Integers:
        """The corner of its triangle on which each point weighs most."""
        triangle, weights = self._locator.locate(points)
        return self.triangles[triangle, weights.argmax(axis=1)]

    def interpolation(self, points: Floats) -> sparse.csr_array:
        """The matrix (points, vertices) that evaluates a field at unit vectors (points, 3)."""
        triangle, weights = self._locator.locate(points)
        rows = np.arange(0, weights.size + 1, 3, dtype=np.int32)
        matrix = sparse.csr_array(
            (weights.ravel(), self.triangles[triangle].ravel(), rows), shape=(len(points), len(self))
        )
        matrix.eliminate_zeros()
        return matrix

    def lift_from(self, other: "Mesh") -> sparse.csr_array:
        """The matrix that interpolates a field on another mesh to this one's vertices. It is found once."""
        if other not in self._lifts:
            same = other is self
            self._lifts[other] = (
                sparse.eye_array(len(self), format="csr") if same else other.interpolation(self.vertices)
            )
        return self._lifts[other]

    @cached_property
    def _lifts(self) -> WeakKeyDictionary["Mesh", sparse.csr_array]:
        return WeakKeyDictionary()


def oriented_mesh(vertices: Floats, triangles: Integers) -> Mesh:
    """A mesh from triangles that may run either way round."""
    vertices = vertices / np.linalg.norm(vertices, axis=1, keepdims=True)
    a, b, c = vertices[triangles.T]
    clockwise = np.einsum("ij,ij->i", a, np.cross(b, c)) < 0
    triangles = np.where(clockwise[:, None], triangles[:, ::-1], triangles)
    return Mesh(np.ascontiguousarray(vertices), np.ascontiguousarray(triangles, np.int32))


@cache
def icosphere(level: int) -> Mesh:
    """The triangulation of the sphere that an icosahedron gives when each edge is cut in `2**level`.

    It has `10 * 4**level + 2` vertices, about `7,700 / 2**level` km apart. Each level's are among the next one's.
    """
    if level not in range(FINEST_LEVEL + 1):
        raise EustaceError(f"a mesh's level must be a whole number from 0 to {FINEST_LEVEL}, not {level!r}")
    return Mesh(*_icosphere(level))


@remembered
def _icosphere(level: int) -> tuple[Floats, Integers]:
    import meshzoo

    mesh = oriented_mesh(*meshzoo.icosa_sphere(2**level))
    return mesh.vertices, mesh.triangles
