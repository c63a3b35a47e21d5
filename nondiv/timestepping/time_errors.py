"""The estimate of the error at one time. It is no bound.

With the three solutions and the function d of `time_level.py`, it is the largest, over the cells,
of

    local_T + 2|u − u_lower| + C|u_lower − u_longer| + 2|d|.

The mean of u − u_lower in a cell counts for more, since it may come from a singularity elsewhere.
"""

from typing import NamedTuple

import numpy as np

from nondiv.equations.equation import Equation
from nondiv.estimators.records import ValueEstimate

SPACE = 2.0  # Within a cell, one degree more lowers an error by a third at the least.
DATA = 2.0  # As for a stationary problem.
_MARGIN = 1.5  # On a rate of convergence, which is asymptotic.


def time_factor(equation: Equation) -> float:
    """C. Half the steps' length lowers the error fourfold at least; but where controls or
    obstacles make u kink in time, it may only halve it."""
    return _MARGIN / 3 if equation.linear else 2.0


def pollution_factor(equation: Equation, degree: int) -> float:
    """That of the mean. Where u is like r^λ, the error that this causes elsewhere falls like
    k^(−4λ).

    λ is ½ where conditions change, and ¼ is allowed for jumps of A and of the controls. At a
    re-entrant corner or an oblique side, it may be as low as refinement can follow.
    """
    exponent = 0.5 if equation.continuous else 0.25
    if len(equation.region.boundary.reentrant) or any(
        bc.kind == "Oblique" for bc in equation.bcs.parts
    ):
        exponent = 0.15
    return _MARGIN / ((degree / (degree - 1)) ** (4 * exponent) - 1)


class TimeErrors(NamedTuple):
    """The parts of the estimate, with their factors. They are zero in the cells that do not count.

    Attributes:
        space, time, data: At each cell's nodes, (nodes, cells), with their signs.
        values: The whole, with each cell's local error. Its `span` is the largest |u| so far.
    """

    space: np.ndarray
    time: np.ndarray
    data: np.ndarray
    values: ValueEstimate
