"""The boundary of a 3D mesh: a closed surface of flat faces."""

import numpy as np
from scipy.sparse import coo_array, csgraph

from nondiv.domains.boundary.faces import ROUNDING_ANGLE, face_normals
from nondiv.meshes.facets import area_normals
from nondiv.meshes.true_boundary import Boundary
from nondiv.support.errors import DomainError, place
from nondiv.support.tensors import unit


def _components(count: int, pairs: np.ndarray) -> tuple[int, np.ndarray]:
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return csgraph.connected_components(links, directed=False)


def boundary_in_3d(
    origin: np.ndarray, keys: np.ndarray, facets: np.ndarray, noise: float
) -> Boundary:
    """Group outward triangles, whose coordinates are uncertain by `noise`, into faces."""
    count, order = len(origin), np.argsort(origin)
    origin, facets = origin[order], facets[order]
    vertices = np.unique(keys[order], return_inverse=True)[1].reshape(count, 3)
    # Edge 3t + i lies opposite vertex i of triangle t.
    ends = np.sort(np.stack([np.roll(vertices, k, axis=1) for k in (1, 2)], axis=2), axis=2)
    edge_keys = (ends[..., 0] * (3 * count) + ends[..., 1]).ravel()
    middles = ((facets.sum(axis=1, keepdims=True) - facets) / 2).reshape(-1, 3)
    _, first, uses = np.unique(edge_keys, return_index=True, return_counts=True)
    if (uses != 2).any():
        raise DomainError(
            f"The boundary touches itself at {place(middles[first[uses != 2][0]])}: the mesh has "
            "a crack or a hanging node there. Make the mesh conforming."
        )
    twins = np.argsort(edge_keys).reshape(-1, 2)
    pairs = twins // 3
    pieces, piece = _components(count, pairs)
    if pieces > 1:
        inner = facets[piece != piece[np.argmin(facets[:, :, 0].min(axis=1))]][0, 0]
        raise DomainError(
            f"The mesh has a hole or a separate piece at {place(inner)}. The domain must be one "
            "convex piece."
        )

    normals = area_normals(facets)
    tips = facets.reshape(-1, 3)[twins]
    # How far each triangle's free vertex rises above the other's plane.
    rise = np.sum((tips[:, ::-1] - tips) * unit(normals)[pairs], axis=2)
    rise = rise[np.arange(len(rise)), np.argmin(np.abs(rise), axis=1)]
    bend = np.linalg.norm(np.diff(unit(normals)[pairs], axis=1)[:, 0], axis=1)
    flat = (np.abs(rise) <= noise) & (bend < ROUNDING_ANGLE)
    face = _components(count, pairs[flat])[1]
    reentrant = middles[twins[~flat & (rise > 0), 0]]
    return Boundary(origin, facets, face_normals(facets, face, noise), reentrant, np.empty((0, 3)))
