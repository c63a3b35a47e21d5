"""The estimator of the weighted form: the squares of its three residuals."""

import math

import numpy as np

from nondiv.certify.findings import Errors, Estimate, check_finite
from nondiv.certify.integrals import Part, Sample, integrate
from nondiv.certify.residuals import Spread, squared_errors
from nondiv.certify.values import curved_gaps, estimate_values, sizes_and_volumes, span_of
from nondiv.equations.cordes import Cordes
from nondiv.equations.operators import rot
from nondiv.equations.sampling import Sampler
from nondiv.methods.parts.pair import Approximation, SmoothJet
from nondiv.methods.weighted import WeightedLevel
from nondiv.points.blocks import Block, PieceBlock
from nondiv.support.parallel import total
from nondiv.support.tensors import dot, quadratic_form


class _Residuals:
    count = 6

    def __init__(self, level: WeightedLevel, sampler: Sampler) -> None:
        self._level, self._sampler = level, sampler
        exact = level.equation.exact
        self._exact = None if exact is None else SmoothJet(exact, level.cells)
        self._spread = Spread(level.equation, level.cells, level.pair)

    def __call__(self, block: Block) -> Sample:
        level = self._level
        jet = level.pair.jet(block, full=True)
        choice, weight = self._sampler(block, jet), level.weight(block)
        factor, (omega,) = level.factor(choice), block.values(level.weights.omega)
        metric = level.metric([[factor * entry for entry in row] for row in choice.terms.A])
        twist = rot(jet.Dw, level.cells.dim)
        gap = omega * quadratic_form(metric, jet.gap)
        scale = omega * quadratic_form(metric, jet.w)
        errors = squared_errors(self._exact(block) if self._exact else None, jet)
        watched = weight * factor * choice.terms.residual(jet)
        size = weight * (abs(factor * choice.terms.f) + abs(jet.Dw[0][0])) + abs(jet.w[0])
        return Sample([watched], [weight**2 * dot(twist, twist), gap, scale, *errors], size)

    def spread(self, block: PieceBlock) -> np.ndarray:
        return np.max(self._level.weight(block), axis=0) * self._spread(block)


def estimate_weighted(
    level: WeightedLevel, result: Approximation, sampler: Sampler, known: Cordes
) -> Estimate:
    """Collective."""
    equation, cells = level.equation, level.cells
    diameter, degree = equation.region.boundary.diameter, level.order
    part = Part(np.arange(cells.count), _Residuals(level, sampler), equation.lookouts.on(cells)[0])
    integrals = integrate(cells, [part], degree, diameter)
    twist, gap, scale, *errors = integrals.others
    strong = integrals.watched + integrals.unseen + twist

    nodes = level.weights.rho.function_space.dofmap.list[: cells.count]
    rho, omega = (f.x.array[nodes].mean(axis=1) for f in (level.weights.rho, level.weights.omega))
    size, volume = sizes_and_volumes(cells)
    outer = level.values.gaps(level.pair) + curved_gaps(level.rim, level.pair)
    squares = strong + gap + result.jumps + omega * outer**2 * size ** (cells.dim - 2)

    # The error of the gradient in each cell, times the cell's size.
    local = gap + result.jumps + strong * np.minimum(size / rho / degree, 1) ** 2
    local = size / degree * np.sqrt(local / (omega * volume)) + outer
    local *= level.values.resolvable
    sums = total(cells.comm, [squares.sum(), scale.sum(), *(error.sum() for error in errors)])
    check_finite(sums[0])
    values = estimate_values(
        cells.comm, span_of(level.pair.u), local, squares, sums[0] / (sums[0] + sums[1] or 1.0)
    )
    infinite = total(cells.comm, integrals.diverges[-3:].any(axis=1).astype(int)) > 0
    norms = np.where(infinite, math.inf, np.sqrt(sums[2:])).tolist()
    cordes = level.method.constants(equation, equation.judge(sampler.tally, known))
    caveat = equation.why_no_bound(cordes) or "Weighted gives none"
    estimator = math.sqrt(sums[0])
    measured = Errors(*norms) if equation.exact else None
    return Estimate(squares, estimator, estimator, squares, caveat, measured, cordes, values)
