"""The diagonal of A M A' for a design of very many rows, from the entries of M on a pattern."""

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.linalg.pattern import Pattern, find
from eustace.runtime.compiled import compiled
from eustace.runtime.disk_cache import remembered


class RowPairs:
    """Like `Pattern.pairs`, without holding the products.

    It holds only where each pair of a row's unknowns lies on the pattern, and a row shares that with the one before it
    if it has the same unknowns. No row may name an unknown twice.
    """

    def __init__(self, pattern: Pattern, design: sparse.csr_array) -> None:
        self.design, ordered, lower = design, pattern.ordered(design), pattern.lower
        self._starts, self._places = _places(lower.indptr, lower.indices, ordered.indptr, ordered.indices)

    def __matmul__(self, doubled: Floats) -> Floats:
        """`doubled` is a vector like `Factor.inverse`."""
        return _forms(self.design.indptr, self.design.data, self._starts, self._places, doubled)


@remembered
@compiled
def _places(indptr: Integers, indices: Integers, rows: Integers, columns: Integers) -> tuple[Integers, Integers]:
    starts, is_new, total = np.empty(len(rows) - 1, np.int64), np.ones(len(rows) - 1, np.bool_), np.int64(0)
    for row in range(len(starts)):
        length = rows[row + 1] - rows[row]
        if row and length == rows[row] - rows[row - 1]:
            is_new[row] = False
            for entry in range(rows[row], rows[row + 1]):
                is_new[row] |= columns[entry] != columns[entry - length]
        starts[row] = total if is_new[row] else starts[row - 1]
        total += is_new[row] * length * (length + 1) // 2
    places = np.empty(total, np.uint32)
    for new in np.flatnonzero(is_new):
        pair = starts[new]
        for a in range(rows[new], rows[new + 1]):
            for b in range(a, rows[new + 1]):
                places[pair] = find(indptr, indices, max(columns[a], columns[b]), min(columns[a], columns[b]))
                pair += 1
    return starts, places


@compiled
def _forms(rows: Integers, data: Floats, starts: Integers, places: Integers, doubled: Floats) -> Floats:
    forms = np.empty(len(starts))
    for row in range(len(starts)):
        pair, total, stop = np.uint64(starts[row]), 0.0, np.uint64(rows[row + 1])
        a = np.uint64(rows[row])
        while a < stop:
            b, inner = a, 0.0
            while b < stop:
                inner += data[b] * doubled[places[pair]]
                b, pair = b + np.uint64(1), pair + np.uint64(1)
            total, a = total + data[a] * inner, a + np.uint64(1)
        forms[row] = total
    return forms
