"""What a user would write instead of nondiv: Experiment 1, LS form, λ = 1, on n × n squares.

Each peer does the whole job (mesh, w, u, estimator, bound) with quadrature of the same degree as
nondiv's, and with the fastest direct solver that its library ships.
"""

import math
from collections.abc import Callable
from typing import Any

EPSILON, GAMMA = 0.6, 0.4
DELTA = math.sqrt(1 - EPSILON)
SIGMA_SQUARED = ((1 - DELTA) ** 2 / 2 + DELTA**2) / GAMMA**2
PROBE = (0.4, 0.3)
L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]


def load(x: Any, y: Any, sign: Any, exp: Any) -> Any:
    """f, differentiated by hand, for any library's `sign` and `exp`."""

    def factor(t: Any) -> tuple[Any, Any, Any]:
        size = sign(t) * t
        decay = exp(1 - size)
        return t * (1 - decay), 1 - decay + size * decay, sign(t) * decay * (2 - size)

    (p, dp, ddp), (q, dq, ddq) = factor(x), factor(y)
    return 2 * ddp * q + 2 * sign(x * y) * dp * dq + 2 * p * ddq


def answer(
    residual_squared: float, rot_squared: float, value: Callable[[], float]
) -> dict[str, Any]:
    """The numbers by which two programs are checked to agree. `value` is taken off the clock."""
    R = GAMMA * math.sqrt(residual_squared)
    return {
        "estimator": math.sqrt(residual_squared + SIGMA_SQUARED * rot_squared),
        "bound": (DELTA * R + math.sqrt(R**2 + EPSILON * rot_squared)) / EPSILON,
        "value": value,
    }
