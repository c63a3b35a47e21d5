"""Stationary problems that the tests and the benchmarks share."""

import math
from typing import Any

import ufl

import nondiv

HEMISPHERE_CONTACT = 0.697965148223374  # The radius s, which solves s²(1 − ln(s/2)) = 1.


def hemisphere() -> nondiv.Problem:
    """A membrane over a ball. Beyond r = 0.9, the obstacle goes on along its tangent."""
    s, height = HEMISPHERE_CONTACT, math.sqrt(1 - 0.9**2)

    def lower(x: Any) -> Any:
        r = ufl.sqrt(x**2)
        return ufl.conditional(r < 0.9, ufl.sqrt(abs(1 - x**2)), height - 0.9 / height * (r - 0.9))

    def g(x: Any) -> Any:
        return -(s**2) * ufl.ln(x**2 / 4) / 2 / math.sqrt(1 - s**2)

    return nondiv.Problem(nondiv.Grid([-2, 2], [-2, 2]), 1.0, 0.0, g=g, lower=lower)
