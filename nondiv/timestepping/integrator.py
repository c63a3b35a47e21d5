"""The time integrator for ∂ₜu = Lu − f. Each of its stages is the elliptic problem

    Lu − μu = f − μū,      μ = 1/(θΔt).

The scheme is TR-BDF2: L-stable, and of order two in both stages, so that it loses no accuracy to
boundary data that move. It needs ∂ₜu; where that is unknown, Alexander's SDIRK takes the step, with
the same matrix.
"""

import math
from dataclasses import dataclass

import numpy as np

from nondiv.evaluation.orthonormal import estimated_max
from nondiv.meshes.cells import Cells
from nondiv.methods.common.stages import StageSolver

_THETA = 1 - math.sqrt(0.5)  # With it, both stages have the same matrix.


@dataclass(frozen=True)
class TimeState:
    """u, and ∂ₜu if it is known, by their orthonormal coefficients in each cell."""

    u: np.ndarray
    slope: np.ndarray | None = None


def step(solver: StageSolver, start: TimeState, time: float, length: float) -> TimeState:
    """The state at `time` + `length`. Collective."""
    shift = 1 / (_THETA * length)
    if start.slope is None:
        first = solver.solve_stage(start.u, time + _THETA * length, shift)
        before = start.u + (1 - _THETA) / _THETA * (first - start.u)
    else:
        first = solver.solve_stage(start.u + start.slope / shift, time + 2 * _THETA * length, shift)
        before = start.u + (1 - _THETA) / (2 * _THETA) * (first - start.u)
    last = solver.solve_stage(before, time + length, shift)
    return TimeState(last, shift * (last - before))


def step_errors(first: TimeState, second: TimeState, length: float, cells: Cells) -> np.ndarray:
    """Each cell's error in the step between two states: the trapezoidal rule's defect, less what
    rounding explains."""
    if first.slope is None or second.slope is None:
        return np.zeros(cells.count)
    defect = second.u - first.u - length / 2 * (first.slope + second.slope)
    return np.maximum(estimated_max(defect, cells) - 1e-12 * estimated_max(second.u, cells), 0.0)
