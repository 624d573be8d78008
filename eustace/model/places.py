"""What the model knows of a place: covariates of the temperature, and predictors of its variability."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import ndimage, sparse

from eustace.arrays import Floats
from eustace.geography import load_geography
from eustace.mesh.sphere import lat_lon, unit_vectors
from eustace.mesh.triangulation import Mesh, icosphere
from eustace.model.settings import COVARIATES, SMOOTH_LEVEL, Surface
from eustace.runtime.compiled import compiled

INLAND_SCALE_KM = 150.0


def season_of(day: int | Floats) -> Floats:
    """1 in late January and -1 in late July, for days since 1970."""
    return np.cos(2 * np.pi * (np.asarray(day) - 20) / 365.2425)


@cache
def _layers() -> Floats:
    """Height, land, inland and ice as they are, then land, inland and roughness averaged over about 100 km."""
    geography = load_geography()
    inland = 1 - np.exp(-geography.water_distance_km / INLAND_SCALE_KM)
    sharp = [geography.elevation_m / 1000, geography.land_fraction, inland, geography.ice_fraction]
    blurred = [geography.land_fraction, inland, np.log1p(geography.roughness_m / 50) / 2]
    return np.stack(sharp + [ndimage.uniform_filter(layer, 5, mode=("nearest", "wrap")) for layer in blurred], axis=-1)


@compiled
def _bilinear(layers: Floats, lat: Floats, lon: Floats) -> Floats:
    rows, columns, count = layers.shape
    out = np.empty((count, len(lat)))
    for point in range(len(lat)):
        y = min(max((lat[point] + 90) / 180 * rows - 0.5, 0.0), rows - 1.0)
        x = ((lon[point] + 180) / 360 * columns - 0.5) % columns
        south, west = min(int(y), rows - 2), min(int(x), columns - 1)
        east, up, right = (west + 1) % columns, y - south, x - west
        for layer in range(count):
            low = (1 - right) * layers[south, west, layer] + right * layers[south, east, layer]
            high = (1 - right) * layers[south + 1, west, layer] + right * layers[south + 1, east, layer]
            out[layer, point] = (1 - up) * low + up * high
    return out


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
    def _geography(self) -> Floats:
        return _bilinear(_layers(), np.array(self.lat, float), np.array(self.lon, float))

    @cached_property
    def _relief_km(self) -> Floats:
        if self.elevation_m is None:
            return np.zeros(len(self))
        return np.nan_to_num(self.elevation_m / 1000 - self._geography[0])

    @cached_property
    def covariates(self) -> Floats:
        """(places, COVARIATES)."""
        ground_km, land, inland, ice = self._geography[:4]
        north = np.sin(np.radians(self.lat))
        # Chebyshev polynomials of sin(latitude) are the harmonics of latitude that are smooth at the poles.
        harmonics = np.polynomial.chebyshev.chebvander(north, 4).T
        terrain = [ground_km + self._relief_km, self._relief_km]
        surface = [land, land * north, inland, inland * north, inland * north**2, ice]
        return np.stack([*harmonics, *terrain, *surface], axis=1)

    def predictor(self, name: str, season: float) -> Floats:
        north, (land, inland, roughness) = self.points[:, 2], self._geography[4:]
        return {
            "north": lambda: north,
            "polar": lambda: north**2,
            "land": lambda: land,
            "inland": lambda: inland,
            "roughness": lambda: roughness,
            "relief": lambda: np.log1p(np.minimum(abs(self._relief_km), 2) / 0.2),
            "winter": lambda: season * north,
            "winter_inland": lambda: season * north * inland,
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
