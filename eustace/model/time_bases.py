"""Functions of the day that multiply the slow fields. Days count from 1970-01-01."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.arrays import Floats, Integers

YEAR_DAYS = 365.2425


class TimeBasis(ABC):
    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def at(self, day: int) -> tuple[slice, Floats]:
        """The functions that are not zero on this day, and their values."""

    def table(self, days: Integers) -> sparse.csr_array:
        """(days, functions)."""
        active, values = zip(*map(self.at, days), strict=True)
        columns = np.concatenate([np.arange(part.start, part.stop) for part in active])
        rows = np.arange(len(days) + 1) * len(values[0])
        return sparse.csr_array((np.concatenate(values), columns, rows), shape=(len(days), self.size))


class Constant(TimeBasis):
    size = 1

    def at(self, day: int) -> tuple[slice, Floats]:
        return slice(0, 1), np.ones(1)


@dataclass(frozen=True)
class Harmonics(TimeBasis):
    """Cosines then sines of the year, the k-th scaled by 1 / k.

    Each has zero mean over the span, so that part of a year does not confound it with the constant.
    """

    count: int
    first_day: int
    last_day: int

    @property
    def size(self) -> int:
        return 2 * self.count

    def _waves(self, days: Integers) -> Floats:
        order = np.arange(1, self.count + 1)
        angle = 2 * np.pi / YEAR_DAYS * np.outer(days, order)
        return np.hstack([np.cos(angle) / order, np.sin(angle) / order])

    @cached_property
    def _mean(self) -> Floats:
        return self._waves(np.arange(self.first_day, self.last_day + 1)).mean(axis=0)

    def at(self, day: int) -> tuple[slice, Floats]:
        return slice(0, self.size), self._waves(np.array([day]))[0] - self._mean


@dataclass(frozen=True)
class Knots(TimeBasis):
    """Hat functions on the multiples of `step_days`, so that the knots of two runs line up."""

    step_days: int
    first_day: int
    last_day: int

    @property
    def first_knot(self) -> int:
        return self.first_day // self.step_days

    @property
    def size(self) -> int:
        return self.last_day // self.step_days - self.first_knot + 2

    def at(self, day: int) -> tuple[slice, Floats]:
        knot, past = divmod(int(day), self.step_days)
        start = knot - self.first_knot
        return slice(start, start + 2), np.array([1 - past / self.step_days, past / self.step_days])


@dataclass(frozen=True, eq=False)
class Series(TimeBasis):
    """Given functions, as their `values` (knots, functions) at the knots."""

    knots: Knots
    values: Floats

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def at(self, day: int) -> tuple[slice, Floats]:
        active, weights = self.knots.at(day)
        return slice(0, self.size), weights @ self.values[active]
