"""Sparse Cholesky factors: analyse a pattern once, then factorise any number of matrices on it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.gmrf import substitution
from eustace.gmrf.cholmod import NotPositiveDefiniteError, Workspace
from eustace.gmrf.pattern import Pattern
from eustace.gmrf.products import add_product, add_transposed_product
from eustace.gmrf.selected_inverse import invert_in_place, places_in_factor


class Cholesky:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._workspace = Workspace(pattern.lower)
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

    def factorise(self, entries: Floats, *, keep: bool = True) -> "Factor":
        """Factorise `pattern.entries(matrix)`. Without `keep` no copy is made, and the factor lasts until the next."""
        if not np.isfinite(entries).all():
            raise NotPositiveDefiniteError
        self.factorisations += 1
        values = self._workspace.factorise(entries)
        return Factor(self, values.copy(), None) if keep else Factor(self, values, self.factorisations)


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
    def _values(self) -> Floats:
        if self._stored is None or self._borrowed_at not in (None, self.cholesky.factorisations):
            raise RuntimeError("this factor has been overwritten")
        return self._stored

    def _columns(self, array: Floats) -> Floats:
        if len(array) != self._pattern.size:
            raise ValueError(f"{len(array)} rows do not fit {self._pattern.size} unknowns")
        return np.asarray(array, float).reshape(len(array), -1)

    def solve(self, right: Floats) -> Floats:
        """Q^-1 right."""
        x = self._columns(right).take(self._pattern.order, axis=0)
        self._solve_ordered(x, self.cholesky.every_supernode)
        return x.take(self._pattern.position, axis=0).reshape(right.shape)

    def _solve_ordered(self, x: Floats, active: Integers) -> None:
        if x.size:
            substitution.forward(self._nodes, self._values, active, x)
            substitution.backward(self._nodes, self._values, active, x)

    def sample(self, normals: Floats) -> Floats:
        """Turn standard normals into draws with precision Q."""
        x = self._columns(normals).copy()
        substitution.backward(self._nodes, self._values, self.cholesky.every_supernode, x)
        return x.take(self._pattern.position, axis=0).reshape(normals.shape)

    def project(self, design: sparse.csr_array, right: Floats) -> Floats:
        """A Q^-1 A' right, for `right` (rows, k). Parts of the factor that A does not reach cost nothing."""
        ordered = self._pattern.ordered(design)
        x, out = np.zeros((self._pattern.size, right.shape[1])), np.zeros(right.shape)
        add_transposed_product(ordered, right, x)
        self._solve_ordered(x, substitution.reach(self._nodes, ordered.indices))
        add_product(ordered, x, out)
        return out

    def covariance(self, design: sparse.csr_array) -> Floats:
        """The dense A Q^-1 A', for up to a few thousand rows."""
        ordered = self._pattern.ordered(design)
        first = np.append(ordered.indices, 0)[ordered.indptr[:-1]]
        by_first = np.argsort(first, kind="stable")
        rows = ordered[by_first]
        gram = substitution.projected_inverse(self._nodes, self._values, rows.indptr, rows.indices, rows.data)
        back = np.argsort(by_first)
        return gram[np.ix_(back, back)]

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
