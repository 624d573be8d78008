"""Boxes on the sphere, and how much of each cell of a grid lies in one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.geography import COLUMNS, ROWS


class Region(NamedTuple):
    """In degrees. `west` is from -180 to 180 and `east` exceeds it, so it passes 180 across the date line."""

    south: float = -90.0
    north: float = 90.0
    west: float = -180.0
    east: float = 180.0

    @classmethod
    def of(cls, given: Sequence[float]) -> "Region":
        """From south, north, west and east. It runs eastward, with longitudes of either convention."""
        try:
            south, north, west, east = (float(each) for each in given)
        except (TypeError, ValueError):
            south = north = west = east = np.nan
        if not (-90 <= south < north <= 90 and abs(west) <= 360 and abs(east) <= 360 and 0 < abs(east - west) <= 360):
            raise EustaceError(f"a region is south, north, west and east in degrees, unlike {given}")
        start = (west + 180) % 360 - 180
        return cls(south, north, start, start + ((east - west) % 360 or 360))

    @property
    def area(self) -> float:
        """On the unit sphere."""
        return float(np.ptp(np.sin(np.radians([self.south, self.north]))) * np.radians(self.east - self.west))

    def contains(self, lat: Floats, lon: Floats) -> NDArray[np.bool_]:
        return (lat >= self.south) & (lat <= self.north) & ((lon - self.west) % 360 <= self.east - self.west)

    def cell_areas(self, lat_bounds: Floats, lon_bounds: Floats, surface: Floats | None = None) -> Floats:
        """The area of each cell that is in the region, from bounds (cells, 2), on the unit sphere.

        `surface` is the share that counts of each cell of the geography, such as its land.
        """
        shares = np.ones((1, 1)) if surface is None else surface
        rows, columns = (1, 1) if surface is None else (ROWS, COLUMNS)
        heights = overlaps(
            np.sin(np.radians(lat_bounds.clip(self.south, self.north))),
            np.sin(np.radians(np.linspace(-90, 90, rows + 1))),
        )
        widths = sum(
            overlaps((lon_bounds + turn).clip(self.west, self.east), np.linspace(-180, 180, columns + 1) + lap)
            for turn in (-360, 0, 360)
            for lap in (0, 360)
        )
        return heights @ shares @ np.radians(widths).T


def overlaps(bounds: Floats, edges: Floats) -> Floats:
    """The length that each interval of `bounds` (intervals, 2) shares with each one between ascending `edges`."""
    return np.diff(edges.clip(bounds[:, :1], bounds[:, 1:]))
