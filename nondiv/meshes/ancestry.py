"""The edge that each vertex came from. Multigrid coarsens by undoing those splits."""

from dataclasses import dataclass, field

import numpy as np

from nondiv.meshes.coordinate_hashes import point_keys
from nondiv.support.parallel import Comm, Directory, anywhere


@dataclass(frozen=True)
class Ancestry:
    """Rows (vertex, first parent, second parent) of `point_keys`, and the second parent's weight.

    A row may lie on any rank, and on several, so repartitioning leaves the table as it is.
    """

    rows: np.ndarray = field(default_factory=lambda: np.empty((0, 3), dtype=np.int64))
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))

    def extended(
        self, points: np.ndarray, first: np.ndarray, second: np.ndarray, weights: np.ndarray | float
    ) -> "Ancestry":
        """With new `points`, each on the edge from `first` to `second`."""
        rows = np.column_stack([point_keys(p) for p in (points, first, second)])
        weights = np.broadcast_to(weights, len(rows))
        return Ancestry(np.vstack([self.rows, rows]), np.concatenate([self.weights, weights]))

    def moved(self, comm: Comm, old: np.ndarray, new: np.ndarray) -> "Ancestry":
        """The table after the vertices at `old` have moved to `new`. Collective."""
        found, keys = Directory(comm, point_keys(old), point_keys(new)).find(self.rows.ravel())
        return Ancestry(np.where(found, keys, self.rows.ravel()).reshape(-1, 3), self.weights)

    def parents(
        self,
        comm: Comm,
        points: np.ndarray,
        numbers: np.ndarray,
        of_cells: np.ndarray,
        origin: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each vertex: its parents' numbers, or −1, and the second one's weight. Collective.

        Args:
            points, numbers: This rank's vertices, and their global numbers.
            of_cells, origin: The owned cells' vertices among them, and those cells' origins.
        """
        keys = point_keys(points)
        table = np.column_stack([self.rows[:, 1:], self.weights.view(np.int64)])
        has_parents, rows = Directory(comm, self.rows[:, 0], table).find(keys)
        vertices, wanted = Directory(comm, keys, numbers), rows[:, :2]
        if anywhere(comm, vertices[keys] != numbers):
            # A place on a slit has two vertices, but only one within a cell of the domain's own
            # mesh. Each such cell that holds a vertex holds its parents.
            held, holders = of_cells.ravel(), np.repeat(origin, of_cells.shape[1])
            vertices = Directory(comm, keys[held] ^ holders, numbers[held])
            wanted = wanted ^ Directory(comm, numbers[held], holders, holders)[numbers][:, None]
        present, parents = vertices.find(wanted.ravel())
        known = has_parents & present.reshape(-1, 2).all(axis=1)
        return np.where(known[:, None], parents.reshape(-1, 2), -1), rows[:, 2].view(np.float64)
