"""Days are counted from 1970-01-01."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from eustace.errors import EustaceError


def day_number(date: datetime.date | str) -> int:
    try:
        return (datetime.date.fromisoformat(str(date)[:10]) - datetime.date(1970, 1, 1)).days
    except ValueError:
        raise EustaceError(f"{date!r} is not a date; write it as YYYY-MM-DD") from None


def date_of(day: int) -> datetime.date:
    return np.datetime64(int(day), "D").item()


@contextmanager
def naming_day(day: int) -> Iterator[None]:
    """Say which day was being worked on when something failed."""
    try:
        yield
    except (EustaceError, OSError, MemoryError) as error:
        raise EustaceError(f"{date_of(day)}: {str(error) or 'out of memory'}") from error
    except Exception as error:
        error.add_note(f"while working on {date_of(day)}")
        raise
