"""Quadratic patches through the nodes of a 3D boundary."""

from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull

from nondiv.domains.boundary.faces import ROUNDING_ANGLE
from nondiv.meshes.coordinate_hashes import cell_keys
from nondiv.meshes.simplex_geometry import components, facet_vertices
from nondiv.meshes.surfaces import Patches
from nondiv.support.memory import chunks
from nondiv.support.parallel import find_sorted
from nondiv.support.tensors import unit

_OFF_MIDDLE = 0.06  # A node further from the middle of its edge belongs to a cell of odd order.
_RIDGE = 0.3  # Patches whose normals differ by less belong to one smooth face.


def edge_points(ends: np.ndarray, edge_nodes: np.ndarray) -> np.ndarray:
    """The node on each edge (edges, 2, 3), or its middle if it has none."""
    names = cell_keys(edge_nodes[:, :2])
    order = np.argsort(names)
    found, row = find_sorted(names[order], cell_keys(ends))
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


def inside_hull(points: np.ndarray, noise: float) -> np.ndarray:
    """Some of the points that are not on their convex hull, if there are any."""
    points = np.unique(points, axis=0)
    centre, size = points.mean(axis=0), np.linalg.norm(np.ptp(points, axis=0))
    hull = ConvexHull((points - centre) / size, qhull_options="Qc Q12")
    planes = np.unique(hull.equations, axis=0)
    others = np.delete(points, np.concatenate([hull.vertices, hull.coplanar[:, 0]]), axis=0)
    for some in chunks(len(others), len(planes)):
        heights = (others[some] - centre) / size @ planes[:, :3].T + planes[:, 3]
        deep = heights.max(axis=1) < -np.clip(noise / size, 1e-7, 1e-4)
        if deep.any():
            return others[some][deep]
    return others[:0]


def _shared_normals(patches: Patches, twins: np.ndarray) -> np.ndarray:
    """Means over each face. The patches meet at small angles, and a condition on the gradient
    that followed those would lock."""
    own = patches.own_normals()
    flat = np.ptp(own, axis=1).max(axis=1) < 1e-6
    facet, side = np.divmod(twins, 3)
    jump = np.linalg.norm(np.diff(own[facet, 3 + side], axis=1)[:, 0], axis=1)
    smooth = jump < np.where(flat[facet].all(axis=1), 1e-6, _RIDGE)
    # The two triangles of an edge run along it in opposite ways.
    nodes = 6 * facet[..., None] + np.stack([(side + 1) % 3, 3 + side, (side + 2) % 3], axis=2)
    pairs = np.column_stack([nodes[smooth, 0].ravel(), nodes[smooth, 1, ::-1].ravel()])
    shared = components(6 * len(own), pairs)
    sums = np.zeros((shared.max() + 1, 3))
    # A flat face keeps its normal where it runs into a curved one.
    np.add.at(sums, shared, np.concatenate(own * np.where(flat, 1e12, 1.0)[:, None, None]))
    return unit(sums)[shared].reshape(own.shape)


def fit_patches(
    facets: np.ndarray, points: np.ndarray, twins: np.ndarray, noise: float
) -> Patches | None:
    """None if all edges are straight. Edge 3t + i lies opposite vertex i of facet t; `points` has
    one on each, and `twins` pairs those that are the same."""
    ends = facets[:, facet_vertices(2)].reshape(-1, 2, 3)
    bulges = _bulges(ends, points, noise).reshape(facets.shape)
    if not bulges.any():
        return None
    patches = Patches(bulges.any(axis=(1, 2)), facets, bulges, np.empty((0, 6, 3)))
    return replace(patches, normals=_shared_normals(patches, twins))
