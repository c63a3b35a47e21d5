"""Where two facets of a boundary meet: at vertices in 2D, and along edges in 3D."""

from dataclasses import dataclass

import numpy as np

from nondiv.meshes.boundary import Boundary
from nondiv.meshes.coordinate_hashes import cell_keys
from nondiv.support.tensors import GENERIC_DIRECTION
from nondiv.support.types import Mask, Points


@dataclass(frozen=True)
class Ridges:
    """Each of the facets' ridges, as seen from that facet. Arrays are (facets, d, ...).

    Attributes:
        corners: The ridge's vertices; ridge i lies opposite the facet's vertex i.
        across: The facet on its other side.
        normals: The true boundary's normals at its middle, on this side and on the other.
        convex: Whether the boundary bends inwards there, or not at all.
    """

    corners: Points
    across: np.ndarray
    normals: Points
    convex: Mask

    @property
    def cosines(self) -> np.ndarray:
        """Of the angle by which the normal turns."""
        return self.normals.prod(axis=2).sum(axis=2)

    def smooth(self, curved: bool) -> Mask:
        """Where the normal does not turn, beyond rounding or the kinks between fitted curves."""
        return self.cosines > 1 - (1e-3 if curved else 1e-14)


def ridges_of(boundary: Boundary) -> Ridges:
    """Those of a boundary."""
    count, dim, _ = boundary.facets.shape
    if dim == 1:
        none = np.empty((count, 0), dtype=int)
        return Ridges(np.empty((count, 0, 1, 1)), none, np.empty((count, 0, 2, 1)), none > 0)
    corners = np.stack([np.delete(boundary.facets, i, axis=1) for i in range(dim)], axis=1)
    own, keys = np.repeat(np.arange(count), dim), cell_keys(corners.reshape(-1, dim - 1, dim))
    middles = corners.mean(axis=2).reshape(-1, dim)
    normals = boundary.normal_at(own, middles)
    # Along a slit four facets meet in the same place; the two that face alike belong together.
    order = np.lexsort((np.sign(normals @ GENERIC_DIRECTION[:dim]), keys))
    twin = np.empty_like(order)
    twin[order] = order.reshape(-1, 2)[:, ::-1].ravel()
    rise = np.sum((boundary.facets.mean(axis=1)[own[twin]] - middles) * normals, axis=1)
    turn = np.sum(normals * normals[twin], axis=1)
    convex = (turn > 1 - 1e-9) | (rise < 0) & (turn > -1 + 1e-9)
    pairs = np.stack([normals, normals[twin]], axis=1).reshape(count, dim, 2, dim)
    return Ridges(corners, own[twin].reshape(count, dim), pairs, convex.reshape(count, dim))
