"""Checks of plain arguments, shared by every constructor."""

import math
import numbers
from typing import Any

import numpy as np

from nondiv.errors import DomainError, InputError


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an integer in [least, most]. A whole float such as 1e6 counts."""
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and float(value).is_integer()
    if isinstance(value, bool) or not whole or not least <= value <= most:
        limits = f"from {least} to {most}" if math.isfinite(most) else f"of at least {least}"
        raise InputError(f"{name} must be an integer {limits}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any, most: float = math.inf) -> float:
    """`value` as a finite number in (0, most]."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not math.isfinite(value) or not 0 < float(value) <= most:
        limits = f"in (0, {most:g}]" if math.isfinite(most) else "positive and finite"
        raise InputError(f"{name} must be {limits}, not {value!r}.")
    return float(value)


def coordinates(name: str, values: Any, error: type[InputError] = DomainError) -> np.ndarray:
    """`values` as a new array of finite floats."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise error(f"{name} must be a regular array of numbers.") from None
    if not np.isfinite(array).all():
        raise error(f"{name} holds a value that is not finite; remove or correct it.")
    return array
