"""The estimator of the weighted form: the squares of its three residuals."""

import math

import numpy as np

from nondiv.equations.cordes import Cordes
from nondiv.equations.operators import rot
from nondiv.equations.sampling import Sampler
from nondiv.estimators.adaptive_quadrature import Integral, IntegrandValues, integrate
from nondiv.estimators.estimate import Errors, Estimate, check_finite
from nondiv.estimators.residuals import ResidualRange, squared_errors
from nondiv.estimators.value_estimate import curved_gaps, estimate_values, span_of
from nondiv.evaluation.blocks import Block, SubcellBlock
from nondiv.methods.common.pair import Approximation, SmoothJet
from nondiv.methods.weighted import WeightedForm
from nondiv.support.parallel import allreduce
from nondiv.support.tensors import dot, quadratic_form


class _Residuals:
    count = 6

    def __init__(self, discrete: WeightedForm, sampler: Sampler) -> None:
        self._discrete, self._sampler = discrete, sampler
        exact = discrete.equation.exact
        self._exact = None if exact is None else SmoothJet(exact, discrete.cells)
        self._range = ResidualRange(discrete.equation, discrete.cells, discrete.pair)

    def __call__(self, block: Block) -> IntegrandValues:
        discrete = self._discrete
        jet = discrete.pair.jet(block, full=True)
        active, weight = self._sampler(block, jet), discrete.weight(block)
        factor, (omega,) = discrete.factor(active), block.values(discrete.weights.omega)
        metric = discrete.metric([[factor * entry for entry in row] for row in active.terms.A])
        twist = rot(jet.Dw, discrete.cells.dim)
        gap = omega * quadratic_form(metric, jet.gap)
        scale = omega * quadratic_form(metric, jet.w)
        errors = squared_errors(self._exact(block) if self._exact else None, jet)
        controlled = weight * factor * active.terms.residual(jet)
        size = weight * (abs(factor * active.terms.f) + abs(jet.Dw[0][0])) + abs(jet.w[0])
        return IntegrandValues(
            [controlled], [weight**2 * dot(twist, twist), gap, scale, *errors], size
        )

    def residual_range(self, block: SubcellBlock) -> np.ndarray:
        return np.max(self._discrete.weight(block), axis=0) * self._range(block)


def estimate_weighted(
    discrete: WeightedForm, result: Approximation, sampler: Sampler, known: Cordes
) -> Estimate:
    """Collective."""
    equation, cells = discrete.equation, discrete.cells
    diameter, degree = equation.region.boundary.diameter, discrete.order
    part = Integral(
        np.arange(cells.count), _Residuals(discrete, sampler), equation.features.on(cells)[0]
    )
    integrals = integrate(cells, [part], degree, diameter)
    twist, gap, scale, *errors = integrals.others
    strong = integrals.controlled + integrals.unresolved + twist

    nodes = discrete.weights.rho.function_space.dofmap.list[: cells.count]
    rho, omega = (
        f.x.array[nodes].mean(axis=1) for f in (discrete.weights.rho, discrete.weights.omega)
    )
    size, volume = cells.sizes, cells.volumes
    outer = discrete.values.gaps(discrete.pair) + curved_gaps(discrete.exterior, discrete.pair)
    squares = strong + gap + result.jumps + omega * outer**2 * size ** (cells.dim - 2)

    # The error of the gradient in each cell, times the cell's size.
    local = gap + result.jumps + strong * np.minimum(size / rho / degree, 1) ** 2
    local = size / degree * np.sqrt(local / (omega * volume)) + outer
    local *= discrete.values.resolvable
    sums = allreduce(cells.comm, [squares.sum(), scale.sum(), *(error.sum() for error in errors)])
    check_finite(sums[0])
    values = estimate_values(
        cells.comm, span_of(discrete.pair.u), local, squares, sums[0] / (sums[0] + sums[1] or 1.0)
    )
    infinite = allreduce(cells.comm, integrals.diverges[-3:].any(axis=1).astype(int)) > 0
    norms = np.where(infinite, math.inf, np.sqrt(sums[2:])).tolist()
    cordes = discrete.method.constants(equation, equation.hypotheses.check(sampler.extremes, known))
    caveat = equation.why_no_bound(cordes) or "Weighted gives none"
    estimator = math.sqrt(sums[0])
    measured = Errors(*norms) if equation.exact else None
    return Estimate(squares, estimator, estimator, squares, caveat, measured, cordes, values)
