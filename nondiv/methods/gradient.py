"""The rot-stabilised form for w = ∇u, without a multiplier."""

from dataclasses import KW_ONLY, dataclass
from functools import cache, cached_property, partial

import ufl

from nondiv.algebra.linear_problem import Accuracy, LinearProblem
from nondiv.algebra.solver import LinearSolver
from nondiv.equations.equation import Equation
from nondiv.estimators.approximation import Approximation, Lift, Pair
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.meshes.cells import Cells
from nondiv.methods.common.discretisation import Discretisation
from nondiv.methods.common.scheme import Scheme, SimplexScheme
from nondiv.methods.common.spaces import ConstrainedFunction, NodalSpaces, lagrange
from nondiv.methods.ls_ns_forms import block_forms, quadrature_metadata
from nondiv.support.types import Element


@dataclass(frozen=True)
class Gradient(SimplexScheme):
    """The paper's forms for w = ∇u in Lagrange elements, with rot w penalised and no multiplier.

    For A:D²u = f, w has the tangential part of ∇g on the boundary, and for all z with none

        LS:  (A:Dw − f, A:Dz)      + σ²(rot w, rot z) = 0,
        NS:  (γ(A:Dw − f), div z)  + σ²(rot w, rot z) = 0.

    u follows from (∇u − w, ∇v) = 0. There is an `error_bound` on convex polytopes.

    Args:
        degree: From 1 to 6. The Hessian converges at this order.
        formulation: "ls", "ns" or, in 2D, "energy". By default LS, and NS for Bellman problems.
        lam: The paper's λ: positive, and for NS within √ε of one.
        scaled: Whether LS multiplies the equation by γ/‖γ‖∞ first. False is the paper's form.

    Raises:
        InputError: An argument is out of range; or, in a solve, g is not smooth or a condition
            is neither Dirichlet's nor Neumann's.
    """

    degree: int = 3
    formulation: str | None = None
    _: KW_ONLY
    lam: float = 1.0
    scaled: bool = True

    formulations = ("ls", "ns", "energy")
    takes_neumann = True

    def __post_init__(self) -> None:
        self._check(least_degree=1)

    def discretise(self, equation: Equation, cells: Cells) -> Discretisation:
        return GradientForm(self, equation, cells, self.degree, lagrange(cells, self.degree))


class GradientForm(Discretisation):
    """w in `element`, and u of the given order: with w if there are lower-order terms, and else
    afterwards from (∇u − w, ∇v) = 0."""

    def __init__(
        self, method: Scheme, equation: Equation, cells: Cells, order: int, element: Element
    ) -> None:
        super().__init__(method, equation, cells, order, element.embedded_superdegree - 1)
        self._spaces = NodalSpaces(equation, cells)
        self._w = ConstrainedFunction(self._spaces, element, vector=True)
        self._u = ConstrainedFunction(self._spaces, lagrange(cells, order), vector=False)
        self.ndof = self._w.constraint.size + self.coupled * self._u.constraint.size
        self.pair = Pair(self._u.function, self._w.function)

    def prepare(self, previous: Pair | None) -> None:
        self._w.start_from(previous and previous.w)
        self._u.start_from(previous.u if previous and self.coupled else None)

    def linear_problem(self) -> LinearProblem:
        """For w, and with lower-order terms for u too."""
        functions = [self._w, self._u][: 1 + self.coupled]
        matrix, tests = block_forms(functions, partial(self.forms.bilinear, stabilised=True))
        load = {i: self.forms.load(test) for i, test in enumerate(tests)}
        unknowns = [each.unknown() for each in functions]
        return LinearProblem(
            unknowns, matrix, load, self.cordes.formulation != "ns", (), self.multigrid_difficulty
        )

    def solve(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        solver.solve(self.linear_problem(), accuracy)

    def finish(self, solver: LinearSolver, accuracy: Accuracy) -> Approximation:
        del self.forms  # Their data are large.
        pending = None if self.coupled else cache(partial(self._solve_for_u, solver, accuracy))
        return Approximation(self.pair, lift=self.lift, pending=pending)

    def _solve_for_u(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        u, v = ufl.TrialFunction(self._u.space), ufl.TestFunction(self._u.space)
        degree = self.order + self.hessian_degree

        def dx(degree: int) -> ufl.Measure:
            rule = quadrature(self.cells.type, max(degree, 1) + self.cells.curved)
            return ufl.dx(metadata=quadrature_metadata(rule))

        matrix = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(2 * self.order - 2)
        load = ufl.inner(self._w.function, ufl.grad(v)) * dx(degree)
        poisson = LinearProblem([self._u.unknown()], {(0, 0): matrix}, {0: load}, symmetric=True)
        solver.solve(poisson, accuracy)

    @cached_property
    def lift(self) -> Lift | None:
        """What the pair lacks of the boundary data."""
        return self._spaces.lift(self._w, self._u)
