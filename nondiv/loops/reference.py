"""The error of another method's u: its distance from a Galerkin solution, plus that one's."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from nondiv.certify.findings import Estimate
from nondiv.loops.results import Solution
from nondiv.meshes.partition import Partition
from nondiv.methods.parts.dirichlet import BESIDE_JUMPS
from nondiv.points.blocks import blocks
from nondiv.points.gathered import Gathered, Polynomials
from nondiv.points.nodes import distances
from nondiv.points.rules import inset_lattice
from nondiv.support.parallel import largest, together
from nondiv.support.types import Points

SHARE = 0.3  # Of the tolerance, for the Galerkin solution.
_BETWEEN_SAMPLES = 1.25  # By so much a polynomial may exceed its values on a lattice.


def _gathered(solution: Solution) -> Gathered:
    u, boundary = solution.u, solution.state.equation.region.boundary
    return Gathered(Polynomials.of(u), u.function_space.ufl_element(), boundary)


class Reference:
    """The best Galerkin solution so far, for the points `at` or the whole domain. Collective.

    Attributes:
        reason: Why there is no better one.
    """

    def __init__(self, at: Points | None, tol: float | None) -> None:
        self._at, self._tol, self.reason = at, tol, "stalled"
        self.best: Solution | None = None

    def offer(self, solution: Solution, partition: Partition) -> None:
        """Keep it and its mesh, if it is better."""
        if self.best is None or _rank(solution) <= _rank(self.best):
            self.best, self.partition = solution, partition

    def far_better_than(self, solution: Solution) -> bool:
        """Whether refining has lost what it had gained, through an unstable form or rounding."""
        values = solution.state.values
        best = self.best.state.values if self.best else values
        return best.doubt is None and values.unresolved and values.value > 10 * best.value

    def checked(self, solution: Solution, found: Estimate) -> tuple[Solution, Estimate]:
        """The solution, with the estimate from this one; and `found`, with the method's own scaled
        so that it meets the tolerance when that does. If it never can, `found` stays as it is."""
        if self._tol is None:
            return solution, found
        values = replace(found.values, doubt=found.values.pollution)
        if self.best is not None:
            known, distance = self.best.state.values, self._distance(solution, self.best)
            worst = None if self.reason == "stalled" else known.worst
            values = replace(known, value=distance + known.value, worst=worst)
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
        pairs = (solution, self._everywhere), (best, _gathered(solution))
        return _BETWEEN_SAMPLES * max(_gap(*pair, best.state.values.jumps) for pair in pairs)

    @cached_property
    def _everywhere(self) -> Gathered:
        assert self.best is not None
        return _gathered(self.best)


def _rank(solution: Solution) -> tuple[bool, float]:
    return solution.state.values.doubt is not None, solution.state.values.value


def _gap(solution: Solution, other: Gathered, jumps: Points) -> float:
    """The largest on a lattice in each of the solution's cells, but not beside the jumps of g."""
    cells, u, gaps = solution.state.cells, solution.u, [0.0]
    lattice = inset_lattice(cells.type, u.function_space.ufl_element().embedded_subdegree + 2)
    reach = BESIDE_JUMPS * solution.state.equation.region.boundary.diameter
    with together(cells.comm):
        for block in blocks(cells, lattice):
            counted = distances(np.stack(block.x, axis=-1), jumps) >= reach
            gaps.append(np.max(counted * np.abs(block.values(u)[0] - other.on(block))))
    return largest(cells.comm, np.array(gaps))
