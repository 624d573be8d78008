"""Points on the Earth, and what the geography says of them."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from eustace.arrays import Floats
from eustace.mesh.sphere import lat_lon, unit_vectors
from eustace.mesh.triangulation import Mesh, icosphere
from eustace.model.covariates import covariate_values
from eustace.model.terrain import terrain_at

PREDICTORS: tuple[str, ...] = ("north", "polar", "land", "inland", "roughness", "relief", "tropical_sea")
PREDICTORS += ("winter", "winter_inland", "winter_polar")
SMOOTH_LEVEL = 3
_of_mesh: WeakKeyDictionary[Mesh, "Places"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Places:
    """Points in degrees. Where `elevation_m` is absent or NaN, the height is that of the surroundings."""

    lat: Floats
    lon: Floats
    elevation_m: Floats | None = None

    @classmethod
    def of(cls, mesh: Mesh) -> "Places":
        """The mesh's vertices, whose geography is looked up once."""
        if mesh not in _of_mesh:
            _of_mesh[mesh] = cls(*lat_lon(mesh.vertices))
        return _of_mesh[mesh]

    def __len__(self) -> int:
        return len(self.lat)

    @cached_property
    def points(self) -> Floats:
        """Unit vectors (places, 3)."""
        return unit_vectors(self.lat, self.lon)

    @cached_property
    def _terrain(self) -> dict[str, Floats]:
        return terrain_at(self.lat, self.lon)

    @property
    def ground_km(self) -> Floats:
        """The height of the surroundings."""
        return self._terrain["ground_km"]

    @property
    def land_within_500_km(self) -> Floats:
        """The share of land, with Gaussian weights."""
        return self._terrain["continent"] + 0.5

    @cached_property
    def relief_km(self) -> Floats:
        """The height above the surroundings."""
        if self.elevation_m is None:
            return np.zeros(len(self))
        return np.nan_to_num(self.elevation_m / 1000 - self.ground_km)

    @cached_property
    def covariates(self) -> Floats:
        """(places, COVARIATES)."""
        return covariate_values(self.lat, self._terrain, self.relief_km)

    @cached_property
    def _tropical_sea(self) -> Floats:
        """1 on the open sea at the equator, and half that at 19 degrees. A tenth of land, near or far, makes it 0."""
        land = np.maximum(self._terrain["nearby_land"], self.land_within_500_km)
        return np.clip(1 - 10 * land, 0, 1) * np.cos(np.radians(self.lat)) ** 12

    def predictor(self, name: str, season: Floats | float) -> Floats:
        """One of the `PREDICTORS`, on which the logarithms of amplitudes and ranges are linear."""
        north, inland = self.points[:, 2], self._terrain["nearby_inland"]
        return {
            "north": lambda: north,
            "polar": lambda: north**2,
            "land": lambda: self._terrain["nearby_land"],
            "inland": lambda: inland,
            "roughness": lambda: self._terrain["roughness"],
            "relief": lambda: np.log1p(np.minimum(abs(self.relief_km), 2) / 0.2),
            "tropical_sea": lambda: self._tropical_sea,
            "winter": lambda: season * north,
            "winter_inland": lambda: season * north * inland,
            # NumPy squares quickly but cubes slowly, and this runs at every vertex each day.
            "winter_polar": lambda: season * north * north**2,
        }[name]()

    @cached_property
    def smooth_basis(self) -> sparse.csr_array:
        """The interpolation from the mesh on which a surface's smooth term is held."""
        return icosphere(SMOOTH_LEVEL).interpolation(self.points)
