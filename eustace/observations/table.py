"""The observation table: one row for each place and day, which every reader yields."""

from typing import Literal, get_args

import numpy as np
import pandas as pd

TEMPERATURES = ("tas", "tasmin", "tasmax")
UNCERTAINTIES = ("uncertainty", "uncertainty_correlated", "correlation_km", "uncertainty_systematic")
MIDPOINT = "tas_is_midpoint"
"""True where no mean was reported, so that `tas` is the midpoint of the extremes."""
SUN_HEIGHT = "sun_height"
"""Of a ship: the mean over its reports of the sine of the sun's elevation shortly before, which is 0 at night."""
COLUMNS = ["station", "date", "lat", "lon", "elevation", *TEMPERATURES, *UNCERTAINTIES, "source", MIDPOINT, SUN_HEIGHT]
JOINT = "any temperature"
"""In place of a variable: all three."""
DEFAULT_SOURCE = "station"
MONTHLY_SOURCE = "monthly"
"""Of the monthly means in a store."""

SourceKind = Literal["station", "ship", "buoy", "satellite"]
AFLOAT: tuple[SourceKind, ...] = ("ship", "buoy")


def source_kind(source: str) -> SourceKind:
    """Classify a source by how its name begins, in any letter case."""
    name = source.lower()
    if name.startswith(("ship", "icoads", "marine")):
        return "ship"
    if name.startswith("buoy"):
        return "buoy"
    return "satellite" if name.startswith("sat") else "station"


def is_of_kind(sources: pd.Series, *kinds: SourceKind) -> np.ndarray:
    """For each name, whether its source is of one of the kinds."""
    return sources.isin([name for name in sources.dropna().unique() if source_kind(name) in kinds]).to_numpy()


def bare_source(source: str) -> str:
    """The name without a kind before it: MODIS, of satellite:MODIS."""
    kind, _, name = source.partition(":")
    return name if name and kind in get_args(SourceKind) else source


def source_of_kind(source: str, kind: SourceKind | None) -> str:
    """The name under which a source is of this kind. The kind thus goes wherever the name does."""
    if kind in (None, source_kind(source)):
        return source
    return str(kind) if source in get_args(SourceKind) else f"{kind}:{bare_source(source)}"
