"""How rows are spread over dates, stations and places, against what a daily network does."""

import re

import numpy as np
import pandas as pd

from eustace.observations.physics.doubts import Doubt
from eustace.observations.table import DEFAULT_SOURCE, TEMPERATURES

FEWEST_MONTHS, FEWEST_DAYS, FEWEST_ROWS, FEWEST_POSITIONS = 4, 5, 10, 50
_NAMES = {
    "satellite": "modis|avhrr|viirs|slstr|a?atsr|seviri|airs|iasi|amsre?|ssmis?|goes|himawari|landsat|sentinel|aqua|"
    "terra|metop|meteosat|lst|cci|satellites?",
    "ship": "ships?|vessels?|vos|cruises?",
    "buoy": "buoys?|drifters?|moorings?",
}


class Spacing:
    """The distinct dates seen so far, for as long as no two are within four weeks."""

    def __init__(self) -> None:
        self._dates: np.ndarray | None = np.zeros(0, "M8[D]")

    def add(self, dates: np.ndarray) -> None:
        # The first few are enough to rule out most files.
        for part in (dates[:100], dates):
            if self._dates is not None:
                self._dates = np.union1d(self._dates, pd.unique(part).astype("M8[D]"))
                self._dates = None if np.any(np.diff(self._dates).astype(int) < 28) else self._dates

    def joined(self, other: "Spacing") -> "Spacing":
        both = Spacing()
        if self._dates is None or other._dates is None:
            both._dates = None
        else:
            both.add(np.union1d(self._dates, other._dates))
        return both

    def doubt(self) -> Doubt | None:
        if self._dates is None or len(self._dates) < FEWEST_MONTHS:
            return None
        gap, day = np.median(np.diff(self._dates).astype(int)), pd.DatetimeIndex(self._dates).day
        labels = any(day.isin(days).all() for days in ((1,), (14, 15, 16), (28, 29, 30, 31)))
        if not labels or not (gap <= 31 or 365 <= gap <= 366):
            return None
        step = "month" if gap <= 31 else "year"
        seen = f"its dates are a {step} apart, as those of {step}ly means are, and not of daily values"
        return Doubt(seen, "time_step", "--time-step day if they are single days", is_sure=step == "month")


def doubt_about_repeats(rows: pd.DataFrame) -> Doubt | None:
    """Several values a day at one station. `rows` are all those at a few positions."""
    keys = ["source", "station", "date", "lat", "lon"]
    if not rows.duplicated(keys).any():
        return None
    values = rows.groupby(keys)[list(TEMPERATURES)].nunique().max(axis=1)
    if np.sum(values > 1) < max(FEWEST_DAYS, len(values) / 2):
        return None
    advice = "--column time=NAME for their hours, --time-step subdaily to average them, or day to keep their median"
    return Doubt("its stations have several values a day, and no hours", "time_step", advice, values.median() > 2)


def doubt_about_identifiers(rows: pd.DataFrame) -> Doubt | None:
    """A new station on every row. `rows` are all those at a few positions."""
    if len(rows) < FEWEST_ROWS or not rows["station"].is_unique:
        return None
    if rows.groupby(["lat", "lon"])["date"].nunique().median() < FEWEST_DAYS:
        return None
    seen = f"every row has a new station, such as {rows['station'].iloc[0]!r}, though the positions stay the same"
    return Doubt(seen, advice="--column station=NAME for the column that names the stations")


def doubt_about_kind(source: str, rows: pd.DataFrame) -> Doubt | None:
    """Whether a source that is taken for stations is named, or behaves, like something else."""
    words = re.findall("[a-z]+", source.lower())
    kind = next((kind for kind, names in _NAMES.items() if any(re.fullmatch(names, word) for word in words)), "")
    seen = f"is named like a {kind}" if kind else ""
    positions = rows[["lat", "lon"]].drop_duplicates()
    named = rows[rows["station"] != ""]
    if not seen and len(positions) > 2 * named["station"].nunique() and len(named) >= FEWEST_ROWS:
        places = named.groupby("station")[["lat", "lon"]]
        if ((places.max() - places.min()).max(axis=1) > 1)[places.size() > 2].mean() > 0.5:
            kind, seen = "ship", "has stations that move from day to day"
    if not seen and source != DEFAULT_SOURCE and len(positions) >= FEWEST_POSITIONS:
        is_grid = positions.nunique().sum() <= len(positions) / 2
        if is_grid or (named.empty and len(positions) > 0.8 * len(rows)):
            kind, seen = "satellite", "lies on a grid" if is_grid else "has no identifiers, and no position twice"
    if not seen:
        return None
    advice = f"--kind {source}={kind} if it is one, or {source}=station"
    return Doubt(f"the source {source!r} {seen}, but is taken for fixed stations", advice=advice, is_sure=False)
