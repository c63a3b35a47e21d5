"""The indicators, the estimator η, the error bound, and the errors if the solution is known."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from nondiv.certify.integrals import Integrals, Part, integrate
from nondiv.certify.residuals import NAMES, Residuals
from nondiv.data.datum import call
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.sampling import Sampler
from nondiv.meshes.cells import Cells
from nondiv.methods.parts.pair import Approximation
from nondiv.methods.parts.scheme import Discretisation
from nondiv.points.blocks import blocks
from nondiv.points.rules import plain, probed
from nondiv.support.errors import NondivError, place
from nondiv.support.parallel import largest, log, together, total
from nondiv.support.types import Mask

_JUMP = 0.05  # A larger change of γA within a cell is taken for a jump.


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
    """

    squares: np.ndarray
    estimator: float
    formula: float
    caveat: str | None
    errors: Errors | None
    cordes: Cordes
    too_wide: np.ndarray | None


def cut_cells(equation: Equation, cells: Cells) -> Mask:
    """The cells within which A seems to jump. Collective."""
    sampler, cut = Sampler(equation, cells), np.zeros(cells.count, dtype=bool)
    with together(cells.comm):
        for block in blocks(cells, probed(cells.type, plain(cells.type, 2))):
            choice = sampler(block, None)
            for entry in choice.terms.A[0]:
                cut[block.index] |= (
                    np.ptp(choice.gamma * entry + np.zeros(block.shape), axis=0) > _JUMP
                )
    return cut


def _too_wide(level: Discretisation, result: Approximation, diverges: Mask) -> Mask | None:
    """The cells of the lift that may reach a place where g is not smooth, if any rank has one."""
    cells, wide = level.cells, diverges.copy()
    if result.lift is not None:
        sizes = np.linalg.norm(np.ptp(cells.corners[result.lift.layer], axis=1), axis=1)
        wide[result.lift.layer] |= 2 * sizes > level.equation.dirichlet.clearance
    return wide if total(cells.comm, np.count_nonzero(wide)) else None


def _rounding(level: Discretisation) -> float:
    """An error in the Hessian that rounding may explain. Collective."""
    size = largest(level.cells.comm, np.abs(level.pair.u.x.array))
    return 1e-8 * size * level.equation.region.boundary.diameter ** (level.cells.dim / 2 - 2)


def _integrals(level: Discretisation, result: Approximation, sampler: Sampler) -> Integrals:
    equation, cells, lift = level.equation, level.cells, result.lift
    inner, outer = equation.lookouts.on(cells)
    index = np.arange(cells.count)
    parts = [Part(index, Residuals(level, result, sampler, None), inner)]
    if lift is not None:
        parts[0] = replace(parts[0], index=np.delete(index, lift.layer))
        parts.append(Part(lift.layer, Residuals(level, result, sampler, lift), outer))
    return integrate(cells, parts, level.order, equation.region.boundary.diameter)


def _on_the_cut(level: Discretisation, sampler: Sampler) -> Mask:
    """The cells at whose centre the optimal control has no margin left. Collective."""
    cells, controls = level.cells, level.equation.controls
    found = np.zeros(cells.count, dtype=bool)
    if controls is not None and controls.margin is not None:
        with together(cells.comm):
            for block in blocks(cells, plain(cells.type, 0)):
                control = sampler(block, level.pair.jet(block, level.coupled)).control
                margin = call(
                    "margin", controls.margin, control if len(control) > 1 else control[0]
                )
                found[block.index] = np.ravel(margin) <= 1e-12
    return found


def _first_place(cells: Cells, where: Mask) -> str | None:
    """The centre of one of these cells, if any rank has one. Collective."""
    centre = cells.comm.allreduce(
        min(cells.corners[where].mean(axis=1).tolist(), default=[np.inf]), min
    )
    return None if centre == [np.inf] else place(centre)


def estimate(
    level: Discretisation, result: Approximation, sampler: Sampler, known: Cordes
) -> Estimate:
    """Integrate the residuals, and draw the conclusions. `known` holds the extremes of earlier
    samples. Collective."""
    equation, cells = level.equation, level.cells
    integrals = _integrals(level, result, sampler)
    local, doubt = dict(zip(NAMES, integrals.others)), integrals.doubt
    # The doubt may lie in any of the watched functions, of which the lift is part.
    lifted = doubt * (local["boundary"] > 0)
    local["certified_residual"] = np.maximum(integrals.watched - local["boundary"], 0) + doubt
    local["certified_stabilisation"] += 2 * lifted
    local["distance"] += lifted
    sums = total(cells.comm, [values.sum() for values in local.values()])
    norm = dict(zip(local, np.sqrt(sums).tolist()))

    cordes = level.method.constants(equation, equation.judge(sampler.tally, known))
    formula = cordes.bound(norm["certified_residual"], norm["certified_stabilisation"])
    formula += norm["distance"]
    # The paper's η_T² = ‖L − f‖² + σ²S², for the equation multiplied by γ/‖γ‖∞ if it is scaled.
    gamma = (cordes if level.method.scaled else level.cordes).gamma_max
    squares = (local["residual"] + local["boundary"] + result.jumps + integrals.unseen) / gamma**2
    squares += cordes.sigma**2 * local["stabilisation"]
    estimator = math.sqrt(total(cells.comm, squares.sum()))
    if not math.isfinite(estimator + formula):
        raise NondivError("The residual overflows. Scale the data, or the domain, towards one.")
    errors = Errors(norm["hessian"], norm["gradient"], norm["value"]) if equation.exact else None

    caveat = equation.caveat or (None if cordes.holds else "the Cordes condition fails")
    diverges = dict(zip(NAMES, integrals.diverges[1:]))
    if not caveat and (where := _first_place(cells, diverges["residual"])):
        caveat = f"f is not square-integrable in the cell at {where}"
    if not caveat and (where := _first_place(cells, _on_the_cut(level, sampler))):
        caveat = f"at {where} the optimum lies on the edge of the truncated control set"
    too_wide = None if caveat else _too_wide(level, result, integrals.diverges[0])
    if too_wide is not None:
        caveat = "g is not smooth within the cells at the boundary"
    elif errors and not caveat and errors.hessian > 1.1 * formula + _rounding(level):
        message = (
            f"The error {errors.hessian:.3g} exceeds the bound {formula:.3g}. Check that exact has "
            "a continuous gradient, and solves the equation with this f and g."
        )
        log(cells.comm, logging.WARNING, message)
    return Estimate(squares, estimator, formula, caveat, errors, cordes, too_wide)
