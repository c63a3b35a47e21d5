"""The time integrator for ∂ₜu = Lu − f. Each of its five stages is the elliptic problem

    Lu − f = μ(u − ū),      μ = 4/Δt.

The scheme is Kennedy and Carpenter's ESDIRK of order four (2003, ARK4(3)6L[2]SA). It is L-stable,
and its stages are of order two, so that it loses little to boundary data that move. It needs ∂ₜu;
where that is unknown, Hairer and Wanner's SDIRK of order four takes the step, with the same matrix.
The stages of both overshoot where u is rough, which a sup or an inf would never take back. So a
Bellman problem starts with four implicit Euler steps, and then keeps its steps below its age.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

DIAGONAL = 0.25

type SolveStage = Callable[[np.ndarray, float, float, np.ndarray], np.ndarray]
"""u, from ū, the time, μ and a guess."""


@dataclass(frozen=True)
class Tableau:
    """The implicit stages' rows left of the diagonal, of which the last gives the step; and the
    weights of an embedded scheme that is less accurate."""

    rows: list[list[float]]
    embedded: list[float]


SDIRK = Tableau(
    [
        [],
        [1 / 2],
        [17 / 50, -1 / 25],
        [371 / 1360, -137 / 2720, 15 / 544],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12],
    ],
    [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0],
)
EULER = Tableau([n * [1 / 4] for n in range(4)], [0, 0, 0, 1])
ESDIRK = Tableau(
    [
        [1 / 4],
        [8611 / 62500, -1743 / 31250],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
    ],
    [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ],
)


@dataclass(frozen=True)
class TimeState:
    """u, and ∂ₜu if it is known, by their orthonormal coefficients in each cell.

    Attributes:
        error: The last step's distance from the embedded scheme.
    """

    u: np.ndarray
    slope: np.ndarray | None = None
    error: np.ndarray | float = 0.0


def step(
    solve: SolveStage, start: TimeState, time: float, length: float, first: Tableau = SDIRK
) -> TimeState:
    """The state at `time` + `length`; by the scheme `first`, if there is no slope."""
    tableau, slopes = (first, []) if start.slope is None else (ESDIRK, [start.slope])
    shift, u, reached = 1 / (DIAGONAL * length), start.u, 0.0
    for row in tableau.rows:
        share = sum(row) + DIAGONAL
        before = start.u + sum(length * a * slope for a, slope in zip(row, slopes))
        guess = u if start.slope is None else u + (share - reached) * length * slopes[-1]
        u, reached = solve(before, time + share * length, shift, guess), share
        slopes.append(shift * (u - before))
    embedded = start.u + sum(length * b * slope for b, slope in zip(tableau.embedded, slopes))
    return TimeState(u, slopes[-1], u - embedded)
