"""How singular the solution is at the vertices of the first mesh, as the indicators show it."""

import numpy as np

from nondiv.meshes.background import BackgroundMesh
from nondiv.meshes.coordinate_hashes import point_keys
from nondiv.meshes.simplex_geometry import box_sides
from nondiv.support.parallel import allgather, allreduce, find_sorted
from nondiv.support.types import Mask

# Towards a vertex in one step. Each costs a ring of cells, which is many in 3D.
MOST_HALVINGS = {1: 24, 2: 24, 3: 4}


class VertexDecay:
    """How fast the shares at each vertex fall with the size of its cells. Collective.

    Attributes:
        keys: The vertices of the first mesh, which are the singular points that can be graded to.
        patches: The sum of the last shares at each.
        ratios: By which that falls when the cells are halved; zero where it is not known.
    """

    def __init__(self, first: BackgroundMesh) -> None:
        self._comm, self._dim = first.comm, first.corners.shape[2]
        self.keys = np.unique(allgather(self._comm, np.unique(point_keys(first.corners))))
        self.patches, self.ratios, self._depths = np.zeros((3, len(self.keys)))

    def forget(self) -> None:
        """Since the next shares will not compare with the last."""
        self.patches = np.zeros(len(self.keys))

    def observe(self, background: BackgroundMesh, shares: np.ndarray) -> tuple[Mask, np.ndarray]:
        """Learn from a level. Returns which of its cells' vertices are keys, and which keys."""
        found, index = find_sorted(self.keys, point_keys(background.corners))
        cell, count = np.nonzero(found)[0], len(self.keys)
        sizes = box_sides(background.corners[cell]).max(axis=0) ** self._dim
        own = [
            np.bincount(index[found], weights, count)
            for weights in (shares[cell], sizes, np.ones(len(cell)))
        ]
        patches, volumes, cells = allreduce(self._comm, np.array(own, dtype=float))
        depths = -np.log2(volumes / np.maximum(cells, 1) + 1e-300) / self._dim
        halved = depths - self._depths
        seen = np.flatnonzero((halved > 0.7) & (self.patches > 0))
        ratios = (patches[seen] / self.patches[seen]) ** (1 / halved[seen])
        # A share that grows was too small to tell anything.
        self.ratios[seen] = np.where(ratios < 1, ratios, 0.0)
        self.patches, self._depths = patches, depths
        return found, index

    def exponents(self, background: BackgroundMesh, shares: np.ndarray) -> np.ndarray:
        """Learn from a level. Returns the power of the size at each cell's vertices, or ∞."""
        found, index = self.observe(background, shares)
        with np.errstate(divide="ignore"):
            return -np.log2(found * self.ratios[index])
