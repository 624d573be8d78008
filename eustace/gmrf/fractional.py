"""Matern fields of any smoothness, as a sum of independent GMRFs on one mesh plus a nugget.

With x = 1 - Laplacian / kappa^2 the spectrum is x^-(1 + smoothness). Its whole powers are sparse as they stand.
What is left, x^-f, is replaced by w0 + sum w_i / (x + p_i), and each term is one GMRF.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from eustace.arrays import Floats
from eustace.gmrf.conditioning import Gmrf
from eustace.gmrf.precisions import SUMMED_DEGREES
from eustace.mesh.elements import stiffness
from eustace.mesh.sphere import EARTH_RADIUS_KM
from eustace.mesh.triangulation import Mesh


@dataclass(frozen=True, eq=False)
class MaternField:
    """A field with kappa = sqrt(8 smoothness) / range. Smoothness 1/2 has the correlation exp(-2 distance / range).

    The unknowns are the `parts` fields one after another, each with a value at every vertex. `sd` and `range_km`
    may vary by vertex. Everything is a smooth function of them, and the pattern does not depend on them.
    More `poles` are closer and dearer; the sphere's curvature adds 0.025 to the correlation at a 6,000 km range.
    """

    mesh: Mesh
    sd: float | Floats
    range_km: float | Floats
    smoothness: float = 0.5
    anisotropy: float = 0.0
    poles: int = 2

    def __post_init__(self) -> None:
        if not all(np.all(np.isfinite(x) & (np.asarray(x) > 0)) for x in (self.sd, self.range_km, self.smoothness)):
            raise ValueError("sd, range and smoothness must be positive and finite")

    @property
    def parts(self) -> int:
        return 1 if self.smoothness % 1 == 0 else 1 + self.poles

    def __len__(self) -> int:
        return self.parts * len(self.mesh)

    @cached_property
    def precision(self) -> sparse.csr_array:
        """Q, block diagonal."""
        whole = self._scale
        for _ in range(self._whole_power):
            whole = self._operator @ whole
        weights, poles = self._fractions
        plain, raised = self._scale @ whole, self._scale @ self._operator @ whole
        blocks = [plain, *(raised + pole * plain for pole in poles)]
        return sparse.block_diag([block / weight for block, weight in zip(blocks, weights, strict=True)], format="csr")

    @cached_property
    def root(self) -> sparse.csr_array:
        """R with Q = R'R. It has more rows than columns unless the smoothness is odd."""
        weights, poles = self._fractions
        plain, raised = self._power_root(self._whole_power), self._power_root(self._whole_power + 1)
        blocks = [plain, *(sparse.vstack([raised, np.sqrt(pole) * plain]) for pole in poles)]
        return sparse.block_diag([block / w**0.5 for block, w in zip(blocks, weights, strict=True)], format="csr")

    def design(self, points: Floats) -> sparse.csr_array:
        """The matrix (points, unknowns) that evaluates the field, less its nugget, at unit vectors (points, 3)."""
        return self.summed(self.mesh.interpolation(points))

    def summed(self, design: sparse.csr_array) -> sparse.csr_array:
        """Any design matrix on the mesh's vertices, made to act on the sum of the parts."""
        return sparse.hstack([design] * self.parts, format="csr")

    @property
    def padding(self) -> sparse.csr_array:
        """What `Gmrf` needs for points anywhere. For fixed sites, `abs(A).T @ abs(A)` gives a smaller factor."""
        return sparse.kron(np.ones((self.parts, self.parts)), self.mesh.adjacency, format="csr")

    @property
    def nugget(self) -> float | Floats:
        """The variance that the mesh misses at a typical point, to be added as white noise. It needs no factor."""
        kappa_squared, (weights, poles) = self._typical_kappa_squared, self._fractions
        # The spectrum on a lattice of equilateral triangles, over one twelfth of its hexagon of wave numbers.
        spacing = self.mesh.spacing_km / EARTH_RADIUS_KM
        nodes, widths = np.polynomial.legendre.leggauss(32)
        angle = (np.arange(4)[:, None] + 0.5) * np.pi / 24
        span = np.log1p((2 * np.pi / (np.sqrt(3) * np.cos(angle) * spacing)) ** 2 / kappa_squared)
        exact = np.exp(span * (nodes + 1) / 2)
        phase = spacing * np.sqrt(kappa_squared * (exact - 1))
        along_edge = sum(np.cos(phase * np.cos(angle + turn * np.pi / 6)) for turn in (1, 3, 5)) / 3
        x = 1 + 4 * (1 - along_edge) / (spacing**2 * kappa_squared)
        spectrum = (weights[0] + (weights[1:] / (x[..., None] + poles)).sum(axis=-1)) / x**self._whole_power
        # On average, half of an interpolated value's variance comes from pairs of different corners.
        resolved = (spectrum * (1 + along_edge) / 2 * exact * span / 2 @ widths).mean()
        missing = kappa_squared / (4 * np.pi) * (1 / self.smoothness - resolved)
        return self.sd**2 * max(float(missing / _variance(kappa_squared, self.smoothness)), 0.0)

    def resolved_variance(self, points: Floats) -> Floats:
        """The exact variance of `design(points) @ x`, from one small factor a part."""
        design, size = self.mesh.interpolation(points), len(self.mesh)
        blocks = [self.precision[start : start + size, start : start + size] for start in range(0, len(self), size)]
        widest = Gmrf(blocks[-1], padding=abs(design).T @ abs(design))
        return widest.pattern.pairs(design) @ sum(widest.with_precision(block).inverse for block in blocks)

    @property
    def _whole_power(self) -> int:
        return 1 + int(self.smoothness)

    @cached_property
    def _kappa_squared(self) -> Floats:
        return 8 * self.smoothness * (EARTH_RADIUS_KM / np.asarray(self.range_km, float)) ** 2

    @property
    def _typical_kappa_squared(self) -> Floats:
        return np.exp(np.log(self._kappa_squared).mean())

    @cached_property
    def _fractions(self) -> tuple[Floats, Floats]:
        if self.parts == 1:
            return np.ones(1), np.empty(0)
        # The largest eigenvalue of the Laplacian on an even mesh is 6 / spacing^2.
        largest = 6 * (EARTH_RADIUS_KM / self.mesh.spacing_km) ** 2 / self._typical_kappa_squared
        return partial_fractions(self.smoothness % 1, float(30 + largest), self.poles)

    @cached_property
    def _scale(self) -> sparse.csr_array:
        variance = _variance(self._kappa_squared, self.smoothness)
        return sparse.diags_array(np.sqrt(variance * self.mesh.mass) / self.sd, format="csr")

    @cached_property
    def _per_mass(self) -> sparse.csr_array:
        return sparse.diags_array((self._kappa_squared * self.mesh.mass) ** -0.5, format="csr")

    @cached_property
    def _operator(self) -> sparse.csr_array:
        """x, in its symmetric form."""
        mesh = self.mesh
        gradients = stiffness(mesh.vertices, mesh.triangles, self.anisotropy) if self.anisotropy else mesh.stiffness
        return sparse.eye_array(len(mesh), format="csr") + self._per_mass @ gradients @ self._per_mass

    def _power_root(self, power: int) -> sparse.csr_array:
        root = self._scale
        for _ in range(power // 2):
            root = self._operator @ root
        if power % 2:
            root = sparse.vstack([root, stiffness_root(self.mesh, self.anisotropy) @ self._per_mass @ root])
        return root


def partial_fractions(power: float, largest: float, count: int) -> tuple[Floats, Floats]:
    """Weights (count + 1) and poles (count) of w0 + sum w_i / (x + p_i), close to x^-power from 1 to `largest`.

    It interpolates. For a power between 0 and 1 that makes every weight and pole positive, and smooth in `largest`.
    """
    # Crowded towards 1, where the variance is.
    x = largest ** (((np.arange(2 * count + 1) + 0.5) / (2 * count + 1)) ** 1.6)
    y = x**-power
    # The poles are the eigenvalues of the Loewner pencil of the divided differences from the first point.
    slopes = (y[1:] - y[0]) / (x[1:] - x[0])
    left, right, at_left, at_right = x[1::2, None], x[2::2], slopes[::2, None], slopes[1::2]
    loewner, shifted = (at_left - at_right) / (left - right), (left * at_left - right * at_right) / (left - right)
    poles = np.sort(-linalg.eigvals(shifted, loewner).real)
    basis = np.column_stack([np.ones_like(x), 1 / (x[:, None] + poles)])
    return linalg.lstsq(basis / y[:, None], np.ones_like(x))[0], poles


def stiffness_root(mesh: Mesh, anisotropy: float = 0.0) -> sparse.csr_array:
    """D with G = D'D: each triangle's eastward and northward slope. Rows for edges would fail on obtuse triangles."""
    corners = mesh.vertices[mesh.triangles]
    opposite = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
    normal = np.cross(opposite[:, 0], opposite[:, 1])
    twice_area = np.linalg.norm(normal, axis=1, keepdims=True)
    normal /= twice_area
    longitude = np.arctan2(normal[:, 1], normal[:, 0])
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)])
    stretch = np.exp(anisotropy * (1 - normal[:, 2:] ** 2) / 2)
    axes = np.stack([np.cross(normal, east) * stretch, east / stretch], axis=1) / np.sqrt(2 * twice_area[:, None])
    entries = (axes @ opposite.transpose(0, 2, 1)).ravel()
    columns, starts = np.tile(mesh.triangles, 2).ravel(), np.arange(0, entries.size + 1, 3)
    return sparse.csr_array((entries, columns, starts), shape=(2 * len(mesh.triangles), len(mesh)))


def _variance(kappa_squared: Floats, smoothness: float) -> Floats:
    """The variance of the spectrum x^-(1 + smoothness) on the unit sphere: a sum of harmonics, and its tail."""
    total = kappa_squared / smoothness * (1 + (SUMMED_DEGREES**2 - 0.25) / kappa_squared) ** -smoothness
    for degree in range(SUMMED_DEGREES):
        total = total + (2 * degree + 1) * (1 + degree * (degree + 1) / kappa_squared) ** -(1 + smoothness)
    return total / (4 * np.pi)
