"""A fixed sparsity pattern, in elimination order, on which matrices are plain vectors of entries."""

from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.linalg.cholmod import fill_reducing_order
from eustace.runtime.compiled import compiled


class Pattern:
    """The entries of a symmetric matrix, as the `lower` triangle whose rows are the unknowns `order`."""

    def __init__(self, order: Integers, lower: sparse.csc_array) -> None:
        self.size, self.order, self.lower = len(order), order, lower
        self.position = np.empty(self.size, np.int32)
        self.position[order] = np.arange(self.size)

    @classmethod
    def of(cls, matrix: sparse.sparray, order: Integers | None = None) -> "Pattern":
        """Those of `matrix`, zero or not, and the diagonal. `order` saves searching for one."""
        given = sparse.csr_array(matrix)
        order = fill_reducing_order(_lower(given, np.arange(given.shape[0]))) if order is None else order
        return cls(order, _lower(given, np.argsort(order)))

    def entries(self, matrix: sparse.sparray) -> Floats:
        """A symmetric matrix, with both triangles stored, as a vector on this pattern."""
        given = sparse.csr_array(matrix, dtype=float)
        if given.shape != self.lower.shape:
            raise ValueError(f"a matrix {given.shape} does not fit a pattern {self.lower.shape}")
        return _entries(self.lower.indptr, self.lower.indices, self.position, given.indptr, given.indices, given.data)

    @cached_property
    def doubling(self) -> Floats:
        """How many entries of the whole matrix each entry stands for."""
        counts = np.full(self.lower.nnz, 2, np.float32)
        counts[self.lower.indptr[:-1]] = 1
        return counts

    def matrix(self, doubled: Floats) -> sparse.csr_array:
        """The symmetric matrix behind a vector like `Factor.inverse`, whose entries off the diagonal are doubled."""
        columns = np.repeat(self.order, np.diff(self.lower.indptr))
        half = sparse.csr_array((doubled / 2, (self.order[self.lower.indices], columns)), shape=self.lower.shape)
        return half + half.T

    def outer(self, vector: Floats) -> Floats:
        """The entries of v v' on this pattern."""
        ordered = vector[self.order]
        return ordered[self.lower.indices] * np.repeat(ordered, np.diff(self.lower.indptr))

    def ordered(self, design: sparse.csr_array) -> sparse.csr_array:
        """The design matrix with its columns in elimination order."""
        if design.format != "csr" or design.shape[1] != self.size:
            raise ValueError(f"a {design.format} design {design.shape} does not fit {self.size} unknowns")
        return sparse.csr_array((design.data, self.position[design.indices], design.indptr), shape=design.shape)

    def pairs(self, design: sparse.csr_array) -> sparse.csr_array:
        """Row i holds the entries of a_i a_i'. So A' diag(w) A is `w @ pairs`; see also `Factor.inverse`."""
        rows = self.ordered(design)
        products, places, starts = _pairs(self.lower.indptr, self.lower.indices, rows.indptr, rows.indices, rows.data)
        # SciPy would widen the places to match the starts.
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        return sparse.csr_array((products, places, starts), shape=(design.shape[0], self.lower.nnz))

    def between(self, left: sparse.csr_array, right: sparse.csr_array, doubled: Floats) -> Floats:
        """diag(left M right'), where M is the symmetric matrix behind a vector like `Factor.inverse`."""
        sides = [(rows.indptr, rows.indices, rows.data) for rows in map(self.ordered, (left, right))]
        return _between(self.lower.indptr, self.lower.indices, *sides, doubled / self.doubling)


def _lower(matrix: sparse.csr_array, position: Integers) -> sparse.csc_array:
    starts, rows = _lower_rows(matrix.indptr, matrix.indices, position)
    return sparse.csc_array(
        (np.ones(len(rows), bool), rows, starts.astype(np.int32) if len(rows) < 2**31 else starts), shape=matrix.shape
    )


@compiled
def _lower_rows(indptr: Integers, indices: Integers, position: Integers) -> tuple[Integers, Integers]:
    """Both triangles count, since a sum that cancels may round to zero in only one.

    The entries are dealt out by row and then by column, which sorts them and brings repeats together.
    """
    size = len(position)
    row_ends = np.zeros(size + 1, np.int64)
    for row in range(size):
        row_ends[position[row] + 1] += 1
        for entry in range(indptr[row], indptr[row + 1]):
            row_ends[max(position[row], position[indices[entry]]) + 1] += 1
    row_ends = np.cumsum(row_ends)
    columns = np.empty(row_ends[-1], np.int32)
    for row in range(size):
        for entry in range(indptr[row] - 1, indptr[row + 1]):
            own, other = position[row], position[row if entry < indptr[row] else indices[entry]]
            columns[row_ends[max(own, other)]] = min(own, other)
            row_ends[max(own, other)] += 1
    starts, rows = np.zeros(size + 2, np.int64), np.empty(0, np.int32)
    for is_counted in (False, True):
        latest = np.full(size, -1, np.int32)
        for row in range(size):
            for column in columns[row_ends[row - 1] if row else 0 : row_ends[row]]:
                if latest[column] != row:
                    latest[column] = row
                    if is_counted:
                        rows[starts[column + 1]] = row
                    starts[column + 2 - is_counted] += 1
        if not is_counted:
            starts = np.cumsum(starts)
            rows = np.empty(starts[-1], np.int32)
    return starts[:-1], rows


@compiled
def find(indptr: Integers, indices: Integers, row: int, column: int) -> int:
    """The place of an entry of a lower triangle in compressed columns."""
    low, high = indptr[column], indptr[column + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if indices[middle] < row:
            low = middle + 1
        else:
            high = middle
    if indices[low] != row:
        raise ValueError("an entry lies outside the analysed pattern")
    return low


@compiled
def _entries(
    indptr: Integers, indices: Integers, position: Integers, starts: Integers, columns: Integers, data: Floats
) -> Floats:
    entries = np.zeros(len(indices))
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            if position[columns[entry]] >= position[row]:
                entries[find(indptr, indices, position[columns[entry]], position[row])] += data[entry]
    return entries


@compiled
def _pairs(
    indptr: Integers, indices: Integers, starts: Integers, columns: Integers, data: Floats
) -> tuple[Floats, Integers, Integers]:
    lengths = np.diff(starts).astype(np.int64)
    pair_starts = np.zeros(len(starts), np.int64)
    pair_starts[1:] = np.cumsum(lengths * (lengths + 1) // 2)
    products, places = np.empty(pair_starts[-1]), np.empty(pair_starts[-1], np.int32)
    pair = 0
    for row in range(len(lengths)):
        for a in range(starts[row], starts[row + 1]):
            for b in range(a, starts[row + 1]):
                places[pair] = find(indptr, indices, max(columns[a], columns[b]), min(columns[a], columns[b]))
                # A column given twice in a row meets itself in both triangles.
                products[pair] = data[a] * data[b] * (2 if a != b and columns[a] == columns[b] else 1)
                pair += 1
    return products, places, pair_starts


@compiled
def _between(indptr: Integers, indices: Integers, left: tuple, right: tuple, entries: Floats) -> Floats:
    totals = np.zeros(len(left[0]) - 1)
    for row in range(len(totals)):
        for a in range(left[0][row], left[0][row + 1]):
            for b in range(right[0][row], right[0][row + 1]):
                place = find(indptr, indices, max(left[1][a], right[1][b]), min(left[1][a], right[1][b]))
                totals[row] += left[2][a] * right[2][b] * entries[place]
    return totals
