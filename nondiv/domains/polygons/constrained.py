"""The first mesh of a polygon with holes or slits, by CDT's constrained Delaunay refinement."""

from collections.abc import Sequence

import numpy as np
import pythoncdt as cdt

from nondiv.domains.polygons.outlines import edges_of, walked_twice
from nondiv.meshes.simplex_geometry import components, facet_vertices
from nondiv.support.errors import DomainError, format_point

# Delaunay refinement ends for this in practice, and not far above 30°.
_LEAST_ANGLE = np.radians(25.0)
_MAX_POINTS = 200_000  # Bounds the work for a thin gap. Later refinement goes on from there.


def _segments(loops: Sequence[np.ndarray]) -> np.ndarray:
    """All edges, with those of slits halved: a slit opens only at vertices between its tips."""
    edges = np.vstack([edges_of(loop) for loop in loops])
    slit = np.concatenate([walked_twice(loop) for loop in loops])
    start, end = edges[slit].transpose(1, 0, 2)
    halves = [np.stack([tip, (start + end) / 2], axis=1) for tip in (start, end)]
    return np.vstack([edges[~slit], *halves])


def _opened(
    points: np.ndarray, cells: np.ndarray, fixed_edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With a vertex of its own for each fan of cells between the edges `fixed_edges`."""
    corners = (3 * np.arange(len(cells))[:, None, None] + facet_vertices(2)).reshape(-1, 2)
    corners = np.take_along_axis(corners, np.argsort(cells.ravel()[corners], axis=1), axis=1)
    names = cells.ravel()[corners] @ [len(points), 1]
    inner = np.flatnonzero(~np.isin(names, np.sort(fixed_edges, axis=1) @ [len(points), 1]))
    facing = corners[inner[np.argsort(names[inner])]].reshape(-1, 2, 2)
    piece = components(len(cells), facing[:, :, 0] // 3)
    if piece.any():
        shared = np.intersect1d(cells[piece == 0], cells[piece > 0])
        raise DomainError(
            f"The slit at {format_point(points[shared[0]])} cuts the polygon apart. End it inside."
        )
    fan = components(cells.size, facing.transpose(0, 2, 1).reshape(-1, 2))
    return points[cells.ravel()[np.unique(fan, return_index=True)[1]]], fan.reshape(-1, 3)


def triangulate_constrained(loops: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Points and cells within the first loop and outside the others."""
    # Sorted, so that the way of listing the loops does not matter.
    points, edges = np.unique(_segments(loops).reshape(-1, 2), axis=0, return_inverse=True)
    edges = np.sort(edges.reshape(-1, 2), axis=1)
    mesher = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    try:
        mesher.insert_vertices(points)
        # CDT counts the edges that it crosses from outside, so a slit's two cancel.
        mesher.insert_edges(edges[np.lexsort(edges.T)].astype(np.uintc))
        outside = mesher.collect_outer_triangles_and_holes()
        criterion = cdt.RefinementCriterion.SMALLEST_ANGLE
        shortest = 1e-9 * float(np.ptp(points, axis=0).max())
        mesher.refine_triangles(_MAX_POINTS, criterion, _LEAST_ANGLE, outside, shortest)
        mesher.finalize_triangulation(outside)
    except RuntimeError as error:
        cause = str(error).splitlines()[0]
        raise DomainError(f"Cannot mesh the polygon ({cause}). Use read_mesh.") from None
    vertices, cells = mesher.vertices_array(), mesher.triangles_array()["vertices"]
    fixed_edges = np.array([(edge.v1, edge.v2) for edge in mesher.fixed_edges])
    return _opened(
        np.column_stack([vertices["x"], vertices["y"]]), cells.astype(np.int64), fixed_edges
    )
