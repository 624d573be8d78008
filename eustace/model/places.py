"""What the model knows of a place: covariates of the temperature, and predictors of its variability."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from eustace.arrays import Floats
from eustace.mesh.sphere import lat_lon, unit_vectors
from eustace.mesh.triangulation import Mesh, icosphere
from eustace.model.settings import COVARIATES, SMOOTH_LEVEL, Surface
from eustace.model.terrain import terrain_at


def season_of(day: int | Floats) -> Floats:
    """1 in late January and -1 in late July, for days since 1970."""
    return np.cos(2 * np.pi * (np.asarray(day) - 20) / 365.2425)


@dataclass(frozen=True, eq=False)
class Places:
    """Points in degrees. Where `elevation_m` is absent or NaN, the height is that of the surroundings."""

    lat: Floats
    lon: Floats
    elevation_m: Floats | None = None

    @classmethod
    def at(cls, points: Floats) -> "Places":
        return cls(*lat_lon(points))

    def __len__(self) -> int:
        return len(self.lat)

    @cached_property
    def points(self) -> Floats:
        return unit_vectors(self.lat, self.lon)

    @cached_property
    def _terrain(self) -> dict[str, Floats]:
        return terrain_at(self.lat, self.lon)

    @cached_property
    def _relief_km(self) -> Floats:
        if self.elevation_m is None:
            return np.zeros(len(self))
        return np.nan_to_num(self.elevation_m / 1000 - self._terrain["ground_km"])

    @cached_property
    def covariates(self) -> Floats:
        """(places, COVARIATES)."""
        terrain, north = self._terrain, np.sin(np.radians(self.lat))
        land, inland = terrain["land"], terrain["inland"]
        # Chebyshev polynomials of sin(latitude) are the harmonics of latitude that are smooth at the poles.
        harmonics = np.polynomial.chebyshev.chebvander(north, 4).T
        heights = [terrain["ground_km"] + self._relief_km, self._relief_km]
        surface = [land, land * north, inland, inland * north, inland * north**2, terrain["ice"]]
        # No station tells what the lie of the land does to the air at sea.
        lie = [land * terrain[name] for name in ("slope_east", "slope_north", "land_east", "continent", "roughness")]
        return np.stack([*harmonics, *heights, *surface, *lie], axis=1)

    def predictor(self, name: str, season: float) -> Floats:
        north, inland = self.points[:, 2], self._terrain["nearby_inland"]
        return {
            "north": lambda: north,
            "polar": lambda: north**2,
            "land": lambda: self._terrain["nearby_land"],
            "inland": lambda: inland,
            "roughness": lambda: self._terrain["roughness"],
            "relief": lambda: np.log1p(np.minimum(abs(self._relief_km), 2) / 0.2),
            "winter": lambda: season * north,
            "winter_inland": lambda: season * north * inland,
            # NumPy squares quickly but cubes slowly, and this runs at every vertex each day.
            "winter_polar": lambda: season * north * north**2,
        }[name]()

    @cached_property
    def smooth_basis(self) -> sparse.csr_array:
        return icosphere(SMOOTH_LEVEL).interpolation(self.points)

    def evaluate(self, surface: Surface, season: float) -> Floats:
        exponent = self.smooth_basis @ np.array(surface.smooth) if surface.smooth else np.zeros(len(self))
        for name, coefficient in surface.coefficients.items():
            exponent += coefficient * self.predictor(name, season)
        return surface.value * np.exp(exponent)


@dataclass(frozen=True, eq=False)
class Sites:
    """Points or cells, as the model reads them: `weights` on the run's mesh, and covariates."""

    weights: sparse.csr_array
    covariates: Floats

    @classmethod
    def at(cls, places: Places, mesh: Mesh) -> "Sites":
        return cls(mesh.interpolation(places.points), places.covariates)

    def __len__(self) -> int:
        return len(self.covariates)

    @cached_property
    def _sparse_covariates(self) -> sparse.csr_array:
        count, width = self.covariates.shape
        columns, starts = np.tile(np.arange(width, dtype=np.int32), count), np.arange(count + 1, dtype=np.int32) * width
        matrix = sparse.csr_array((self.covariates.flatten(), columns, starts), shape=(count, width))
        matrix.eliminate_zeros()
        return matrix

    def covariate(self, name: str) -> Floats:
        return self.covariates[:, list(COVARIATES).index(name)]

    def layer(self, name: str) -> sparse.csr_array:
        """The matrix that reads the coefficients of the "covariates", or a mesh field times the named covariate."""
        if name == "covariates":
            return self._sparse_covariates
        if name == "one":
            return self.weights
        return scale_rows(self.weights, self.covariate(name))


def scale_rows(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """Rows scaled by zero are left empty, so that they cost nothing."""
    scaled = matrix.copy()
    scaled.data *= np.repeat(factors, np.diff(matrix.indptr))
    scaled.eliminate_zeros()
    return scaled


def scale_columns(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    return sparse.csr_array((matrix.data * factors[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape)
