"""Finite element functions evaluated on blocks of cells, or of subcells of cells.

Arrays over points have the shape (points a cell, cells), and tensors are nested lists of those.
"""

from collections.abc import Iterator
from functools import cache, cached_property, lru_cache

import basix
import numpy as np
from dolfinx import fem

from nondiv.evaluation.quadrature_rules import Rule, legendre
from nondiv.evaluation.subcells import Subcells
from nondiv.meshes.cells import Cells
from nondiv.support.memory import chunks
from nondiv.support.tensors import adjugate, dot
from nondiv.support.types import Element, Matrix, Values, Vector

BLOCK_POINTS = 24_000  # Keeps a block's temporaries in the processor's cache.


@lru_cache(maxsize=128)
def tabulated(element: Element, rule: Rule) -> np.ndarray:
    """The basis with two derivatives: (derivative, point, function)."""
    return element.basix_element.tabulate(2, rule.points)[..., 0]


@cache
def orthonormal_expansion(element: Element, cell: basix.CellType) -> np.ndarray:
    """The basis and its derivatives in orthonormal polynomials: (derivative, polynomial, basis)."""
    degree = element.embedded_superdegree
    points, weights = basix.make_quadrature(cell, 2 * degree)
    return (
        legendre(cell, degree, points) * weights @ element.basix_element.tabulate(2, points)[..., 0]
    )


@cache
def _second_derivatives(dim: int) -> list[list[int]]:
    """Basix's indices."""
    unit = np.eye(dim, dtype=int)
    return [[basix.index(*(a + b)) for b in unit] for a in unit]


class Block:
    """Some cells and a rule: the points, the weights, and functions at those points."""

    def __init__(self, cells: Cells, index: np.ndarray, rule: Rule) -> None:
        self.cells, self.index, self.rule = cells, index, rule
        self.shape = (len(rule.points), len(index))
        self._axes = range(cells.dim)
        self._geometry = cells.mesh.ufl_domain().ufl_coordinate_element()
        nodes = cells.points.take(cells.nodes.take(index, axis=0).T, axis=1)
        # Offsets from one vertex keep the digits of tiny cells.
        self._start, self._nodes = nodes[:, 0], nodes - nodes[:, :1]

    @cached_property
    def x(self) -> list[np.ndarray]:
        """The points, an array for each axis."""
        return [self._offsets(nodes) + start for nodes, start in zip(self._nodes, self._start)]

    @cached_property
    def _jacobian(self) -> tuple[Matrix, np.ndarray]:
        if self.cells.curved:
            rows = [self._slopes(self._geometry, nodes) for nodes in self._nodes]
        else:
            rows = [list(nodes[1 : 1 + self.cells.dim, None]) for nodes in self._nodes]
        cofactors, determinant = adjugate(rows)
        return [[entry / determinant for entry in row] for row in cofactors], determinant

    @property
    def determinant(self) -> np.ndarray:
        """Of the Jacobian: (points or one, cells)."""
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
        element, coefficients = self._expand(function)
        return [self._at(element, 0, component) for component in coefficients]

    def polynomials(self, element: Element, coefficients: np.ndarray) -> np.ndarray:
        """Those with these coefficients in each owned cell, (functions, cells)."""
        return self._at(element, 0, coefficients[:, self.index])

    def basis(self, function: fem.Function) -> np.ndarray:
        """That of a function's scalar element: (points, functions)."""
        return tabulated(function.function_space.ufl_element(), self.rule)[0]

    def orthonormal(self, degree: int) -> np.ndarray:
        """The reference cell's orthonormal polynomials: (polynomials, points, cells or one)."""
        return legendre(self.cells.type, degree, self.rule.points)[..., None]

    def gradient(self, function: fem.Function) -> Matrix:
        """[component][axis]"""
        element, coefficients = self._differences(function)
        return [self.push(self._slopes(element, component)) for component in coefficients]

    def hessian(self, function: fem.Function) -> Matrix:
        """[axis][axis] of a scalar function."""
        element, (coefficients,) = self._differences(function)
        rows = _second_derivatives(self.cells.dim)
        second = [[self._at(element, r, coefficients) for r in row] for row in rows]
        if self.cells.curved:
            (slope,) = self.gradient(function)
            second = [
                [
                    entry - dot(slope, [self._at(self._geometry, r, n) for n in self._nodes])
                    for entry, r in zip(entries, row)
                ]
                for entries, row in zip(second, rows)
            ]
        half = [self.push(row) for row in second]
        return [self.push([row[j] for row in half]) for j in self._axes]

    def pull(self, vector: Vector) -> Vector:
        """The vector on the reference cell that gives the same directional derivative."""
        return [dot(row, vector) for row in self._jacobian[0]]

    def pull_back(self, A: Matrix, b: Vector | None) -> dict[int, Values]:
        """A:D² + b·∇ on the reference cell: each derivative's coefficient, by Basix's index."""
        half, rows = [self.pull(row) for row in A], _second_derivatives(self.cells.dim)
        full = [self.pull([row[i] for row in half]) for i in self._axes]
        second = {
            rows[i][j]: full[i][j] * (2 - (i == j)) for i in self._axes for j in self._axes[i:]
        }
        if self.cells.curved:
            bends = [
                sum(a * self._at(self._geometry, r, nodes) for r, a in second.items())
                for nodes in self._nodes
            ]
            b = [entry - bend for entry, bend in zip(b or len(A) * [0.0], bends)]
        return second if b is None else second | dict(enumerate(self.pull(b), 1))

    def _at(self, element: Element, derivative: int, coefficients: np.ndarray) -> np.ndarray:
        """A derivative on the reference cell, by Basix's index."""
        return tabulated(element, self.rule)[derivative] @ coefficients

    def _offsets(self, nodes: np.ndarray) -> np.ndarray:
        return self._at(self._geometry, 0, nodes)

    def _slopes(self, element: Element, coefficients: np.ndarray) -> list[np.ndarray]:
        return [self._at(element, 1 + axis, coefficients) for axis in self._axes]

    def push(self, reference: Vector) -> Vector:
        """A gradient, from that on the reference cell."""
        inverse = self._jacobian[0]
        return [dot(reference, [row[j] for row in inverse]) for j in self._axes]

    def facet_normals(self, reference: Vector) -> tuple[np.ndarray, np.ndarray]:
        """Nanson's formula: the unit normals and the measure of facets, from their `area_normals`
        on the reference cell."""
        scaled = self.push(reference)
        length = np.sqrt(dot(scaled, scaled))
        return np.array(scaled) / length, np.abs(self.determinant) * length

    def _expand(self, function: fem.Function) -> tuple[Element, np.ndarray]:
        space = function.function_space
        nodal = function.x.array.reshape(-1, space.dofmap.index_map_bs)
        coefficients = np.ascontiguousarray(nodal.take(space.dofmap.list[self.index], axis=0).T)
        return space.ufl_element(), coefficients

    def _differences(self, function: fem.Function) -> tuple[Element, np.ndarray]:
        """Less a constant in each cell, which would take the digits of derivatives in tiny ones."""
        element, coefficients = self._expand(function)
        if element.basix_element.interpolation_is_identity:
            coefficients = coefficients - coefficients[:, :1]
        return element, coefficients


class SubcellBlock(Block):
    """A block whose columns are subcells of cells. The rule is one for a subcell's own simplex."""

    def __init__(self, cells: Cells, subcells: Subcells, rule: Rule) -> None:
        super().__init__(cells, subcells.cell, rule)
        self.subcells = subcells
        corners = subcells.corners.T
        self._edges = corners[:, 1:] - corners[:, :1]
        self._reference = corners[:, :1] + rule.points @ self._edges
        self._polynomials: dict[int, np.ndarray] = {}

    def integrate(self, values: Values) -> np.ndarray:
        return super().integrate(values) * self._share

    def moments(self, values: Values, degree: int) -> np.ndarray:
        """Against the orthonormal polynomials of the reference cell: (subcells, polynomials)."""
        weighted = self.rule.weights[:, None] * self._share * values
        return np.einsum("bpn,pn->nb", self.orthonormal(degree), weighted)

    @cached_property
    def _share(self) -> np.ndarray:
        return np.abs(adjugate(self._edges)[1])

    def _at(self, element: Element, derivative: int, coefficients: np.ndarray) -> np.ndarray:
        expansion = orthonormal_expansion(element, self.cells.type)[derivative] @ coefficients
        return np.einsum("bpn,bn->pn", self.orthonormal(element.embedded_superdegree), expansion)

    def orthonormal(self, degree: int) -> np.ndarray:
        if degree not in self._polynomials:
            points = np.ascontiguousarray(self._reference.reshape(self.cells.dim, -1).T)
            table = legendre(self.cells.type, degree, points)
            self._polynomials[degree] = table.reshape(len(table), *self.shape)
        return self._polynomials[degree]

    def _offsets(self, nodes: np.ndarray) -> np.ndarray:
        if self.cells.curved:
            return super()._offsets(nodes)
        return dot(self._reference, nodes[1:])


def blocks(cells: Cells, rule: Rule, index: np.ndarray | None = None) -> Iterator[Block]:
    """The given cells, by default the owned ones, a few at a time."""
    index = np.arange(cells.count) if index is None else index
    return (
        Block(cells, index[run], rule) for run in chunks(len(index), len(rule.points), BLOCK_POINTS)
    )


def subcell_blocks(cells: Cells, rule: Rule, subcells: Subcells) -> Iterator[SubcellBlock]:
    """The subcells, a few at a time."""
    bare = Subcells(subcells.cell, subcells.corners)
    return (
        SubcellBlock(cells, bare[run], rule)
        for run in chunks(len(subcells), len(rule.points), BLOCK_POINTS)
    )
