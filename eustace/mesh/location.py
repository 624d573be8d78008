"""Finding the triangle that holds a point, by walking towards it from a tabulated start."""

import numpy as np

from eustace.arrays import Floats, Integers
from eustace.runtime.compiled import compiled
from eustace.runtime.disk_cache import remembered

# A weight this small means that the point is on an edge, to rounding.
ON_EDGE = 1e-9


class Locator:
    def __init__(self, vertices: Floats, triangles: Integers) -> None:
        across, self._starts = _tables(vertices, triangles)
        self._mesh = vertices, triangles, across

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        """Each point's triangle (n,) and its weights (n, 3) on that triangle's corners."""
        if not np.isfinite(points).all():
            raise ValueError("points must be finite")
        return _locate(*self._mesh, self._starts, np.ascontiguousarray(points, float))


@remembered
def _tables(vertices: Floats, triangles: Integers) -> tuple[Integers, Integers]:
    across = _neighbours(triangles, len(vertices))
    return across, _tabulate_starts(vertices, triangles, across, max(2, int(np.sqrt(len(triangles) / 8))))


def _neighbours(triangles: Integers, vertex_count: int) -> Integers:
    """The triangle across the edge opposite each corner."""
    tail, head = triangles[:, [1, 2, 0]].ravel().astype(np.int64), triangles[:, [2, 0, 1]].ravel().astype(np.int64)
    forward, backward = tail * vertex_count + head, head * vertex_count + tail
    by_forward, by_backward = np.argsort(forward), np.argsort(backward)
    if not np.array_equal(forward[by_forward], backward[by_backward]):
        raise ValueError("the triangles do not close up round the sphere")
    across = np.empty(triangles.size, np.int32)
    across[by_backward] = by_forward // 3
    return across.reshape(-1, 3)


@compiled
def _weigh(vertices: Floats, triangles: Integers, triangle: int, point: Floats, weights: Floats) -> int:
    """Fill in the unscaled weights, and return the corner whose weight is most negative, or -1."""
    worst, size = 0, 0.0
    x, y, z = point[0], point[1], point[2]
    for corner in range(3):
        a, b = triangles[triangle, (corner + 1) % 3], triangles[triangle, (corner + 2) % 3]
        ax, ay, az = vertices[a, 0] - x, vertices[a, 1] - y, vertices[a, 2] - z
        bx, by, bz = vertices[b, 0] - x, vertices[b, 1] - y, vertices[b, 2] - z
        weights[corner] = x * (ay * bz - az * by) + y * (az * bx - ax * bz) + z * (ax * by - ay * bx)
        size += abs(weights[corner])
        if weights[corner] < weights[worst]:
            worst = corner
    for corner in range(3):
        weights[corner] /= size
    return worst if weights[worst] < -ON_EDGE else -1


@compiled
def _walk(vertices: Floats, triangles: Integers, across: Integers, start: int, point: Floats, weights: Floats) -> int:
    triangle = np.int64(start)
    for _ in range(len(triangles)):
        corner = _weigh(vertices, triangles, triangle, point, weights)
        if corner < 0:
            return int(triangle)
        triangle = across[triangle, corner]
    # A walk can circle on a mesh that is not Delaunay.
    for candidate in range(len(triangles)):
        if _weigh(vertices, triangles, candidate, point, weights) < 0:
            return candidate
    raise ValueError("the mesh does not cover the sphere")


@compiled
def _tabulate_starts(vertices: Floats, triangles: Integers, across: Integers, rows: int) -> Integers:
    """The triangle at the centre of each cell of an equal-area grid."""
    starts = np.empty((rows, 3 * rows), np.int32)
    point, weights, triangle = np.empty(3), np.empty(3), np.int64(0)
    for row in range(rows):
        point[2] = (2 * row + 1) / rows - 1
        radius = np.sqrt(1 - point[2] ** 2)
        for column in range(3 * rows):
            angle = np.pi * ((2 * column + 1) / (3 * rows) - 1)
            point[0], point[1] = radius * np.cos(angle), radius * np.sin(angle)
            triangle = starts[row, column] = _walk(vertices, triangles, across, triangle, point, weights)
    return starts


@compiled
def _locate(
    vertices: Floats, triangles: Integers, across: Integers, starts: Integers, points: Floats
) -> tuple[Integers, Floats]:
    rows, columns = starts.shape
    found, weights = np.empty(len(points), np.int32), np.empty((len(points), 3))
    for index in range(len(points)):
        point, own = points[index], weights[index]
        row = min(max(int((point[2] + 1) / 2 * rows), 0), rows - 1)
        column = min(int((np.arctan2(point[1], point[0]) / np.pi + 1) / 2 * columns), columns - 1)
        found[index] = _walk(vertices, triangles, across, np.int64(starts[row, column]), point, own)
        for corner in range(3):
            if own[corner] < ON_EDGE:
                own[corner] = 0.0
        total = own[0] + own[1] + own[2]
        for corner in range(3):
            own[corner] /= total
    return found, weights
