"""What the estimators share: `fit` to observations, then `predict` anywhere, and gridding from those two."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from eustace.arrays import Floats
from eustace.errors import EustaceError


class Estimator(ABC):
    """Settings go to the constructor, by keyword. A subclass supplies `fit` and `_predict`."""

    @abstractmethod
    def fit(self, observations: Any) -> Self:
        """Estimate from a pandas or xarray object, and return this estimator."""

    @abstractmethod
    def _predict(self, lat: Floats, lon: Floats) -> xr.Dataset:
        """The field at checked points: `tas`, and whatever else is known of it, with the last dimension `point`."""

    def predict(self, lat: ArrayLike, lon: ArrayLike) -> xr.Dataset:
        """The fitted field `tas` (time, point) at positions in degrees, in the observations' unit."""
        north, east = np.asarray(lat, float).ravel(), np.asarray(lon, float).ravel()
        if len(north) != len(east):
            raise EustaceError(f"{len(north)} latitudes do not pair with {len(east)} longitudes")
        if not ((np.abs(north) <= 90).all() and (np.abs(east) <= 360).all()):
            raise EustaceError("positions must be in degrees: latitudes within 90 of zero, longitudes within 360")
        return self._predict(north, east).assign_coords(lat=("point", north), lon=("point", east))

    def grid(self, degrees: float = 5.0) -> xr.Dataset:
        """`predict` at the centres of a global grid: (time, latitude, longitude)."""
        if not (0.05 <= degrees <= 180 and np.isclose(180 / degrees, round(180 / degrees))):
            raise EustaceError(f"a grid's spacing must divide 180 degrees and be at least 0.05, unlike {degrees:g}")
        rows = round(180 / degrees)
        latitude, longitude = (np.arange(rows) + 0.5) * degrees - 90, (np.arange(2 * rows) + 0.5) * degrees - 180
        points = self._predict(np.repeat(latitude, 2 * rows), np.tile(longitude, rows))
        cells = points.coarsen(point=2 * rows).construct(point=("latitude", "longitude"), keep_attrs=True)
        return cells.assign_coords(
            latitude=("latitude", latitude, {"units": "degrees_north", "standard_name": "latitude"}),
            longitude=("longitude", longitude, {"units": "degrees_east", "standard_name": "longitude"}),
        )
