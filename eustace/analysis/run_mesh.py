"""The meshes that a configuration asks for."""

import logging
import zipfile
from pathlib import Path

import numpy as np
from scipy.spatial import QhullError

from eustace.analysis.config import Config
from eustace.errors import EustaceError
from eustace.mesh.refinement import delaunay, refined
from eustace.mesh.sphere import unit_vectors
from eustace.mesh.triangulation import Mesh, icosphere, oriented_mesh
from eustace.model.meshes import Meshes

log = logging.getLogger(__name__)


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
