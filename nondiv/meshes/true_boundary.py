"""The boundary that every refinement of a mesh follows: flat faces, arcs and corners."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nondiv.meshes.arcs import Arcs
from nondiv.meshes.facets import area_normals
from nondiv.support.tensors import unit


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

    @property
    def curved(self) -> bool:
        return self.arcs is not None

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
