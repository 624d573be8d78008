"""Triangular solves row by row, 32 columns at a time, for a factor with small supernodes.

On such a factor the BLAS spends most of its time in being called. These loops take a quarter as long, in single
precision, which is ample for a prior's factor: it turns normals into weather, and residuals into their interpolant.
"""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.linalg.factor import Factor
from eustace.runtime.compiled import compiled

LANES = 32
# A row is summed in this many independent parts, which the processor overlaps.
PARTS = 2
# Below this many unknowns, single precision would gain nothing.
FEWEST_SINGLE = 4000
# Added to the right-hand side, so that no solution in single precision decays into subnormal numbers far from it.
FLOOR = 1e-20


class LightFactor:
    """Solves with Q, as its `Factor` does."""

    def __init__(self, factor: Factor) -> None:
        lower, self._order = factor.lower(), factor.cholesky.pattern.order
        self.precision = np.float32 if len(self._order) >= FEWEST_SINGLE else np.float64
        reciprocals, below = 1 / lower.diagonal(), sparse.tril(lower, -1, format="csr")
        # A third of the entries are too small to count in this precision, and subnormal numbers are very slow.
        below.data[abs(below.data * reciprocals[below.indices]) < np.finfo(self.precision).eps / 100] = 0
        below.eliminate_zeros()
        self._reciprocals, below = reciprocals.astype(self.precision), below.astype(self.precision)
        self._sweeps = _padded(below), _padded(below.T.tocsr())

    def solve(self, right: Floats) -> Floats:
        """Q^-1 right, for `right` (unknowns, k) of either precision."""
        solved = np.empty(right.shape, right.dtype)
        _solve(*self._sweeps, self._reciprocals, self._order, np.ascontiguousarray(right), solved)
        return solved


def _padded(matrix: sparse.csr_array) -> tuple[Integers, Integers, Floats]:
    """Its starts, columns and entries, with zeros that bring each row to a multiple of `PARTS`."""
    lacking = -np.diff(matrix.indptr) % PARTS
    ends = np.repeat(matrix.indptr[1:], lacking)
    starts = matrix.indptr.astype(np.int64) + np.append(0, np.cumsum(lacking))
    return starts, np.insert(matrix.indices, ends, 0).astype(np.int32), np.insert(matrix.data, ends, 0)


def _sum_of_rows(_: Any, indices: Any, data: Any, start: Any, stop: Any, x: Any, out: Any) -> Any:
    """out = sum of data[e] x[indices[e]] for e from start to stop. It is written out so as to stay in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places, weights, rows, result = (
            context.make_array(signature.args[each])(context, builder, arguments[each]).data for each in (0, 1, 4, 5)
        )
        vector, word = ir.VectorType(rows.type.pointee, LANES), ir.IntType(32)
        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(PARTS)]
        rows, number = builder.bitcast(rows, vector.as_pointer()), arguments[2].type
        with cgutils.for_range_slice(builder, arguments[2], arguments[3], number(PARTS), number) as (first, _):
            for part, total in enumerate(totals):
                entry = [builder.add(first, number(part))]
                row = builder.load(builder.gep(rows, [builder.load(builder.gep(places, entry))]), align=4)
                weight = builder.insert_element(vector(None), builder.load(builder.gep(weights, entry)), word(0))
                weight = builder.shuffle_vector(weight, vector(None), ir.VectorType(word, LANES)(None))
                product = builder.fmul(weight, row, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        whole = reduce(builder.fadd, map(builder.load, totals))
        builder.store(whole, builder.bitcast(result, vector.as_pointer()), align=4)

    return types.void(indices, data, types.int64, types.int64, x, out), generate


_add_rows: Any = intrinsic(_sum_of_rows)


@compiled
def _solve(forward: tuple, backward: tuple, reciprocals: Floats, order: Integers, right: Floats, out: Floats) -> None:
    size, total = len(order), np.empty(LANES, reciprocals.dtype)
    floor = FLOOR * (reciprocals.itemsize == 4)
    # A row that straddled two cache lines would take twice as long to load.
    room = np.zeros((size + 1) * LANES, reciprocals.dtype)
    x = room[(64 - np.intp(room.ctypes.data) % 64) % 64 // room.itemsize :][: size * LANES].reshape(size, LANES)
    for first in range(0, right.shape[1], LANES):
        width = min(LANES, right.shape[1] - first)
        for row in range(size):
            _add_rows(forward[1], forward[2], forward[0][row], forward[0][row + 1], x, total)
            place, scale = np.uint64(order[row]), reciprocals[row]
            for lane in range(width):
                x[row, lane] = (right[place, np.uint64(first + lane)] + floor - total[lane]) * scale
        for row in range(size - 1, -1, -1):
            _add_rows(backward[1], backward[2], backward[0][row], backward[0][row + 1], x, total)
            place, scale = np.uint64(order[row]), reciprocals[row]
            for lane in range(width):
                x[row, lane] = out[place, np.uint64(first + lane)] = (x[row, lane] - total[lane]) * scale
