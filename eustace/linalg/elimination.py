"""Cholesky's factorisation in single precision, on CHOLMOD's supernodes. CHOLMOD 3 itself has only double."""

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.linalg import blas
from eustace.linalg.blas import PLAIN, TRANSPOSED, block
from eustace.linalg.cholmod import Supernodes
from eustace.linalg.substitution import extent, find_in_ancestor
from eustace.runtime.compiled import compiled

# Columns at a time of a supernode's update, so that little of its upper triangle is computed.
STRIP = 192


@compiled
def eliminate(nodes: Supernodes, indptr: Integers, places: Integers, entries: Floats, values: Floats) -> float:
    """Fill the zeros of `values` with the factor of a lower triangle, whose `entries` go to these `places` in it.

    Returns the least share of a diagonal entry that was left as its pivot, which is zero if any was not positive.
    """
    for node in range(len(nodes.first) - 1):
        own = values[nodes.value_start[node] :]
        for entry in range(indptr[nodes.first[node]], indptr[nodes.first[node + 1]]):
            own[places[entry]] = entries[entry]
    deepest, least = (np.diff(nodes.row_start) - np.diff(nodes.first)).max(), 1.0
    update, targets = np.empty(deepest * STRIP, values.dtype), np.empty(deepest, np.uint32)
    for node in range(len(nodes.first) - 1):
        width, height, below = extent(nodes, node)
        start = nodes.value_start[node]
        if not blas.factorise_lower(width, block(values, start, height)):
            return 0.0
        for j in range(width):
            least = min(least, values[start + j * (height + 1)] ** 2 / entries[indptr[nodes.first[node] + j]])
        if len(below):
            blas.divide_by_upper(len(below), width, block(values, start, height), block(values, start + width, height))
            _update_ancestors(nodes, values, node, update, targets)
    return least


@compiled
def _update_ancestors(nodes: Supernodes, values: Floats, node: int, update: Floats, targets: Integers) -> None:
    """Subtract L_BJ L_BJ' from the rows and columns B, which are those below the supernode's own columns J."""
    width, height, below = extent(nodes, node)
    for first in range(0, len(below), STRIP):
        panel, rows = block(values, nodes.value_start[node] + width + first, height), len(below) - first
        blas.multiply(
            (PLAIN, TRANSPOSED), (rows, min(STRIP, rows), width), 1.0, panel, panel, 0.0, block(update, 0, rows)
        )
        for j in range(first, min(first + STRIP, len(below))):
            target = values[find_in_ancestor(nodes, below, j, targets) :]
            source, wanted = update[(j - first) * (rows + 1) :], targets[j : len(below)]
            for i in range(len(wanted)):
                target[wanted[i]] -= source[i]
