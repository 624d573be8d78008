"""Where the model is read: points, grid cells and observations."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import sparse

from eustace.arrays import Floats
from eustace.mesh.triangulation import Mesh
from eustace.model.background import Background
from eustace.model.covariates import COVARIATES
from eustace.model.places import Places
from eustace.observations.store.days import DayObservations


@dataclass(frozen=True, eq=False)
class Sites:
    """Points or cells. `weights` (sites, vertices) read a field on `mesh`, and `covariates` is (sites, COVARIATES).

    A cell's weights and covariates are averages over its area, and its place is its centre.
    """

    places: Places
    mesh: Mesh
    weights: sparse.csr_array
    covariates: Floats
    _: KW_ONLY
    cell_background: Callable[[Background], Floats] | None = None
    """Of cells: what averages a background's coefficients over them."""

    @staticmethod
    def at(places: Places, mesh: Mesh) -> "Sites":
        return Sites(places, mesh, mesh.interpolation(places.points), places.covariates)

    def __len__(self) -> int:
        return len(self.covariates)

    @property
    def lat(self) -> Floats:
        """Degrees north."""
        return self.places.lat

    @property
    def lon(self) -> Floats:
        """Degrees east, from -180 to 180."""
        return (self.places.lon + 180) % 360 - 180

    def covariate(self, name: str) -> Floats:
        """One covariate at every site, such as "land", or "height" in km."""
        return self.covariates[:, list(COVARIATES).index(name)]

    def background(self, background: Background) -> Floats:
        """Its coefficients, at each point or averaged over each cell."""
        return self.cell_background(background) if self.cell_background else background.coefficients(self.places)


@dataclass(frozen=True, eq=False)
class Rows(Sites):
    """The sites of `observations`."""

    observations: DayObservations

    @classmethod
    def locate(cls, observations: DayObservations, mesh: Mesh) -> "Rows":
        places = _places_of(observations)
        return cls(places, mesh, mesh.interpolation(places.points), places.covariates, observations)

    def take(self, kept: np.ndarray) -> "Rows":
        observations = self.observations.take(kept)
        return Rows(_places_of(observations), self.mesh, self.weights[kept], self.covariates[kept], observations)


def _places_of(observations: DayObservations) -> Places:
    return Places(observations.lat, observations.lon, observations.elevation)
