"""Sparse Cholesky factors: analyse a pattern once, then factorise any number of matrices on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.linalg import substitution
from eustace.linalg.cholmod import NotPositiveDefiniteError, Supernodes, Workspace
from eustace.linalg.packing import Panels, transfer
from eustace.linalg.pattern import Pattern
from eustace.linalg.products import add_product, add_transposed_product
from eustace.linalg.selected_inverse import invert_in_place, places_in_factor


class Cholesky:
    def __init__(self, pattern: Pattern, lower: sparse.csc_array | None = None) -> None:
        self.pattern = pattern
        self._workspace = Workspace(pattern.lower if lower is None else lower)
        self.supernodes = self._workspace.supernodes
        self.every_supernode = np.arange(len(self.supernodes.first) - 1)
        self.factorisations = 0

    @property
    def factor_bytes(self) -> int:
        return 8 * int(self.supernodes.value_start[-1])

    @cached_property
    def places(self) -> Integers:
        """Where each entry of the pattern lies among a factor's values."""
        return places_in_factor(self.supernodes, self.pattern.lower.indptr, self.pattern.lower.indices)

    @cached_property
    def _panels(self) -> Panels:
        return Panels.of(self.supernodes)

    def panels_reached(self, design: sparse.csr_array) -> Panels:
        return self._panels.only(substitution.reach(self._panels.nodes, self.pattern.position[design.indices]))

    def lend(self, values: Floats) -> "Factor":
        """A copy of a factor's values in the workspace, which lasts until the next factorisation."""
        self.factorisations += 1
        self._workspace.values[:] = values
        return Factor(self, self._workspace.values, self.factorisations)

    def factorise(self, entries: Floats, *, keep: bool = True) -> "Factor":
        """Factorise `pattern.entries(matrix)`. Without `keep` no copy is made, and the factor lasts until the next."""
        if not np.isfinite(entries).all():
            raise NotPositiveDefiniteError
        self.factorisations += 1
        values = self._workspace.factorise(entries)
        return Factor(self, values.copy(), None) if keep else Factor(self, values, self.factorisations)

    def close(self) -> None:
        """Free the workspace. The factors that were kept still work, and no more can be made."""
        del self._workspace


def factorise_ordered(lower: sparse.csc_array, order: Integers) -> "Factor":
    """Factorise a lower triangle whose rows are the unknowns `order`, and keep the factor alone.

    It suits a matrix that is nearly as full as its factor. The factor's pattern, and so its `inverse`, is the diagonal.
    """
    cholesky = Cholesky(Pattern(sparse.eye_array(len(order)), order), lower)
    factor = cholesky.factorise(lower.data)
    cholesky.close()
    return factor


def factorise(matrix: sparse.sparray) -> "Factor":
    """Analyse and factorise a matrix whose pattern is not needed again."""
    pattern = Pattern(matrix)
    return Cholesky(pattern).factorise(pattern.entries(matrix), keep=False)


class Factor:
    """Q = P' L L' P. Arguments and results are in the caller's order, with shape (n,) or (n, k)."""

    def __init__(self, cholesky: Cholesky, values: Floats, borrowed_at: int | None) -> None:
        self.cholesky = cholesky
        self._pattern, self._nodes = cholesky.pattern, cholesky.supernodes
        self._stored: Floats | None = values
        self._borrowed_at = borrowed_at

    @property
    def is_intact(self) -> bool:
        """False once its inverse has consumed it, or another factor has taken the workspace that it borrowed."""
        return self._stored is not None and self._borrowed_at in (None, self.cholesky.factorisations)

    @property
    def _values(self) -> Floats:
        if self._stored is None or not self.is_intact:
            raise RuntimeError("this factor has been overwritten")
        return self._stored

    def _columns(self, array: Floats) -> Floats:
        if len(array) != self._pattern.size:
            raise ValueError(f"{len(array)} rows do not fit {self._pattern.size} unknowns")
        return np.asarray(array, float).reshape(len(array), -1)

    def solve(self, right: Floats) -> Floats:
        """Q^-1 right."""
        x = self._columns(right).take(self._pattern.order, axis=0)
        if x.size:
            substitution.forward(self._nodes, self._values, self.cholesky.every_supernode, x)
            substitution.backward(self._nodes, self._values, self.cholesky.every_supernode, x)
        return x.take(self._pattern.position, axis=0).reshape(right.shape)

    def sample(self, normals: Floats) -> Floats:
        """Turn standard normals into draws with precision Q."""
        x = self._columns(normals).copy()
        substitution.backward(self._nodes, self._values, self.cholesky.every_supernode, x)
        return x.take(self._pattern.position, axis=0).reshape(normals.shape)

    def project(self, design: sparse.csr_array, right: Floats, forcing: Floats | None = None) -> Floats:
        """A Q^-1 (A' right + forcing), for `right` (rows, k)."""
        return _project(self._pattern, self._nodes, self._values, design, right, forcing)

    def lent(self) -> "Factor":
        """A copy that needs no new memory, and lasts until the next factorisation."""
        return self.cholesky.lend(self._values)

    def packed(self, panels: Panels, precision: type = float) -> "PackedFactor":
        values = np.empty(panels.nodes.value_start[-1])
        transfer(panels, values, self._values, False)
        return PackedFactor(self._pattern, panels, values.astype(precision, copy=False))

    def covariance(self, design: sparse.csr_array) -> Floats:
        """The dense A Q^-1 A', for up to a few thousand rows."""
        ordered = self._pattern.ordered(design)
        first = np.append(ordered.indices, 0)[ordered.indptr[:-1]]
        by_first = np.argsort(first, kind="stable")
        rows = ordered[by_first]
        gram = substitution.projected_inverse(self._nodes, self._values, rows.indptr, rows.indices, rows.data)
        back = np.argsort(by_first)
        return gram[np.ix_(back, back)]

    def lower(self) -> sparse.csc_array:
        """L, in the order of elimination."""
        nodes, size = self._nodes, self._pattern.size
        heights = np.diff(nodes.row_start)[nodes.of_column]
        starts = np.append(0, np.cumsum(heights))
        rows = nodes.rows[np.arange(starts[-1]) + np.repeat(nodes.row_start[nodes.of_column] - starts[:-1], heights)]
        lower = sparse.tril(sparse.csc_array((self._values, rows, starts), shape=(size, size)), format="csc")
        lower.eliminate_zeros()
        return lower

    def log_determinant(self) -> float:
        return 2 * float(np.log(self._values[self.cholesky.places[self._pattern.lower.indptr[:-1]]]).sum())

    def inverse(self, *, consume: bool = False) -> Floats:
        """Q^-1 on the pattern, with entries off the diagonal doubled to stand for both triangles.

        So diag(A Q^-1 A') is `pattern.pairs(A) @ inverse`, and trace(Q^-1 M) is `pattern.entries(M) @ inverse`.
        `consume` saves a copy by overwriting the factor.
        """
        values = self._values if consume else self._values.copy()
        if consume:
            self._stored = None
        invert_in_place(self._nodes, values)
        return values[self.cholesky.places] * self._pattern.doubling


@dataclass(frozen=True, eq=False)
class PackedFactor:
    """The panels of a factor that one design matrix reaches."""

    pattern: Pattern
    panels: Panels
    values: Floats

    def project(self, design: sparse.csr_array, right: Floats) -> Floats:
        """`Factor.project`, for that design alone."""
        return _project(self.pattern, self.panels.nodes, np.asarray(self.values, float), design, right, None)

    def laid_over(self, rest: Factor) -> Factor:
        """The whole factor, given one that agrees with it outside these panels."""
        whole = rest.lent()
        transfer(self.panels, np.asarray(self.values, float), whole._values, True)
        return whole


def _project(
    pattern: Pattern, nodes: Supernodes, values: Floats, design: sparse.csr_array, right: Floats, forcing: Floats | None
) -> Floats:
    """Supernodes that the design does not reach cost nothing, unless they are forced."""
    ordered, out = pattern.ordered(design), np.zeros(right.shape)
    x = np.zeros((pattern.size, right.shape[1])) if forcing is None else forcing.take(pattern.order, axis=0)
    add_transposed_product(ordered, right, x)
    if x.size:
        reached = substitution.reach(nodes, ordered.indices)
        substitution.forward(nodes, values, reached if forcing is None else np.arange(len(nodes.first) - 1), x)
        substitution.backward(nodes, values, reached, x)
    add_product(ordered, x, out)
    return out
