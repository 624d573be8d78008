"""A factor's entries decay with distance into subnormal numbers, on which x86 processors are a hundred times slower."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from eustace.runtime.compiled import compiled

# The bits of the register MXCSR that turn subnormal results, and operands, into zero.
FLUSH_TO_ZERO, DENORMALS_ARE_ZERO = 1 << 15, 1 << 6


@contextmanager
def without_subnormals() -> Iterator[None]:
    """Have this thread take them as zero."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    before = _change_mode(-1, FLUSH_TO_ZERO | DENORMALS_ARE_ZERO) if is_x86 else None
    try:
        yield
    finally:
        if is_x86:
            _change_mode(0, before)


def _changed_mode(_: Any, kept: Any, added: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        word = cgutils.alloca_once(builder, ir.IntType(32))
        address = builder.bitcast(word, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [address])
        before = builder.load(word)
        builder.store(builder.or_(builder.and_(before, arguments[0]), arguments[1]), word)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [address])
        return before

    return types.int32(types.int32, types.int32), generate


_mode: Any = intrinsic(_changed_mode)


@compiled
def _change_mode(kept: int, added: int) -> int:
    """Keep some bits of MXCSR and set others. Returns what it was."""
    return _mode(kept, added)
