"""The boundary of a 3D mesh: closed surfaces of flat faces and quadratic patches."""

import numpy as np
from scipy.spatial import ConvexHull

from nondiv.domains.boundary.contacts import on_slits, slit_vertices
from nondiv.domains.boundary.faces import ROUNDING_ANGLE, face_normals
from nondiv.meshes.facets import area_normals, components, facet_vertices
from nondiv.meshes.keys import fingerprints
from nondiv.meshes.surfaces import Patches
from nondiv.meshes.true_boundary import Boundary
from nondiv.support.errors import DomainError, place
from nondiv.support.parallel import search
from nondiv.support.tensors import unit

_OFF_MIDDLE = 0.06  # A node further from the middle of its edge belongs to a cell of odd order.
_PRODUCTS = 10**7


def _edge_points(ends: np.ndarray, edge_nodes: np.ndarray) -> np.ndarray:
    """The node on each edge (edges, 2, 3), or its middle if it has none."""
    names = fingerprints(edge_nodes[:, :2])
    order = np.argsort(names)
    found, row = search(names[order], fingerprints(ends))
    return np.where(found[:, None], edge_nodes[order[row], 2], ends.mean(axis=1))


def _bulges(ends: np.ndarray, points: np.ndarray, noise: float) -> np.ndarray:
    """From the middle of each edge to that of the parabola through its point."""
    chords, offsets = ends[:, 1] - ends[:, 0], points - ends.mean(axis=1)
    length = np.linalg.norm(chords, axis=1, keepdims=True)
    along = np.sum(offsets * chords, axis=1, keepdims=True) / length**2
    across = offsets - along * chords
    bent = np.linalg.norm(across, axis=1, keepdims=True) > np.clip(
        noise, 1e-9 * length, ROUNDING_ANGLE * length
    )
    return bent * np.where(np.abs(along) < _OFF_MIDDLE, offsets, across / (1 - 4 * along**2))


def _inside_hull(points: np.ndarray, noise: float) -> np.ndarray:
    """Some of the points that are not on their convex hull, if there are any."""
    points = np.unique(points, axis=0)
    centre, size = points.mean(axis=0), np.linalg.norm(np.ptp(points, axis=0))
    hull = ConvexHull((points - centre) / size, qhull_options="Qc Q12")
    planes = np.unique(hull.equations, axis=0)
    others = np.delete(points, np.concatenate([hull.vertices, hull.coplanar[:, 0]]), axis=0)
    for part in np.array_split(others, 1 + len(others) * len(planes) // _PRODUCTS):
        heights = (part - centre) / size @ planes[:, :3].T + planes[:, 3]
        deep = heights.max(axis=1) < -np.clip(noise / size, 1e-7, 1e-4)
        if deep.any():
            break
    return part[deep]


def boundary_in_3d(
    origin: np.ndarray,
    keys: np.ndarray,
    facets: np.ndarray,
    noise: float,
    edge_nodes: np.ndarray | None,
) -> Boundary:
    """Group outward triangles, whose coordinates are uncertain by `noise`, into faces."""
    count, order = len(origin), np.lexsort((fingerprints(facets), origin))
    origin, facets = origin[order], facets[order]
    vertices = np.unique(keys[order], return_inverse=True)[1].reshape(count, 3)
    # Edge 3t + i lies opposite vertex i of triangle t.
    edge_keys = np.sort(vertices[:, facet_vertices(2)], axis=2).reshape(-1, 2) @ [3 * count, 1]
    ends = facets[:, facet_vertices(2)].reshape(-1, 2, 3)
    middles = ends.mean(axis=1)
    _, edge, uses = np.unique(edge_keys, return_inverse=True, return_counts=True)
    # Gmsh cannot open a slit along an edge that has both ends on its rim.
    pinched = uses[edge] != 2
    stray = pinched & ~np.isin(edge, edge[np.repeat(on_slits(facets), 3)])
    twins = np.flatnonzero(~pinched)[np.argsort(edge[~pinched])].reshape(-1, 2)
    pairs = twins // 3
    piece = components(count, pairs)
    slit = slit_vertices(vertices, facets, piece)
    if stray.any():
        raise DomainError(
            f"The boundary touches itself at {place(min(middles[stray].tolist()))}: the mesh has "
            "a crack or a hanging node there. Make the mesh conforming."
        )

    normals = area_normals(facets)
    tips = facets.reshape(-1, 3)[twins]
    # How far each triangle's free vertex rises above the other's plane.
    rise = np.sum((tips[:, ::-1] - tips) * unit(normals)[pairs], axis=2)
    rise = rise[np.arange(len(rise)), np.argmin(np.abs(rise), axis=1)]
    bend = np.linalg.norm(np.diff(unit(normals)[pairs], axis=1)[:, 0], axis=1)
    flat = (np.abs(rise) <= noise) & (bend < ROUNDING_ANGLE)
    face = components(count, pairs[flat])
    concave, surface = middles[twins[~flat & (rise > 0), 0]], None
    if edge_nodes is not None:
        points = _edge_points(ends, edge_nodes)
        bulges = _bulges(ends, points, noise).reshape(count, 3, 3)
        if bulges.any():
            surface = Patches(bulges.any(axis=(1, 2)), facets, bulges)
            # The nodes lie on the true surface. The patches and facets of a convex one have dents.
            concave = _inside_hull(np.vstack([points, *facets.transpose(1, 0, 2)]), noise)

    fronts = middles[twins[(np.abs(rise) <= noise) & (bend > 2 - 1e-9), 0]]
    others = facets[np.unique(piece, return_index=True)[1][1:], 0]
    reentrant = np.vstack([concave, fronts, middles[pinched], others])
    reentrant = reentrant if len(reentrant) else slit
    normals = face_normals(facets, face, noise)
    return Boundary(origin, facets, normals, reentrant, np.empty((0, 3)), surface)
