"""The estimator of the weighted form: the squares of its three residuals."""

import numpy as np

from nondiv.equations.cordes import Cordes
from nondiv.equations.operators import rot
from nondiv.equations.sampling import Sampler
from nondiv.estimators.approximation import Approximation, Pair
from nondiv.estimators.estimate import Estimate, estimator_from
from nondiv.estimators.residuals import ResidualIntegrands, errors_from
from nondiv.estimators.rough_values import rough_estimate
from nondiv.evaluation.blocks import Block, SubcellBlock
from nondiv.integration.adaptive import Integral, IntegrandValues, integrate
from nondiv.methods.weighted.form import WeightedForm
from nondiv.support.parallel import allreduce, global_range
from nondiv.support.tensors import dot, quadratic_form
from nondiv.support.types import Points


class WeightedDiscretisation(WeightedForm):
    """The weighted form with its estimator."""

    def estimate(
        self, result: Approximation, sampler: Sampler, known: Cordes, at: Points | None
    ) -> tuple[Pair, Estimate]:
        return result.pair, _estimate(self, sampler, known)


class _Integrands(ResidualIntegrands):
    """The weighted squares of rot w, of w − ∇u and of w; and the squared errors."""

    count = 6

    def __init__(self, discrete: WeightedForm, sampler: Sampler) -> None:
        super().__init__(discrete.equation, discrete.cells, discrete.pair, sampler)
        self._discrete = discrete

    def __call__(self, block: Block) -> IntegrandValues:
        discrete, jet = self._discrete, self._pair.jet(block, full=True)
        active, weight = self._sampler(block, jet), discrete.weight(block)
        factor, (omega,) = discrete.factor(active), block.values(discrete.weights.omega)
        metric = discrete.metric([[factor * entry for entry in row] for row in active.terms.A])
        twist = rot(jet.Dw, discrete.cells.dim)
        gap, scale = (omega * quadratic_form(metric, vector) for vector in (jet.gap, jet.w))
        others = [weight**2 * dot(twist, twist), gap, scale, *self.squared_errors(block, jet)]
        size = weight * (abs(factor * active.terms.f) + abs(jet.Dw[0][0])) + abs(jet.w[0])
        return IntegrandValues([weight * factor * active.terms.residual(jet)], others, size)

    def enclosure_width(self, block: SubcellBlock) -> np.ndarray:
        return np.max(self._discrete.weight(block), axis=0) * super().enclosure_width(block)


def _estimate(discrete: WeightedForm, sampler: Sampler, known: Cordes) -> Estimate:
    """η, which is about the error of the gradient, and a rough estimate for u. Collective."""
    equation, cells, pair, k = discrete.equation, discrete.cells, discrete.pair, discrete.order
    features, comm, h = equation.features.on(cells)[0], cells.comm, cells.sizes
    whole = Integral(np.arange(cells.count), _Integrands(discrete, sampler), features)
    integrals = integrate(cells, [whole], k, equation.region.boundary.diameter)
    (twist, gap, scale), penalty = integrals.others[:3], discrete.penalty.indicators(pair)
    strong = integrals.controlled + integrals.unresolved + twist

    weights = discrete.weights
    nodes = weights.rho.function_space.dofmap.list[: cells.count]
    rho, omega = (f.x.array[nodes].mean(axis=1) for f in (weights.rho, weights.omega))
    outer = discrete.dirichlet.gaps(pair) + pair.curved_gaps(discrete.exterior)
    squares = strong + gap + penalty + omega * outer**2 * h ** (cells.dim - 2)
    estimator = estimator_from(comm, squares)

    # The error of the gradient in each cell, times the cell's size.
    local = gap + penalty + strong * np.minimum(h / rho / k, 1) ** 2
    local = (
        h / k * np.sqrt(local / (omega * cells.volumes)) + outer
    ) * discrete.dirichlet.resolvable
    relative = estimator**2 / (estimator**2 + float(allreduce(comm, scale.sum())) or 1.0)
    values = rough_estimate(comm, global_range(comm, pair.u.x.array), local, squares, relative)
    cordes = sampler.constants(known, discrete.cordes)
    caveat = equation.why_no_bound(cordes) or "Weighted gives none"
    errors = errors_from(comm, integrals) if equation.exact else None
    return Estimate(squares, estimator, estimator, squares, caveat, errors, cordes, values)
