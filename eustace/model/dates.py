"""Days, which are counted from 1970-01-01, and their seasons."""

import datetime
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eustace.errors import EustaceError

YEAR_DAYS = 365.2425
Step = int | range
"""A day, or the days of a month of which only the mean is observed."""
When = Step | tuple[int, ...]
"""A step, or days that are pooled."""


@dataclass(frozen=True)
class Span:
    """The days that the climatology describes, and those that the large-scale knots must cover."""

    first_day: int
    last_day: int
    knots_first_day: int
    knots_last_day: int

    @classmethod
    def of(cls, first_day: int, last_day: int) -> "Span":
        return cls(first_day, last_day, first_day, last_day)

    @property
    def days(self) -> range:
        """The days that are analysed."""
        return range(self.knots_first_day, self.knots_last_day + 1)

    @cached_property
    def season(self) -> float:
        """The mean season of the climatology's days."""
        return float(np.mean([season_of(day) for day in range(self.first_day, self.last_day + 1)]))


def season_of(day: int) -> float:
    """1 in late January and -1 in late July."""
    return math.cos(2 * math.pi * (day - 20) / YEAR_DAYS)


def days_of(when: When) -> Sequence[int]:
    return when if isinstance(when, range | tuple) else (when,)


def middle_day(when: When) -> int:
    days = days_of(when)
    return days[len(days) // 2]


def month_around(day: int) -> range:
    """The days of its calendar month."""
    month = np.datetime64(int(day), "D").astype("datetime64[M]")
    return range(*np.array([month, month + 1], "datetime64[D]").astype(int).tolist())


def day_number(date: datetime.date | str) -> int:
    try:
        return (datetime.date.fromisoformat(str(date)[:10]) - datetime.date(1970, 1, 1)).days
    except ValueError:
        raise EustaceError(f"{date!r} is not a date; write it as YYYY-MM-DD") from None


def date_of(day: int) -> datetime.date:
    return np.datetime64(int(day), "D").item()


@contextmanager
def naming_day(when: When) -> Iterator[None]:
    """Say which day, or the first of which days, was being worked on when something failed."""
    day = days_of(when)[0]
    try:
        yield
    except (EustaceError, OSError, MemoryError) as error:
        raise EustaceError(f"{date_of(day)}: {str(error) or 'out of memory'}") from error
    except Exception as error:
        error.add_note(f"while working on {date_of(day)}")
        raise
