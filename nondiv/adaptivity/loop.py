"""The adaptive loop: solve, estimate, mark, refine."""

from collections.abc import Callable
from dataclasses import dataclass

from nondiv.adaptivity.goals import Goals
from nondiv.adaptivity.marking import Marker
from nondiv.adaptivity.refine import CannotRefine, MeshAndMethod, refine
from nondiv.adaptivity.solution import Level, Solution
from nondiv.adaptivity.solve_level import LevelSolver
from nondiv.adaptivity.stopping import StoppingRule

type OnLevel = Callable[[MeshAndMethod, Solution], object]


@dataclass(frozen=True)
class AdaptiveLoop:
    """The steps of the loop.

    Attributes:
        record: Adds a level to the `history`.
        advise: May tell the user how to get on faster.
    """

    solver: LevelSolver
    goals: Goals
    stopping: StoppingRule
    marker: Marker
    record: OnLevel
    advise: Callable[[Solution, list[Level]], None]

    def run(self, mesh: MeshAndMethod, history: list[Level]) -> tuple[Solution, str]:
        """The last solution, and the reason why it is the last. Collective."""
        solution = None
        try:
            while True:
                mesh, solution = self.solver.solve(mesh, solution)
                solution = self.goals.estimate(solution)
                self.record(mesh, solution)
                unmet = self.goals.unmet(solution, history)
                if reason := self.stopping.reason(mesh, solution, unmet, history):
                    return solution, reason
                self.advise(solution, history)
                self.solver.restart_clock()
                mesh = refine(mesh, self.marker.mark(mesh, solution, unmet, history))
        except CannotRefine as end:
            assert solution is not None
            return solution, end.reason
