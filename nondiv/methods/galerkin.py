"""The scalar form for the values of u: find a continuous u, equal to g on the Dirichlet part, with

    Σ_T (γ(Lu − f), v − τb·∇v)_T − Σ_e (a_e [∂ₙu], v)_e = 0.

[∂ₙu] is the sum of both cells' outward normal derivatives, and a_e the mean of n·γAn over them. On
a facet with the condition ℓ·∇u + ku = h, it stands for (ℓ·∇u + ku − h)/(ℓ·n). τ is zero unless the
drift dominates a cell. For a constant A this is Galerkin's method.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, cached_property

from mpi4py import MPI

import basix
import numpy as np

from nondiv.algebra.linear import Accuracy, Inverse, LinearSolver
from nondiv.algebra.system import Equations
from nondiv.data.sources import Sampled
from nondiv.equations.equation import Equation
from nondiv.equations.operators import Terms, upper
from nondiv.equations.sampling import Choice
from nondiv.equations.walls import natural_terms
from nondiv.meshes.cells import Cells
from nondiv.meshes.partition import Partition
from nondiv.methods.parts.dirichlet import BoundaryValues
from nondiv.methods.parts.nodal import Field, NodalSpaces, UnconstrainedGradient, lagrange
from nondiv.methods.parts.pair import Approximation, Pair
from nondiv.methods.parts.scheme import Discretisation, Scheme, SimplexScheme
from nondiv.points.blocks import Block, blocks
from nondiv.points.carried import transfer
from nondiv.points.facets import CellFacets
from nondiv.points.integrands import Integrand, cell_mean, joined
from nondiv.points.nodes import accumulate
from nondiv.points.rules import Rule, plain, simplex
from nondiv.support.parallel import together
from nondiv.support.tensors import dot
from nondiv.support.types import Matrix, Values, Vector

_PASS = 1e-5  # Of each of the two solves for u, if they are iterative.
_RESTART = 12  # In 2D, longer would take as much memory as the matrix, and save few iterations.


@dataclass(frozen=True)
class Galerkin(SimplexScheme):
    """For the values of u, on any domain, with any boundary conditions and any drift.

    It has one unknown a node. Its estimator measures the error in the gradient, and is no bound.

    Args:
        degree: From 1 to 6. u converges at one order more.
    """

    degree: int = 4

    formulation = None
    scaled = True
    has_adjoint = True
    smallest_cell = 1e-13  # The form needs no more of a cell than its shape.

    def __post_init__(self) -> None:
        self._check(least_degree=1)

    def admit(self, equation: Equation) -> None:
        self.constants(equation)

    def first_mesh(self, equation: Equation) -> Partition:
        """For a constant A, refinement seeks good shapes where A is the identity."""
        mesh, dim = super().first_mesh(equation), equation.region.dim
        entries = equation.coefficients.fields.program.constants
        if not equation.linear or None in entries[: len(upper(dim))]:
            return mesh
        values, axes = np.linalg.eigh(Terms.from_entries(entries, dim).A)
        return replace(
            mesh, metric=(axes / np.sqrt(np.maximum(values / values[-1], 1e-4))) @ axes.T
        )

    def discretise(self, equation: Equation, cells: Cells) -> Discretisation:
        return GalerkinLevel(self, equation, cells, self.degree)


@cache
def _extrapolation(cell: basix.CellType, degree: int, inner: Rule, outer: Rule) -> np.ndarray:
    """From values at the points of `inner` to their L² projection at those of `outer`."""
    first, second = (
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, rule.points)
        for rule in (inner, outer)
    )
    return second.T @ (first * inner.weights)


def _compact(values: Values) -> Values:
    """One row, if the values are constant in each cell."""
    return values[:1].copy() if np.ndim(values) == 2 and (values == values[:1]).all() else values


class GalerkinLevel(Discretisation):
    """The form on one mesh. Its matrix is minus that of the form, which makes the diagonal positive.

    Attributes:
        blocks: The owned cells, with the points of the form's rule.
        terms, inner: For each block, the data times γ, and the integrand over its cells.
        outer: For each block, the integrand over each cell's own facets.
        nodes: Those of each owned cell, (nodes, cells).
        a, sides: At the points of `facets`: a_e, and the number of cells that meet there.
        inverse: That of the last matrix, until `close`.
    """

    principal = True
    policy_defect = 0.02  # The estimate holds the effect of what is left.
    inverse: Inverse

    def __init__(self, method: Scheme, equation: Equation, cells: Cells, degree: int) -> None:
        super().__init__(method, equation, cells, degree, degree - 2)
        self._spaces = UnconstrainedGradient(equation, cells)
        self.rim, self._element = self._spaces.rim, lagrange(cells, degree)
        self._u = Field(self._spaces, self._element, vector=False)
        self.ndof, self.pair = self._u.constraint.size, Pair(self._u.function)
        self.nodes = np.ascontiguousarray(self._u.space.dofmap.list[: cells.count].T)
        self._open, self._settled = ExitStack(), False

    def prepare(self, previous: Pair | None) -> None:
        cells, u = self.cells, self.pair.u
        self.facet_rule = plain(simplex(cells.dim - 1), 2 * self.order)
        self.blocks = list(blocks(cells, plain(cells.type, 2 * self.order)))
        self.facets = CellFacets(cells, self.facet_rule)
        self._normals, self._derivatives = self._outward_derivatives()
        self.values = BoundaryValues(self.equation.walls, self.rim, self._u.space)
        if previous is not None and not self.equation.linear:
            transfer(previous.u, u, cells)
        np.copyto(u.x.array, self.values.nodal, where=self._u.prescribed)

    def factor(self, choice: Choice) -> Values:
        """γ takes out the contrast of a jump, and has no use where there is none."""
        return 1.0 if self.equation.continuous else self.bounded_gamma(choice)

    @property
    def stiffness(self) -> float:
        """A factorisation serves six solves, so it pays up to larger sizes; the more so if A is
        anisotropic, or the drift dominates. Collective."""
        anisotropy = max(1.0, self.cordes.condition / 3) ** 0.5 if self.cells.dim == 2 else 1.0
        streamlines = any(len(inner.Q) > 1 for inner in self.inner)
        return 1.8 * anisotropy * (4 if self.cells.comm.allreduce(streamlines, MPI.LOR) else 1)

    def weight(self, block: Block) -> Values:
        return np.abs(block.determinant) ** 0.5

    def set_data(self, sample: Callable[[Block], Vector]) -> None:
        dim = self.cells.dim
        with together(self.cells.comm):
            entries = [list(map(_compact, sample(block))) for block in self.blocks]
        self.terms = [Terms.from_entries(each, dim) for each in entries]
        self.inner = list(map(self._on_cells, self.blocks, self.terms))
        if not self._settled:
            self.outer = self._on_facets()

    def settle(self) -> None:
        """Keep a_e from now on. The form jumps with it, which can make policies cycle."""
        self._settled = True

    def data(self, block: Block) -> Terms:
        return self.terms[self.blocks.index(block)]

    def solve(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        self.close()
        unknowns, matrix = [self._u.unknown()], {(0, 0): self._matrices}
        equations = Equations(unknowns, matrix, {}, self._symmetric, (), self.stiffness)
        if self.cells.dim == 2:
            equations = replace(equations, restart=_RESTART)
        self.inverse = self._open.enter_context(solver.inverse(equations))
        # The second pass restores what rounding in the matrix takes from a weakly held constant.
        for _ in range(1 + self.equation.linear):
            residual = self.assembled(self.tested(*self.residuals()))
            self.inverse(residual, self.pair.u, _PASS, False)

    def finish(self, solver: LinearSolver, accuracy: Accuracy) -> Approximation:
        return Approximation(self.pair)

    @property
    def averaged(self) -> Pair:
        """u, with its gradient averaged at the nodes. Collective."""
        return Pair(self.pair.u, self._w.function)

    @cached_property
    def _w(self) -> Field:
        w = Field(self._spaces, self._element, vector=True)
        w.average_gradient(self.pair.u)
        return w

    def neighbour(self) -> Approximation:
        """u and its averaged gradient, with the boundary data that a bound needs."""
        spaces = NodalSpaces(self.equation, self.cells)
        u, w = (own.copied(spaces) for own in (self._u, self._w))
        return Approximation(Pair(u.function, w.function), lift=spaces.lift(w, u))

    def close(self) -> None:
        self._open.close()

    def assembled(self, vectors: np.ndarray) -> np.ndarray:
        """The sums at the nodes of the cells' vectors, (nodes, cells). Collective."""
        return accumulate(self._u.space, self.nodes.ravel(), vectors.reshape(-1, 1))[:, 0]

    def residuals(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each block: γ(Lu − f) within its cells, and their own ∂ₙu on their facets."""
        nodal = [self.pair.u.x.array[self.nodes[:, block.index]] for block in self.blocks]
        inside = [inner.residual(u) for inner, u in zip(self.inner, nodal)]
        return inside, [outer.residual(u) for outer, u in zip(self.outer, nodal)]

    def tested(self, inside: list[np.ndarray], derivatives: list[np.ndarray]) -> np.ndarray:
        """From the `residuals`, each cell's part of the form for each of its test functions."""
        rows = zip(self.inner, inside, self.outer, derivatives)
        vectors = [inner.vectors(r) - outer.vectors(slope) for inner, r, outer, slope in rows]
        return joined(vectors, len(self.nodes))

    def _matrices(self) -> Iterator[np.ndarray]:
        return (outer.matrices() - inner.matrices() for inner, outer in zip(self.inner, self.outer))

    @property
    def integrates_exactly(self) -> bool:
        """Whether the data are known to be constant in each cell, on all ranks. Collective."""
        equation, cells = self.equation, self.cells
        sampled = any(isinstance(key, Sampled) for key in equation.coefficients.fields.functions)
        if (
            sampled
            or cells.curved
            or not equation.linear
            or equation.lookouts.on(cells)[0].switches
        ):
            return False
        varying = any(np.shape(a)[:1] > (1,) for terms in self.terms for a in terms.entries())
        return not cells.comm.allreduce(varying, MPI.LOR)

    @property
    def _symmetric(self) -> bool:
        equation, fields = self.equation, self.equation.coefficients.fields
        values = list(zip(fields.names, fields.program.constants))
        plain = all(v is not None and (name == "A" or not v) for name, v in values if name in "Ab")
        return (
            plain and equation.linear and equation.walls.dirichlet.all() and not self.cells.curved
        )

    def _on_cells(self, block: Block, terms: Terms) -> Integrand:
        L = block.pull_back(terms.A, terms.b) | ({} if terms.c is None else {0: -terms.c})
        measure, test = np.abs(block.determinant), self._test(block, terms)
        return Integrand(self._element, block.rule, measure, L, terms.f, test)

    def _test(self, block: Block, terms: Terms) -> dict[int, Values]:
        """v − τb·∇v, where τ is what the diffusion along b lacks of a Péclet number of one."""
        if terms.b is None or not any(map(np.any, terms.b)):
            return {0: 1.0}
        drift = block.pull(terms.b)
        # The rates at which the drift and the diffusion cross a k-th of the cell along b.
        carrying = self.order * (sum(map(abs, drift)) + abs(sum(drift))) / 2
        square = dot(terms.b, terms.b) + 1e-300
        spreading = carrying**2 * _quadratic(terms.A, terms.b) / square / square
        lack = np.maximum(carrying / 2 - spreading, 0)
        if not lack.any():
            return {0: 1.0}
        tau = lack / (carrying**2 + 1e-300)
        return {0: 1.0} | {1 + i: -tau * entry for i, entry in enumerate(drift)}

    def _outward_derivatives(self) -> tuple[list[Vector], list[Integrand]]:
        """For each block, the unit normals; and ∂ₙu or what stands for it, times the measure."""
        cells, facets, rim = self.cells, self.facets, self.rim
        shape = len(facets.rule.points), cells.count
        # Where a condition is given: ℓ, k and h, over ℓ·n. All are zero on Dirichlet facets.
        given = np.zeros((cells.dim + 2, *shape))
        self.sides = np.full(shape, 2, dtype=np.int8)
        self.sides[facets.rows(rim.local), rim.owners] = 1
        for wall, chosen in self.equation.walls.on(rim, dirichlet=False):
            evaluate = wall.fields.on(cells)
            with together(cells.comm):
                for block in rim.blocks(chosen, self.facet_rule):
                    direction, k, h = natural_terms(evaluate(block), block)
                    rows = np.array([*direction, k, h]) / dot(direction, block.normal)
                    given[:, facets.rows(block.local), block.index] = rows
        normals, derivatives = [], []
        for index in (block.index for block in self.blocks):
            block, run = Block(cells, index, facets.rule), slice(index[0], index[-1] + 1)
            scaled, (*direction, k, h) = facets.normals(block), given[..., run]
            measure = np.sqrt(dot(scaled, scaled))
            normals.append([entry / measure for entry in scaled])
            inside = self.sides[:, run] == 2
            direction = [np.where(inside, n, l) for n, l in zip(normals[-1], direction)]
            P = dict(enumerate(block.pull(direction), 1)) | ({0: k.copy()} if k.any() else {})
            f = h.copy() if h.any() else 0.0
            derivatives.append(Integrand(self._element, facets.rule, measure, P, f, {0: 1.0}))
        return normals, derivatives

    def _on_facets(self) -> list[Integrand]:
        """With a_e. A cell's γA on its facets is a projection of its values inside: those lie on
        the right side of a jump, and belong to the controls that were chosen."""
        smooth, own = self.equation.continuous, []
        for block, terms, n in zip(self.blocks, self.terms, self._normals):
            degree = self.order if smooth else 1
            onto = _extrapolation(self.cells.type, degree, block.rule, self.facets.rule)
            A = [[onto @ a if np.shape(a)[:1] > (1,) else a for a in row] for row in terms.A]
            # That of a rough A may even be negative.
            mean = [list(map(cell_mean, row)) for row in terms.A]
            own.append(np.maximum(_quadratic(A, n), 0.0 if smooth else _quadratic(mean, n) / 4))
        self.a = self.facets.summed(joined(own, len(self.sides))) / self.sides
        return [
            replace(derivative, weight=derivative.weight * self.a[:, block.index])
            for block, derivative in zip(self.blocks, self._derivatives)
        ]


def _quadratic(A: Matrix, x: Vector) -> Values:
    return dot(x, [dot(row, x) for row in A])
