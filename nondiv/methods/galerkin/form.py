"""The scalar form for the values of u: find a continuous u, equal to g on the Dirichlet part, with

    Σ_T (γ(Lu − f), v − τb·∇v)_T − Σ_e (a_e [∂ₙu], v)_e = 0.

[∂ₙu] is the sum of both cells' outward normal derivatives, and a_e the mean of n·γAn over them. On
a facet with the condition ℓ·∇u + ku = h, it stands for (ℓ·∇u + ku − h)/(ℓ·n). τ is zero unless the
drift dominates a cell. For a constant A this is Galerkin's method.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from nondiv.algebra.condensation import CondensedInverse
from nondiv.algebra.linear_problem import Accuracy, LinearProblem
from nondiv.algebra.solver import Inverse, LinearSolver
from nondiv.equations.equation import Equation
from nondiv.equations.operators import Terms, upper
from nondiv.equations.sampling import ActiveTerms, Sampler
from nondiv.estimators.approximation import Pair
from nondiv.evaluation.blocks import Block, blocks
from nondiv.evaluation.cell_assembly import (
    Integrand,
    cellwise_if_constant,
    varies,
)
from nondiv.evaluation.nodes import sum_at_nodes
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.evaluation.transfer import transfer
from nondiv.meshes.cells import Cells
from nondiv.methods.common.dirichlet import BoundaryValues
from nondiv.methods.common.discretisation import Discretisation, Formulation
from nondiv.methods.common.spaces import (
    ConstrainedFunction,
    UnconstrainedGradient,
    lagrange,
)
from nondiv.methods.galerkin.contact import ObstacleSampler
from nondiv.methods.galerkin.facet_term import FacetTerm
from nondiv.methods.galerkin.integrands import CellIntegrands, Residuals, pulled_back, upwind_test
from nondiv.support.parallel import allreduce, anywhere, collective_errors, global_max
from nondiv.support.types import Values, Vector

_PASS = 1e-5  # The accuracy of each iterative solve for u. Two of them reach 1e-10.
_MOST_PASSES = 6  # Two or three do, unless the matrix is nearly singular.
_FIRST_SOLVE = 1e-7  # Of u, for the error that is predicted where no estimate is known yet.
_STIFFER = 4.0  # Each penalty over the last. It halves the width of the layer at the contact.
_RESTART = 12  # In 2D, longer would take as much memory as the matrix, and save few iterations.


class GalerkinForm(Discretisation):
    """The form on one mesh.

    Attributes:
        blocks: The owned cells, with the points of the form's rule.
        terms: For each block, the data times γ.
        unconstrained: The same without the obstacles. They give a_e and τ.
        integrands, solved: With the present controls, and with those of the last solve.
        nodes: Those of each owned cell, (nodes, cells).
        inverse: That of the last matrix, until `close`.
        gain_of_a_pass: The share of an error that a solve with it removes. It is less than one only
            where rounding in the matrix has kept iterative refinement from ending.
        misses_c_and_k: Whether they alone hold the constant, and lie between this mesh's points.
    """

    principal = True
    policy_tolerance = 0.02  # The estimate holds the effect of what is left.
    inverse: Inverse | CondensedInverse
    gain_of_a_pass, misses_c_and_k = 1.0, False

    def __init__(self, method: Formulation, equation: Equation, cells: Cells, degree: int) -> None:
        super().__init__(method, equation, cells, degree, degree - 2)
        self._spaces = UnconstrainedGradient(equation, cells)
        self.exterior, self._element = self._spaces.exterior, lagrange(cells, degree)
        self._u = ConstrainedFunction(self._spaces, self._element, vector=False)
        self.ndof, self.pair = self._u.constraint.size, Pair(self._u.function)
        self.nodes = np.ascontiguousarray(self._u.space.dofmap.list[: cells.count].T, np.intp)
        self._frozen = False

    def prepare(self, previous: Pair | None) -> None:
        cells, bcs, u = self.cells, self.equation.bcs, self.pair.u
        self.blocks = list(blocks(cells, quadrature(cells.type, 2 * self.order)))
        self.facet_term = FacetTerm(self._element, bcs, self.exterior, self.blocks)
        self.dirichlet = self._boundary_values()
        if previous is not None and not self.equation.linear:
            transfer(previous.u, u, cells)
            if self._u.periodic:
                self._u.periodic.equalise(u.x.array)
        np.copyto(u.x.array, self.dirichlet.nodal, where=self._u.prescribed)

    def _boundary_values(self) -> BoundaryValues:
        return BoundaryValues(self.equation.bcs, self.exterior, self._u.space, self._u.periodic)

    def factor(self, active: ActiveTerms) -> Values:
        """γ takes out the contrast of a jump, and has no use where there is none."""
        return 1.0 if self.equation.continuous or not self._weighted else self.bounded_gamma(active)

    @property
    def _weighted(self) -> bool:
        """Whether γ may change with the control. Where A degenerates, it would do so without
        bound."""
        return self.equation.controls is None or not self.equation.degenerate

    def make_sampler(self) -> Sampler:
        sampler = super().make_sampler()
        sampler.weighted = self._weighted
        if self.equation.obstacles is None:
            return sampler
        return ObstacleSampler(self.equation, self.cells, sampler, self.factor, self.order)

    def start_cold(self, sampler: Sampler, solver: LinearSolver, accuracy: Accuracy) -> None:
        """From nothing, the contact set would move by a cell a step. Growing penalties find it."""
        if not isinstance(sampler, ObstacleSampler):
            super().start_cold(sampler, solver, accuracy)
            return
        rates = (
            sampler.rates
            * (self.cells.sizes / self.equation.region.boundary.diameter / self.order**2) ** 2
        )
        weakest, strongest = (global_max(self.cells.comm, each) for each in (rates, sampler.rates))
        count = math.ceil(math.log(strongest / weakest, _STIFFER)) + 1
        for i, sampler.penalty in enumerate(np.geomspace(weakest, strongest, count)):
            self.update_coefficients(sampler, with_policy=i > 0)
            self.solve(solver, accuracy)
        sampler.penalty = None
        self.update_coefficients(sampler, with_policy=True)

    def entries(self, active: ActiveTerms) -> Vector:
        """With obstacles, those without them follow."""
        if active.unconstrained is None:
            return super().entries(active)
        return [
            *super().entries(active),
            *super().entries(replace(active, terms=active.unconstrained)),
        ]

    def contact(self, sampler: Sampler) -> fem.Function | None:
        return sampler.contact(self.pair) if isinstance(sampler, ObstacleSampler) else None

    def weight(self, block: Block) -> Values:
        return np.abs(block.determinant) ** 0.5

    def set_data(self, sample: Callable[[Block], Vector]) -> None:
        with collective_errors(self.cells.comm):
            entries = [list(map(cellwise_if_constant, sample(block))) for block in self.blocks]
        dim = self.cells.dim
        width = len(upper(dim)) + dim + 2  # With obstacles there are always b and c.
        self.terms = [Terms.from_entries(each[:width], dim) for each in entries]
        self.unconstrained = [Terms.from_entries(each[-width:], dim) for each in entries]
        if not self._frozen:
            self.facet_term.set_coefficient(
                self.unconstrained, self.equation.continuous, self.equation.degenerate
            )
        inner = list(map(self._integrand, self.blocks, self.terms, self.unconstrained))
        self.integrands = CellIntegrands(inner, self.facet_term.integrands, len(self.nodes))

    def _integrand(self, block: Block, terms: Terms, unconstrained: Terms) -> Integrand:
        """γ(Lu − f)(v − τb·∇v)."""
        L, test = pulled_back(block, terms), upwind_test(block, unconstrained, self.order)
        return Integrand(self._element, block.rule, np.abs(block.determinant), L, terms.f, test)

    def data(self, block: Block) -> Terms:
        return self.terms[self.blocks.index(block)]

    def reactions(self) -> list[Values]:
        """For each block, γc; or μ, where an obstacle is touched."""
        return [0.0 if terms.c is None else terms.c for terms in self.terms]

    def freeze_facet_term(self) -> None:
        """Keep a_e from now on. The form jumps with it, which can make policies cycle."""
        self._frozen = True

    def nodal_values(self, block: Block) -> np.ndarray:
        """Those of u on the block: (nodes, cells)."""
        return self.pair.u.x.array.take(self.nodes[:, block.index[0] : block.index[-1] + 1])

    def residuals(self) -> Residuals:
        """Those of u."""
        nodal = list(map(self.nodal_values, self.blocks))
        inside = [inner.residual(u) for inner, u in zip(self.integrands.in_cells, nodal)]
        return inside, [outer.residual(u) for outer, u in zip(self.integrands.on_facets, nodal)]

    def assembled(self, vectors: np.ndarray) -> np.ndarray:
        """The sums at the nodes of the cells' vectors, (nodes, cells). Collective."""
        return sum_at_nodes(self._u.space, self.nodes.ravel(), vectors.reshape(-1, 1))[:, 0]

    def solve(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        self.close()
        self.solved = self.integrands
        if self.equation.linear:  # The blocks' points take memory, and are not read again.
            self.blocks[:] = [Block(self.cells, each.index, each.rule) for each in self.blocks]
        matrix, difficulty = {(0, 0): self.integrands.matrices}, self.multigrid_difficulty
        problem = LinearProblem([self._u.unknown()], matrix, {}, self._symmetric, (), difficulty)
        if self.cells.dim == 2:
            problem = replace(problem, restart=_RESTART)
        self._border = border = self._load_of_constant()
        if border is not None:
            problem = replace(problem, border=lambda: border)
        self.inverse = self._u.condensed_inverse(problem, solver, self)
        self._correct(solver, accuracy)

    def _load_of_constant(self) -> np.ndarray | None:
        """The matrix times the function one, if only c and k hold that. It is then an unknown of
        its own, since rounding in the matrix may outweigh a small c. Collective."""
        if "Dirichlet" in self.equation.bcs.kinds or self.equation.obstacles:
            return None
        ones = [np.ones((len(self.nodes), len(block.index))) for block in self.blocks]
        load = -self.integrands.cell_vectors(*self.integrands.apply(ones))
        total = allreduce(self.cells.comm, load.sum())
        self.misses_c_and_k = bool(total == 0)
        return self.assembled(load) if total > 0 else None

    def respond(
        self, load: np.ndarray, function: fem.Function, share: float, adjoint: bool
    ) -> float:
        """Add the response to the cells' vectors to a function, like `Inverse`. Returns that of λ,
        if the problem has one. Collective."""
        nodal = self.assembled(load)
        if self._border is None:
            self.inverse(nodal, function, share, adjoint)
        elif adjoint:
            total = float(allreduce(self.cells.comm, load.sum()))
            self.inverse.bordered(nodal, function, share, True, total)
        else:
            constant = self.inverse.bordered(nodal, function, share, False, 0.0)
            function.x.array[:] += constant
        return 0.0

    def _improve(self, share: float) -> None:
        """Add the response to the residual."""
        self.respond(self.integrands.cell_vectors(*self.residuals()), self.pair.u, share, False)

    def _correct(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        """Iterative refinement. Further passes restore what iteration has left, and what rounding
        in the matrix takes where u is weakly held. Policy iteration makes its own."""
        u, changes, iterations, share = self.pair.u, list[float](), 0, _PASS
        while len(changes) < (_MOST_PASSES if self.equation.linear else 1):
            before = u.x.array.copy()
            self._improve(share)
            changes.append(global_max(self.cells.comm, np.abs(u.x.array - before)))
            iterations += solver.iterations
            enough = 0.1 * accuracy.absolute or _FIRST_SOLVE * changes[0]
            if len(changes) > 1 and not enough * changes[-2] < changes[-1] ** 2 < changes[-2] ** 2:
                break
            if accuracy.absolute:
                share = float(np.clip(enough / (100 * share * changes[-1] + 1e-300), _PASS, 0.1))
        else:
            if len(changes) > 1:
                self.gain_of_a_pass = 1 - changes[-1] / changes[-2]
        solver.iterations = iterations

    @property
    def averaged(self) -> Pair:
        """u, with its gradient averaged at the nodes. Collective."""
        return Pair(self.pair.u, self._w.function)

    @property
    def comparable(self) -> Pair:
        """What is compared with `exact`. Collective."""
        return self.averaged

    @cached_property
    def _w(self) -> ConstrainedFunction:
        return self._averaged_gradient()

    def _averaged_gradient(self) -> ConstrainedFunction:
        w = ConstrainedFunction(self._spaces, self._element, vector=True)
        w.average_gradient(self.pair.u)
        return w

    @property
    def multigrid_difficulty(self) -> float:
        """A factorisation serves six solves, so it pays up to larger sizes; the more so if A is
        anisotropic, or the drift dominates. Collective."""
        anisotropy = self._anisotropy if self.cells.dim == 2 else 1.0
        upwind = any(len(inner.Q) > 1 for inner in self.integrands.in_cells)
        return 1.8 * anisotropy * (4 if anywhere(self.cells.comm, upwind) else 1)

    @property
    def integrates_exactly(self) -> bool:
        """Whether the data are known to be constant in each cell, on all ranks. Collective."""
        equation, cells = self.equation, self.cells
        unresolved = (
            equation.features.on(cells)[0].switches or equation.coefficients.fields.is_pointwise
        )
        if unresolved or cells.curved or not equation.linear:
            return False
        varying = any(varies(entry) for terms in self.terms for entry in terms.entries())
        return not anywhere(cells.comm, varying)

    @property
    def _symmetric(self) -> bool:
        equation, terms = self.equation, constant_terms(self.equation)
        if (
            terms is None
            or any(entry != 0 for entry in terms.b or ())
            or self.cells.curved
            or equation.obstacles
        ):
            return False
        # With c < 0 the matrix may be indefinite.
        return equation.bcs.all_dirichlet and terms.c is not None and terms.c >= 0


def constant_terms(equation: Equation) -> Terms | None:
    """If an equation has no controls and a constant A: its data, with None for the entries that
    vary."""
    constants = equation.coefficients.fields.program.constants
    if equation.controls or None in constants[: len(upper(equation.region.dim))]:
        return None
    return Terms.from_entries(constants, equation.region.dim)
