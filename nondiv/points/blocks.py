"""Finite element functions evaluated on blocks of cells.

Arrays over points have the shape (points a cell, cells), and tensors are nested lists of those.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import basix
import numpy as np
from dolfinx import fem

from nondiv.meshes.cells import Cells
from nondiv.points.rules import Rule
from nondiv.support.tensors import adjugate, dot
from nondiv.support.types import Element, Matrix, Values, Vector

_BLOCK_POINTS = 24_000  # Keeps a block's temporaries in the processor's cache.


@lru_cache(maxsize=128)
def _table(element: Element, rule: Rule) -> np.ndarray:
    return element.basix_element.tabulate(2, rule.points)[..., 0]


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
    def _jacobian(self) -> tuple[Matrix, np.ndarray]:
        slopes = self._map[1 : 1 + self.cells.dim, : None if self.cells.curved else 1]
        cofactors, determinant = adjugate([list(slopes @ nodes) for nodes in self._nodes])
        return [[entry / determinant for entry in row] for row in cofactors], determinant

    @property
    def determinant(self) -> np.ndarray:
        return self._jacobian[1]

    def integrate(self, values: Values) -> np.ndarray:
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

    def gradient(self, function: fem.Function) -> Matrix:
        """[component][axis]"""
        table, coefficients = self._expand(function)
        slopes = table[1 : 1 + self.cells.dim]
        return [self._push(list(slopes @ component)) for component in coefficients]

    def hessian(self, function: fem.Function) -> Matrix:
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

    def _push(self, reference: Vector) -> Vector:
        inverse = self._jacobian[0]
        return [dot(reference, [row[j] for row in inverse]) for j in self._axes]

    def _expand(self, function: fem.Function) -> tuple[np.ndarray, np.ndarray]:
        space = function.function_space
        nodal = function.x.array.reshape(-1, space.dofmap.index_map_bs)
        coefficients = np.ascontiguousarray(nodal.take(space.dofmap.list[self.index], axis=0).T)
        return _table(space.ufl_element(), self.rule), coefficients


def blocks(cells: Cells, rule: Rule, index: np.ndarray | None = None) -> Iterator[Block]:
    """The given cells, by default the owned ones, a few at a time."""
    index = np.arange(cells.count) if index is None else index
    size = max(1, _BLOCK_POINTS // len(rule.points))
    for start in range(0, len(index), size):
        yield Block(cells, index[start : start + size], rule)
