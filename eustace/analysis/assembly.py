"""From a configuration to the meshes, the system and the solver that it asks for."""

import logging
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import QhullError

from eustace.analysis.adjustments import Adjustments
from eustace.analysis.background import background_of, suited
from eustace.analysis.cache import DayCache
from eustace.analysis.config import Config, Request
from eustace.analysis.daily_prior import DailyPriors, coarse_level
from eustace.analysis.ingest import Inputs, period, temporary_store
from eustace.analysis.joint.channels import Linearisation, MeanChannel, MeanStore, RangeChannel, RangeStore
from eustace.analysis.joint.system import JointSystem
from eustace.analysis.merging import MergedStore
from eustace.analysis.solver import Solver, SolverSettings
from eustace.analysis.system import Channel, System
from eustace.analysis.wide_cells import cell_level
from eustace.errors import EustaceError
from eustace.mesh.refinement import delaunay, refined
from eustace.mesh.sphere import unit_vectors
from eustace.mesh.triangulation import Mesh, icosphere, oriented_mesh
from eustace.model.background import Background
from eustace.model.dates import Span
from eustace.model.diurnal_range import RangeLink
from eustace.model.meshes import Meshes
from eustace.model.model import Model
from eustace.observations.store.days import Store
from eustace.runtime.ranks import Ranks

# Single precision gains nothing on a smaller mesh, and could not meet a smaller tolerance.
FEWEST_SINGLE_VERTICES, LEAST_SINGLE_TOLERANCE_K = 2000, 0.005
log = logging.getLogger(__name__)


def build_solver(config: Config, ranks: Ranks, asked: SolverSettings | None = None) -> Solver:
    """The limits on memory that are now `asked` for override the configuration's, as a resumed job's may."""
    limits = asked if asked and asked.limits_memory else config.solver
    cache = DayCache.within(limits.cache_gb, 2 if config.joint else 1, ranks, limits.memory_gb)
    return Solver(config.solver, config.screening, config.seed, ranks, cache)


def build_system(
    config: Config, meshes: Meshes, store: Store, span: Span, background: Background | None, *, gridded: bool = False
) -> System:
    """With `gridded`, each day's factor leaves room for the variances of the output cells."""
    model, level = Model.configured(config, meshes, background), config.solver.coarse_level
    level = coarse_level(model, store) if level is None else level
    is_single = len(meshes.main) >= FEWEST_SINGLE_VERTICES and config.solver.tolerance_k >= LEAST_SINGLE_TOLERANCE_K
    grid = config.output_grid() if gridded else None
    are_exact = not (is_single and model.allows_short_cuts) or config.joint
    for_cells = None if grid is None or are_exact else cell_level(model, store, grid)
    priors = DailyPriors(meshes, level, grid, np.float32 if is_single else np.float64, for_cells)
    shared: dict[str, Any] = {"span": span, "priors": priors, "adjustments": Adjustments.none(store)}
    if config.diurnal_range is None:
        store = (
            MergedStore(store, len(meshes.main)) if config.solver.merge_satellites and not meshes.is_custom else store
        )
        return Channel(model=model, store=store, variables=config.variables, **shared)
    link, diurnal = RangeLink(config.diurnal_range.transform), Model.configured(config.diurnal_range, meshes)
    views = store, link, diurnal.noise, Linearisation()
    return JointSystem(
        store=store,
        span=span,
        priors=priors,
        variables=config.variables,
        link=link,
        tolerance_k=config.solver.tolerance_k,
        mean=MeanChannel(model=model, store=MeanStore(*views), variables=("tas",), **shared),
        range=RangeChannel(model=diurnal, store=RangeStore(*views), variables=("tasrange",), number=1, **shared),
    )


@contextmanager
def temporary_system(
    inputs: Inputs,
    request: Request,
    ranks: Ranks,
    beside: Path | None = None,
    *,
    gridded: bool = False,
    monthly: Inputs = None,
) -> Iterator[tuple[Config, System]]:
    """The configuration and the system that a run of these inputs would have, on a `temporary_store`."""
    with temporary_store(inputs, request.provisional, ranks, beside, monthly) as store:
        days = period(request.provisional, store)
        request = request.for_record(is_long=store.is_long)
        config, span = suited(request, store).resolve(len(days)), Span.of(days[0], days[-1])
        yield config, build_system(config, build_meshes(config), store, span, background_of(config), gridded=gridded)


def build_meshes(config: Config) -> Meshes:
    if config.mesh_file:
        return Meshes(config.level, read_mesh(Path(config.mesh_file)))
    if config.refine:
        return Meshes(config.level, refined(icosphere(config.level), config.refine.edges, config.refine.spacing_km))
    meshes, range_km = Meshes(config.level), config.daily["local"].range_km.value
    if range_km < 2 * meshes.main.spacing_km:
        log.warning(
            "Warning: the local field's range, %.0f km, is under two edges of the level-%d mesh (%.0f km each), "
            "so its variance will not be as configured. Raise --level.", range_km, config.level, meshes.main.spacing_km,
        )  # fmt: skip
    return meshes


def read_mesh(path: Path) -> Mesh:
    """A NumPy archive of `lat` and `lon` in degrees, and optionally `triangles` (n, 3) counted from 0."""
    try:
        with np.load(path, allow_pickle=False) as file:
            if not (abs(file["lat"]) <= 90).all() or not (abs(file["lon"]) <= 360).all():
                raise ValueError("lat and lon must be in degrees")
            points = unit_vectors(file["lat"], file["lon"])
            mesh = oriented_mesh(points, file["triangles"]) if "triangles" in file else delaunay(points)
        if mesh.mass.min() <= 0 or abs(mesh.mass.sum() / (4 * np.pi) - 1) > 1e-6:
            raise ValueError("its triangles must use every vertex and cover the whole sphere once")
        mesh.interpolation(points[:1])
    except (OSError, ValueError, KeyError, IndexError, TypeError, QhullError, zipfile.BadZipFile) as error:
        raise EustaceError(f"is not a usable mesh: {str(error).splitlines()[0]}", path) from error
    return mesh
