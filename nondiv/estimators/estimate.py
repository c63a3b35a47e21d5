"""What is known of a solution's error."""

import math
from dataclasses import dataclass

import numpy as np

from nondiv.equations.cordes import Cordes
from nondiv.estimators.value_estimate import ValueEstimate
from nondiv.support.errors import NondivError
from nondiv.support.types import Mask


@dataclass(frozen=True)
class Errors:
    """L² norms of the errors in D²u, ∇u and u."""

    hessian: float
    gradient: float
    value: float


@dataclass(frozen=True)
class Estimate:
    """Arrays are over the owned cells.

    Attributes:
        eta_squared: η_T².
        error_estimate: The value of the bound's formula.
        bound_indicators: What to mark by, so as to reduce it.
        caveat: Why it is only an estimate, if it is.
        too_coarse_for_lift: If the caveat will go once certain cells at the boundary are smaller,
            those.
        energy, energy_margin: The error of the certified pair in the equation's own norm, and the
            distance of that pair from the solution.
        energy_bound, energy_unseen: `energy` with the error of its integral; and the part of that
            error which is for what may hide from the samples.
    """

    eta_squared: np.ndarray
    estimator: float
    error_estimate: float
    bound_indicators: np.ndarray
    caveat: str | None
    errors: Errors | None
    cordes: Cordes
    values: ValueEstimate
    too_coarse_for_lift: Mask | None = None
    energy: float | None = None
    energy_margin: float | None = None
    energy_bound: float = math.inf
    energy_unresolved: float = 0.0


def check_finite(value: float) -> None:
    if not math.isfinite(value):
        raise NondivError("The residual overflows. Scale the data, or the domain, towards one.")
