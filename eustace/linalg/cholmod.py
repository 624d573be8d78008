"""CHOLMOD's supernodal factorisation. The only module that imports scikit-sparse.

scikit-sparse hands over a factor only as a converted copy, which costs as much as factorising.
So this module reads the public `cholmod_factor` structure that it wraps, and takes the copy only if it cannot.
"""

import ctypes
import hashlib
import logging
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sksparse import cholmod

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.runtime.disk_cache import remembered

REMEMBERED_ORDERS = 16
# Times the square root of the size.
DENSE_DEGREE = 10
# Reordering a narrower supernode would undo CHOLMOD's merging of it, and a smaller factor stays in the cache anyway.
NARROW_COLUMNS, FEWEST_REORDERED = 24, 5000
_orders: dict[bytes, Integers] = {}
log = logging.getLogger(__name__)


class NotPositiveDefiniteError(EustaceError):
    def __init__(self) -> None:
        super().__init__("a precision matrix is not positive definite; look for an extreme range or uncertainty")


class Supernodes(NamedTuple):
    """Supernode s has columns `first[s]:first[s + 1]` and rows `rows[row_start[s]:row_start[s + 1]]`.

    Its entries form one column-major block from `value_start[s]`. Parents come after their children.
    """

    first: Integers
    row_start: Integers
    value_start: Integers
    rows: Integers
    of_column: Integers


class _FactorStructure(ctypes.Structure):
    """The leading fields of `cholmod_factor`, which are the same in SuiteSparse 4 to 7."""

    _fields_ = [
        (name, ctypes.c_size_t)
        for name in (
            *("n", "minor", "Perm", "ColCount", "IPerm", "nzmax", "p", "i", "x", "z", "nz", "next", "prev"),
            *("nsuper", "ssize", "xsize", "maxcsize", "maxesize", "super", "pi", "px", "s"),
        )
    ]


def _wide(lower: sparse.csc_array) -> sparse.csc_matrix:
    """With 64-bit indices, since a factor outgrows 32 bits long before its matrix does."""
    matrix = sparse.csc_matrix((lower.data.astype(float), lower.indices, lower.indptr), shape=lower.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def _view(address: int, length: int, kind: Any) -> Any:
    return np.ctypeslib.as_array((kind * length).from_address(address))


def fill_reducing_order(lower: sparse.csc_array) -> Integers:
    """The latest few are remembered, since a run meets its preconditioner's patterns twice."""
    key = hashlib.sha256(lower.indptr.tobytes() + lower.indices.tobytes()).digest()
    if key not in _orders:
        _orders[key] = _dissection(lower)
        if len(_orders) > REMEMBERED_ORDERS:
            del _orders[next(iter(_orders))]
    return _orders[key]


@remembered
def _dissection(lower: sparse.csc_array) -> Integers:
    """Unknowns that meet very many others would slow the search, and come last in any case."""
    degrees = np.diff(lower.indptr) + np.bincount(lower.indices, minlength=lower.shape[0])
    is_dense = degrees > DENSE_DEGREE * np.sqrt(len(degrees))
    if is_dense.all() or not is_dense.any():
        return _metis(lower)
    rest = np.flatnonzero(~is_dense)
    return np.append(rest[_metis(lower[:, rest][rest])], np.flatnonzero(is_dense))


def _metis(lower: sparse.csc_array) -> Integers:
    """METIS's nested dissection, or CHOLMOD's own choice where it was built without METIS.

    A wide supernode's columns are then put in the order of their first neighbours, which is along its separator. So
    the rows that one descendant shares with it lie together, and factorising takes a third less time.
    """
    try:
        analysed = cholmod.analyze(_wide(lower), mode="supernodal", ordering_method="metis")
    except cholmod.CholmodNotInstalledError:
        analysed = cholmod.analyze(_wide(lower), mode="supernodal")
    order = analysed.P().astype(np.int64)
    if len(order) < FEWEST_REORDERED or (raw := structure_of(analysed, len(order))) is None:
        return order
    widths, position = np.diff(_view(raw.super, raw.nsuper + 1, ctypes.c_int64)), np.argsort(order)
    earliest, entries = position.copy(), lower.tocoo()
    np.minimum.at(earliest, entries.row, position[entries.col])
    np.minimum.at(earliest, entries.col, position[entries.row])
    node = np.repeat(np.arange(len(widths)), widths)
    return order[np.lexsort((earliest[order] * (widths[node] > NARROW_COLUMNS), node))]


class Workspace:
    """The symbolic analysis of a lower triangle that is already in order, and room for one factor."""

    def __init__(self, lower: sparse.csc_array) -> None:
        self._matrix = _wide(lower)
        self._factor = cholmod.analyze(self._matrix, mode="supernodal", ordering_method="natural")
        self._structure = structure_of(self._factor, lower.shape[0])
        if raw := self._structure:
            first, row_start, value_start = (
                _view(address, raw.nsuper + 1, ctypes.c_int64).copy() for address in (raw.super, raw.pi, raw.px)
            )
            self.supernodes = _supernodes(first, row_start, value_start, _view(raw.s, raw.ssize, ctypes.c_int64))
            return
        _warn_of_copies()
        # Any positive definite entries show the factor's pattern.
        self._matrix.data[:], self._matrix.data[self._matrix.indptr[:-1]] = 1, lower.shape[0]
        self._factor.cholesky_inplace(self._matrix)
        self.supernodes, self._places = _supernodes_of(self._factor.L())
        self._copy = np.zeros(self.supernodes.value_start[-1])

    def factorise(self, entries: Floats) -> Floats:
        """The factor's values, in memory that lasts as long as this object and that the next call overwrites."""
        self._matrix.data[:] = entries
        try:
            self._factor.cholesky_inplace(self._matrix)
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise NotPositiveDefiniteError from error
        except cholmod.CholmodOutOfMemoryError as error:
            raise MemoryError(f"no memory for a factor of {self.supernodes.value_start[-1] * 8e-9:.1f} GB") from error
        if self._structure is None:
            self._copy[self._places] = self._factor.L().data
        return self.values

    @property
    def values(self) -> Floats:
        """The room that `factorise` fills. Between calls it is free to be written to."""
        if self._structure is None:
            return self._copy
        if not self._structure.x:
            raise RuntimeError("nothing has been factorised yet")
        return _view(self._structure.x, self._structure.xsize, ctypes.c_double)


def structure_of(factor: Any, size: int) -> _FactorStructure | None:
    """The `cholmod_factor` inside scikit-sparse's object, or None if anything in it is not as expected."""
    # The wrapper object is Python's header, then two pointers, of which ours is the last.
    pointer_size = ctypes.sizeof(ctypes.c_void_p)
    if type(factor).__basicsize__ != object.__basicsize__ + 2 * pointer_size:
        return None
    raw = _FactorStructure.from_address(
        ctypes.c_size_t.from_address(id(factor) + object.__basicsize__ + pointer_size).value
    )
    if raw.n != size or not 0 < raw.nsuper <= size <= raw.ssize <= raw.xsize or not (raw.super and raw.pi and raw.px):
        return None
    ends = [_view(address, raw.nsuper + 1, ctypes.c_int64)[-1] for address in (raw.super, raw.pi, raw.px)]
    return raw if ends == [size, raw.ssize, raw.xsize] else None


@cache
def _warn_of_copies() -> None:
    log.warning(
        "Warning: this build of scikit-sparse or SuiteSparse holds its factors in an unknown form, so each is copied "
        "out. Results are the same, but slower, and need more memory. scikit-sparse 0.4.16 is known to need no copy."
    )


def _supernodes(first: Integers, row_start: Integers, value_start: Integers, rows: Integers) -> Supernodes:
    of_column = np.repeat(np.arange(len(first) - 1, dtype=np.int32), np.diff(first))
    return Supernodes(first, row_start, value_start, rows.astype(np.int32), of_column)


def _supernodes_of(lower: sparse.csc_matrix) -> tuple[Supernodes, Integers]:
    """Of a factor in compressed columns, and where each of its entries lies among their values."""
    starts, heights, columns = lower.indptr[:-1], np.diff(lower.indptr), np.arange(lower.shape[0])
    # A column joins the one before it if it has that one's rows, less the diagonal.
    joins = (heights[:-1] == heights[1:] + 1) & (lower.indices[starts[:-1] + 1] == columns[1:])
    first = np.flatnonzero(np.concatenate([[True], ~joins, [True]]))
    height = heights[first[:-1]].astype(np.int64)
    row_start, value_start = (np.append(0, np.cumsum(sizes)) for sizes in (height, height * np.diff(first)))
    rows = lower.indices[np.arange(row_start[-1]) + np.repeat(starts[first[:-1]] - row_start[:-1], height)]
    nodes = _supernodes(first, row_start, value_start, rows)
    diagonal = value_start[nodes.of_column] + (columns - first[nodes.of_column]) * (height[nodes.of_column] + 1)
    return nodes, np.arange(lower.nnz) + np.repeat(diagonal - starts, heights)
