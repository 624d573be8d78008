"""The observation table: one row for each place and day, which every reader yields."""

from typing import Literal

TEMPERATURES = ("tas", "tasmin", "tasmax")
UNCERTAINTIES = ("uncertainty", "uncertainty_correlated", "correlation_km", "uncertainty_systematic")
COLUMNS = ["station", "date", "lat", "lon", "elevation", *TEMPERATURES, *UNCERTAINTIES, "source"]
JOINT = "any temperature"
"""In place of a variable: all three."""
DEFAULT_SOURCE = "station"

SourceKind = Literal["station", "ship", "satellite"]


def source_kind(source: str) -> SourceKind:
    """Classify a source by how its name begins, in any letter case."""
    name = source.lower()
    if name.startswith(("ship", "icoads", "buoy", "marine")):
        return "ship"
    return "satellite" if name.startswith("sat") else "station"
