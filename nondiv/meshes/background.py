"""What the adaptive loop needs from a refinable mesh."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from nondiv.meshes.cells import Cells
from nondiv.meshes.coordinate_hashes import cell_keys
from nondiv.meshes.simplex_geometry import signed_volumes
from nondiv.support.parallel import Comm

SMALLEST_CELL = 1e-9  # Of its coordinates. Second derivatives need the other digits.


class BackgroundMesh(Protocol):
    """A triangulation or a quadtree. Arrays are over the owned cells."""

    @property
    def comm(self) -> Comm: ...

    @property
    def count(self) -> int: ...

    @property
    def corners(self) -> np.ndarray: ...

    @property
    def owned_previous(self) -> np.ndarray | None:
        """The `parent_keys` that the last refinement gave."""
        ...

    def refine(self, marked: np.ndarray, parent_keys: np.ndarray | None = None) -> Self:
        """Split the marked cells, and others as needed. Cell i's children get `parent_keys[i]`."""

    def to_arrays(self) -> dict[str, np.ndarray]:
        """This rank's cells, as a result folder stores them."""

    def from_arrays(self, state: dict[str, np.ndarray]) -> Self:
        """A mesh of the same domain, from any distribution of such arrays' rows."""


@dataclass(frozen=True)
class LevelMesh:
    """The mesh of a solve, and for each of its owned cells the background cell that holds it."""

    cells: Cells
    source: np.ndarray

    def sum_to_background(self, values: np.ndarray) -> np.ndarray:
        """Sum values over the cells that fitting has made of each background cell."""
        return np.bincount(self.source, values).astype(float)

    def max_to_background(self, values: np.ndarray) -> np.ndarray:
        """The same with the largest of values that are not negative."""
        result = np.zeros(self.source.max(initial=-1) + 1)
        np.maximum.at(result, self.source, values)
        return result

    def keys(self) -> np.ndarray:
        """For each background cell, the key of the largest cell that it holds."""
        corners = self.cells.corners
        keys = np.empty(self.source.max(initial=-1) + 1, dtype=np.int64)
        order = np.arange(len(corners))
        if len(keys) < len(corners):
            order = np.argsort(np.abs(signed_volumes(corners)))
        keys[self.source[order]] = cell_keys(corners)[order]
        return keys


def splittable(corners: np.ndarray, diameter: float, least: float = SMALLEST_CELL) -> np.ndarray:
    """Cells whose coordinates have digits to spare for another split."""
    size = np.abs(corners[:, 1:] - corners[:, :1]).max(axis=(1, 2))
    return size > least * np.maximum(np.abs(corners[:, 0]).max(axis=1), diameter / 100)
