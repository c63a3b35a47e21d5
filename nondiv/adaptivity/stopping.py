"""When the adaptive loop stops, and why.

After each level, `StoppingRule.reason` decides. The loop also ends, by `CannotRefine`, if there is
no next level to be had: it would exceed `max_dofs` or the memory, or no cell can be split.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from nondiv.adaptivity.goals import Goals, Indicators
from nondiv.adaptivity.refine import MeshAndMethod
from nondiv.adaptivity.solution import Level, Solution
from nondiv.adaptivity.stability import StabilityMonitor

_ROUNDING = 1e-13  # Of the first η: a few hundred units in the last place.


@dataclass(frozen=True)
class StoppingRule:
    """Stop once the goals are met, the unknowns are spent, or refinement no longer helps."""

    goals: Goals
    max_dofs: int
    stability: StabilityMonitor

    def reason(
        self,
        mesh: MeshAndMethod,
        solution: Solution,
        unmet: list[Indicators] | None,
        history: Sequence[Level],
    ) -> str | None:
        """The `Result.reason`, or None to go on. `unmet` is from the goals. Collective."""
        # Smaller cells at the boundary may yet turn an estimate into a bound.
        final = solution.state.estimate.too_coarse_for_lift is None
        if unmet is None and final:
            return self.goals.verdict(solution)
        if solution.ndof >= self.max_dofs:
            return "max_dofs"
        if self.stability.fails(mesh.method, solution, last=False):
            return "stalled"
        return "precision" if final and only_rounding_is_left(solution, unmet, history) else None


def only_rounding_is_left(
    solution: Solution, unmet: list[Indicators] | None, history: Sequence[Level]
) -> bool:
    """Whether the estimate that is to fall consists of rounding errors."""
    values = solution.state.estimate.values
    if values.from_adjoint and any(each.local is not None for each in unmet or ()):
        return values.rounding_limited
    return solution.estimator < _ROUNDING * history[0].estimator
