"""The curved edges of a 2D boundary."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Arcs:
    """A rational quadratic Bézier curve for each boundary edge."""

    curved: np.ndarray
    control: np.ndarray  # (edges, 3, 2): start, apex, end.
    weight: np.ndarray

    def take(self, order: np.ndarray) -> "Arcs":
        return Arcs(self.curved[order], self.control[order], self.weight[order])

    def nearest(self, index: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points of the given arcs, and the unit tangents there."""
        start, weight = self.control[index, 0], self.weight[index, None]
        apex, end = weight * (self.control[index, 1] - start), self.control[index, 2] - start
        target, velocity = points - start, end
        t, position = np.zeros_like(weight), np.zeros_like(end)
        for _ in range(12):
            step = np.sum((target - position) * velocity, axis=1) / np.sum(velocity**2, axis=1)
            t = t + step[:, None]
            denominator = 1 + 2 * (weight - 1) * t * (1 - t)
            position = (2 * t * (1 - t) * apex + t**2 * end) / denominator
            velocity = (2 - 4 * t) * (apex - (weight - 1) * position) + 2 * t * end
            velocity = velocity / denominator
        return start + position, velocity / np.linalg.norm(velocity, axis=1, keepdims=True)
