"""The curved edges of a 2D boundary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nondiv.support.tensors import unit


@dataclass(frozen=True)
class Arcs:
    """A rational quadratic Bézier curve for each boundary edge."""

    curved: np.ndarray
    control: np.ndarray  # (edges, 3, 2): start, apex, end.
    weight: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Arcs"], rows: np.ndarray) -> "Arcs":
        """The given rows of the parts' concatenation."""
        columns = zip(*(vars(part).values() for part in parts))
        return cls(*(np.concatenate(column)[rows] for column in columns))

    def nearest(self, index: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points of the given arcs, and the outer unit normals there."""
        start, weight = self.control[index, 0], self.weight[index, None]
        apex, end = weight * (self.control[index, 1] - start), self.control[index, 2] - start
        target, velocity = points - start, end
        t, position = np.zeros_like(weight), np.zeros_like(end)
        for _ in range(12):
            step = np.sum((target - position) * velocity, axis=1) / np.sum(velocity**2, axis=1)
            t = np.clip(t + step[:, None], 0.0, 1.0)
            denominator = 1 + 2 * (weight - 1) * t * (1 - t)
            position = (2 * t * (1 - t) * apex + t**2 * end) / denominator
            velocity = (2 - 4 * t) * (apex - (weight - 1) * position) + 2 * t * end
            velocity = velocity / denominator
        return start + position, unit(velocity)[:, ::-1] * [1, -1]

    def halfway(self, index: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return self.nearest(index, (start + end) / 2)[0]
