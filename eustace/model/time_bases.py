"""Functions of the day that multiply the slow fields. Days count from 1970-01-01."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eustace.arrays import Floats, Integers
from eustace.errors import EustaceError
from eustace.gmrf.temporal import temporal_root
from eustace.model.dates import YEAR_DAYS, date_of


class TimeBasis(ABC):
    """Functions of the day, each with a copy of a term's unknowns, and the prior that relates the copies."""

    group: str | None = None
    """Terms on equal bases that have a group are laid out, and drawn, together under this name."""
    is_local = False
    """Whether each function covers only a few days, so that there are many."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def at(self, day: int) -> tuple[slice, Floats]:
        """The functions that are not zero on this day, and their values."""

    def mean_over(self, days: Sequence[int]) -> tuple[slice, Floats]:
        """Like `at`, for their means over days that are in order."""
        active, total = slice(self.at(days[0])[0].start, self.at(days[-1])[0].stop), np.zeros(self.size)
        for part, values in map(self.at, days):
            total[part] += values
        return active, total[active] / len(days)

    @property
    def root(self) -> sparse.csr_array:
        """R with Q = R'R in time. Unless a subclass says otherwise, the copies are independent."""
        return sparse.eye_array(self.size, format="csr")

    def table(self, days: Integers) -> sparse.csr_array:
        """(days, functions)."""
        active, values = zip(*map(self.at, days), strict=True)
        columns = np.concatenate([np.arange(part.start, part.stop) for part in active])
        rows = np.arange(len(days) + 1) * len(values[0])
        return sparse.csr_array((np.concatenate(values), columns, rows), shape=(len(days), self.size))


@dataclass(frozen=True)
class Constant(TimeBasis):
    size = 1
    group = "constant"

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
    group = "seasonal"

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
    """Hat functions whose weights are a stationary series, with correlation exp(-2 lag / `range_days`).

    The knots lie on the multiples of `step_days`, so that those of two runs line up.
    """

    step_days: int
    range_days: float
    first_day: int
    last_day: int
    is_local = True

    @property
    def root(self) -> sparse.csr_array:
        return temporal_root(self.size, self.step_days, self.range_days)

    @property
    def first_knot(self) -> int:
        return self.first_day // self.step_days

    @property
    def days(self) -> Integers:
        """Those on which the knots lie."""
        return self.step_days * (self.first_knot + np.arange(self.size))

    @property
    def size(self) -> int:
        return self.last_day // self.step_days - self.first_knot + 2

    def at(self, day: int) -> tuple[slice, Floats]:
        knot, past = divmod(int(day), self.step_days)
        start = knot - self.first_knot
        return slice(start, start + 2), np.array([1 - past / self.step_days, past / self.step_days])


@dataclass(frozen=True, eq=False)
class Series(TimeBasis):
    """Functions given by their `values` (knots, functions) at the knots, which share a term's variance equally."""

    knots: Knots
    values: Floats

    @property
    def root(self) -> sparse.csr_array:
        return super().root * np.sqrt(self.size)

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def at(self, day: int) -> tuple[slice, Floats]:
        active, weights = self.knots.at(day)
        return slice(0, self.size), weights @ self.values[active]


@dataclass(frozen=True, eq=False)
class DateFunctions(TimeBasis):
    """The values that `function` returns for a date. It is first asked about `first_day`, to learn how many."""

    function: Callable[[datetime.date], ArrayLike]
    first_day: int

    @cached_property
    def size(self) -> int:
        return np.size(self.function(date_of(self.first_day)))

    def at(self, day: int) -> tuple[slice, Floats]:
        values = np.array(self.function(date_of(day)), float).ravel()
        if len(values) != self.size or not np.isfinite(values).all():
            raise EustaceError(f"a term's time must give {self.size} finite numbers for every date, not {values}")
        return slice(0, self.size), values
