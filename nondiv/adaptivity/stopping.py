"""When the adaptive loop stops, and why.

It also ends if there is no next level to be had; see `CannotRefine`.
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
        estimate = solution.state.estimate
        # Smaller cells at the boundary may yet turn an estimate into a bound.
        final = estimate.too_coarse_for_lift is None
        if unmet is None and final:
            return self.goals.verdict(solution)
        if solution.ndof >= self.max_dofs:
            return "max_dofs"
        if self.stability.fails(mesh.method, solution, last=False):
            return "stalled"
        rounding_limited = solution.estimator < _ROUNDING * history[0].estimator
        if estimate.values.from_adjoint and any(each.local is not None for each in unmet or ()):
            rounding_limited = estimate.values.rounding_limited
        return "precision" if rounding_limited and final else None
