"""The boundary of a domain: its flat faces, its arcs and its corners."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from nondiv.errors import DomainError, place
from nondiv.geometry.arcs import Arcs

# Short coordinates may be exact, not rounded; so a larger angle is never put down to rounding.
ROUNDING_ANGLE = 2e-3


def boundary_facets(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """For each owned boundary facet, its cell and its number in that cell. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = exterior_facet_indices(topology)
    links = topology.connectivity(dim - 1, dim)
    cells = links.array[links.offsets[facets]]
    of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    return cells, np.argmax(of_cells[cells] == facets[:, None], axis=1)


def facet_vertices(dim: int) -> np.ndarray:
    """The vertices of each facet of a simplex. Facet i lies opposite vertex i."""
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    return np.array(basix.topology(cell)[dim - 1])


def area_normals(facets: np.ndarray) -> np.ndarray:
    """Normals by the right-hand rule, of a length proportional to the facet's size."""
    first = facets[:, 1] - facets[:, 0]
    if facets.shape[2] == 2:
        return np.column_stack([first[:, 1], -first[:, 0]])
    return np.cross(first, facets[:, 2] - facets[:, 0])


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def face_normals(facets: np.ndarray, face: np.ndarray, noise: float) -> np.ndarray:
    """For each facet, the normal of the numbered flat face that it belongs to."""
    sums = np.zeros((face.max() + 1, facets.shape[2]))
    np.add.at(sums, face, area_normals(facets))
    normals = unit(sums)[face]
    anchors = facets[np.unique(face, return_index=True)[1], :1][face]
    bent = np.abs(np.sum((facets - anchors) * normals[:, None], axis=2)).max(axis=1) > 8 * noise
    if bent.any():
        raise DomainError(
            f"Near {place(facets[bent][0, 0])} the coordinates have too few digits to tell whether "
            "the boundary is straight. Save the mesh in double precision."
        )
    return normals


@dataclass(frozen=True)
class Boundary:
    """The boundary facets of the domain's own mesh, which every rank holds.

    Normals come from here, not from refined cells, whose coordinates have too few digits left.
    """

    origin: np.ndarray  # The fingerprint of each facet's cell, sorted.
    facets: np.ndarray  # (facets, d, d) coordinates, ordered so that normals point outwards.
    normals: np.ndarray  # One value for all facets of a flat face.
    reentrant: np.ndarray  # Points at which the domain is not convex.
    corners: np.ndarray  # In 2D.
    arcs: Arcs | None = None

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(np.ptp(self.facets, axis=(0, 1))))

    def locate(self, origin: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """The facet from which each refined boundary facet descends."""
        dim = self.facets.shape[2]
        index = np.searchsorted(self.origin, origin)[:, None] + np.arange(dim + 1)
        index = np.minimum(index, len(self.origin) - 1)
        normals = unit(area_normals(self.facets))[index]
        height = np.sum((centres[:, None] - self.facets[index, 0]) * normals, axis=2)
        height[self.origin[index] != origin[:, None]] = -np.inf
        return index[np.arange(len(index)), np.argmax(height, axis=1)]

    def is_curved(self, index: np.ndarray) -> np.ndarray:
        return np.zeros(len(index), dtype=bool) if self.arcs is None else self.arcs.curved[index]

    def project(self, index: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Points near the given facets, moved onto their arcs."""
        points = points.copy()
        if self.arcs is not None:
            curved = self.arcs.curved[index]
            points[curved] = self.arcs.nearest(index[curved], points[curved])[0]
        return points

    def normal_at(self, index: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The outer normal at points of the given facets."""
        normals = self.normals[index]
        if self.arcs is not None:
            curved = self.arcs.curved[index]
            tangents = self.arcs.nearest(index[curved], points[curved])[1]
            normals[curved] = np.column_stack([tangents[:, 1], -tangents[:, 0]])
        return normals
