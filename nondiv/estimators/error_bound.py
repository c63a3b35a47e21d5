"""The indicators, the estimator η, the error bound, and the errors if the solution is known."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from nondiv.data.features import Features
from nondiv.data.to_ufl import call
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.sampling import Sampler
from nondiv.estimators.adaptive_quadrature import Integral, Integrands, integrate
from nondiv.estimators.estimate import Errors, Estimate, check_finite
from nondiv.estimators.residuals import NAMES, Residuals
from nondiv.estimators.value_estimate import (
    ValueEstimate,
    beyond_gradients,
    curved_gaps,
    estimate_values,
    span_from_gradient,
)
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.exterior_facets import ExteriorFacets
from nondiv.evaluation.quadrature_rules import quadrature, with_probes
from nondiv.meshes.cells import Cells
from nondiv.methods.base import Discretisation
from nondiv.methods.common.pair import Approximation, Lift
from nondiv.support.errors import format_first
from nondiv.support.parallel import (
    allgather,
    allreduce,
    anywhere,
    collective_errors,
    global_max,
    log,
)
from nondiv.support.types import Mask

_JUMP = 0.05  # A larger change of γA within a cell is taken for a jump.


def cut_cells(equation: Equation, cells: Cells) -> Mask:
    """The cells within which A seems to jump. Collective."""
    sampler, cut = Sampler(equation, cells), np.zeros(cells.count, dtype=bool)
    with collective_errors(cells.comm):
        for block in blocks(cells, with_probes(cells.type, quadrature(cells.type, 2))):
            active = sampler(block, None)
            for entry in active.terms.A[0]:
                cut[block.index] |= (
                    np.ptp(active.gamma * entry + np.zeros(block.shape), axis=0) > _JUMP
                )
    return cut


def _too_coarse_for_lift(
    discrete: Discretisation, result: Approximation, diverges: Mask
) -> Mask | None:
    """The cells of the lift that may reach a place where g is not smooth, if any rank has one."""
    cells, wide = discrete.cells, diverges.copy()
    if result.lift is not None:
        layer = result.lift.layer
        wide[layer] |= 2 * cells.sizes[layer] > discrete.equation.extension.clearance
    return wide if anywhere(cells.comm, wide) else None


def _rounding(discrete: Discretisation) -> float:
    """An error in the Hessian that rounding may explain. Collective."""
    size = global_max(discrete.cells.comm, np.abs(discrete.pair.u.x.array))
    return 1e-8 * size * discrete.equation.region.boundary.diameter ** (discrete.cells.dim / 2 - 2)


def parts_with_lift(
    cells: Cells,
    lift: Lift | None,
    integrands: Callable[[Lift | None], Integrands],
    features: tuple[Features, Features],
) -> list[Integral]:
    """The cells without the lift of g, and those with it."""
    index = np.arange(cells.count)
    if lift is None:
        return [Integral(index, integrands(None), features[0])]
    return [
        Integral(np.delete(index, lift.layer), integrands(None), features[0]),
        Integral(lift.layer, integrands(lift), features[1]),
    ]


def _energy_bound(cordes: Cordes, energy: float, quadrature_error: float) -> float:
    """Dividing by √det A in place of multiplying by γ enlarges a square by at most κ."""
    return math.hypot(energy, math.sqrt(cordes.condition) * quadrature_error)


def _on_the_cut(discrete: Discretisation, sampler: Sampler) -> Mask:
    """The cells at whose centre the optimal control has no margin left. Collective."""
    cells, controls = discrete.cells, discrete.equation.controls
    found = np.zeros(cells.count, dtype=bool)
    if controls is not None and controls.margin is not None:
        with collective_errors(cells.comm):
            for block in blocks(cells, quadrature(cells.type, 0)):
                control = sampler(block, discrete.pair.jet(block, discrete.coupled)).control
                margin = call(
                    "margin", controls.margin, control if len(control) > 1 else control[0]
                )
                found[block.index] = np.ravel(margin) <= 1e-12
    return found


def _first_place(cells: Cells, where: Mask) -> str | None:
    """The centre of one of these cells, if any rank has one. Collective."""
    centres = allgather(cells.comm, cells.corners[where].mean(axis=1))
    return format_first(centres) if len(centres) else None


def _bound(equation: Equation, cordes: Cordes, norm: Mapping[str, float]) -> float:
    """The least of the bounds for the certified pair."""
    R, S = norm["certified_residual"], norm["certified_stabilisation"]
    small = equation.hypotheses.perturbed(cordes)
    if small is None:
        bound = cordes.bound(R, S)
    else:
        lower = cordes.drift_max / 2 + (
            cordes.reaction_max and equation.hypotheses.friedrichs * cordes.reaction_max
        )
        bound = small.bound(R + lower * S / math.sqrt(cordes.alpha), S)
    if equation.has_energy and not equation.caveat:
        energy = _energy_bound(cordes, norm["energy"], norm["quadrature_error"])
        bound = min(bound, math.sqrt(cordes.condition) * energy)
    return bound


def _values(
    discrete: Discretisation,
    result: Approximation,
    local: Mapping[str, np.ndarray],
    squares: np.ndarray,
    relative: float,
) -> ValueEstimate:
    cells, size, volume = discrete.cells, discrete.cells.sizes, discrete.cells.volumes
    rough = local["certified_residual"] + local["certified_stabilisation"] + local["distance"]
    # Next to a peak of the Hessian's error lies one of the gradient's, a wavelength further down.
    slope = size / (discrete.order + 1) * np.sqrt(rough / volume)
    if result.pair.w is not None:
        slope += beyond_gradients(result.pair.w, cells)
    errors = size / (discrete.order + 1) * slope
    if cells.curved:
        errors += curved_gaps(ExteriorFacets(cells, discrete.equation.region.boundary), result.pair)
    span = span_from_gradient(result.pair, cells, discrete.equation.region.boundary.diameter)
    return estimate_values(cells.comm, span, errors, squares, relative)


def estimate(
    discrete: Discretisation,
    result: Approximation,
    sampler: Sampler,
    known: Cordes,
    values: ValueEstimate | None = None,
) -> Estimate:
    """Integrate the residuals, and draw the conclusions. `known` holds the extremes of earlier
    samples, and `values` any better estimate of the values than these residuals give. Collective.
    """
    equation, cells = discrete.equation, discrete.cells
    residuals = partial(Residuals, discrete, result, sampler)
    parts = parts_with_lift(cells, result.lift, residuals, equation.features.on(cells))
    integrals = integrate(cells, parts, discrete.order, equation.region.boundary.diameter)
    local, quadrature_error = dict(zip(NAMES, integrals.others)), integrals.error
    # The error may lie in any of the controlled functions, of which the lift is part.
    lifted = quadrature_error * (local["boundary"] > 0)
    local["certified_residual"] = (
        np.maximum(integrals.controlled - local["boundary"], 0) + quadrature_error
    )
    local["certified_stabilisation"] += 2 * lifted
    local["distance"] += lifted
    local["quadrature_error"], local["unresolved"] = quadrature_error, integrals.unresolved
    sums = allreduce(cells.comm, [each.sum() for each in local.values()])
    norm = dict(zip(local, np.sqrt(sums).tolist()))

    cordes = discrete.method.constants(equation, equation.hypotheses.check(sampler.extremes, known))
    bound = _bound(equation, cordes, norm) + norm["distance"]
    # The paper's η_T² = ‖L − f‖² + σ²S², for the equation multiplied by γ/‖γ‖∞ if it is scaled.
    gamma = (cordes if discrete.method.scaled else discrete.cordes).scale
    squares = (
        local["residual"] + local["boundary"] + result.jumps + integrals.unresolved
    ) / gamma**2
    squares += cordes.sigma**2 * local["stabilisation"]
    estimator = math.sqrt(allreduce(cells.comm, squares.sum()))
    check_finite(estimator + bound)
    errors = Errors(norm["hessian"], norm["gradient"], norm["value"]) if equation.exact else None

    caveat = equation.why_no_bound(cordes)
    diverges = dict(zip(NAMES, integrals.diverges[1:]))
    if not caveat and (where := _first_place(cells, diverges["residual"])):
        caveat = f"f is not square-integrable in the cell at {where}"
    if not caveat and (where := _first_place(cells, _on_the_cut(discrete, sampler))):
        caveat = f"at {where} the optimum lies on the edge of the truncated control set"
    too_coarse_for_lift = (
        None if caveat else _too_coarse_for_lift(discrete, result, integrals.diverges[0])
    )
    if too_coarse_for_lift is not None:
        caveat = "g is not smooth within the cells at the boundary"
    elif errors and not caveat and errors.hessian > 1.1 * bound + _rounding(discrete):
        message = (
            f"The error {errors.hessian:.3g} exceeds the bound {bound:.3g}. Check that exact has "
            "a continuous gradient, and solves the equation with this f and g."
        )
        log(cells.comm, logging.WARNING, message)
    values = values or _values(
        discrete, result, local, squares, bound**2 / (bound**2 + norm["size"] ** 2 or 1.0)
    )
    found = Estimate(
        squares, estimator, bound, squares, caveat, errors, cordes, values, too_coarse_for_lift
    )
    if equation.has_energy and not caveat:
        found = replace(
            found,
            energy=norm["energy"],
            energy_margin=norm["energy_distance"],
            energy_bound=_energy_bound(cordes, norm["energy"], norm["quadrature_error"]),
            energy_unresolved=_energy_bound(cordes, 0.0, norm["unresolved"]),
        )
    if result.admissible is not None or discrete.principal:
        own = local["certified_residual"] + local["certified_stabilisation"] + local["distance"]
        found = replace(found, bound_indicators=own)
    return found
