"""Grid cells and regions as area averages of the model."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.mesh.sphere import EARTH_RADIUS_KM
from eustace.mesh.triangulation import Mesh
from eustace.model.background import Background
from eustace.model.places import Places
from eustace.model.sites import Sites
from eustace.products.grid import Grid
from eustace.products.regions import Region
from eustace.runtime.disk_cache import remembered

GEOGRAPHY_DEGREES = 0.25
POINTS_AT_ONCE = 200_000
# Exact variances need every pair of vertices in a cell.
MOST_PAIRS = 150_000_000
# The tables of a larger grid are in single precision, which is a thousandth of the packing step.
MANY_CELLS = 200_000


def cell_sites(grid: Grid, mesh: Mesh) -> Sites:
    centres = Places(*(each.ravel() for each in grid.quadrature(slice(None), 1)[:2]))
    return Sites(centres, mesh, cell_weights(grid, mesh), _covariates(grid), cell_background=partial(_background, grid))


@lru_cache(1)
@remembered
def cell_weights(grid: Grid, mesh: Mesh) -> sparse.csr_array:
    """The matrix (cells, vertices) that averages a field over each cell."""
    cell_km = np.radians(grid.step_degrees) * EARTH_RADIUS_KM
    divisions = max(2, math.ceil(3 * cell_km / _finest_spacing_km(grid, mesh)))
    bands = [average @ mesh.interpolation(places.points) for places, average in _samples(grid, min(divisions, 200))]
    weights = sparse.vstack(bands, format="csr")
    if (np.diff(weights.indptr).astype(float) ** 2).sum() / 2 > MOST_PAIRS:
        raise EustaceError(f"cells of {grid.step_degrees:g} degrees are too large for this mesh; use a finer --grid")
    weights.sort_indices()
    return weights


@lru_cache(1)
@remembered
def _covariates(grid: Grid) -> Floats:
    return _averaged(grid, lambda places: places.covariates)


@remembered
def _background(grid: Grid, background: Background) -> Floats:
    return _averaged(grid, background.coefficients)


def _averaged(grid: Grid, function: Callable[[Places], Floats]) -> Floats:
    """Over each cell. However coarse the grid, it visits every cell of the geography."""
    dtype = np.float32 if math.prod(grid.shape) > MANY_CELLS else np.float64
    bands = _samples(grid, math.ceil(grid.step_degrees / GEOGRAPHY_DEGREES))
    return np.concatenate([(average @ function(places)).astype(dtype) for places, average in bands])


def _finest_spacing_km(grid: Grid, mesh: Mesh) -> float:
    places = Places.of(mesh)
    inside = Region(grid.south, grid.north, grid.west, grid.east).contains(places.lat, places.lon)
    return EARTH_RADIUS_KM * float(np.sqrt(mesh.mass[inside].min() if inside.any() else mesh.mass.min()))


def _samples(grid: Grid, divisions: int) -> Iterator[tuple[Places, sparse.csr_array]]:
    """Band by band: points, and the matrix that averages them into cells."""
    band = max(1, POINTS_AT_ONCE // (grid.shape[1] * divisions**2))
    for row in range(0, grid.shape[0], band):
        lat, lon, weights = grid.quadrature(slice(row, row + band), divisions)
        indices = np.arange(weights.size + 1, dtype=np.int32)
        yield (
            Places(lat.ravel(), lon.ravel()),
            sparse.csr_array((weights.ravel(), indices[:-1], indices[:: divisions**2])),
        )


def region_names(grid: Grid) -> list[str]:
    return ["global", "northern", "southern", "land"] if grid.is_global else ["region", "region_land"]


def region_weights(grid: Grid, cells: Sites) -> Floats:
    """(regions, cells). A region with no area has all zeros."""
    hemispheres = [grid.areas(south=0), grid.areas(north=0)] if grid.is_global else []
    areas = np.stack([grid.areas(), *hemispheres, grid.areas() * cells.covariate("land")])
    return areas / np.maximum(areas.sum(axis=1, keepdims=True), 1e-300)
