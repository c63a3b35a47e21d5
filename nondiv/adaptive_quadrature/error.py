"""How far a quadrature can be wrong, judged from its own samples."""

from collections.abc import Sequence
from functools import cache

import basix
import numpy as np

from nondiv.evaluation.quadrature_rules import Rule, legendre
from nondiv.support.types import Values


@cache
def _beyond_polynomials(cell: basix.CellType, degree: int, rule: Rule) -> np.ndarray:
    """Orthonormal rows that annihilate the polynomials' values at the rule's points."""
    table = legendre(cell, degree, rule.points)
    basis, singular, _ = np.linalg.svd(table.T)
    return np.ascontiguousarray(basis[:, np.count_nonzero(singular > 1e-9 * singular[0]) :].T)


def misfit(values: np.ndarray, cell: basix.CellType, degree: int, rule: Rule) -> np.ndarray:
    """The mean square by which each column of samples fails to be a polynomial."""
    if cell == basix.CellType.point:
        return np.zeros(values.shape[1:])
    return np.mean((_beyond_polynomials(cell, degree, rule) @ values) ** 2, axis=0)


def error_in_square(square: np.ndarray, squared_misfit: np.ndarray) -> np.ndarray:
    """The error of ∫r², by a rule that is exact for the square of the fitted polynomial.

    With ρ = misfit/‖r‖ it is of relative size ρ at worst. The coefficients of a smooth function
    fall geometrically, and the rule misses a product of two of them, so then it is ρ^(3/2).
    """
    return squared_misfit + square**0.25 * squared_misfit**0.75


def error_in_product(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> np.ndarray:
    """The error of ∫ab, from the integrals of each factor's square and squared misfit."""
    return np.sqrt(first[0] * second[1]) + np.sqrt(first[1] * second[0])


def geometric_tail(
    before: np.ndarray, last: np.ndarray, slowest: Values, nil: Values
) -> np.ndarray:
    """The sum of the terms that follow two of a geometric series, or ∞ if it falls too slowly.

    A term below `nil` may be rounding, which does not fall, and it ends the series.
    """
    with np.errstate(all="ignore"):
        ratio = last / before
        beyond = np.where(np.abs(last) <= np.abs(nil), last, np.inf)
        return np.where(np.abs(ratio) < slowest, last * ratio / (1 - ratio), beyond)
