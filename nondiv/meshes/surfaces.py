"""The curved faces of a 3D boundary."""

from dataclasses import dataclass

import basix
import numpy as np

from nondiv.meshes.simplex_geometry import clipped, facet_coordinates
from nondiv.support.tensors import unit

_QUADRATIC = basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 2)


@dataclass(frozen=True)
class Sphere:
    """One sphere over all facets."""

    curved: np.ndarray
    center: np.ndarray
    radius: float

    def nearest(self, index: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        normals = unit(points - self.center)
        return self.center + self.radius * normals, normals

    def halfway(self, index: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return self.nearest(index, (start + end) / 2)[0]


@dataclass(frozen=True)
class Patches:
    """A quadratic triangle over each facet.

    Attributes:
        bulges: (facets, 3, 3). From the middle of the side opposite each vertex to its curve.
        normals: (facets, 6, 3). At the vertices and those middles, alike in the patches of a face.
    """

    curved: np.ndarray
    facets: np.ndarray
    bulges: np.ndarray
    normals: np.ndarray

    def nearest(self, index: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parameters = self._parameters(index, points)
        basis = _QUADRATIC.tabulate(0, parameters)[0] if len(index) else np.empty((0, 6, 1))
        normals = unit(np.sum(basis * self.normals[index], axis=1))
        return self.facets[index, 0] + self._at(index, parameters)[0], normals

    def own_normals(self) -> np.ndarray:
        """Like `normals`, but of each patch alone."""
        index = np.repeat(np.arange(len(self.facets)), 6)
        tangents = self._at(index, np.tile(_QUADRATIC.points, (len(self.facets), 1)))[1]
        return unit(np.cross(tangents[:, 0], tangents[:, 1])).reshape(-1, 6, 3)

    def halfway(self, index: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        # In the parameters, so that the middle of an edge on a ridge is on that ridge.
        middle = (self._parameters(index, start) + self._parameters(index, end)) / 2
        return self.facets[index, 0] + self._at(index, middle)[0]

    def _at(self, index: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offsets from the first vertex, and their derivatives (points, 2, 3)."""
        s, t = parameters.T[..., None]
        r = 1 - s - t
        first, second = (self.facets[index, 1:] - self.facets[index, :1]).transpose(1, 0, 2)
        st, rt, rs = 4 * self.bulges[index].transpose(1, 0, 2)
        offsets = s * first + t * second + s * t * st + r * t * rt + r * s * rs
        along_s = first + t * (st - rt) + (r - s) * rs
        along_t = second + s * (st - rs) + (r - t) * rt
        return offsets, np.stack([along_s, along_t], axis=1)

    def _parameters(self, index: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Of the nearest points of the patches, by the Gauss–Newton method."""
        targets, parameters = points - self.facets[index, 0], np.full((len(index), 2), 1 / 3)
        moving = np.arange(len(index))
        for _ in range(30):
            before = parameters[moving]
            offsets, tangents = self._at(index[moving], before)
            after = clipped(before + facet_coordinates(tangents, targets[moving] - offsets))
            parameters[moving] = after
            moving = moving[np.abs(after - before).max(axis=1) > 1e-14]
            if len(moving) == 0:
                break
        return parameters
