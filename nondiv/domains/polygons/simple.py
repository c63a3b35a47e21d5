"""The first mesh of a polygon with no holes or slits.

Stored runs resume by its coordinates, so it must not change.
"""

import numpy as np
from scipy.spatial import Delaunay, KDTree

from nondiv.domains.polygons.outlines import inside
from nondiv.support.errors import DomainError
from nondiv.support.tensors import angle

_LEAST_ANGLE = np.radians(20.0)  # Ruppert's algorithm ends for any angle up to 20.7°.
_ROUNDS = 40  # Each about halves the poor cells, down to the rounding of 1e-11.
_MAX_POINTS = 20_000  # A round compares all its new points with each other.


def _angles(triangles: np.ndarray) -> np.ndarray:
    return angle(np.roll(triangles, -1, 1) - triangles, np.roll(triangles, -2, 1) - triangles)


def _circumcircles(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sides = triangles[:, 1:] - triangles[:, :1]
    offsets = np.linalg.solve(2 * sides, np.sum(sides**2, axis=2, keepdims=True))[..., 0]
    return triangles[:, 0] + offsets, np.linalg.norm(offsets, axis=1)


def _split_points(outline: np.ndarray, given: np.ndarray, size: float) -> np.ndarray:
    """Where to split each boundary edge. At powers of two from a given vertex, so that the two
    edges of a sharp corner do not keep splitting each other."""
    chords = np.roll(outline, -1, axis=0) - outline
    length = np.linalg.norm(chords, axis=1) / size
    shell = 2.0 ** np.round(np.log2(length / 2) + 1e-3) / length
    following = np.roll(given, -1)
    return (
        outline
        + np.where(given == following, 0.5, np.where(given, shell, 1 - shell))[:, None] * chords
    )


def _delaunay_refinement(loop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ruppert's algorithm, inserting many points a round."""
    size = float(np.linalg.norm(np.ptp(loop, axis=0)))
    outline, given, inner = loop, np.ones(len(loop), dtype=bool), np.empty((0, 2))
    sharp = np.abs(angle(loop - np.roll(loop, 1, 0), np.roll(loop, -1, 0) - loop)) > 2 * np.pi / 3
    result = None
    # A frame keeps Qhull from making flat triangles along straight sides.
    frame = np.array([[-3.0, -3.0], [3.0, -3.0], [3.0, 3.0], [-3.0, 3.0]])
    for _ in range(_ROUNDS):
        points = np.vstack([outline, inner])
        # Rounding makes ties fall the same way in any units.
        plane = np.round((points - loop[0]) / size, 11)
        cells = Delaunay(np.vstack([plane, frame])).simplices
        cells = cells[(cells < len(points)).all(axis=1)]
        cells = cells[np.abs(_angles(plane[cells])).min(axis=1) > 1e-9]
        cells = cells[inside(loop, points[cells].mean(axis=1))]
        edges = np.sort(np.stack([cells, np.roll(cells, 1, axis=1)], axis=2), axis=2)
        sides = np.sort(
            np.column_stack([np.arange(len(outline)), np.roll(np.arange(len(outline)), -1)])
        )
        split = ~np.isin(sides @ [len(points), 1], edges @ [len(points), 1])
        if not split.any():
            result = points, cells
            angles = np.abs(_angles(plane[cells]))
            tips = points[cells[np.arange(len(cells)), angles.argmin(axis=1)]]
            at_sharp_corner = (tips[:, None] == loop[sharp]).all(axis=2).any(axis=1)
            poor = (angles.min(axis=1) < _LEAST_ANGLE) & ~at_sharp_corner
            if not poor.any() or len(points) > _MAX_POINTS:
                break
            centres, radii = _circumcircles(plane[cells[poor]])
            ends = plane[sides]
            reach = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / 2
            near = np.linalg.norm(centres[:, None] - ends.mean(axis=1), axis=2) < reach * 1.001
            outside = ~inside(loop, loop[0] + size * centres)
            # A centre beyond the boundary lies behind an edge that a vertex encroaches on.
            split = near.any(axis=0) | (KDTree(plane).query(ends.mean(axis=1))[0] < reach * 0.999)
            centres, radii = (v[~near.any(axis=1) & ~outside] for v in (centres, radii))
            close = np.linalg.norm(centres[:, None] - centres, axis=2) < 0.9 * radii
            inner = np.vstack([inner, loop[0] + size * centres[~np.tril(close, -1).any(axis=1)]])
        where = np.flatnonzero(split) + 1
        outline = np.insert(outline, where, _split_points(outline, given, size)[split], axis=0)
        given = np.insert(given, where, False)
    if result is None:
        raise DomainError("The polygon is too thin to triangulate. Mesh it and use read_mesh.")
    return result


def triangulate_simple(loop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fan round the mean of the vertices if its triangles are fair, else a Delaunay mesh."""
    count = len(loop)
    points = np.vstack([loop, loop.mean(axis=0)])
    outline = np.arange(count)
    fan = np.column_stack([outline, np.roll(outline, -1), np.full(count, count)])
    if _angles(points[fan]).min() > _LEAST_ANGLE + 1e-9:
        return points, fan
    return _delaunay_refinement(loop)
