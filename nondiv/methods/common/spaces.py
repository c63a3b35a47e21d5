"""Nodal spaces for w and u on simplices, with their boundary conditions."""

from contextlib import ExitStack, suppress
from functools import cache, cached_property

import basix.ufl
import numpy as np
from dolfinx import fem

from nondiv.algebra.condensation import (
    Condensation,
    CondensedInverse,
    SmallPivotError,
    skeleton_element,
)
from nondiv.algebra.constraints import Constraint, copying_constraint, nodal_constraint
from nondiv.algebra.linear_problem import Accuracy, CoarseSpace, LinearProblem, Unknown
from nondiv.algebra.solver import Inverse, LinearSolver
from nondiv.data.smooth_data import inward
from nondiv.equations.equation import Equation
from nondiv.estimators.approximation import Lift, Pair, SmoothJet
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.exterior_facets import ExteriorFacets
from nondiv.evaluation.nodes import (
    boundary_layer,
    boundary_normals,
    node_points,
    node_rule,
    on_boundary,
    sum_at_nodes,
    vertex_parents,
)
from nondiv.evaluation.periodic_nodes import PeriodicNodes
from nondiv.evaluation.transfer import transfer
from nondiv.meshes.cells import Cells
from nondiv.support.parallel import collective_errors
from nondiv.support.types import Element, Mask

_element, _blocked = cache(basix.ufl.element), cache(basix.ufl.blocked_element)


def lagrange(cells: Cells, degree: int) -> Element:
    """The scalar Lagrange element on these cells."""
    return _element("Lagrange", cells.type, degree)


def _free_directions(
    space: fem.FunctionSpace, exterior: ExteriorFacets, dirichlet: Mask
) -> tuple[Mask, np.ndarray]:
    """For w, with its tangential part prescribed on Dirichlet facets and its normal part on the
    others. Collective."""
    dim = exterior.cells.dim
    nodes, projections = [np.empty(0, dtype=int)], [np.empty((0, dim * dim))]
    for block, numbers in exterior.nodes(space):
        normal = np.einsum("ipf,jpf->pfij", block.normal, block.normal)
        held = np.where(dirichlet[block.rows, None, None], np.eye(dim) - normal, normal)
        nodes.append(numbers.ravel())
        projections.append(held.reshape(-1, dim * dim))
    sums = sum_at_nodes(space, np.concatenate(nodes), np.vstack(projections)).reshape(-1, dim, dim)
    outer, free = sums.any(axis=(1, 2)), np.zeros_like(sums)
    weights, vectors = np.linalg.eigh(sums[outer])
    free[outer] = (vectors * (weights < 1e-13)[:, None]).transpose(0, 2, 1)
    return outer, free


class NodalSpaces:
    """Makes the fields of one mesh, which share a P1 space and the Dirichlet data. Collective."""

    def __init__(self, equation: Equation, cells: Cells) -> None:
        self.equation, self.cells = equation, cells

    @property
    def homogeneous(self) -> bool:
        return self.equation.extension.vanishes

    @cached_property
    def exterior(self) -> ExteriorFacets:
        return ExteriorFacets(self.cells, self.equation.region.boundary)

    def restriction(self, space: fem.FunctionSpace, vector: bool) -> tuple[Mask, np.ndarray]:
        """The nodes with prescribed values, and the directions that stay free, for
        `nodal_constraint`."""
        bcs = self.equation.bcs
        if vector and bcs.all_dirichlet:
            outer, normals = boundary_normals(space, self.cells, self.equation.region.boundary)
            return outer, normals[:, None]
        if vector:
            return _free_directions(space, self.exterior, bcs.of_kind("Dirichlet", self.exterior))
        held = on_boundary(space, self.cells, bcs.of_kind("Dirichlet", self.exterior))
        return held, np.zeros((len(held), 1, 1))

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

    def lift(self, w: "ConstrainedFunction", u: "ConstrainedFunction") -> Lift | None:
        """What these functions lack of the boundary data; None if those are zero."""
        if self.homogeneous:
            return None
        cutoff = fem.Function(self.vertices)
        cutoff.x.array[:] = on_boundary(self.vertices, self.cells)
        data = SmoothJet(self.equation.extension, self.cells)
        return Lift(cutoff, self.layer, Pair(u.interpolant, w.interpolant), data)


class UnconstrainedGradient(NodalSpaces):
    """w is free, and u is prescribed on the Dirichlet parts."""

    homogeneous = True  # Nothing is imposed through a formula for g.

    def restriction(self, space: fem.FunctionSpace, vector: bool) -> tuple[Mask, np.ndarray]:
        fixed = self.equation.bcs.of_kind("Dirichlet", self.exterior) & (not vector)
        held = on_boundary(space, self.cells, fixed)
        return held, np.zeros((len(held), 1, space.dofmap.index_map_bs))


class ConstrainedFunction:
    """u, prescribed on the boundary; or with `vector` w, whose tangential part is. Collective."""

    def __init__(
        self, spaces: NodalSpaces, element: Element | fem.FunctionSpace, vector: bool
    ) -> None:
        """`element` is a scalar one; or the whole space, if that exists already."""
        self._spaces, self._vector, cells = spaces, vector, spaces.cells
        self.space = element
        if not isinstance(element, fem.FunctionSpace):
            element = _blocked(element, (cells.dim,)) if vector else element
            self.space = fem.functionspace(cells.mesh, element)
        self.prescribed, self._free = spaces.restriction(self.space, vector)
        self.periodic = None
        if spaces.equation.region.boundary.periodicity and not vector:
            self.periodic = PeriodicNodes(self.space, spaces.exterior)
            self.prescribed = self.periodic.summed(self.prescribed) > 0

    @cached_property
    def constraint(self) -> Constraint:
        if self.periodic:
            return copying_constraint(self.space, self.prescribed, self.periodic.sources)
        return nodal_constraint(self.space, self.prescribed, self._free)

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
        values = spaces.equation.extension.at(points)
        with collective_errors(spaces.cells.comm):
            spaces.equation.extension.finite_at(points[self.prescribed[nodes]])
        values = np.where(np.isfinite(values), values, 0.0)
        self._nodal(result)[nodes] = np.moveaxis(values[1:] if self._vector else values[:1], 0, 2)
        # A node's owner need not have it in a cell of the layer, so average over the ranks that do.
        holders = np.unique(nodes)
        rows = np.column_stack([self._nodal(result)[holders], np.ones(len(holders))])
        sums = sum_at_nodes(self.space, holders, rows)
        self._nodal(result)[:] = sums[:, :-1] / np.maximum(sums[:, -1:], 1)
        return result

    def impose(self) -> None:
        """Overwrite the prescribed part of the function."""
        values = self._nodal(self.function)
        outer = self.prescribed
        free = self._free[self.prescribed]
        data = 0.0 if self._spaces.homogeneous else self._nodal(self.interpolant)[outer]
        values[outer] = data + np.einsum("nvi,nvj,nj->ni", free, free, values[outer] - data)

    def start_from(self, previous: fem.Function | None) -> None:
        """Take the previous level's function, if there is one, and impose the boundary data."""
        if previous is not None:
            transfer(previous, self.function, self._spaces.cells)
        self.impose()

    def copied(self, spaces: NodalSpaces) -> "ConstrainedFunction":
        """The function, with the boundary data of other spaces on this mesh imposed."""
        other = ConstrainedFunction(spaces, self.space, self._vector)
        other.function.x.array[:] = self.function.x.array
        other.impose()
        return other

    def average_gradient(self, u: fem.Function) -> None:
        """Take the mean of ∇u over the cells at each node, by volume, and impose the data."""
        cells, space = self._spaces.cells, self.space
        rows = [np.empty((0, cells.dim + 1))]
        for block in blocks(cells, node_rule(space.ufl_element())):
            volume = np.broadcast_to(np.abs(block.determinant), block.shape)
            weighted = [volume * slope for slope in block.gradient(u)[0]]
            rows.append(np.array([*weighted, volume]).T.reshape(-1, cells.dim + 1))
        sums = sum_at_nodes(space, space.dofmap.list[: cells.count].ravel(), np.vstack(rows))
        self.function.x.array[:] = (sums[:, :-1] / sums[:, -1:]).ravel()
        self.impose()

    def unknown(self, multigrid: bool = True) -> Unknown:
        """For a `LinearProblem`."""
        return Unknown(self.function, self.constraint, self._coarse if multigrid else None)

    def solve_condensed(
        self, problem: LinearProblem, solver: LinearSolver, accuracy: Accuracy
    ) -> None:
        """Solve a problem for this function alone, with static condensation where that applies."""
        if self._skeleton:
            with suppress(SmallPivotError):
                condensation = Condensation(problem, self._skeleton.unknown())
                solver.solve(condensation.problem(), accuracy)
                self.function.x.array[:] = condensation.expanded(condensation.load)
                self.function.x.scatter_forward()
                return
        solver.solve(problem, accuracy)

    def condensed_inverse(
        self, problem: LinearProblem, solver: LinearSolver, owner: ExitStack
    ) -> Inverse | CondensedInverse:
        """Likewise for `LinearSolver.inverse`. It lasts until the `owner` closes."""
        if self._skeleton:
            with suppress(SmallPivotError):
                condensation = Condensation(problem, self._skeleton.unknown())
                inverse = owner.enter_context(solver.inverse(condensation.problem()))
                return CondensedInverse(condensation, inverse)
        return owner.enter_context(solver.inverse(problem))

    @cached_property
    def _skeleton(self) -> "ConstrainedFunction | None":
        element = self.space.ufl_element()
        element = skeleton_element(element.sub_elements[0] if self._vector else element)
        skeleton = element and ConstrainedFunction(self._spaces, element, self._vector)
        return skeleton if skeleton and skeleton.constraint.size else None

    def _coarse(self) -> CoarseSpace:
        linear = ConstrainedFunction(self._spaces, lagrange(self._spaces.cells, 1), self._vector)
        parents, weights = self._spaces.parents
        parents = linear.periodic.source_of(parents) if linear.periodic else parents
        return CoarseSpace(linear.space, linear.constraint, parents, weights)

    def _nodal(self, function: fem.Function) -> np.ndarray:
        return function.x.array.reshape(-1, self.space.dofmap.index_map_bs)
