"""Products of a sparse matrix: with many columns, added into an existing array, and with a diagonal."""

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.runtime.compiled import compiled


def add_product(matrix: sparse.csr_array, x: Floats, out: Floats, scale: float = 1.0) -> None:
    """out += scale * matrix @ x, in the leading columns that both have."""
    _check(matrix, out, x)
    _gather(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(x), out, float(scale))


def add_transposed_product(matrix: sparse.csr_array, x: Floats, out: Floats, scale: float = 1.0) -> None:
    """Likewise out += scale * matrix.T @ x, touching only the rows of `out` that change."""
    _check(matrix, x, out)
    _scatter(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(x), out, float(scale))


def scale_rows(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """diag(factors) @ matrix. Rows scaled by zero are left empty, so that they cost nothing."""
    scaled = matrix.copy()
    scaled.data *= np.repeat(factors, np.diff(matrix.indptr))
    scaled.eliminate_zeros()
    return scaled


def scale_columns(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """matrix @ diag(factors)."""
    return sparse.csr_array((matrix.data * factors[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape)


def row_span(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """matrix[rows] for consecutive rows, in a third of the time."""
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    parts = matrix.data[entries].copy(), matrix.indices[entries].copy(), starts - starts[0]
    return sparse.csr_array(parts, shape=(len(starts) - 1, matrix.shape[1]))


@compiled
def transposed(matrix: Floats) -> Floats:
    """A contiguous transpose of a few long rows, in strips that stay in the cache."""
    rows, length = matrix.shape
    out = np.empty((length, rows))
    for start in range(0, length, 64):
        for row in range(rows):
            for place in range(start, min(start + 64, length)):
                out[place, row] = matrix[row, place]
    return out


def _check(matrix: sparse.csr_array, by_row: Floats, by_column: Floats) -> None:
    # The compiled loops check no bounds.
    if matrix.format != "csr" or matrix.shape != (len(by_row), len(by_column)):
        raise ValueError(f"a {matrix.format} matrix {matrix.shape} does not join {by_row.shape} and {by_column.shape}")


@compiled
def _gather(indptr: Integers, indices: Integers, data: Floats, x: Floats, out: Floats, scale: float) -> None:
    width = min(x.shape[1], out.shape[1])
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            weight, source = scale * data[entry], indices[entry]
            for column in range(width):
                out[row, column] += weight * x[source, column]


@compiled
def _scatter(indptr: Integers, indices: Integers, data: Floats, x: Floats, out: Floats, scale: float) -> None:
    width = min(x.shape[1], out.shape[1])
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            weight, target = scale * data[entry], indices[entry]
            for column in range(width):
                out[target, column] += weight * x[row, column]
