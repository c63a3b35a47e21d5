"""The error of another method's u: its distance from a Galerkin solution, plus the error of that."""

from dataclasses import replace

import numpy as np

from nondiv.certify.values import ValueEstimate
from nondiv.loops.results import Solution
from nondiv.methods.parts.dirichlet import BESIDE_JUMPS
from nondiv.points.blocks import blocks
from nondiv.points.gathered import Gathered, Polynomials
from nondiv.points.nodes import distances
from nondiv.points.rules import inset_lattice
from nondiv.support.parallel import largest, together
from nondiv.support.types import Points

_BETWEEN_SAMPLES = 1.25  # By so much a polynomial may exceed its values on a lattice.


def _gathered(solution: Solution) -> Gathered:
    u, boundary = solution.u, solution.state.equation.region.boundary
    return Gathered(Polynomials.of(u), u.function_space.ufl_element(), boundary)


class Reference:
    """A Galerkin solution, with an estimate for the points `at` or the whole domain. Collective."""

    def __init__(self, solution: Solution, at: Points | None) -> None:
        self._solution, self._at, self.values = solution, at, solution.state.values

    def distance(self, solution: Solution) -> float:
        if self._at is not None:
            gaps = solution.evaluate(self._at) - self._solution.evaluate(self._at)
            return float(np.abs(gaps).max())
        # Each mesh is fine where its own solution has small features.
        pairs = (solution, self._solution), (self._solution, solution)
        return _BETWEEN_SAMPLES * max(self._on_lattice(*pair) for pair in pairs)

    def estimate(self, own: ValueEstimate, distance: float) -> ValueEstimate:
        """With the method's own indicators, scaled to the distance."""
        factor = distance / own.value if own.value else 0.0
        return replace(
            self.values,
            value=distance + self.values.value,
            local=factor * own.local,
            pollution=factor * own.pollution,
            doubt=None,
        )

    def _on_lattice(self, solution: Solution, other: Solution) -> float:
        cells, evaluate = solution.state.cells, _gathered(other)
        degree = solution.u.function_space.ufl_element().embedded_subdegree
        reach = BESIDE_JUMPS * solution.state.equation.region.boundary.diameter
        gaps = [0.0]
        with together(cells.comm):
            for block in blocks(cells, inset_lattice(cells.type, degree + 2)):
                counted = distances(np.stack(block.x, axis=-1), self.values.jumps) >= reach
                gaps.append(np.max(counted * np.abs(block.values(solution.u)[0] - evaluate.on(block))))
        return largest(cells.comm, np.array(gaps))
