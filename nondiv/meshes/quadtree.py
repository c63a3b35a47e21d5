"""A 2:1 balanced quadtree over a grid. Every rank holds all leaves and owns a run of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from nondiv.meshes.background import LevelMesh
from nondiv.meshes.build import build_mesh, input_index
from nondiv.meshes.cells import Cells
from nondiv.meshes.coordinate_hashes import cell_keys
from nondiv.support.parallel import Comm, allgather, find_sorted
from nondiv.support.types import Coordinates

# Positions are in units of grid rectangles, as x + iy. They are dyadic, so floats hold them
# exactly, and complex numbers sort and search lexicographically.
CORNERS = np.array([0, 1, 1j, 1 + 1j])
EDGES = np.array([[0, 1], [2, 3], [0, 2], [1, 3]])


@dataclass(frozen=True)
class Vertices:
    """The vertices of all leaves, numbered in the order in which the leaves reach them."""

    position: np.ndarray
    of_leaves: np.ndarray  # (leaves, 4)
    masters: np.ndarray  # The ends of the coarse edge on which a vertex hangs, else −1.
    starts: np.ndarray  # Rank r owns the vertices from starts[r] to starts[r + 1].


@dataclass(frozen=True, eq=False)
class Quadtree:
    """Leaves by their lower left corner and their side, in depth-first order. Collective."""

    comm: Comm
    lines: tuple[np.ndarray, ...]
    corner: np.ndarray
    side: np.ndarray
    previous: np.ndarray | None = None

    @classmethod
    def over(cls, comm: Comm, lines: tuple[np.ndarray, ...]) -> "Quadtree":
        """With the rectangles between these lines as its leaves."""
        corner = np.add.outer(np.arange(len(lines[0]) - 1), 1j * np.arange(len(lines[1]) - 1))
        return cls(comm, lines, corner.ravel(), np.ones(corner.size))

    @property
    def _starts(self) -> np.ndarray:
        return len(self.side) * np.arange(self.comm.size + 1) // self.comm.size

    @property
    def owned(self) -> slice:
        return slice(*self._starts[self.comm.rank : self.comm.rank + 2])

    @property
    def count(self) -> int:
        return len(self.side[self.owned])

    @property
    def owned_previous(self) -> np.ndarray | None:
        return None if self.previous is None else self.previous[self.owned]

    @cached_property
    def corners(self) -> np.ndarray:
        return self.coordinates(self._leaf_corners(self.owned))

    def coordinates(self, position: np.ndarray) -> np.ndarray:
        """The points at the given positions."""
        axes = []
        for lines, along in zip(self.lines, (position.real, position.imag)):
            # From the nearer line, which keeps the digits of small cells next to it.
            nearest = np.rint(along).astype(int)
            width = np.diff(lines)[np.minimum(along.astype(int), len(lines) - 2)]
            axes.append(lines[nearest] + (along - nearest) * width)
        return np.stack(axes, axis=-1)

    def on_sides(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether positions lie on the left or right side, and on the bottom or top."""
        last_x, last_y = (len(lines) - 1 for lines in self.lines)
        return position.real % last_x == 0, position.imag % last_y == 0

    @cached_property
    def vertices(self) -> Vertices:
        corners = self._leaf_corners(slice(None))
        position, first, inverse = np.unique(
            corners.ravel(), return_index=True, return_inverse=True
        )
        order = np.argsort(first)
        numbers = np.empty_like(order)
        numbers[order] = np.arange(len(order))
        of_leaves = numbers[inverse].reshape(-1, 4)
        # In a balanced tree the ends of an edge with a hanging node do not hang themselves.
        masters = np.full((len(order), 2), -1)
        for ends in EDGES:
            hangs, index = find_sorted(position, corners[:, ends].sum(axis=1) / 2)
            masters[numbers[index[hangs]]] = of_leaves[hangs][:, ends]
        starts = np.searchsorted(first[order], 4 * self._starts)
        return Vertices(position[order], of_leaves, masters, starts)

    def level_mesh(self) -> LevelMesh:
        """The DOLFINx mesh of the leaves, which has hanging nodes."""
        vertices, rank = self.vertices, self.comm.rank
        points = self.coordinates(vertices.position[slice(*vertices.starts[rank : rank + 2])])
        mesh = build_mesh(self.comm, "quadrilateral", vertices.of_leaves[self.owned], points)
        source = input_index(mesh, self.count)
        return LevelMesh(Rectangles(mesh, self, self.owned.start + source), source)

    def refine(self, marked: np.ndarray, parent_keys: np.ndarray | None = None) -> "Quadtree":
        """Split the marked leaves in four, and the fewest others that keep the tree balanced."""
        split = allgather(self.comm, marked)
        centres = self.corner + self.side * (0.5 + 0.5j)
        order = np.argsort(centres)
        centres, front = centres[order], np.flatnonzero(split)
        while len(front):
            # A neighbour of twice the size is a neighbour of the parent.
            size = 2 * self.side[front]
            within = self.corner[front] / size
            parent = np.floor(within.real) + 1j * np.floor(within.imag)
            outward = 4 * (within - parent) - (1 + 1j)
            beside = [
                (parent + 0.5 + 0.5j + step) * size for step in (outward.real, 1j * outward.imag)
            ]
            found, index = find_sorted(centres, np.concatenate(beside))
            front = np.unique(order[index[found]])
            front = front[~split[front]]
            split[front] = True
        counts = np.where(split, 4, 1)
        parents = np.repeat(np.arange(len(split)), counts)
        child = np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
        side = np.where(split, self.side / 2, self.side)[parents]
        previous = None if parent_keys is None else allgather(self.comm, parent_keys)[parents]
        corner = self.corner[parents] + side * CORNERS[child]
        return replace(self, corner=corner, side=side, previous=previous)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """This rank's leaves as arrays, from which `from_arrays` rebuilds the tree."""
        return {"corner": self.corner[self.owned], "side": self.side[self.owned]}

    def from_arrays(self, state: dict[str, np.ndarray]) -> "Quadtree":
        corner, side = (allgather(self.comm, state[name]) for name in ("corner", "side"))
        return replace(self, corner=corner, side=side, previous=None)

    def _leaf_corners(self, leaves: slice) -> np.ndarray:
        return self.corner[leaves, None] + self.side[leaves, None] * CORNERS


class Rectangles(Cells):
    """The cells of a quadtree. Each has two origins: the triangles of its grid rectangle."""

    def __init__(self, mesh: Mesh, tree: Quadtree, leaves: np.ndarray) -> None:
        corner = tree.corner[leaves]
        whole = np.floor(corner.real) + 1j * np.floor(corner.imag)
        self._boxes = tree.coordinates(whole[:, None] + CORNERS)
        origin = np.column_stack([cell_keys(self._boxes[:, [0, k, 3]]) for k in (1, 2)])
        super().__init__(mesh, origin, None if tree.previous is None else tree.previous[leaves])
        self.tree, self.leaves = tree, leaves

    @cached_property
    def exterior_facets(self) -> tuple[np.ndarray, np.ndarray]:
        # DOLFINx takes hanging edges for exterior ones, so go by position.
        corners = self.tree.vertices.position[self.tree.vertices.of_leaves[self.leaves]]
        vertical, horizontal = self.tree.on_sides(corners)
        sides = [horizontal[:, 0], vertical[:, 0], vertical[:, 3], horizontal[:, 3]]
        owners, local = np.nonzero(np.column_stack(sides))
        return owners, local

    def origin_at(self, cells: np.ndarray, x: Coordinates) -> np.ndarray:
        low, high = self._boxes[cells, 0].T, self._boxes[cells, 3].T
        above = (x[1] - low[1]) * (high[0] - low[0]) > (x[0] - low[0]) * (high[1] - low[1])
        return np.where(above, self.origin[cells, 1], self.origin[cells, 0])
