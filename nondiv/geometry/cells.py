"""The cells of a mesh as arrays, and finite element functions evaluated on blocks of them.

Arrays over points have the shape (points a cell, cells), and tensors are nested lists of those.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from nondiv.geometry.ancestry import Ancestry
from nondiv.geometry.boundary import boundary_facets
from nondiv.geometry.quadrature import Rule

_BLOCK_POINTS = 24_000  # Keeps a block's temporaries in the processor's cache.
Tensor = Any


def owned_count(mesh: Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def corners_of(mesh: Mesh, cells: np.ndarray | slice) -> np.ndarray:
    """Vertex coordinates, (cells, vertices, d)."""
    count = len(basix.geometry(mesh.basix_cell()))
    points = np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim])
    return points.take(mesh.geometry.dofmaps[0][cells, :count], axis=0)


def adjugate(J: Tensor) -> tuple[Tensor, np.ndarray]:
    """The adjugate and the determinant of a 2×2 or 3×3 matrix of arrays."""
    if len(J) == 2:
        result = [[J[1][1], -J[0][1]], [-J[1][0], J[0][0]]]
    else:
        result = [
            [
                J[j - 2][i - 2] * J[j - 1][i - 1] - J[j - 2][i - 1] * J[j - 1][i - 2]
                for j in range(3)
            ]
            for i in range(3)
        ]
    return result, dot(J[0], [row[0] for row in result])


def dot(left: Tensor, right: Tensor) -> Any:
    """Σ leftᵢ·rightᵢ, for entries that are numbers, arrays or UFL expressions."""
    result = left[0] * right[0]
    for i in range(1, len(left)):
        result = result + left[i] * right[i]
    return result


@lru_cache(maxsize=128)
def _table(element: Any, rule: Rule) -> np.ndarray:
    return element.basix_element.tabulate(2, rule.points)[..., 0]


class Cells:
    """The mesh on which one level is solved, and what its owned cells descend from.

    `origin` holds the fingerprint of each cell's ancestor in the domain's own mesh, and
    `previous` that of its ancestor on the level before, if there is one.
    """

    def __init__(
        self,
        mesh: Mesh,
        origin: np.ndarray,
        previous: np.ndarray | None = None,
        ancestry: Ancestry | None = None,
    ) -> None:
        self.mesh, self.origin, self.previous = mesh, origin, previous
        self.ancestry = ancestry or Ancestry()
        self.comm = mesh.comm
        self.dim = int(mesh.topology.dim)
        self.type = mesh.basix_cell()
        self.count = owned_count(mesh)
        self.global_count = int(mesh.topology.index_map(self.dim).size_global)
        self.curved = mesh.ufl_domain().ufl_coordinate_element().degree > 1

    @cached_property
    def points(self) -> np.ndarray:
        return np.ascontiguousarray(self.mesh.geometry.x.T[: self.dim])

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.mesh.geometry.dofmaps[0]

    @cached_property
    def corners(self) -> np.ndarray:
        return corners_of(self.mesh, slice(self.count))

    @cached_property
    def outer_sides(self) -> tuple[np.ndarray, np.ndarray]:
        """For each facet on the domain's boundary, its cell and its number there. Collective."""
        return boundary_facets(self.mesh)

    @property
    def outer_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """For each facet on the domain's boundary, its cell and its vertices. Collective."""
        owners, local = self.outer_sides
        vertices = np.array(basix.topology(self.type)[self.dim - 1])[local]
        return owners, self.corners[owners[:, None], vertices]

    def blocks(self, rule: Rule, cells: np.ndarray | None = None) -> Iterator["Block"]:
        """The given cells, by default the owned ones, a few at a time."""
        cells = np.arange(self.count) if cells is None else cells
        size = max(1, _BLOCK_POINTS // len(rule.points))
        for start in range(0, len(cells), size):
            yield Block(self, cells[start : start + size], rule)

    def origin_at(self, cells: np.ndarray, x: Tensor) -> np.ndarray:
        """The ancestor in the domain's own mesh under each point."""
        return self.origin[cells]


class Block:
    """Some cells and a rule: the points, the weights, and functions at those points."""

    def __init__(self, cells: Cells, index: np.ndarray, rule: Rule) -> None:
        self.cells, self.index, self.rule = cells, index, rule
        self.shape = (len(rule.points), len(index))
        self._axes = range(cells.dim)
        self._map = _table(cells.mesh.ufl_domain().ufl_coordinate_element(), rule)
        nodes = cells.points.take(cells.nodes.take(index, axis=0).T, axis=1)
        # Offsets from one vertex keep the digits of tiny cells.
        self._start, self._nodes = nodes[:, 0], nodes - nodes[:, :1]

    @cached_property
    def x(self) -> list[np.ndarray]:
        return [self._map[0] @ nodes + start for nodes, start in zip(self._nodes, self._start)]

    @cached_property
    def _jacobian(self) -> tuple[Tensor, np.ndarray]:
        slopes = self._map[1 : 1 + self.cells.dim, : None if self.cells.curved else 1]
        cofactors, determinant = adjugate([list(slopes @ nodes) for nodes in self._nodes])
        return [[entry / determinant for entry in row] for row in cofactors], determinant

    @property
    def determinant(self) -> np.ndarray:
        return self._jacobian[1]

    def integrate(self, values: np.ndarray | float) -> np.ndarray:
        """The integral over each cell."""
        if np.ndim(values) == 0 and values == 0:
            return np.zeros(len(self.index))
        weights, size = self.rule.weights, np.abs(self.determinant)
        if self.cells.curved:
            return weights @ (values * size)[: len(weights)]
        return weights @ np.broadcast_to(values, self.shape)[: len(weights)] * size[0]

    def point(self, where: np.ndarray) -> list[float]:
        """The first point at which `where` holds."""
        first = np.argmax(np.broadcast_to(where, self.shape))
        return [float(axis.flat[first]) for axis in self.x]

    def values(self, function: fem.Function) -> list[np.ndarray]:
        """[component]"""
        table, coefficients = self._expand(function)
        return [table[0] @ component for component in coefficients]

    def gradient(self, function: fem.Function) -> Tensor:
        """[component][axis]"""
        table, coefficients = self._expand(function)
        slopes = table[1 : 1 + self.cells.dim]
        return [self._push(list(slopes @ component)) for component in coefficients]

    def hessian(self, function: fem.Function) -> Tensor:
        """[axis][axis] of a scalar function."""
        table, (coefficients,) = self._expand(function)
        unit = np.eye(self.cells.dim, dtype=int)
        rows = [[basix.index(*(unit[a] + unit[b])) for b in self._axes] for a in self._axes]
        second = [[table[r] @ coefficients for r in row] for row in rows]
        if self.cells.curved:
            (slope,) = self.gradient(function)
            second = [
                [entry - dot(slope, self._map[r] @ self._nodes) for entry, r in zip(entries, row)]
                for entries, row in zip(second, rows)
            ]
        half = [self._push(row) for row in second]
        return [self._push([row[j] for row in half]) for j in self._axes]

    def _push(self, reference: Tensor) -> Tensor:
        inverse = self._jacobian[0]
        return [dot(reference, [row[j] for row in inverse]) for j in self._axes]

    def _expand(self, function: fem.Function) -> tuple[np.ndarray, np.ndarray]:
        space = function.function_space
        nodal = function.x.array.reshape(-1, space.dofmap.index_map_bs)
        coefficients = np.ascontiguousarray(nodal.take(space.dofmap.list[self.index], axis=0).T)
        return _table(space.ufl_element(), self.rule), coefficients
