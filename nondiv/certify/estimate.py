"""The indicators, the estimator η, the error bound, and the errors if the solution is known."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from nondiv.certify.findings import Errors, Estimate, check_finite
from nondiv.certify.integrals import Integrands, Part, integrate
from nondiv.certify.residuals import NAMES, Residuals
from nondiv.certify.values import (
    ValueEstimate,
    beyond_gradients,
    curved_gaps,
    estimate_values,
    sizes_and_volumes,
    span_from_gradient,
)
from nondiv.data.datum import call
from nondiv.data.lookout import Lookout
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.sampling import Sampler
from nondiv.meshes.cells import Cells
from nondiv.methods.parts.pair import Approximation, Lift
from nondiv.methods.parts.scheme import Discretisation
from nondiv.points.blocks import blocks
from nondiv.points.rim import Rim
from nondiv.points.rules import plain, probed
from nondiv.support.errors import place
from nondiv.support.parallel import largest, log, together, total
from nondiv.support.types import Mask

_JUMP = 0.05  # A larger change of γA within a cell is taken for a jump.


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
        wide[result.lift.layer] |= 2 * sizes > level.equation.extension.clearance
    return wide if total(cells.comm, np.count_nonzero(wide)) else None


def _rounding(level: Discretisation) -> float:
    """An error in the Hessian that rounding may explain. Collective."""
    size = largest(level.cells.comm, np.abs(level.pair.u.x.array))
    return 1e-8 * size * level.equation.region.boundary.diameter ** (level.cells.dim / 2 - 2)


def parts_with_lift(
    cells: Cells,
    lift: Lift | None,
    integrands: Callable[[Lift | None], Integrands],
    lookouts: tuple[Lookout, Lookout],
) -> list[Part]:
    """The cells without the lift of g, and those with it."""
    index = np.arange(cells.count)
    if lift is None:
        return [Part(index, integrands(None), lookouts[0])]
    return [
        Part(np.delete(index, lift.layer), integrands(None), lookouts[0]),
        Part(lift.layer, integrands(lift), lookouts[1]),
    ]


def _energy_bound(cordes: Cordes, energy: float, doubt: float) -> float:
    """Dividing by √det A in place of multiplying by γ enlarges a square by at most κ."""
    return math.hypot(energy, math.sqrt(cordes.condition) * doubt)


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


def _formula(equation: Equation, cordes: Cordes, norm: Mapping[str, float]) -> float:
    """The least of the bounds for the certified pair."""
    R, S = norm["certified_residual"], norm["certified_stabilisation"]
    small = equation.judge.perturbed(cordes)
    if small is None:
        formula = cordes.bound(R, S)
    else:
        lower = cordes.drift_max / 2 + (
            cordes.reaction_max and equation.judge.friedrichs * cordes.reaction_max
        )
        formula = small.bound(R + lower * S / math.sqrt(cordes.alpha), S)
    if equation.has_energy and not equation.caveat:
        energy = _energy_bound(cordes, norm["energy"], norm["doubt"])
        formula = min(formula, math.sqrt(cordes.condition) * energy)
    return formula


def _values(
    level: Discretisation,
    result: Approximation,
    local: Mapping[str, np.ndarray],
    squares: np.ndarray,
    relative: float,
) -> ValueEstimate:
    cells, (size, volume) = level.cells, sizes_and_volumes(level.cells)
    rough = local["certified_residual"] + local["certified_stabilisation"] + local["distance"]
    # Next to a peak of the Hessian's error lies one of the gradient's, a wavelength further down.
    slope = size / (level.order + 1) * np.sqrt(rough / volume)
    if result.pair.w is not None:
        slope += beyond_gradients(result.pair.w, cells)
    errors = size / (level.order + 1) * slope
    if cells.curved:
        errors += curved_gaps(Rim(cells, level.equation.region.boundary), result.pair)
    span = span_from_gradient(result.pair, cells, level.equation.region.boundary.diameter)
    return estimate_values(cells.comm, span, errors, squares, relative)


def estimate(
    level: Discretisation,
    result: Approximation,
    sampler: Sampler,
    known: Cordes,
    values: ValueEstimate | None = None,
) -> Estimate:
    """Integrate the residuals, and draw the conclusions. `known` holds the extremes of earlier
    samples, and `values` any better estimate of the values than these residuals give. Collective.
    """
    equation, cells = level.equation, level.cells
    residuals = partial(Residuals, level, result, sampler)
    parts = parts_with_lift(cells, result.lift, residuals, equation.lookouts.on(cells))
    integrals = integrate(cells, parts, level.order, equation.region.boundary.diameter)
    local, doubt = dict(zip(NAMES, integrals.others)), integrals.doubt
    # The doubt may lie in any of the watched functions, of which the lift is part.
    lifted = doubt * (local["boundary"] > 0)
    local["certified_residual"] = np.maximum(integrals.watched - local["boundary"], 0) + doubt
    local["certified_stabilisation"] += 2 * lifted
    local["distance"] += lifted
    local["doubt"], local["unseen"] = doubt, integrals.unseen
    sums = total(cells.comm, [each.sum() for each in local.values()])
    norm = dict(zip(local, np.sqrt(sums).tolist()))

    cordes = level.method.constants(equation, equation.judge(sampler.tally, known))
    formula = _formula(equation, cordes, norm) + norm["distance"]
    # The paper's η_T² = ‖L − f‖² + σ²S², for the equation multiplied by γ/‖γ‖∞ if it is scaled.
    gamma = (cordes if level.method.scaled else level.cordes).scale
    squares = (local["residual"] + local["boundary"] + result.jumps + integrals.unseen) / gamma**2
    squares += cordes.sigma**2 * local["stabilisation"]
    estimator = math.sqrt(total(cells.comm, squares.sum()))
    check_finite(estimator + formula)
    errors = Errors(norm["hessian"], norm["gradient"], norm["value"]) if equation.exact else None

    caveat = equation.why_no_bound(cordes)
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
    values = values or _values(
        level, result, local, squares, formula**2 / (formula**2 + norm["size"] ** 2 or 1.0)
    )
    found = Estimate(squares, estimator, formula, squares, caveat, errors, cordes, values, too_wide)
    if equation.has_energy and not caveat:
        found = replace(
            found,
            energy=norm["energy"],
            energy_margin=norm["energy_distance"],
            energy_bound=_energy_bound(cordes, norm["energy"], norm["doubt"]),
            energy_unseen=_energy_bound(cordes, 0.0, norm["unseen"]),
        )
    if result.neighbour is not None or level.principal:
        own = local["certified_residual"] + local["certified_stabilisation"] + local["distance"]
        found = replace(found, formula_squares=own)
    return found
