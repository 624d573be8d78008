"""Takahashi's recursion by supernodes: the inverse, exactly, wherever the factor has an entry."""

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.linalg import blas
from eustace.linalg.blas import PLAIN, TRANSPOSED, block
from eustace.linalg.cholmod import Supernodes
from eustace.linalg.substitution import extent, find_in_ancestor
from eustace.runtime.compiled import compiled

# Columns at a time of the diagonal block, so that little of its upper triangle is computed.
STRIP = 96


@compiled
def _gather_ancestors(nodes: Supernodes, values: Floats, below: Integers, places: Integers, square: Floats) -> None:
    """Copy the finished inverse among the rows `below` into the lower triangle of `square`."""
    size = len(below)
    for j in range(size):
        source = values[find_in_ancestor(nodes, below, j, places) :]
        target, wanted = square[j * size + j :], places[j:size]
        for i in range(size - j):
            target[i] = source[wanted[i]]


@compiled
def invert_in_place(nodes: Supernodes, values: Floats, active: Integers) -> None:
    """Overwrite the factor L with the same entries of Z = (L L')^-1, in the active supernodes.

    With J a supernode's columns, B the rows below and Y = L_BJ L_JJ^-1:
    Z_BJ = -Z_BB Y and Z_JJ = (L_JJ L_JJ')^-1 - Y' Z_BJ.
    """
    widths = np.diff(nodes.first)
    depths = np.diff(nodes.row_start) - widths
    square, ratio = np.empty(depths.max() ** 2, values.dtype), np.empty((depths * widths).max(), values.dtype)
    places = np.empty(depths.max(), np.uint32)
    for node in active[::-1]:
        width, height, below = extent(nodes, node)
        depth, start = len(below), nodes.value_start[node]
        diagonal, panel = block(values, start, height), block(values, start + width, height)
        blas.invert_lower(width, diagonal)
        if depth:
            for j in range(width):
                source, target = values[start + j * height + width :], ratio[j * depth :]
                for i in range(depth):
                    target[i] = source[i]
            blas.multiply_by_lower(depth, width, diagonal, block(ratio, 0, depth))
        blas.square_lower(width, diagonal)
        if depth:
            _gather_ancestors(nodes, values, below, places, square)
            blas.negated_symmetric_product(depth, width, block(square, 0, depth), block(ratio, 0, depth), panel)
            for j in range(0, width, STRIP):
                corner = start + j * height
                blas.multiply(
                    (TRANSPOSED, PLAIN), (width - j, min(STRIP, width - j), depth), -1.0,
                    block(ratio, j * depth, depth), block(values, corner + width, height),
                    1.0, block(values, corner + j, height),
                )  # fmt: skip


@compiled
def places_in_factor(nodes: Supernodes, indptr: Integers, indices: Integers) -> Integers:
    """Where each entry of a lower triangle in compressed columns lies in its supernode's block."""
    places, place_of_row = np.empty(len(indices), np.int64), np.empty(len(indptr), np.int64)
    for node in range(len(nodes.first) - 1):
        rows = nodes.rows[nodes.row_start[node] : nodes.row_start[node + 1]]
        for place, row in enumerate(rows):
            place_of_row[row] = place
        for column in range(nodes.first[node], nodes.first[node + 1]):
            start = (column - nodes.first[node]) * len(rows)
            for entry in range(indptr[column], indptr[column + 1]):
                places[entry] = start + place_of_row[indices[entry]]
    return places


@compiled
def doubled_entries(nodes: Supernodes, values: Floats, active: Integers, indptr: Integers, places: Integers) -> Floats:
    """Those of the pattern, twice over off the diagonal, and zero outside the active supernodes."""
    entries = np.zeros(len(places))
    for node in active:
        own = values[nodes.value_start[node] :]
        for column in range(nodes.first[node], nodes.first[node + 1]):
            for entry in range(indptr[column], indptr[column + 1]):
                entries[entry] = 2 * own[places[entry]]
            entries[indptr[column]] /= 2
    return entries
