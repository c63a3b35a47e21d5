"""Time-dependent equations, to a tolerance on the values at the requested times."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nondiv.adaptivity.adaptive_run import MAX_DOFS
from nondiv.adaptivity.marching import Checkpoint, Marcher
from nondiv.adaptivity.solution import Level, Solution
from nondiv.data.fields import Fields
from nondiv.data.to_ufl import deep_recursion, expression
from nondiv.equations.problems import ProblemBase, equation_of
from nondiv.methods.automatic import fitted_if_possible
from nondiv.methods.weighted import Weighted
from nondiv.support import checks
from nondiv.support.errors import InputError
from nondiv.support.parallel import log, logger
from nondiv.support.types import Datum

VALUE_TOL = 1e-3
_ATTEMPTS = 4
_DEGREES = {2: 4, 3: 3}


@dataclass(frozen=True)
class Evolution:
    """The outcome of `evolve`.

    Attributes:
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
    # At t = 0 the data themselves are known, and no continuous function can follow their jumps.
    estimate = max(level.value_estimate or 0.0 for t, level in zip(times, levels) if t > 0)
    return Evolution(times, solutions, estimate, estimate <= tol)


def checked_times(times: ArrayLike) -> list[float]:
    array = np.atleast_1d(checks.coordinates("times", times, InputError))
    if (
        array.ndim != 1
        or len(array) == 0
        or array[0] < 0
        or array[-1] == 0
        or (np.diff(array) <= 0).any()
    ):
        raise InputError(
            "times must rise from zero or above to a positive time, such as [0.1, 0.5]."
        )
    return array.tolist()


def marcher_for(problem: ProblemBase, initial: Datum, method: object, max_dofs: int) -> Marcher:
    """Collective."""
    equation = equation_of(problem)
    if method is None:
        method = Weighted(_DEGREES[equation.region.dim])
        equation = fitted_if_possible(equation)
    if not isinstance(method, Weighted) or method.degree < 2:
        raise InputError(
            f"evolve takes Weighted of degree 2 or more as its method, not {method!r}."
        )
    method.check_problem(equation)
    with deep_recursion():
        fields = Fields(
            equation.region, [("initial", expression("initial", initial, equation.region))]
        )
    # The Cordes condition of the stationary equation is not that of a step.
    strict = False if equation.hypotheses.strict is False else None
    hypotheses = replace(
        equation.hypotheses, strict=strict, stated=None, proved_epsilon=None, alpha=0.0, unique=True
    )
    return Marcher(
        replace(equation, hypotheses=hypotheses),
        fields,
        method,
        checks.integer("max_dofs", max_dofs, 1),
    )


def march(
    marcher: Marcher, times: Sequence[float], tol: float, start: Checkpoint
) -> Iterator[tuple[Checkpoint, Solution]]:
    """Each of the times that lies after `start`, or is zero at the very start. Collective."""
    comm = marcher.equation.region.comm
    if 0 in times and start.functions is None:
        yield start, marcher.at_the_start(tol)
    for end in (t for t in times if t > start.time):
        # Earlier times leave room for what later ones add.
        aim, before = tol * (1 + end / times[-1]) / 2, np.inf
        for attempt in range(_ATTEMPTS):
            reached, solution, held_back = marcher.advance(start, end, tol)
            estimate = solution.value_estimate or 0.0
            # If trying harder does not help, the error dates from before `start`.
            if estimate <= aim or held_back or estimate > 0.8 * before or attempt == _ATTEMPTS - 1:
                break
            log(
                comm,
                logging.INFO,
                f"Repeating up to t = {end:g}, where the estimate is {estimate:.1e}.",
            )
            start, before = (
                replace(start, strictness=start.strictness * max(0.5 * aim / estimate, 0.05)),
                estimate,
            )
        start = reached
        yield start, solution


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
        initial: u at t = 0, given like any datum. It may jump, and need not meet g.
        times: At which the solution is wanted, in rising order.
        value_tol: For the estimate of max |u − u_h| at those times, in space and time together.
        max_dofs: Meshes stop growing near this size.
        callback: Called on every rank with each time and its solution.
    """
    wanted, tol = checked_times(times), checks.positive("value_tol", value_tol)
    solutions = []
    for reached, solution in march(
        marcher_for(problem, initial, method, max_dofs), wanted, tol, Checkpoint()
    ):
        solutions.append(solution)
        if callback:
            callback(reached.time, solution)
    result = outcome(wanted, solutions, solutions, tol)
    if not result.converged and problem.domain.comm.rank == 0:
        logger.warning("%s", result, extra={"verdict": True})
    return result
