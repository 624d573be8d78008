"""A block of the preconditioner: Z E^-1 Z', for some directions Z in the slow unknowns and E close to Z' H Z."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.arrays import Floats
from eustace.linalg.factor import Factor
from eustace.linalg.products import add_product, add_transposed_product, row_span


@dataclass(frozen=True, eq=False)
class Directions:
    """In one group: the Kronecker products of the columns of `time` (functions, m) and `space` (unknowns, n)."""

    group: int
    time: sparse.csr_array
    space: sparse.csr_array

    def project(self, block: Floats, times: range) -> Floats:
        """Z' r, with shape (m n, k), for the `block` (times, unknowns, k) of r."""
        (_, size, count), m = block.shape, self.time.shape[1]
        if self._is_constant:
            return self.in_space(block)
        in_time = np.zeros((m, size * count))
        add_transposed_product(self._rows(times), block.reshape(len(block), size * count), in_time)
        return self.in_space(in_time.reshape(m, size, count))

    def in_space(self, in_time: Floats) -> Floats:
        """Z' r from its part in time (m, unknowns, k)."""
        found = in_time if self._is_all_space else np.array([self.space.T @ each for each in in_time])
        return found.reshape(len(found) * found.shape[1], found.shape[2])

    def from_space(self, solved: Floats) -> Floats:
        """The transpose of `in_space`."""
        parts = solved.reshape(self.time.shape[1], self.space.shape[1], solved.shape[1])
        return parts if self._is_all_space else np.array([self.space @ each for each in parts])

    def add(self, solved: Floats, times: range, block: Floats) -> None:
        """`block` += Z `solved`."""
        if self._is_constant:
            block += self.from_space(solved)
        elif block.size:
            in_space = self.from_space(solved)
            total = block.reshape(len(block), -1) if block.flags.c_contiguous else np.zeros((len(block), block[0].size))
            add_product(self._rows(times), in_space.reshape(len(in_space), -1), total)
            if not block.flags.c_contiguous:
                block += total.reshape(block.shape)

    @cached_property
    def _is_constant(self) -> bool:
        return self.time.shape == (1, 1) and self.time[0, 0] == 1

    @cached_property
    def _is_all_space(self) -> bool:
        size = self.space.shape[0]
        return self.space.shape[1] == size and not (self.space - sparse.eye_array(size)).count_nonzero()

    def _rows(self, times: range) -> sparse.csr_array:
        return row_span(self.time, slice(times.start, times.stop))


@dataclass(frozen=True, eq=False)
class Block:
    """`factorise` gives the factor of E, whose unknowns may go on past the `directions`' own. `cost` is about the
    factor's size.
    """

    directions: list[Directions]
    factorise: Callable[[], Factor]
    cost: float

    @cached_property
    def _factor(self) -> Factor:
        """Only the ranks that solve with it need it."""
        return self.factorise()

    def solve(self, parts: list[Floats]) -> list[Floats]:
        """E^-1 times the projections on each of the directions."""
        sizes = np.cumsum([len(part) for part in parts])
        discarded = np.zeros((self._factor.cholesky.pattern.size - sizes[-1], parts[0].shape[1]))
        right = np.concatenate([*parts, discarded], dtype=self._factor.dtype)
        return np.split(self._factor.solve(right), sizes)[:-1]
