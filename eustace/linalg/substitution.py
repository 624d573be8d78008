"""Triangular solves with a supernodal factor, for many right-hand sides, skipping what they never reach."""

import numpy as np
from numpy.typing import DTypeLike

from eustace.arrays import Floats, Integers
from eustace.linalg.blas import PLAIN, TRANSPOSED, block, divide_by_upper, multiply
from eustace.linalg.cholmod import Supernodes
from eustace.linalg.panels import PANEL_COLUMNS, VECTOR_BYTES, backward_step, forward_step
from eustace.runtime.compiled import compiled

# Of the right-hand sides, so that the rows of one supernode stay in the cache.
COLUMNS_AT_ONCE = 64


@compiled
def extent(nodes: Supernodes, node: int) -> tuple[int, int, Integers]:
    """A supernode's width and height, and its rows below the diagonal block."""
    width = nodes.first[node + 1] - nodes.first[node]
    start, stop = nodes.row_start[node], nodes.row_start[node + 1]
    return width, stop - start, nodes.rows[start + width : stop]


@compiled
def find_in_ancestor(nodes: Supernodes, below: Integers, j: int, places: Integers) -> int:
    """Where the column `below[j]` starts among the values. `places[j:]` become those of the rows `below[j:]` in it.

    Call it for each j in turn, since the columns of one supernode share their places.
    """
    owner = nodes.of_column[below[j]]
    first_row, height = nodes.row_start[owner], nodes.row_start[owner + 1] - nodes.row_start[owner]
    if j == 0 or below[j - 1] < nodes.first[owner]:
        rows, place = nodes.rows[first_row : first_row + height], 0
        for i in range(j, len(below)):
            if below[i] < nodes.first[owner + 1]:
                place = below[i] - nodes.first[owner]
            while rows[place] != below[i]:
                place += 1
            places[i] = place
    return nodes.value_start[owner] + (below[j] - nodes.first[owner]) * height


@compiled
def reach(nodes: Supernodes, position: Integers, unknowns: Integers) -> Integers:
    """The supernodes that hold these unknowns, whose columns are at `position`, and their ancestors."""
    reached = np.zeros(len(nodes.first) - 1, np.bool_)
    for unknown in unknowns:
        reached[nodes.of_column[position[unknown]]] = True
    for node in range(len(reached)):
        below = extent(nodes, node)[2]
        if reached[node] and len(below):
            reached[nodes.of_column[below[0]]] = True
    return np.flatnonzero(reached)


def room(rows: int, columns: int, dtype: DTypeLike) -> Floats:
    """Zeros for right-hand sides, with each row widened to whole vector registers and aligned to them."""
    lanes = VECTOR_BYTES // np.dtype(dtype).itemsize
    width = -(-columns // lanes) * lanes
    spare = np.zeros(rows * width + lanes, dtype)
    return spare[-spare.ctypes.data % VECTOR_BYTES // spare.itemsize :][: rows * width].reshape(rows, width)


@compiled
def forward(nodes: Supernodes, values: Floats, active: Integers, x: Floats) -> None:
    """x = L^-1 x, where x is a `room` of the values' precision, and is zero outside the active supernodes."""
    stride, lanes = x.shape[1], VECTOR_BYTES // x.itemsize
    for group in range(0, stride, COLUMNS_AT_ONCE):
        for node in active:
            width, first_row = nodes.first[node + 1] - nodes.first[node], nodes.row_start[node]
            height = nodes.row_start[node + 1] - first_row
            for column in range(0, width, PANEL_COLUMNS):
                start, own = nodes.value_start[node] + column * (height + 1), min(PANEL_COLUMNS, width - column)
                for lane in range(group, min(group + COLUMNS_AT_ONCE, stride), lanes):
                    forward_step(
                        values, start, height, own, nodes.rows, first_row + column, height - column, x, lane, stride
                    )


@compiled
def backward(nodes: Supernodes, values: Floats, active: Integers, x: Floats) -> None:
    """x = L^-T x, in the active supernodes alone."""
    stride, lanes = x.shape[1], VECTOR_BYTES // x.itemsize
    for group in range(0, stride, COLUMNS_AT_ONCE):
        for node in active[::-1]:
            width, first_row = nodes.first[node + 1] - nodes.first[node], nodes.row_start[node]
            height = nodes.row_start[node + 1] - first_row
            for column in range((width - 1) // PANEL_COLUMNS * PANEL_COLUMNS, -1, -PANEL_COLUMNS):
                start, own = nodes.value_start[node] + column * (height + 1), min(PANEL_COLUMNS, width - column)
                for lane in range(group, min(group + COLUMNS_AT_ONCE, stride), lanes):
                    backward_step(
                        values, start, height, own, nodes.rows, first_row + column, height - column, x, lane, stride
                    )


@compiled
def copy_rows(source: Floats, rows: Integers, target: Floats) -> None:
    """target = source[rows], in the columns that both have, and in the target's precision."""
    width = min(source.shape[1], target.shape[1])
    for index, row in enumerate(rows):
        given, place = source[row], target[index]
        for column in range(width):
            place[column] = given[column]


@compiled
def _spans(nodes: Supernodes, indptr: Integers, indices: Integers) -> tuple[Integers, Integers]:
    """For each supernode, the range of design rows whose solves pass through it."""
    low, high = np.full(len(nodes.first) - 1, len(indptr)), np.zeros(len(nodes.first) - 1, np.int64)
    for row in range(len(indptr) - 1):
        for column in indices[indptr[row] : indptr[row + 1]]:
            node = nodes.of_column[column]
            low[node], high[node] = min(low[node], row), row + 1
    for node in range(len(low)):
        below = extent(nodes, node)[2]
        if len(below):
            parent = nodes.of_column[below[0]]
            low[parent], high[parent] = min(low[parent], low[node]), max(high[parent], high[node])
    return low, np.maximum(high - low, 0)


@compiled
def projected_inverse(nodes: Supernodes, values: Floats, indptr: Integers, indices: Integers, data: Floats) -> Floats:
    """A (L L')^-1 A' for a sparse A with few rows, fastest when they are sorted by their first column.

    Each row's solve follows one path to the root, so a supernode carries only a short range of them.
    """
    size = len(indptr) - 1
    low, counts = _spans(nodes, indptr, indices)
    offsets = np.zeros(len(counts) + 1, np.int64)
    offsets[1:] = np.cumsum(counts * np.diff(nodes.first))
    origins = offsets[:-1] - nodes.first[:-1] * counts - low
    solved, gram = np.zeros(offsets[-1]), np.zeros((size, size))
    update = np.empty((counts * np.diff(nodes.row_start)).max())
    for row in range(size):
        for entry in range(indptr[row], indptr[row + 1]):
            owner = nodes.of_column[indices[entry]]
            solved[origins[owner] + indices[entry] * counts[owner] + row] += data[entry]
    for node in np.flatnonzero(counts):
        width, height, below = extent(nodes, node)
        count, start = counts[node], nodes.value_start[node]
        own = block(solved, offsets[node], count)
        divide_by_upper(count, width, block(values, start, height), own)
        multiply(
            (PLAIN, TRANSPOSED), (count, count, width), 1.0, own, own, 1.0, block(gram, low[node] * (size + 1), size)
        )
        if len(below):
            panel = block(values, start + width, height)
            multiply((PLAIN, TRANSPOSED), (count, len(below), width), 1.0, own, panel, 0.0, block(update, 0, count))
            for index, row in enumerate(below):
                owner = nodes.of_column[row]
                target, source = solved[origins[owner] + row * counts[owner] + low[node] :], update[index * count :]
                for column in range(count):
                    target[column] -= source[column]
    return gram
