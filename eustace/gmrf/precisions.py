"""Sparse square roots of precision matrices: a field with root R has precision R'R."""

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.mesh.elements import stiffness
from eustace.mesh.sphere import EARTH_RADIUS_KM
from eustace.mesh.triangulation import Mesh

SUMMED_DEGREES = 40


def unit_variance(kappa_squared: np.ndarray) -> np.ndarray:
    """The variance of (kappa^2 - Laplacian) x = white noise on the unit sphere.

    The planar 1 / (4 pi kappa^2) is wrong at long ranges, so sum the spherical harmonics, and integrate the tail.
    """
    total = 1 / (kappa_squared + SUMMED_DEGREES**2 - 0.25)
    for degree in range(SUMMED_DEGREES):
        total = total + (2 * degree + 1) / (kappa_squared + degree * (degree + 1)) ** 2
    return total / (4 * np.pi)


def matern_spectrum(degrees: Integers, range_km: float) -> Floats:
    """The variance of each orthonormal spherical harmonic of these degrees, in a field of unit variance."""
    kappa_squared = np.array(8 * (EARTH_RADIUS_KM / range_km) ** 2)
    return (kappa_squared + degrees * (degrees + 1)) ** -2.0 / unit_variance(kappa_squared)


def matern_parts(mesh: Mesh, range_km: float | Floats, anisotropy: float = 0.0) -> tuple[sparse.csr_array, Floats]:
    """The operator kappa^2 C + G, and the tau at each vertex that gives unit variance."""
    kappa_squared = 8 * (EARTH_RADIUS_KM / np.asarray(range_km, float)) ** 2
    gradients = stiffness(mesh.vertices, mesh.triangles, anisotropy) if anisotropy else mesh.stiffness
    operator = sparse.csr_array(sparse.diags_array(kappa_squared * mesh.mass) + gradients)
    return operator, np.broadcast_to(np.sqrt(unit_variance(kappa_squared)), len(mesh))


def matern_root(mesh: Mesh, sd: float | Floats, range_km: float | Floats, anisotropy: float = 0.0) -> sparse.csr_array:
    """A Matern field of smoothness 1, whose correlation is 0.14 at `range_km`. Both may vary by vertex."""
    operator, tau = matern_parts(mesh, range_km, anisotropy)
    # Tau scales the forcing, not the field, so that a sudden change of range leaves no step in the field.
    inverse_sd = sparse.diags_array(np.broadcast_to(1 / np.asarray(sd, float), len(mesh)))
    return sparse.csr_array(sparse.diags_array(tau * mesh.mass**-0.5) @ operator @ inverse_sd)


def temporal_root(count: int, step_days: float, range_days: float) -> sparse.csr_array:
    """A stationary series of unit variance at even steps, with correlation exp(-2 lag / range).

    It is the Matern process of smoothness 1/2, exact at the steps and at both ends.
    """
    persistence = np.exp(-2 * step_days / range_days)
    scale = 1 / np.sqrt(1 - persistence**2)
    diagonal = np.append(1.0, np.full(count - 1, scale))
    return sparse.diags_array([diagonal, -persistence * diagonal[1:]], offsets=[0, -1], shape=(count, count)).tocsr()
