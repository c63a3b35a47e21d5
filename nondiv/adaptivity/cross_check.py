"""`value_tol` for a method with no adjoint, from its distance to a Galerkin solution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nondiv.adaptivity.goals import ValueGoal
from nondiv.adaptivity.solution import Solution
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.nodes import distances
from nondiv.evaluation.quadrature_rules import inset_lattice
from nondiv.evaluation.replicated import ReplicatedFunction
from nondiv.methods.common.dirichlet import BESIDE_JUMPS
from nondiv.support.parallel import collective_errors, global_max
from nondiv.support.types import Points

REFERENCE_SHARE = 0.3  # Of the tolerance. A smaller one would make the check the dearer solve.
_BETWEEN_SAMPLES = 1.25  # By so much a polynomial may exceed its values on a lattice.


@dataclass(frozen=True)
class CrossCheckedValueGoal(ValueGoal):
    """The goal for such a method. Everything is collective.

    Attributes:
        reference: The best Galerkin solution, if there is one.
        reason: Why there is no better one.
    """

    at: Points | None
    reference: Solution | None
    reason: str

    def estimate(self, solution: Solution) -> Solution:
        """The method's own estimate, which guides refinement, is scaled so that it meets the
        tolerance when the checked one does. If that never can, it stays as it is."""
        own = solution.state.estimate.values
        checked = replace(own, adjoint_error=own.pollution)
        if self.reference is not None:
            known, distance = self.reference.state.values, self._distance(solution, self.reference)
            largest = None if self.reason == "stalled" else known.largest_local
            checked = replace(known, value=distance + known.value, largest_local=largest)
            if known.within(0.9 * self.tol):
                own = own.scaled_to(distance * self.tol / (self.tol - known.value))
        estimate = replace(solution.state.estimate, values=own)
        state = replace(solution.state, estimate=estimate, values=checked)
        return replace(solution, value_estimate=checked.value, state=state)

    def verdict(self, solution: Solution) -> str:
        return "tol" if solution.state.values.within(self.tol) else self.reason

    def _distance(self, solution: Solution, reference: Solution) -> float:
        if self.at is not None:
            return float(np.abs(solution.evaluate(self.at) - reference.evaluate(self.at)).max())
        # Each mesh is fine where its own solution has small features.
        pairs = (solution, self._on_all_ranks), (reference, solution.state.replicated())
        return _BETWEEN_SAMPLES * max(_gap(*pair, reference.state.values.jumps) for pair in pairs)

    @cached_property
    def _on_all_ranks(self) -> ReplicatedFunction:
        assert self.reference is not None
        return self.reference.state.replicated()


def _gap(solution: Solution, other: ReplicatedFunction, jumps: Points) -> float:
    """The largest on a lattice in each of the solution's cells, but not beside the jumps of g."""
    cells, u, gaps = solution.state.cells, solution.u, [0.0]
    lattice = inset_lattice(cells.type, u.function_space.ufl_element().embedded_subdegree + 2)
    reach = BESIDE_JUMPS * solution.state.equation.region.boundary.diameter
    with collective_errors(cells.comm):
        for block in blocks(cells, lattice):
            counted = distances(np.stack(block.x, axis=-1), jumps) >= reach
            gaps.append(np.max(counted * np.abs(block.values(u)[0] - other.on(block))))
    return global_max(cells.comm, np.array(gaps))
