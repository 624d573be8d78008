"""Sparse Cholesky factors: analyse a pattern once, then factorise any number of matrices on it."""

from functools import cached_property, reduce

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.linalg import substitution
from eustace.linalg.cholmod import NotPositiveDefiniteError, Supernodes, Workspace
from eustace.linalg.elimination import eliminate
from eustace.linalg.pattern import Pattern
from eustace.linalg.products import add_product, add_transposed_product
from eustace.linalg.selected_inverse import doubled_entries, invert_in_place, places_in_factor
from eustace.linalg.subnormals import without_subnormals
from eustace.runtime.compiled import compiled

# In single precision, the inverse's largest relative error is about 1e-6 over the least pivot, as a share of its
# diagonal entry, and its typical error a tenth of that.
LEAST_PIVOT, LEAST_ROUGH_PIVOT = 2e-4, 2e-6


class Cholesky:
    def __init__(self, pattern: Pattern, lower: sparse.csc_array | None = None) -> None:
        self.pattern = pattern
        self._workspace = Workspace(pattern.lower if lower is None else lower)
        self.supernodes = self._workspace.supernodes
        self.every_supernode = np.arange(len(self.supernodes.first) - 1)
        self.factorisations = 0

    @property
    def identity(self) -> object:
        """What its factors depend on, besides their entries."""
        return self.pattern.lower.indptr, self.pattern.lower.indices

    @property
    def factor_bytes(self) -> int:
        return 8 * int(self.supernodes.value_start[-1])

    @cached_property
    def places(self) -> Integers:
        """Where each entry of the pattern lies in its supernode's block."""
        return places_in_factor(self.supernodes, self.pattern.lower.indptr, self.pattern.lower.indices)

    def reach(self, *designs: sparse.csr_array) -> Integers:
        """The supernodes that the designs' solves and variances need: those of their unknowns, and their ancestors."""
        reached = (substitution.reach(self.supernodes, self.pattern.position, each.indices) for each in designs)
        return reduce(np.union1d, reached)

    def factorise(
        self, entries: Floats, *, keep: bool = True, dtype: DTypeLike = np.float64, least_pivot: float = LEAST_PIVOT
    ) -> "Factor":
        """Factorise `pattern.entries(matrix)`. Without `keep`, a factor in double precision lasts until the next.

        One in single precision is found in it too, unless a pivot falls below `least_pivot` of its diagonal entry.
        """
        if not np.isfinite(entries).all():
            raise NotPositiveDefiniteError
        self.factorisations += 1
        if dtype == np.float32:
            values = np.zeros(self.supernodes.value_start[-1], np.float32)
            with without_subnormals():
                pivot = eliminate(self.supernodes, self.pattern.lower.indptr, self.places, entries, values)
            if pivot >= least_pivot:
                return Factor(self, values)
        borrowed = Factor(self, self._workspace.factorise(entries), borrowed_at=self.factorisations)
        return borrowed.kept(dtype) if keep or dtype != np.float64 else borrowed

    def close(self) -> None:
        """Free the workspace. The factors that were kept still work, and no more can be made."""
        del self._workspace


def factorise_ordered(lower: sparse.csc_array, order: Integers, dtype: DTypeLike = np.float64) -> "Factor":
    """Factorise a lower triangle whose rows are the unknowns `order`.

    It suits a matrix that is nearly as full as its factor. The factor's pattern, and so its `inverse`, is the diagonal.
    """
    cholesky = Cholesky(Pattern(order, sparse.eye_array(len(order), format="csc")), lower)
    factor = cholesky.factorise(lower.data, keep=False).kept(dtype)
    cholesky.close()
    return factor


def factorise(matrix: sparse.sparray) -> "Factor":
    """Analyse and factorise a matrix whose pattern is not needed again."""
    pattern = Pattern.of(matrix)
    return Cholesky(pattern).factorise(pattern.entries(matrix), keep=False)


def factorise_roughly(matrix: sparse.sparray, dtype: DTypeLike) -> "Factor":
    """Likewise for a preconditioner, in the precision `dtype`."""
    cholesky = Cholesky(pattern := Pattern.of(matrix))
    factor = cholesky.factorise(pattern.entries(matrix), dtype=dtype, least_pivot=LEAST_ROUGH_PIVOT)
    cholesky.close()
    return factor


class Factor:
    """Q = P' L L' P. Arguments and results are in the caller's order, with shape (n,) or (n, k).

    It works in the precision of its values. With `held`, it has only those supernodes, which serve the designs that
    reach no others.
    """

    def __init__(
        self, cholesky: Cholesky, values: Floats, *, held: Integers | None = None, borrowed_at: int | None = None
    ) -> None:
        self.cholesky, self._pattern, self._held = cholesky, cholesky.pattern, held
        self._stored: Floats | None = values
        self._borrowed_at, self.dtype, self.bytes = borrowed_at, values.dtype, values.nbytes
        self._projected: tuple[sparse.csr_array, sparse.csr_array, Integers] | None = None

    @property
    def is_intact(self) -> bool:
        """False once its inverse has consumed it, or another factor has taken the workspace that it borrowed."""
        return self._stored is not None and self._borrowed_at in (None, self.cholesky.factorisations)

    @property
    def is_whole(self) -> bool:
        return self._held is None

    @property
    def _values(self) -> Floats:
        if self._stored is None or not self.is_intact:
            raise RuntimeError("this factor has been overwritten")
        return self._stored

    @cached_property
    def _nodes(self) -> Supernodes:
        return _with_room_for(self.cholesky.supernodes, self._held)

    def _needed(self, *designs: sparse.csr_array) -> Integers:
        """The supernodes that the designs reach, or else all of them."""
        needed = self.cholesky.reach(*designs) if designs else self.cholesky.every_supernode
        if not self.is_whole and not np.diff(self._nodes.value_start)[needed].all():
            raise RuntimeError("this factor holds too few of its supernodes")
        return needed

    def kept(self, dtype: DTypeLike | None = None, design: sparse.csr_array | None = None) -> "Factor":
        """One that outlasts the next factorisation: in another precision, or with only what `design` reaches."""
        is_same = design is None and self._borrowed_at is None and self.dtype == (dtype or self.dtype)
        return self if is_same else self._copy(dtype or self.dtype, None if design is None else self._needed(design))

    def _copy(self, dtype: DTypeLike, held: Integers | None) -> "Factor":
        starts = _with_room_for(self._nodes, held).value_start
        values = np.empty(starts[-1], dtype)
        with without_subnormals():
            _copy_blocks(self._values, self._nodes.value_start, values, starts)
        return Factor(self.cholesky, values, held=self._held if held is None else held)

    def _loaded(self, array: Floats, order: Integers) -> Floats:
        if len(array) != self._pattern.size:
            raise ValueError(f"{len(array)} rows do not fit {self._pattern.size} unknowns")
        columns = np.ascontiguousarray(array, np.result_type(array, np.float32)).reshape(len(array), -1)
        substitution.copy_rows(columns, order, x := substitution.room(*columns.shape, self.dtype))
        return x

    def _unloaded(self, x: Floats, like: Floats) -> Floats:
        out = np.empty(like.shape, np.result_type(like, self.dtype))
        substitution.copy_rows(x, self._pattern.position, out.reshape(len(out), -1))
        return out

    @without_subnormals()
    def solve(self, right: Floats) -> Floats:
        """Q^-1 right."""
        x, every = self._loaded(right, self._pattern.order), self._needed()
        substitution.forward(self._nodes, self._values, every, x)
        substitution.backward(self._nodes, self._values, every, x)
        return self._unloaded(x, right)

    @without_subnormals()
    def sample(self, normals: Floats) -> Floats:
        """Turn standard normals into draws with precision Q."""
        x = self._loaded(normals, np.arange(len(normals)))
        substitution.backward(self._nodes, self._values, self._needed(), x)
        return self._unloaded(x, normals)

    @without_subnormals()
    def project(self, design: sparse.csr_array, right: Floats, forcing: Floats | None = None) -> Floats:
        """A Q^-1 (A' right + forcing), for `right` (rows, k). What A does not reach costs nothing, unless forced."""
        if self._projected is None or self._projected[0] is not design:
            self._projected = design, self._pattern.ordered(design), self._needed(design)
        pattern, count, (_, ordered, reached) = self._pattern, right.shape[1], self._projected
        x = (
            substitution.room(pattern.size, count, self.dtype)
            if forcing is None
            else self._loaded(forcing, pattern.order)
        )
        out = np.zeros(right.shape)
        add_transposed_product(ordered, right, x, is_padded=True)
        substitution.forward(self._nodes, self._values, reached if forcing is None else self._needed(), x)
        substitution.backward(self._nodes, self._values, reached, x)
        add_product(ordered, x, out, is_padded=True)
        return out

    def covariance(self, design: sparse.csr_array) -> Floats:
        """The dense A Q^-1 A', for up to a few thousand rows."""
        self._needed(design)
        ordered, values = self._pattern.ordered(design), np.asarray(self._values, float)
        first = np.append(ordered.indices, 0)[ordered.indptr[:-1]]
        by_first = np.argsort(first, kind="stable")
        rows = ordered[by_first]
        gram = substitution.projected_inverse(self._nodes, values, rows.indptr, rows.indices, rows.data)
        back = np.argsort(by_first)
        return gram[np.ix_(back, back)]

    def log_determinant(self) -> float:
        nodes, places = self._nodes, self.cholesky.places[self._pattern.lower.indptr[:-1]]
        return 2 * float(np.log(self._values[nodes.value_start[self._needed()][nodes.of_column] + places]).sum())

    @without_subnormals()
    def inverse(self, *designs: sparse.csr_array, consume: bool = False) -> Floats:
        """Q^-1 on the pattern, with entries off the diagonal doubled to stand for both triangles.

        So diag(A Q^-1 A') is `pattern.pairs(A) @ inverse`, and trace(Q^-1 M) is `pattern.entries(M) @ inverse`. With
        `designs`, the entries that they do not need may be zero. `consume` saves a copy by overwriting the factor.
        """
        needed = self._needed(*designs)
        own = self if consume else self._copy(self.dtype, needed)
        values, own._stored = own._values, None
        invert_in_place(own._nodes, values, needed)
        return doubled_entries(own._nodes, values, needed, self._pattern.lower.indptr, self.cholesky.places)


def _with_room_for(nodes: Supernodes, held: Integers | None) -> Supernodes:
    """The same supernodes, of which only the `held` ones, or else all, have values."""
    if held is None:
        return nodes
    sizes = np.zeros(len(nodes.value_start), np.int64)
    sizes[held + 1] = np.diff(nodes.value_start)[held]
    return nodes._replace(value_start=np.cumsum(sizes))


@compiled
def _copy_blocks(source: Floats, source_starts: Integers, target: Floats, target_starts: Integers) -> None:
    for node in range(len(target_starts) - 1):
        given, place = source[source_starts[node] :], target[target_starts[node] : target_starts[node + 1]]
        for entry in range(len(place)):
            place[entry] = given[entry]
