"""The boundary of a 3D mesh: closed surfaces of flat faces and quadratic patches."""

import numpy as np

from nondiv.domains.boundary.contacts import on_slits, slit_vertices
from nondiv.domains.boundary.faces import ROUNDING_ANGLE, face_normals
from nondiv.domains.boundary.patches import edge_points, fit_patches, inside_hull
from nondiv.meshes.boundary import Boundary
from nondiv.meshes.coordinate_hashes import cell_keys
from nondiv.meshes.simplex_geometry import area_normals, components, facet_vertices
from nondiv.support.errors import DomainError, format_first
from nondiv.support.tensors import unit


def boundary_in_3d(
    origin: np.ndarray,
    keys: np.ndarray,
    facets: np.ndarray,
    noise: float,
    edge_nodes: np.ndarray | None,
) -> Boundary:
    """Group outward triangles, whose coordinates are uncertain by `noise`, into faces."""
    count, order = len(origin), np.lexsort((cell_keys(facets), origin))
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
            f"The boundary touches itself at {format_first(middles[stray])}: the "
            "mesh has a crack or a hanging node there. Make the mesh conforming."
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
        points = edge_points(ends, edge_nodes)
        if surface := fit_patches(facets, points, twins, noise):
            # The nodes lie on the true surface. The patches and facets of a convex one have dents.
            concave = inside_hull(np.vstack([points, np.concatenate(facets)]), noise)

    fronts = middles[twins[(np.abs(rise) <= noise) & (bend > 2 - 1e-9), 0]]
    others = facets[np.unique(piece, return_index=True)[1][1:], 0]
    reentrant = np.vstack([concave, fronts, middles[pinched], others])
    reentrant = reentrant if len(reentrant) else slit
    normals = face_normals(facets, face, noise)
    return Boundary(origin, facets, normals, reentrant, np.empty((0, 3)), surface)
