"""One step of a triangular solve: a few columns of a supernode, applied to one vector register of right-hand sides.

Most supernodes are so small that the BLAS would spend its time in being called. These steps are written out in LLVM's
own terms, so that the panel's unknowns stay in registers. Each lane does the same arithmetic, so no column's result
depends on the other columns or on the width of the registers.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

PANEL_COLUMNS = 8
VECTOR_BYTES = 64 if "+avx512f" in get_host_cpu_features() else 32


class _Panel:
    """The code that reaches the arguments of a step.

    `values` starts at the panel's first diagonal entry, with columns `height` apart, of which `width` are real. `rows`
    are its own and then those below. `x` starts at the strip of right-hand sides, with rows `stride` apart.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values, rows, x = (
            context.make_array(signature.args[each])(context, builder, arguments[each]).data for each in (0, 4, 7)
        )
        _, start, self._height, self._width, _, first_row, self._count, _, lane, self._stride = arguments
        self.builder, self._whole = builder, start.type
        self.vector = ir.VectorType(x.type.pointee, VECTOR_BYTES * 8 // signature.args[7].dtype.bitwidth)
        self._rows, self._x = builder.gep(rows, [first_row]), builder.gep(x, [lane])
        # The columns that a narrow panel lacks repeat its last, and have unknowns of zero.
        self._is_real = [builder.icmp_signed("<", self._whole(each), self._width) for each in range(PANEL_COLUMNS)]
        last = builder.sub(self._width, self._whole(1))
        self.own = [builder.select(is_real, self._whole(each), last) for each, is_real in enumerate(self._is_real)]
        self._columns = [
            builder.gep(values, [builder.add(start, builder.mul(each, self._height))]) for each in self.own
        ]

    @contextmanager
    def rows_below(self, onward: int) -> Iterator[Any]:
        """A loop over them. It fetches the panel that lies `onward`, which the processor would not foresee."""
        builder, whole, word = self.builder, self._whole, ir.IntType(32)
        ahead = builder.gep(self._columns[0], [builder.mul(self._height, whole(onward * PANEL_COLUMNS))])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        with cgutils.for_range_slice(builder, self._width, self._count, whole(1), whole) as (row, _):
            address = builder.bitcast(builder.gep(ahead, [builder.mul(row, whole(PANEL_COLUMNS))]), cgutils.voidptr_t)
            builder.call(prefetch, [address, word(0), word(2), word(1)])
            yield row

    def place(self, row: Any) -> Any:
        """Of the right-hand sides in one of the panel's rows."""
        builder = self.builder
        offset = builder.mul(builder.sext(builder.load(builder.gep(self._rows, [row])), self._whole), self._stride)
        return builder.bitcast(builder.gep(self._x, [offset]), self.vector.as_pointer())

    def less(self, total: Any, row: Any, column: int, known: Any) -> Any:
        """total - L[row, column] known."""
        product = self.builder.fmul(self._spread(self._entry(row, column)), known, flags=["contract"])
        return self.builder.fsub(total, product, flags=["contract"])

    def divided(self, total: Any, column: int) -> Any:
        """total / L[column, column]."""
        reciprocal = self.builder.fdiv(self.vector.element(1), self._entry(self.own[column], column))
        quotient = self.builder.fmul(total, self._spread(reciprocal))
        return self.builder.select(self._is_real[column], quotient, self.vector(None))

    def store(self, solved: dict[int, Any]) -> None:
        for column in reversed(range(PANEL_COLUMNS)):
            self.builder.store(solved[column], self.place(self.own[column]))

    def _entry(self, row: Any, column: int) -> Any:
        return self.builder.load(self.builder.gep(self._columns[column], [row]))

    def _spread(self, scalar: Any) -> Any:
        word, zeros = ir.IntType(32), self.vector(None)
        first = self.builder.insert_element(zeros, scalar, word(0))
        return self.builder.shuffle_vector(first, zeros, ir.VectorType(word, self.vector.count)(None))


def _forward(panel: _Panel) -> None:
    """Solve for the panel's unknowns, and take them from the rows below."""
    builder, solved = panel.builder, dict[int, Any]()
    for column, row in enumerate(panel.own):
        total = builder.load(panel.place(row))
        for earlier, known in solved.items():
            total = panel.less(total, row, earlier, known)
        solved[column] = panel.divided(total, column)
    panel.store(solved)
    with panel.rows_below(1) as row:
        total = builder.load(place := panel.place(row))
        for column, known in solved.items():
            total = panel.less(total, row, column, known)
        builder.store(total, place)


def _backward(panel: _Panel) -> None:
    """Take the rows below from the panel's unknowns, and solve for those."""
    builder, solved = panel.builder, dict[int, Any]()
    totals = [cgutils.alloca_once_value(builder, builder.load(panel.place(row))) for row in panel.own]
    with panel.rows_below(-1) as row:
        known = builder.load(panel.place(row))
        for column, total in enumerate(totals):
            builder.store(panel.less(builder.load(total), row, column, known), total)
    for column in reversed(range(PANEL_COLUMNS)):
        total = builder.load(totals[column])
        for later, known in solved.items():
            total = panel.less(total, panel.own[later], column, known)
        solved[column] = panel.divided(total, column)
    panel.store(solved)


def _step(write: Any) -> Any:
    """A function of (values, start, height, width, rows, first_row, row count, x, lane, stride) for compiled loops."""

    def typed(
        _: Any, values: Any, start: Any, height: Any, width: Any, rows: Any, first_row: Any, count: Any, x: Any,
        lane: Any, stride: Any,
    ) -> Any:  # fmt: skip
        whole = types.int64
        signature = types.void(values, whole, whole, whole, rows, whole, whole, x, whole, whole)
        return signature, lambda *call: write(_Panel(*call))

    return intrinsic(typed)


forward_step, backward_step = _step(_forward), _step(_backward)
