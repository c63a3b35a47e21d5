"""The error of another method's u: its distance from a Galerkin solution, plus that one's."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from nondiv.adaptivity.results import Solution
from nondiv.estimators.estimate import Estimate
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.nodes import distances
from nondiv.evaluation.quadrature_rules import inset_lattice
from nondiv.evaluation.replicated import CellPolynomials, ReplicatedFunction
from nondiv.meshes.background import BackgroundMesh
from nondiv.methods.common.dirichlet import BESIDE_JUMPS
from nondiv.support.parallel import collective_errors, global_max
from nondiv.support.types import Points

SHARE = 0.3  # Of the tolerance, for the Galerkin solution.
_BETWEEN_SAMPLES = 1.25  # By so much a polynomial may exceed its values on a lattice.


def _replicated(solution: Solution) -> ReplicatedFunction:
    u, boundary = solution.u, solution.state.equation.region.boundary
    return ReplicatedFunction(CellPolynomials.of(u), u.function_space.ufl_element(), boundary)


class Reference:
    """The best Galerkin solution so far, for the points `at` or the whole domain. Collective.

    Attributes:
        reason: Why there is no better one.
    """

    def __init__(self, at: Points | None, tol: float | None) -> None:
        self._at, self._tol, self.reason = at, tol, "stalled"
        self.best: Solution | None = None

    def offer(self, solution: Solution, background: BackgroundMesh) -> None:
        """Keep it and its mesh, if it is better."""
        if self.best is None or _rank(solution) <= _rank(self.best):
            self.best, self.background = solution, background

    def far_better_than(self, solution: Solution) -> bool:
        """Whether refining has lost what it had gained, through an unstable form or rounding."""
        values = solution.state.values
        best = self.best.state.values if self.best else values
        return best.adjoint_error is None and values.unresolved and values.value > 10 * best.value

    def checked(self, solution: Solution, found: Estimate) -> tuple[Solution, Estimate]:
        """The solution, with the estimate from this one; and `found`, with the method's own scaled
        so that it meets the tolerance when that does. If it never can, `found` stays as it is."""
        if self._tol is None:
            return solution, found
        values = replace(found.values, adjoint_error=found.values.pollution)
        if self.best is not None:
            known, distance = self.best.state.values, self._distance(solution, self.best)
            largest_local = None if self.reason == "stalled" else known.largest_local
            values = replace(known, value=distance + known.value, largest_local=largest_local)
            if known.within(0.9 * self._tol):
                aim = distance * self._tol / (self._tol - known.value)
                found = replace(found, values=found.values.scaled_to(aim))
        state = replace(solution.state, values=values)
        return replace(solution, value_estimate=values.value, state=state), found

    def verdict(self, solution: Solution) -> str:
        """The reason of a run whose method has done its part."""
        return (
            "tol" if self._tol is None or solution.state.values.within(self._tol) else self.reason
        )

    def _distance(self, solution: Solution, best: Solution) -> float:
        if self._at is not None:
            return float(np.abs(solution.evaluate(self._at) - best.evaluate(self._at)).max())
        # Each mesh is fine where its own solution has small features.
        pairs = (solution, self._everywhere), (best, _replicated(solution))
        return _BETWEEN_SAMPLES * max(_gap(*pair, best.state.values.jumps) for pair in pairs)

    @cached_property
    def _everywhere(self) -> ReplicatedFunction:
        assert self.best is not None
        return _replicated(self.best)


def _rank(solution: Solution) -> tuple[bool, float]:
    return solution.state.values.adjoint_error is not None, solution.state.values.value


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
