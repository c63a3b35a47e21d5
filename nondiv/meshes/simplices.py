"""Simplices as plain arrays, to be changed and then built into a mesh with curved edges."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from nondiv.meshes.ancestry import Ancestry
from nondiv.meshes.build import mesh_from_cells
from nondiv.meshes.facets import facet_vertices
from nondiv.meshes.true_boundary import Boundary
from nondiv.support.parallel import Comm, largest
from nondiv.support.tensors import cross


@dataclass(frozen=True)
class Simplices:
    """This rank's cells. Facet i of a cell lies opposite its vertex i."""

    comm: Comm
    keys: np.ndarray  # Vertex numbers, common to all ranks.
    corners: np.ndarray
    sides: np.ndarray  # For each facet its ancestor in the `Boundary`, or −1 inside.
    source: np.ndarray  # The background cell that holds each cell.
    ancestry: Ancestry

    def edge_keys(self) -> np.ndarray:
        """For triangles: a number for each edge that no vertex has. Collective."""
        span = int(largest(self.comm, self.keys)) + 1
        ends = self.keys[:, facet_vertices(2)]
        return (ends.min(axis=2) + 1) * span + ends.max(axis=2)

    def build(self, boundary: Boundary, ghosts: bool) -> Mesh:
        """The mesh, with quadratic geometry if the boundary has arcs. Collective."""
        if boundary.arcs is None:
            return mesh_from_cells(self.comm, self.keys, self.corners, ghosts=ghosts)
        straight = self.corners[:, facet_vertices(2)].mean(axis=2)
        middles, outer = straight.copy(), self.sides >= 0
        middles[outer] = boundary.project(self.sides[outer], straight[outer])
        folded = _folded(self.corners, middles)
        middles[folded] = straight[folded]
        keys = np.hstack([self.keys, self.edge_keys()])
        nodes = np.hstack([self.corners, middles])
        return mesh_from_cells(self.comm, keys, nodes, ghosts=ghosts, degree=2)


def _folded(corners: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """Quadratic triangles whose edges leave a vertex in the wrong order, or nearly so."""
    after, before = np.roll(corners, -1, axis=1), np.roll(corners, 1, axis=1)
    forward = 4 * (np.roll(middles, 1, axis=1) - corners) - (after - corners)
    backward = 4 * (np.roll(middles, -1, axis=1) - corners) - (before - corners)
    return (cross(forward, backward) / cross(after - corners, before - corners) < 0.02).any(axis=1)
