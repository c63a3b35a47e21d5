"""The indicators, the estimator η, the error bound, and the errors if the solution is known."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from nondiv.certify.integrals import Integrals
from nondiv.equations.cordes import Cordes
from nondiv.equations.operators import Jet, stabilisation
from nondiv.equations.sampling import Sampler
from nondiv.methods.parts.pair import Approximation, SmoothJet
from nondiv.methods.parts.scheme import Discretisation
from nondiv.points.blocks import Block
from nondiv.support.errors import NondivError
from nondiv.support.parallel import largest, log, total
from nondiv.support.tensors import flatten, squared_distance
from nondiv.support.types import Values

# Squared L² norms. The "certified" ones belong to the pair that meets the bound's hypotheses.
_INTEGRALS = (
    "certified_residual",
    "certified_stabilisation",
    "distance",
    "residual",
    "stabilisation",
    "boundary",
    "hessian",
    "gradient",
    "value",
    "cut",
)
_JUMP = 0.05  # A larger change of γA within a cell is taken for a jump.
_ALLOWANCE = 0.02  # At most this part of R² is added for the error of quadrature.


@dataclass(frozen=True)
class Errors:
    """L² norms of the errors in D²u, ∇u and u."""

    hessian: float
    gradient: float
    value: float


@dataclass(frozen=True)
class Estimate:
    """What is known of a solution's error.

    Attributes:
        squares: η_T² on the owned cells.
        formula: The value of the bound's formula.
        caveat: Why that is only an estimate, if it is.
        too_wide: If the caveat will go once certain cells at the boundary are smaller, those.
        cut_share: The part of η² in cells within which A jumps.
    """

    squares: np.ndarray
    estimator: float
    formula: float
    caveat: str | None
    errors: Errors | None
    cordes: Cordes
    cut_share: float
    too_wide: np.ndarray | None


class _Integrands:
    def __init__(self, level: Discretisation, result: Approximation, sampler: Sampler) -> None:
        self._level, self._result, self._sampler = level, result, sampler
        exact = level.equation.exact
        self._exact = None if exact is None else SmoothJet(exact, level.cells)
        self._full = level.coupled or exact is not None
        self.lifted = np.zeros(level.cells.count, dtype=bool)
        if result.lift is not None:
            self.lifted[result.lift.layer] = True

    def _stabilisation(self, jet: Jet) -> Values:
        level = self._level
        return stabilisation(jet, jet, level.cells.dim, level.cordes.alpha or None)

    def __call__(self, block: Block) -> tuple[list[Values], np.ndarray]:
        result = self._result
        squares: dict[str, Values] = dict.fromkeys(_INTEGRALS, 0.0)
        jet = certified = result.pair.jet(block, self._full)
        choice = self._sampler(block, jet)
        residual = choice.terms.residual(jet)
        squares["residual"] = (self._level.factor(choice) * residual) ** 2
        if result.pair.w is not None:
            squares["stabilisation"] = self._stabilisation(jet)
        if result.neighbour is not None:
            certified = result.neighbour.jet(block, self._level.coupled)
        if result.lift is not None and self.lifted[block.index[0]]:
            correction = result.lift.jet(block)
            certified = certified + correction
            squares["boundary"] = sum(entry**2 for entry in flatten(correction.Dw))
        squares["certified_stabilisation"] = squares["stabilisation"]
        if certified is not jet:
            if not self._level.equation.linear:
                choice = self._sampler(block, certified)
            residual = choice.terms.residual(certified)
            squares["certified_stabilisation"] = self._stabilisation(certified)
            squares["distance"] = squared_distance(certified.Dw, jet.Dw)
        watched = choice.weight * residual
        squares["certified_residual"] = watched**2
        if self._exact is not None:
            exact = self._exact(block)
            squares["hessian"] = squared_distance(exact.Dw, jet.Dw)
            squares["gradient"] = squared_distance(exact.w, jet.w)
            squares["value"] = (exact.u - jet.u) ** 2
        varying = [choice.gamma * a for a in choice.terms.A[0] if np.ndim(choice.gamma * a)]
        squares["cut"] = np.any([np.ptp(a, axis=0) > _JUMP for a in varying], axis=0).astype(float)
        return list(squares.values()), watched


def _too_wide(level: Discretisation, result: Approximation) -> np.ndarray | None:
    """The cells of the lift that may reach a place where g is not smooth, if any rank has one."""
    cells, wide = level.cells, np.zeros(level.cells.count, dtype=bool)
    if result.lift is not None:
        sizes = np.linalg.norm(np.ptp(cells.corners[result.lift.layer], axis=1), axis=1)
        wide[result.lift.layer] = 2 * sizes > level.equation.dirichlet.clearance
    return wide if total(cells.comm, np.count_nonzero(wide)) else None


def _rounding(level: Discretisation) -> float:
    """An error in the Hessian that rounding may explain. Collective."""
    size = largest(level.cells.comm, np.abs(level.pair.u.x.array))
    return 1e-8 * size * level.equation.region.boundary.diameter ** (level.cells.dim / 2 - 2)


def estimate(level: Discretisation, result: Approximation, sampler: Sampler) -> Estimate:
    """Integrate the residuals, and draw the conclusions. Collective."""
    equation, cells = level.equation, level.cells
    integrands = _Integrands(level, result, sampler)
    groups = [np.flatnonzero(integrands.lifted), np.flatnonzero(~integrands.lifted)]
    fitted = bool(equation.level_sets)
    integrals = Integrals(cells, integrands, len(_INTEGRALS), level.order, groups, fitted)
    local = dict(zip(_INTEGRALS, integrals.values))
    residual = local["certified_residual"]
    residual += np.minimum(integrals.doubt, _ALLOWANCE * residual) + integrals.unseen
    norm = dict(zip(_INTEGRALS, np.sqrt(total(cells.comm, integrals.values.sum(axis=1))).tolist()))

    cordes = level.method.constants(equation, equation.judge(sampler.tally, equation.cordes))
    formula = cordes.bound(norm["certified_residual"], norm["certified_stabilisation"])
    formula += norm["distance"]
    # The paper's η_T² = ‖L − f‖² + σ²S², for the equation multiplied by γ/‖γ‖∞ if it is scaled.
    gamma = (cordes if level.method.scaled else level.cordes).gamma_max
    squares = (local["residual"] + local["boundary"] + result.jumps) / gamma**2
    squares += cordes.sigma**2 * local["stabilisation"]
    sums = total(cells.comm, np.array([squares.sum(), squares[local["cut"] > 0].sum()])).tolist()
    if not math.isfinite(sums[0] + formula):
        raise NondivError("The residual overflows. Scale the data, or the domain, towards one.")
    errors = Errors(norm["hessian"], norm["gradient"], norm["value"]) if equation.exact else None
    caveat = equation.caveat or (None if cordes.holds else "the Cordes condition fails")
    too_wide = None if caveat else _too_wide(level, result)
    if too_wide is not None:
        caveat = "g is not smooth within the cells at the boundary"
    elif errors and not caveat and errors.hessian > 1.1 * formula + _rounding(level):
        message = (
            f"The error {errors.hessian:.3g} exceeds the bound {formula:.3g}. Check that exact has "
            "a continuous gradient, and solves the equation with this f and g."
        )
        log(cells.comm, logging.WARNING, message)
    cut_share = sums[1] / (sums[0] or 1.0)
    return Estimate(
        squares, math.sqrt(sums[0]), formula, caveat, errors, cordes, cut_share, too_wide
    )
