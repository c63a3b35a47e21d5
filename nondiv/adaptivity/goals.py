"""What a run aims at. A goal tells whether its tolerance is met, and else where to refine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nondiv.adaptivity.result import has_stagnated
from nondiv.adaptivity.solution import Level, Solution
from nondiv.support.parallel import normalised

LARGEST_EXCESS = 1e100  # An estimate counts as at most so many tolerances, so that squares exist.


class Indicators(NamedTuple):
    """The cells' errors in units of a tolerance, which is met once max `local` + Σ `summed` ≤ 1.

    Attributes:
        excess: The estimate over the tolerance.
    """

    summed: np.ndarray
    local: np.ndarray | None
    excess: float


class Goal(ABC):
    """A tolerance for one estimate. Everything is collective."""

    @abstractmethod
    def unmet(self, solution: Solution, history: Sequence[Level]) -> Indicators | None:
        """None if the solution, which is the last in `history`, needs no finer mesh."""


@dataclass(frozen=True)
class BoundGoal(Goal):
    """`tol`, for the bound on the Hessian's error or for the estimate that stands in for it."""

    tol: float

    def unmet(self, solution: Solution, history: Sequence[Level]) -> Indicators | None:
        if solution.error_estimate <= self.tol:
            return None
        excess = min(solution.error_estimate / self.tol, LARGEST_EXCESS)
        shares = normalised(solution.mesh.comm, solution.state.estimate.bound_indicators)
        return Indicators(shares * excess**2, None, excess)


@dataclass(frozen=True)
class ValueGoal(Goal):
    """`value_tol`, for the error of u in the domain or at the points `at`."""

    tol: float

    def unmet(self, solution: Solution, history: Sequence[Level]) -> Indicators | None:
        values, tol = solution.state.estimate.values, self.tol
        if values.from_adjoint:
            previous = history[-2].value_estimate if len(history) > 1 else None
            tol = values.effective_tolerance(tol, previous)
        if values.within(tol):
            return None
        tol = max(tol, values.value / LARGEST_EXCESS)
        adjoint = 0.0 if values.adjoint_error is None else values.adjoint_error
        summed = np.maximum(values.pollution / tol, adjoint)
        return Indicators(summed, values.local / tol, values.value / self.tol)

    def estimate(self, solution: Solution) -> Solution:
        """The solution with its estimate of the values, which here is the method's own."""
        return solution

    def verdict(self, solution: Solution) -> str:
        """The `Result.reason` once no finer mesh is needed."""
        return "tol"


@dataclass(frozen=True)
class Goals:
    """All goals of a run: those for sums over the cells, and any for the values."""

    sums: Sequence[Goal]
    values: ValueGoal | None

    def estimate(self, solution: Solution) -> Solution:
        """The solution with any estimate that its method does not give."""
        return self.values.estimate(solution) if self.values else solution

    def unmet(self, solution: Solution, history: Sequence[Level]) -> list[Indicators] | None:
        """None if all are met. The list is empty if the run goes on all the same: it has no goal,
        or η has stalled, and no estimate of the values shows that u is right."""
        goals = [*self.sums, self.values] if self.values else self.sums
        unmet = [each for goal in goals if (each := goal.unmet(solution, history))]
        trusted = self.values or (self.sums and not has_stagnated(history))
        return None if trusted and not unmet else unmet

    def verdict(self, solution: Solution) -> str:
        """The `Result.reason` once all are met."""
        return self.values.verdict(solution) if self.values else "tol"
