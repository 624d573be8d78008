"""Equal-area projections of a box of latitudes and longitudes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from eustace.arrays import Floats


def equal_earth(lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
    """The Equal Earth projection of the unit sphere."""
    angle = np.arcsin(np.sqrt(3) / 2 * np.sin(np.radians(lat)))
    height = np.polynomial.Polynomial([0, 1.340264, 0, -0.081106, 0, 0, 0, 0.000893, 0, 0.003796])
    x = 2 / np.sqrt(3) * np.radians(lon) * np.cos(angle) / height.deriv()(angle)
    return x, np.broadcast_to(height(angle), x.shape)


def lambert_azimuthal(lat: ArrayLike, lon: ArrayLike, centre_lat: float) -> tuple[Floats, Floats]:
    """Lambert's azimuthal projection of the unit sphere, about longitude 0."""
    north, east, centre = np.radians(lat), np.radians(lon), np.radians(centre_lat)
    towards = np.cos(north) * np.cos(east)
    stretch = np.sqrt(2 / (1 + np.sin(centre) * np.sin(north) + np.cos(centre) * towards))
    return stretch * np.cos(north) * np.sin(east), stretch * (np.cos(centre) * np.sin(north) - np.sin(centre) * towards)


@dataclass(frozen=True)
class Projection:
    """The projection that suits a box. `east` exceeds `west`, so it passes 180 across the date line."""

    south: float
    north: float
    west: float
    east: float

    @property
    def centre_lat(self) -> float | None:
        """Of an azimuthal projection: the box's middle, or the pole that it rings. None for a box too wide for one."""
        if self.east - self.west <= 150 and self.north - self.south <= 120:
            return (self.south + self.north) / 2
        return 90.0 if self.south >= 30 else -90.0 if self.north <= -30 else None

    def __call__(self, lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
        lon = np.asarray(lon) - (self.west + self.east) / 2
        return equal_earth(lat, lon) if self.centre_lat is None else lambert_azimuthal(lat, lon, self.centre_lat)

    def clipped(self, lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
        """The same for longitudes of any convention, with NaN outside the box."""
        lat, lon = np.asarray(lat, float), (np.asarray(lon, float) - self.west) % 360 + self.west
        inside = (lat >= self.south) & (lat <= self.north) & (lon <= self.east)
        return self(np.where(inside, lat, np.nan), lon)

    def outline(self) -> tuple[Floats, Floats]:
        corners = np.linspace(0, 4, 721), range(5)
        lat = np.interp(*corners, [self.south, self.south, self.north, self.north, self.south])
        return self(lat, np.interp(*corners, [self.west, self.east, self.east, self.west, self.west]))
