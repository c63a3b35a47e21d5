"""The estimator of the weighted form: the squares of its three residuals."""

import numpy as np

from nondiv.adaptive_quadrature.integrals import Integral, IntegrandValues, integrate
from nondiv.equations.cordes import Cordes
from nondiv.equations.operators import rot
from nondiv.equations.sampling import Sampler
from nondiv.estimators.approximation import Approximation, Pair
from nondiv.estimators.records import Estimate, estimator_from
from nondiv.estimators.residuals import ResidualIntegrands, errors_from
from nondiv.estimators.values_without_adjoint import rough_estimate
from nondiv.evaluation.blocks import Block, SubcellBlock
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

    def __init__(self, form: WeightedForm, sampler: Sampler) -> None:
        super().__init__(form.equation, form.cells, form.pair, sampler)
        self._form = form

    def __call__(self, block: Block) -> IntegrandValues:
        form, jet = self._form, self._pair.jet(block, full=True)
        active, weight = self._sampler(block, jet), form.weight(block)
        factor, (omega,) = form.factor(active), block.values(form.weights.omega)
        metric = form.metric([[factor * entry for entry in row] for row in active.terms.A])
        rotation = rot(jet.Dw, form.cells.dim)
        gap, scale = (omega * quadratic_form(metric, vector) for vector in (jet.gap, jet.w))
        others = [weight**2 * dot(rotation, rotation), gap, scale, *self.squared_errors(block, jet)]
        size = weight * (abs(factor * active.terms.f) + abs(jet.Dw[0][0])) + abs(jet.w[0])
        return IntegrandValues([weight * factor * active.terms.residual(jet)], others, size)

    def enclosure_width(self, block: SubcellBlock) -> np.ndarray:
        return np.max(self._form.weight(block), axis=0) * super().enclosure_width(block)


def _estimate(form: WeightedForm, sampler: Sampler, known: Cordes) -> Estimate:
    """η, which is about the error of the gradient, and a rough estimate for u. Collective."""
    equation, cells, pair, k = form.equation, form.cells, form.pair, form.order
    features, comm, h = equation.features.on(cells)[0], cells.comm, cells.sizes
    whole = Integral(np.arange(cells.count), _Integrands(form, sampler), features)
    integrals = integrate(cells, [whole], k, equation.region.boundary.diameter)
    (rotation, gap, scale), penalty = integrals.others[:3], form.penalty.indicators(pair)
    strong = integrals.controlled + integrals.unresolved + rotation

    weights = form.weights
    nodes = weights.rho.function_space.dofmap.list[: cells.count]
    rho, omega = (f.x.array[nodes].mean(axis=1) for f in (weights.rho, weights.omega))
    outer = form.dirichlet.gaps(pair) + pair.curved_gaps(form.exterior)
    squares = strong + gap + penalty + omega * outer**2 * h ** (cells.dim - 2)
    estimator = estimator_from(comm, squares)

    # The error of the gradient in each cell, times the cell's size.
    local = gap + penalty + strong * np.minimum(h / rho / k, 1) ** 2
    local = (h / k * np.sqrt(local / (omega * cells.volumes)) + outer) * form.dirichlet.resolvable
    relative = estimator**2 / (estimator**2 + float(allreduce(comm, scale.sum())) or 1.0)
    values = rough_estimate(comm, global_range(comm, pair.u.x.array), local, squares, relative)
    cordes = sampler.constants(known, form.cordes)
    caveat = equation.why_no_bound(cordes) or "Weighted gives none"
    errors = errors_from(comm, integrals) if equation.exact else None
    return Estimate(squares, estimator, estimator, squares, caveat, errors, cordes, values)
