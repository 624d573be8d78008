"""Regions and runs of years or months, written alike for every command."""

import re
from typing import Annotated

from typer import Option

from eustace.errors import EustaceError

Region = Annotated[str | None, Option(metavar="S,N,W,E", help="Use only this box, in degrees. It may cross 180.")]


def parse_region(text: str | None) -> tuple[float, float, float, float] | None:
    if text is None:
        return None
    try:
        south, north, west, east = map(float, text.split(","))
    except ValueError:
        raise EustaceError(f"--region is south, north, west and east, such as 20,75,-170,-50, not {text!r}") from None
    return south, north, west, east


def parse_years(text: str | None, option: str) -> tuple[int, int] | None:
    return _parse_span(text, f"{option} is a first and a last year, such as 1951-1980")


def parse_months(text: str | None) -> tuple[int, int] | None:
    return _parse_span(text, "--months is a first and a last month, such as 6-8")


def _parse_span(text: str | None, expected: str) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (ends := re.fullmatch(r"\s*(-?\d{1,6})\s*[-:,/]\s*(-?\d{1,6})\s*", text)):
        raise EustaceError(f"{expected}, not {text!r}")
    return int(ends[1]), int(ends[2])
