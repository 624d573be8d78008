"""SciPy's BLAS and LAPACK, callable from compiled loops on column-major blocks given by address."""

import ctypes
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from llvmlite.binding import add_symbol
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from eustace.errors import EustaceError
from eustace.runtime.compiled import compiled

PLAIN, TRANSPOSED, LOWER, LEFT, RIGHT = (ord(letter) for letter in "NTLLR")
Block = tuple[int, int, int]
"""A matrix: the address of its first entry, the number of entries between its columns, and the bytes in each."""


def check_integer_width(dasum: int) -> None:
    """Refuse a BLAS whose routine `dasum`, given by address, does not take the 32-bit integers that we pass."""
    # Read as 64 bits this count is negative, and the sum of no values is zero.
    count, stride, values = (ctypes.c_int32 * 2)(2, -1), (ctypes.c_int32 * 2)(1, 0), (ctypes.c_double * 2)(1, 2)
    if ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)(dasum)(count, values, stride) != 3:
        raise EustaceError("this SciPy's BLAS takes 64-bit integers; install a build that takes 32, as PyPI's does")


check_integer_width(get_cython_function_address("scipy.linalg.cython_blas", "dasum"))


def _routine(library: str, name: str) -> Any:
    """A compiled function of the bytes in a number, 4 or 8, and of the addresses of the routine's arguments."""
    for symbol in (f"s{name}", f"d{name}"):
        # Linking by name, not by address, is what lets numba cache the callers.
        add_symbol(f"eustace_{symbol}", get_cython_function_address(f"scipy.linalg.cython_{library}", symbol))

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        size, addresses = arguments[0], cgutils.unpack_tuple(builder, arguments[1])
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in addresses])
        both = (cgutils.get_or_insert_function(builder.module, kind, f"eustace_{letter}{name}") for letter in "sd")
        builder.call(builder.select(builder.icmp_signed("==", size, size.type(4)), *both), addresses)

    return intrinsic(lambda _, size, addresses: (types.void(types.intp, addresses), generate))


_gemm, _trsm, _trmm, _symm = (_routine("blas", name) for name in ("gemm", "trsm", "trmm", "symm"))
_potrf, _trtri, _lauum = (_routine("lapack", name) for name in ("potrf", "trtri", "lauum"))


def _on_stack(_: Any, kind: Any) -> Any:
    """Put a scalar on the stack, since Fortran takes every argument by reference."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, arguments[0]), context.get_value_type(types.intp))

    return types.intp(kind), generate


_address: Any = intrinsic(_on_stack)


@compiled
def block(array: Any, offset: int, stride: int) -> Block:
    return np.intp(array.ctypes.data) + array.itemsize * offset, np.intp(stride), array.itemsize  # type: ignore[return-value]


def _inlined(function: Any) -> Any:
    """What it puts on the stack must last as long as its caller."""
    return numba.njit(inline="always")(function)


@_inlined
def _letter(code: int) -> int:
    return _address(np.uint8(code))


@_inlined
def _count(number: int) -> int:
    return _address(np.int32(number))


@_inlined
def _real(number: float, like: Block) -> int:
    return _address(np.float32(number)) if like[2] == 4 else _address(np.float64(number))


@compiled
def multiply(
    forms: tuple[int, int], sizes: tuple[int, int, int], alpha: float, a: Block, b: Block, beta: float, c: Block
) -> None:
    """c (m, n) = alpha a b + beta c, with `sizes` (m, n, inner) and each of a and b plain or transposed."""
    shape = _letter(forms[0]), _letter(forms[1]), _count(sizes[0]), _count(sizes[1]), _count(sizes[2])
    _gemm(c[2], (*shape, _real(alpha, c), a[0], _count(a[1]), b[0], _count(b[1]), _real(beta, c), c[0], _count(c[1])))


@compiled
def divide_by_upper(m: int, n: int, lower: Block, b: Block) -> None:
    """b (m, n) = b lower^-T."""
    shape = _letter(RIGHT), _letter(LOWER), _letter(TRANSPOSED), _letter(PLAIN), _count(m), _count(n)
    _trsm(b[2], (*shape, _real(1, b), lower[0], _count(lower[1]), b[0], _count(b[1])))


@compiled
def multiply_by_lower(m: int, n: int, lower: Block, b: Block) -> None:
    """b (m, n) = b lower."""
    shape = _letter(RIGHT), _letter(LOWER), _letter(PLAIN), _letter(PLAIN), _count(m), _count(n)
    _trmm(b[2], (*shape, _real(1, b), lower[0], _count(lower[1]), b[0], _count(b[1])))


@compiled
def negated_symmetric_product(m: int, n: int, symmetric: Block, b: Block, c: Block) -> None:
    """c (m, n) = -symmetric b, reading the lower triangle alone."""
    shape = _letter(LEFT), _letter(LOWER), _count(m), _count(n)
    factors = _real(-1, c), symmetric[0], _count(symmetric[1]), b[0], _count(b[1])
    _symm(c[2], (*shape, *factors, _real(0, c), c[0], _count(c[1])))


@compiled
def factorise_lower(n: int, lower: Block) -> bool:
    """Cholesky's factorisation, in place. False if the matrix is not positive definite."""
    status = np.zeros(1, np.int32)
    _potrf(lower[2], (_letter(LOWER), _count(n), lower[0], _count(lower[1]), np.intp(status.ctypes.data)))
    return status[0] == 0


@compiled
def invert_lower(n: int, lower: Block) -> None:
    """In place. It cannot fail on a Cholesky factor, whose diagonal is positive."""
    _trtri(lower[2], (_letter(LOWER), _letter(PLAIN), _count(n), lower[0], _count(lower[1]), _count(0)))


@compiled
def square_lower(n: int, lower: Block) -> None:
    """lower = the lower triangle of lower' lower."""
    _lauum(lower[2], (_letter(LOWER), _count(n), lower[0], _count(lower[1]), _count(0)))
