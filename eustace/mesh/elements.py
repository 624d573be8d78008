"""Mass and stiffness of linear finite elements on the unit sphere."""

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers


def lumped_mass(vertices: Floats, triangles: Integers) -> Floats:
    """A third of the spherical area of each triangle at each of its corners; sums to 4 pi."""
    a, b, c = vertices[triangles.T]
    volume = np.einsum("ij,ij->i", a, np.cross(b, c))
    area = 2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(axis=1))
    return np.bincount(triangles.ravel(), np.repeat(area / 3, 3), len(vertices))


def stiffness(vertices: Floats, triangles: Integers) -> sparse.csr_array:
    """The integrals of products of the basis functions' gradients."""
    corners = vertices[triangles]
    opposite = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
    twice_area = np.linalg.norm(np.cross(opposite[:, 0], opposite[:, 1]), axis=1)
    entries = opposite @ opposite.transpose(0, 2, 1) / (2 * twice_area[:, None, None])
    rows, columns = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    return sparse.csr_array((entries.ravel(), (rows, columns)), shape=(len(vertices),) * 2)
