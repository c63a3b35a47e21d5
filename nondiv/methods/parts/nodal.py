"""Nodal spaces for w and u on simplices, with their boundary conditions."""

from functools import cache, cached_property

import basix.ufl
import numpy as np
from dolfinx import fem

from nondiv.algebra.constraints import nodal
from nondiv.algebra.system import Coarse, Unknown
from nondiv.data.smooth import inward
from nondiv.equations.equation import Equation
from nondiv.meshes.cells import Cells
from nondiv.methods.parts.pair import Lift, Pair, SmoothJet
from nondiv.points.blocks import blocks
from nondiv.points.carried import transfer
from nondiv.points.nodes import (
    accumulate,
    boundary_layer,
    boundary_normals,
    node_points,
    node_rule,
    on_boundary,
    vertex_parents,
)
from nondiv.support.parallel import together
from nondiv.support.types import Element

_element = cache(basix.ufl.element)


def lagrange(cells: Cells, degree: int) -> Element:
    return _element("Lagrange", cells.type, degree)


class NodalSpaces:
    """Makes the fields of one mesh, which share a P1 space and the Dirichlet data. Collective."""

    def __init__(self, equation: Equation, cells: Cells) -> None:
        self.equation, self.cells = equation, cells
        self.homogeneous = equation.dirichlet.vanishes

    @cached_property
    def vertices(self) -> fem.FunctionSpace:
        return fem.functionspace(self.cells.mesh, lagrange(self.cells, 1))

    @cached_property
    def layer(self) -> np.ndarray:
        return boundary_layer(self.cells, self.vertices)

    @cached_property
    def parents(self) -> tuple[np.ndarray, np.ndarray]:
        """`Ancestry.parents` for the owned nodes of P1, whose numbering is that of vector P1."""
        return vertex_parents(self.vertices, self.cells)

    def lift(self, w: "Field", u: "Field") -> Lift | None:
        if self.homogeneous:
            return None
        cutoff = fem.Function(self.vertices)
        cutoff.x.array[:] = on_boundary(self.vertices, self.cells)
        data = SmoothJet(self.equation.dirichlet, self.cells)
        return Lift(cutoff, self.layer, Pair(u.interpolant, w.interpolant), data)


class Field:
    """u, prescribed on the boundary; or with `vector` w, whose tangential part is. Collective."""

    def __init__(self, spaces: NodalSpaces, element: Element, vector: bool) -> None:
        self._spaces, self._vector = spaces, vector
        cells = spaces.cells
        if vector:
            element = basix.ufl.blocked_element(element, (cells.dim,))
        self.space = fem.functionspace(cells.mesh, element)
        if vector:
            boundary = spaces.equation.region.boundary
            self._outer, self._free = boundary_normals(self.space, cells, boundary)
        else:
            self._outer = on_boundary(self.space, cells)
            self._free = np.zeros((len(self._outer), 1))
        self.constraint = nodal(self.space, self._outer, self._free)

    @cached_property
    def function(self) -> fem.Function:
        return fem.Function(self.space, name="gradient" if self._vector else "u")

    @cached_property
    def interpolant(self) -> fem.Function:
        """Of ∇g or g, in the cells that touch the boundary."""
        spaces, result = self._spaces, fem.Function(self.space)
        points = node_points(self.space, spaces.cells, spaces.layer)
        points = inward(points, points.mean(axis=1, keepdims=True))
        nodes = self.space.dofmap.list[spaces.layer]
        values = spaces.equation.dirichlet.at(points)
        with together(spaces.cells.comm):
            spaces.equation.dirichlet.finite_at(points[self._outer[nodes]])
        values = np.where(np.isfinite(values), values, 0.0)
        self._nodal(result)[nodes] = np.moveaxis(values[1:] if self._vector else values[:1], 0, 2)
        # A node's owner need not have it in a cell of the layer, so average over the ranks that do.
        holders = np.unique(nodes)
        rows = np.column_stack([self._nodal(result)[holders], np.ones(len(holders))])
        sums = accumulate(self.space, holders, rows)
        self._nodal(result)[:] = sums[:, :-1] / np.maximum(sums[:, -1:], 1)
        return result

    def impose(self) -> None:
        """Overwrite the prescribed part of the function."""
        values, outer, free = self._nodal(self.function), self._outer, self._free[self._outer]
        data = 0.0 if self._spaces.homogeneous else self._nodal(self.interpolant)[outer]
        values[outer] = data + free * np.sum(free * (values[outer] - data), axis=1, keepdims=True)

    def start_from(self, previous: fem.Function | None) -> None:
        """Take the previous level's function, if there is one, and impose the boundary data."""
        if previous is not None:
            transfer(previous, self.function, self._spaces.cells)
        self.impose()

    def average_gradient(self, u: fem.Function) -> None:
        """Take the mean of ∇u over the cells at each node, by volume, and impose the data."""
        cells, space = self._spaces.cells, self.space
        rows = [np.empty((0, cells.dim + 1))]
        for block in blocks(cells, node_rule(space.ufl_element())):
            volume = np.broadcast_to(np.abs(block.determinant), block.shape)
            weighted = [volume * slope for slope in block.gradient(u)[0]]
            rows.append(np.array([*weighted, volume]).T.reshape(-1, cells.dim + 1))
        sums = accumulate(space, space.dofmap.list[: cells.count].ravel(), np.vstack(rows))
        self.function.x.array[:] = (sums[:, :-1] / sums[:, -1:]).ravel()
        self.impose()

    def unknown(self, multigrid: bool = True) -> Unknown:
        return Unknown(self.function, self.constraint, self._coarse if multigrid else None)

    def _coarse(self) -> Coarse:
        linear = Field(self._spaces, lagrange(self._spaces.cells, 1), self._vector)
        return Coarse(linear.space, linear.constraint, *self._spaces.parents)

    def _nodal(self, function: fem.Function) -> np.ndarray:
        return function.x.array.reshape(-1, self.space.dofmap.index_map_bs)
