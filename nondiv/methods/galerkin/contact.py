"""Obstacles in the Galerkin form: μ, the choice between them and the equation, and the contact
set."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem

from nondiv.equations.equation import Equation
from nondiv.equations.operators import Jet, Terms
from nondiv.equations.sampling import ActiveTerms, Sampler
from nondiv.estimators.approximation import Pair
from nondiv.evaluation.blocks import Block, blocks
from nondiv.evaluation.cell_assembly import join_blocks
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.meshes.cells import Cells
from nondiv.meshes.shared_index_maps import cellwise_function
from nondiv.methods.galerkin.rates import diffusion_rate, drift_rate
from nondiv.support.parallel import allreduce, collective_errors
from nondiv.support.types import Values

_MU = 0.25  # Of k⁴ tr A/h². From about 0.17 the form is monotone; more slows the contact set down.
_FIRM = 0.01  # Of the mean force of contact. Less is the noise of a u that merely lies near.


class ObstacleSampler(Sampler):
    """Adds the obstacles to another sampler's choice. Creating it is collective.

    Args:
        factor: The form's, by which the equation is multiplied before it is compared.

    Attributes:
        rates: μ in each cell: the fastest rate of the operator on its polynomials, so that a
            mismatch of u weighs as much in one branch as in the other.
        shift: That of a time step, which adds to μ.
        penalty: If given, the obstacles are only a penalty of this weight, and not controls.
    """

    def __init__(
        self,
        equation: Equation,
        cells: Cells,
        inner: Sampler,
        factor: Callable[[ActiveTerms], Values],
        degree: int,
    ) -> None:
        assert equation.obstacles is not None
        self._equation, self._cells, self.inner, self._factor = equation, cells, inner, factor
        self.extremes, self.bounds = inner.extremes, equation.obstacles.on(cells)
        self.rates, self.shift, self._degree = np.zeros(cells.count), 0.0, degree
        self.penalty: float | None = None
        with collective_errors(cells.comm):
            for block in blocks(cells, quadrature(cells.type, 2)):
                for terms in inner.operators(block):
                    assert terms.b is not None
                    gamma = self.extremes.gamma(terms, block)
                    rate = (
                        _MU * degree**4 * diffusion_rate(block, terms.A)
                        + degree * drift_rate(block, terms.b, degree)
                        + abs(terms.c)
                    )
                    rate = np.broadcast_to(
                        factor(ActiveTerms(terms, gamma, gamma)) * rate, block.shape
                    )
                    self.rates[block.index] = np.maximum(self.rates[block.index], rate.max(axis=0))
        self.rates[self.rates == 0] = 1.0

    def operators(self, block: Block) -> list[Terms]:
        return self.inner.operators(block)

    def __call__(self, block: Block, jet: Jet | None) -> ActiveTerms:
        active = self.inner(block, jet)
        terms, factor, (lower, upper) = active.terms, self._factor(active), self.bounds(block)
        assert terms.b is not None
        if self.penalty is not None:
            u = np.where(np.isfinite(lower), -np.inf, np.inf) if jet is None else jet.u
            contact = np.broadcast_to(1.0 * (u > upper) - (u < lower), block.shape)
            weight = self.penalty * np.abs(contact) / factor
            touched = touched_values(contact, lower, upper)
            penalised = replace(terms, c=terms.c + weight, f=terms.f - weight * touched)
            return replace(active, terms=penalised, unconstrained=terms, contact=contact)
        assert jet is not None
        mu = self.mu(block, factor)
        contact = contact_of(
            factor * terms.residual(jet), mu * (lower - jet.u), mu * (upper - jet.u)
        )
        constrained = in_contact(terms, contact, mu / factor, touched_values(contact, lower, upper))
        if jet.rate is not None:  # An obstacle's branch has no ∂ₜu.
            constrained = replace(constrained, f=constrained.f - np.abs(contact) * jet.rate)
        return replace(active, terms=constrained, unconstrained=terms, contact=contact)

    def mu(self, block: Block, factor: Values) -> np.ndarray:
        """For the equation times this factor."""
        return self.rates[block.index] + factor * self.shift

    def contact(self, pair: Pair) -> fem.Function:
        """In DG0: −1 or 1 where most of a cell is held by the lower or upper obstacle.
        Collective."""
        cells, rule, forces = self._cells, quadrature(self._cells.type, 2 * self._degree), []
        with collective_errors(cells.comm):
            for block in blocks(cells, rule):
                jet = pair.jet(block, full=True)
                active = self(block, jet)
                assert active.unconstrained is not None
                forces.append(
                    self._factor(active)
                    * (active.unconstrained.residual(jet) - active.terms.residual(jet))
                )
        force = np.median(join_blocks(forces, len(rule.points)), axis=0)
        whole, volume = allreduce(
            cells.comm, [np.abs(force) @ cells.volumes, (force != 0) @ cells.volumes]
        )
        return cellwise_function(
            cells, np.sign(force) * (np.abs(force) * volume > _FIRM * whole) + 0.0, "contact"
        )


def contact_of(residual: Values, least: Values, most: Values) -> np.ndarray:
    """−1 where μ(φ − u), which is `least`, replaces the residual; 1 where μ(ψ − u) does; else 0."""
    return 1.0 * np.greater(residual, most) - np.less(residual, least)


def touched_values(contact: np.ndarray, lower: Values, upper: Values) -> np.ndarray:
    """The obstacle that is touched, or zero."""
    return np.where(contact < 0, lower, np.where(contact > 0, upper, 0.0))


def in_contact(terms: Terms, contact: np.ndarray, mu: Values, touched: Values) -> Terms:
    """The data, with those of an obstacle where there is contact."""
    *others, c, f = (entry * (contact == 0) for entry in terms.entries())
    weight = mu * np.abs(contact)
    return Terms.from_entries([*others, c + weight, f - weight * touched], len(terms.A))
