"""Time-dependent equations, to a tolerance on the values at the requested times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from nondiv.adaptivity.adaptive_run import MAX_DOFS
from nondiv.adaptivity.solution import Level, Solution
from nondiv.data.fields import Fields
from nondiv.data.to_ufl import deep_recursion, expression
from nondiv.equations.problems import ProblemBase, equation_of
from nondiv.methods import as_scheme
from nondiv.methods.automatic import fitted_if_possible
from nondiv.methods.weighted import Weighted
from nondiv.support import checks
from nondiv.support.parallel import logger
from nondiv.support.types import Datum
from nondiv.timestepping.checkpoint import Checkpoint
from nondiv.timestepping.output_times import checked_times, solutions_at
from nondiv.timestepping.time_loop import TimeLoop

VALUE_TOL = 1e-3  # The documented default.
_DEGREES = {2: 4, 3: 3}  # As for `Galerkin`; one less in 3D, where there are four unknowns a node.


@dataclass(frozen=True)
class Evolution:
    """The outcome of `evolve`.

    Attributes:
        times: Those that were asked for.
        solutions: One for each of the `times`, on a mesh of its own.
        value_estimate: An estimate, and no bound, of max |u − u_h| over those times.
        converged: Whether that is at most `value_tol`.
    """

    times: list[float]
    solutions: list[Solution]
    value_estimate: float
    converged: bool

    def __str__(self) -> str:
        verdict = "The tolerance is met" if self.converged else "The tolerance is not met"
        return (
            f"{verdict} up to t = {self.times[-1]:g}; u is within about {self.value_estimate:.1e}."
        )


def outcome(
    times: list[float], levels: Sequence[Level], solutions: list[Solution], tol: float
) -> Evolution:
    """From the `levels` at the `times`."""
    # At t = 0 the data themselves are known, and no continuous function can follow their jumps.
    estimate = max(level.value_estimate or 0.0 for t, level in zip(times, levels) if t > 0)
    return Evolution(times, solutions, estimate, estimate <= tol)


def time_loop_for(problem: ProblemBase, initial: Datum, method: object, max_dofs: int) -> TimeLoop:
    """The loop for the arguments of `evolve`. Collective."""
    equation = equation_of(problem)
    if method is None:
        method = Weighted(_DEGREES[equation.region.dim])
        equation = fitted_if_possible(equation)
    scheme = as_scheme(method)
    scheme.stage_solvers()  # Which refuses a method that has none.
    scheme.check_problem(equation)
    with deep_recursion():
        fields = Fields(
            equation.region, [("initial", expression("initial", initial, equation.region))]
        )
    # The Cordes condition of the stationary equation is not that of a step.
    strict = False if equation.hypotheses.strict is False else None
    hypotheses = replace(
        equation.hypotheses, strict=strict, stated=None, proved_epsilon=None, alpha=0.0, unique=True
    )
    return TimeLoop(
        replace(equation, hypotheses=hypotheses),
        fields,
        scheme,
        checks.integer("max_dofs", max_dofs, 1),
    )


def evolve(
    problem: ProblemBase,
    initial: Datum,
    times: ArrayLike,
    *,
    value_tol: float = VALUE_TOL,
    method: Weighted | None = None,
    max_dofs: int = MAX_DOFS,
    callback: Callable[[float, Solution], object] | None = None,
) -> Evolution:
    """Solve ∂ₜu = A:D²u + b·∇u − cu − f, or the sup or inf of such, from t = 0. Collective.

    Any datum of the problem may be a function of `(x, t)`.

    Args:
        problem: A `Problem` or a `BellmanProblem`.
        initial: u at t = 0, given like any datum. It may jump, and need not meet g.
        times: At which the solution is wanted, in rising order.
        value_tol: For the estimate of max |u − u_h| at those times, in space and time together.
        method: A `Weighted` of degree 2 or more; by default of degree 4, and 3 in 3D.
        max_dofs: Meshes stop growing near this size.
        callback: Called on every rank with each time and its solution.

    Raises:
        NondivError: As for `adapt`. A tolerance that is not met shows in `Evolution.converged`.
    """
    wanted, tol = checked_times(times), checks.positive("value_tol", value_tol)
    solutions = []
    for reached, solution in solutions_at(
        time_loop_for(problem, initial, method, max_dofs), wanted, tol, Checkpoint()
    ):
        solutions.append(solution)
        if callback:
            callback(reached.time, solution)
    result = outcome(wanted, solutions, solutions, tol)
    if not result.converged and problem.domain.comm.rank == 0:
        logger.warning("%s", result, extra={"verdict": True})
    return result
