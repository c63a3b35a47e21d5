"""Checks of plain arguments, shared by every constructor."""

import math
import numbers

import numpy as np

from nondiv.support.errors import DomainError, InputError


def _real(value: object) -> float:
    """NaN unless it is a real number."""
    return float(value) if isinstance(value, numbers.Real) and type(value) is not bool else math.nan


def integer(name: str, value: object, least: int, most: float = math.inf) -> int:
    """`value` as an integer in [least, most]. A whole float such as 1e6 counts."""
    number = _real(value)
    if not number.is_integer() or not least <= number <= most:
        limits = f"from {least} to {most}" if math.isfinite(most) else f"of at least {least}"
        raise InputError(f"{name} must be an integer {limits}, not {value!r}.")
    return int(number)


def positive(name: str, value: object, most: float = math.inf) -> float:
    """`value` as a finite number in (0, most]."""
    number = _real(value)
    if not math.isfinite(number) or not 0 < number <= most:
        limits = f"in (0, {most:g}]" if math.isfinite(most) else "positive and finite"
        raise InputError(f"{name} must be {limits}, not {value!r}.")
    return number


def coordinates(name: str, values: object, error: type[InputError] = DomainError) -> np.ndarray:
    """`values` as a new array of finite floats."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise error(f"{name} must be a regular array of numbers.") from None
    if not np.isfinite(array).all():
        raise error(f"{name} holds a value that is not finite; remove or correct it.")
    return array
