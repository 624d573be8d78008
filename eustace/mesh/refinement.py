"""Meshes that are fine over one region and grow coarser away from it."""

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from eustace.arrays import Floats
from eustace.errors import EustaceError
from eustace.mesh.sphere import EARTH_RADIUS_KM, lat_lon, unit_vectors
from eustace.mesh.triangulation import Mesh, icosphere, oriented_mesh

# Edges may lengthen by this fraction of the distance from the region.
GRADING = 0.25
MOST_TRIANGLES = 6_000_000
# A thinned mesh keeps each level within this many of its edges from a point, and the coarsest everywhere.
KEPT_EDGES, COARSEST_LEVEL = 2.2, 3


def refined(base: Mesh, box: tuple[float, float, float, float], spacing_km: float) -> Mesh:
    """Halve the edges in and near a box (south, north, west, east) until their mean is at most `spacing_km`."""
    corners, points = base.vertices[base.triangles], [base.vertices]
    while len(corners):
        edge_km = EARTH_RADIUS_KM * np.linalg.norm(corners - corners[:, [1, 2, 0]], axis=2).mean(axis=1)
        away_km = np.maximum(_distance_km(corners.mean(axis=1), box) - edge_km, 0)
        corners = corners[edge_km > spacing_km + GRADING * away_km]
        if 4 * len(corners) > MOST_TRIANGLES:
            raise EustaceError(f"the refined mesh needs over {MOST_TRIANGLES:,} triangles; raise refine.spacing_km")
        middles = corners + corners[:, [1, 2, 0]]
        middles /= np.linalg.norm(middles, axis=2, keepdims=True)
        points.append(middles.reshape(-1, 3))
        six = np.concatenate([corners, middles], axis=1)
        corners = six[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3, 3)
    return delaunay(np.concatenate(points))


def thinned(level: int, points: Floats) -> Mesh:
    """The icosphere of this level near the points, growing coarser away from them."""
    mesh = icosphere(level)
    away_km = EARTH_RADIUS_KM * KDTree(points).query(mesh.vertices)[0]
    kept = np.zeros(len(mesh), bool)
    for each in range(min(COARSEST_LEVEL, level), level + 1):
        own = mesh.nearest_vertex(icosphere(each).vertices)
        kept[own] |= (away_km[own] < KEPT_EDGES * icosphere(each).spacing_km) | (each <= COARSEST_LEVEL)
    return mesh if kept.all() else delaunay(mesh.vertices[kept])


def coarsened(mesh: Mesh, spacing_km: float) -> Mesh:
    """Some of the mesh's vertices, about `spacing_km` apart wherever it is finer than that."""
    tree, covered, kept = KDTree(mesh.vertices), np.zeros(len(mesh), bool), []
    for index, vertex in enumerate(mesh.vertices):
        if not covered[index]:
            kept.append(index)
            covered[tree.query_ball_point(vertex, 0.85 * spacing_km / EARTH_RADIUS_KM)] = True
    return delaunay(mesh.vertices[kept])


def delaunay(points: Floats) -> Mesh:
    """On a sphere it is the convex hull. Repeated points are dropped."""
    points = np.unique(points, axis=0)
    hull = ConvexHull(points)
    if hull.equations[:, 3].max() >= 0:
        raise ValueError("the points lie in one hemisphere")
    used, triangles = np.unique(hull.simplices, return_inverse=True)
    return oriented_mesh(points[used], triangles.reshape(-1, 3))


def _distance_km(points: Floats, box: tuple[float, float, float, float]) -> Floats:
    south, north, west, east = box
    lat, lon = lat_lon(points)
    middle, half = (west + east) / 2, (east - west) / 2
    nearest = unit_vectors(lat.clip(south, north), middle + ((lon - middle + 180) % 360 - 180).clip(-half, half))
    return EARTH_RADIUS_KM * np.linalg.norm(nearest - unit_vectors(lat, lon), axis=1)
