"""The boundary of a 2D mesh: one loop, whose vertices are flat, smooth or corners."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from nondiv.domains.boundary.conics import conic_through, fit_arcs
from nondiv.domains.boundary.faces import ROUNDING_ANGLE, face_normals
from nondiv.meshes.true_boundary import Boundary
from nondiv.support import checks
from nondiv.support.errors import DomainError, place
from nondiv.support.tensors import angle, cross, unit
from nondiv.support.types import Mask

type Corners = str | ArrayLike
"""Which boundary vertices are corners: "auto", "all", or a list of points."""

_SMOOTH_TURN = np.radians(35.0)  # A sharper vertex is smooth only on an exact conic.
_CURVATURE_JUMP = 1.6


def _loop_order(keys: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The edges in order round the boundary, from its least vertex."""
    count, by_start = len(keys), np.argsort(keys[:, 0])
    twice = np.flatnonzero(np.diff(keys[by_start, 0]) == 0)
    if len(twice):
        raise DomainError(
            f"The boundary touches itself at {place(edges[by_start[twice[0]], 0])}: the mesh has "
            "a crack, a hanging node or overlapping cells there. Make the mesh conforming."
        )
    position = np.minimum(np.searchsorted(keys[by_start, 0], keys[:, 1]), count - 1)
    following = by_start[position]
    loose = keys[following, 0] != keys[:, 1]
    if loose.any():
        raise DomainError(f"Cells overlap near {place(edges[loose][0, 1])}. Mesh it again.")
    links = coo_array((np.ones(count), (np.arange(count), following)), (count, count)).tocsr()
    first = np.lexsort(edges[:, 0].T[::-1])[0]
    order = csgraph.breadth_first_order(links, first, return_predecessors=False)
    if len(order) < count:
        others = np.delete(edges, order, axis=0) - edges[first, 0]
        hole = cross(others[:, 0], others[:, 1]).sum() < 0
        raise DomainError(
            f"The mesh has {'a hole' if hole else 'a separate piece'} at "
            f"{place(others[0, 0] + edges[first, 0])}. The domain must be one convex piece."
        )
    return order


def _neighbours(values: np.ndarray, reach: int) -> np.ndarray:
    return np.stack([np.roll(values, -k, axis=0) for k in range(-reach, reach + 1)], axis=1)


def _looks_smooth(loop: np.ndarray, turn: np.ndarray, length: np.ndarray, noise: float) -> Mask:
    """Vertices that turn gently, and at about the rate of their neighbours, in runs of three."""
    curvature = turn / (length + np.roll(length, 1))
    beside = _neighbours(np.where(turn <= _SMOOTH_TURN, curvature, 0.0), 1)[:, ::2].max(axis=1)
    smooth = (turn <= _SMOOTH_TURN) & (curvature <= _CURVATURE_JUMP * beside)
    if len(loop) >= 7:
        # The tip of a coarsely meshed ellipse turns sharply. So does a regular polygon, but
        # that has no gentle vertex.
        turns = _neighbours(turn, 3)
        exact = conic_through(_neighbours(loop, 3))[1] < np.minimum(
            1e-6 + 100 * noise / length, 1e-4
        )
        exact &= (turns[:, 1:-1].min(axis=1) > 0) & (turns.min(axis=1) <= _SMOOTH_TURN)
        smooth |= _neighbours(exact, 2).any(axis=1)
    in_run = _neighbours(smooth & (turn > 0), 1).all(axis=1)
    return _neighbours(in_run, 1).any(axis=1)


def _named_corners(loop: np.ndarray, length: np.ndarray, corners: Corners) -> np.ndarray:
    points = checks.coordinates("corners", corners)
    if points.size and points.shape[-1:] != (2,):
        raise DomainError('corners must be "auto", "all" or a list of points (x, y).')
    points = points.reshape(-1, 2)
    distance, nearest = KDTree(loop).query(points)
    stray = distance > 0.1 * length[nearest]
    if stray.any():
        raise DomainError(
            f"The corner {place(points[stray][0])} is no boundary vertex of the mesh; the nearest "
            f"is {place(loop[nearest[stray][0]])}."
        )
    return np.isin(np.arange(len(loop)), nearest)


def _middles(edges: np.ndarray, edge_nodes: np.ndarray, noise: float) -> np.ndarray | None:
    """The mid-edge nodes of second-order cells, unless they all lie on their chords."""
    nearest = KDTree(edge_nodes[:, :2].mean(axis=1)).query(edges.mean(axis=1))[1]
    middles = edge_nodes[nearest, 2]
    return middles if _bulge(edges, middles, noise).any() else None


def _bulge(edges: np.ndarray, middles: np.ndarray, noise: float) -> np.ndarray:
    """How far the middles lie outside the chords; zero if rounding explains it."""
    chords = edges[:, 1] - edges[:, 0]
    bulge = cross(middles - edges[:, 0], unit(chords))
    return bulge * (
        np.abs(bulge) > np.minimum(noise, ROUNDING_ANGLE * np.linalg.norm(chords, axis=1))
    )


def boundary_in_2d(
    origin: np.ndarray,
    keys: np.ndarray,
    edges: np.ndarray,
    noise: float,
    corners: Corners,
    edge_nodes: np.ndarray | None,
) -> Boundary:
    """Classify counterclockwise edges whose coordinates are uncertain by `noise`."""
    order = _loop_order(keys, edges)
    origin, edges = origin[order], edges[order]
    loop, chords = edges[:, 0], edges[:, 1] - edges[:, 0]
    length = np.linalg.norm(chords, axis=1)
    turn = angle(np.roll(chords, 1, axis=0), chords)
    flat = np.abs(turn) * np.minimum(length, np.roll(length, 1)) <= noise
    flat &= np.abs(turn) < ROUNDING_ANGLE
    if flat.sum() > len(loop) - 3:
        raise DomainError("The boundary turns too little for the digits of its coordinates.")
    turn[flat] = 0.0
    mode = corners if isinstance(corners, str) else "named"
    if mode not in ("auto", "all", "named"):
        raise DomainError(f'corners must be "auto", "all" or a list of points, not {corners!r}.')
    middles = None if edge_nodes is None or mode == "all" else _middles(edges, edge_nodes, noise)

    reentrant = loop[turn < 0]
    if middles is not None:
        bulge = _bulge(edges, middles, noise)
        reentrant = np.vstack([reentrant, middles[bulge < 0]])
        half_turn = angle(middles - loop, edges[:, 1] - middles) * (bulge > 0)
        expected = half_turn + np.roll(half_turn, 1)
        smooth = np.abs(turn - expected) < 0.3 * expected
    else:
        smooth = _looks_smooth(loop, turn, length, noise) & (mode != "all")
    if mode == "named":
        smooth = ~_named_corners(loop, length, corners)
    smooth &= turn > 0
    corner = ~flat & ~smooth
    if middles is not None:
        curved = bulge > 0
    else:
        curved = (smooth | np.roll(smooth, -1)) & ~flat & ~np.roll(flat, -1)
    corner |= smooth & ~curved & ~np.roll(curved, 1)

    side = np.cumsum(~flat) % np.count_nonzero(~flat)
    by_origin = np.argsort(origin)
    arcs = fit_arcs(loop, corner, curved, middles).take(by_origin) if curved.any() else None
    normals = face_normals(edges, side, noise)[by_origin]
    return Boundary(origin[by_origin], edges[by_origin], normals, reentrant, loop[corner], arcs)
