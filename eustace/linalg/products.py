"""Products of a sparse matrix: with many columns, added into an existing array, and with a diagonal."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.runtime.compiled import compiled


def add_product(
    matrix: sparse.csr_array, x: Floats, out: Floats, scale: float = 1.0, *, is_padded: bool = False
) -> None:
    """out += scale * matrix @ x. If x `is_padded`, its further columns are left out."""
    _check(matrix, out, x[:, : out.shape[1]] if is_padded else x)
    _gather(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(x), out, out.dtype.type(scale))


def add_transposed_product(
    matrix: sparse.csr_array, x: Floats, out: Floats, scale: float = 1.0, *, is_padded: bool = False
) -> None:
    """Likewise out += scale * matrix.T @ x, where `out` may be padded. Only its rows that change are touched."""
    _check(matrix, x, out[:, : x.shape[1]] if is_padded else out)
    _scatter(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(x), out, out.dtype.type(scale))


def scale_rows(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """diag(factors) @ matrix. Rows scaled by zero are left empty, so that they cost nothing."""
    counts = np.diff(matrix.indptr) * (factors != 0)
    starts = np.append(0, np.cumsum(counts)).astype(matrix.indptr.dtype)
    data, columns = _scaled_rows(matrix.indptr, matrix.indices, matrix.data, np.asarray(factors, float), starts)
    return sparse.csr_array((data, columns, starts), shape=matrix.shape)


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


def side_by_side(matrices: Sequence[sparse.csr_array], dtype: DTypeLike = float) -> sparse.csr_array:
    """`sparse.hstack`, with no copies on the way."""
    total, width = sum(each.nnz for each in matrices), sum(each.shape[1] for each in matrices)
    starts = np.zeros(matrices[0].shape[0] + 1, np.int32 if max(total, width) < 2**31 else np.int64)
    for each in matrices:
        if each.format != "csr" or len(each.indptr) != len(starts):
            raise ValueError(f"a {each.format} matrix {each.shape} does not go beside {len(starts) - 1} rows")
        starts += each.indptr
    data, columns, filled, offset = np.empty(total, dtype), np.empty(total, starts.dtype), starts[:-1].copy(), 0
    for each in matrices:
        _append_to_rows(each.indptr, each.indices, each.data, offset, filled, columns, data)
        offset += each.shape[1]
    return sparse.csr_array((data, columns, starts), shape=(len(filled), width))


def without_zeros(dense: Floats) -> sparse.csr_array:
    """`sparse.csr_array(dense)`, with no copies on the way."""
    starts = np.append(0, np.cumsum(np.count_nonzero(dense, axis=1)))
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    return sparse.csr_array((*_nonzeros(dense, starts[-1]), starts), shape=dense.shape)


@compiled
def _scaled_rows(
    indptr: Integers, indices: Integers, data: Floats, factors: Floats, starts: Integers
) -> tuple[Floats, Integers]:
    values, columns = np.empty(starts[-1]), np.empty(starts[-1], indices.dtype)
    for row in range(len(indptr) - 1):
        for place in range(starts[row], starts[row + 1]):
            entry = indptr[row] + place - starts[row]
            values[place], columns[place] = factors[row] * data[entry], indices[entry]
    return values, columns


@compiled
def _append_to_rows(
    indptr: Integers, indices: Integers, data: Floats, offset: int, filled: Integers, columns: Integers, values: Floats
) -> None:
    for row in range(len(filled)):
        place = filled[row]
        for entry in range(indptr[row], indptr[row + 1]):
            columns[place], values[place], place = offset + indices[entry], data[entry], place + 1
        filled[row] = place


@compiled
def _nonzeros(dense: Floats, count: int) -> tuple[Floats, Integers]:
    data, columns, place = np.empty(count + 1, dense.dtype), np.empty(count + 1, np.int32), 0
    for row in dense:
        for column, value in enumerate(row):
            data[place], columns[place], place = value, column, place + (value != 0)
    return data[:count], columns[:count]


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
    if matrix.format != "csr" or matrix.shape != (len(by_row), len(by_column)) or by_row.shape[1] != by_column.shape[1]:
        raise ValueError(f"a {matrix.format} matrix {matrix.shape} does not join {by_row.shape} and {by_column.shape}")


@compiled
def _gather(indptr: Integers, indices: Integers, data: Floats, x: Floats, out: Floats, scale: float) -> None:
    width = out.shape[1]
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            weight, source = scale * data[entry], indices[entry]
            for column in range(width):
                out[row, column] += weight * x[source, column]


@compiled
def _scatter(indptr: Integers, indices: Integers, data: Floats, x: Floats, out: Floats, scale: float) -> None:
    width = x.shape[1]
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            weight, target = scale * data[entry], indices[entry]
            for column in range(width):
                out[target, column] += weight * x[row, column]
