"""The residual of the Galerkin form, cell by cell: its mass, and what the form's rules miss."""

import math
from dataclasses import dataclass

import numpy as np

from nondiv.certify.integrals import Part, Sample, integrate
from nondiv.certify.residuals import Spread, squared_errors
from nondiv.equations.sampling import Sampler
from nondiv.methods.galerkin import GalerkinLevel
from nondiv.methods.parts.pair import SmoothJet
from nondiv.points.blocks import Block, PieceBlock, expansions
from nondiv.points.integrands import joined
from nondiv.support.parallel import total
from nondiv.support.types import Values

_DOUBT = 0.3  # Of the integral. An estimate needs no more than its first digit.


@dataclass(frozen=True)
class Masses:
    """Arrays over the owned cells.

    Attributes:
        mass: m_T = ‖γ(Lu − f)‖_{L¹(T)} + ½‖a_e[∂ₙu]‖_{L¹(∂T)}.
        tested: The form on each of the cell's test functions, (nodes, cells). Once assembled, it
            holds what the linear solve and the policy iteration have left.
        missed: What the true residual has beyond that, through quadrature and upwinding.
        errors: The norms of the errors against `exact`, if there is one.
    """

    mass: np.ndarray
    tested: np.ndarray
    missed: np.ndarray
    errors: list[float]


def unit_load_residual(level: GalerkinLevel, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`mass` and `tested` for γLw = −1 with homogeneous conditions, from w at each cell's nodes.
    Collective."""
    parts = [w[:, block.index] for block in level.blocks]
    inside = [inner.apply(x) + 1 for inner, x in zip(level.inner, parts)]
    derivatives = [flux.apply(x) for flux, x in zip(level.fluxes.integrands, parts)]
    mass = _masses(level, inside) + level.fluxes.jump_masses(derivatives)
    return mass, level.tested(inside, derivatives)


def _masses(level: GalerkinLevel, inside: list[np.ndarray]) -> np.ndarray:
    return joined([inner.integrate(np.abs(r)) for inner, r in zip(level.inner, inside)])


class _Residuals:
    """|γ(Lu − f)|, the errors, and the residual's moments against orthonormal polynomials."""

    def __init__(self, level: GalerkinLevel, sampler: Sampler) -> None:
        self._level, self._sampler = level, sampler
        exact = level.equation.exact
        self._exact = None if exact is None else SmoothJet(exact, level.cells)
        self._reported = level.averaged if exact else level.pair
        self._spread = Spread(level.equation, level.cells, level.pair)
        self.count = 4 + len(level.nodes)

    def __call__(self, block: Block) -> Sample:
        level = self._level
        jet = level.pair.jet(block, level.coupled)
        choice = self._sampler(block, jet)
        factor, weight = level.factor(choice), level.weight(block)
        residual = factor * choice.terms.residual(jet)
        errors: list[Values] = [0.0, 0.0, 0.0]
        if self._exact:
            errors = squared_errors(self._exact(block), self._reported.jet(block, full=True))
        moments = block.orthonormal(level.order) * residual
        size = weight * factor * (abs(choice.terms.f) + abs(choice.terms.A[0][0] * jet.Dw[0][0]))
        return Sample([weight * residual], [np.abs(residual), *errors, *moments], size)

    def spread(self, block: PieceBlock) -> np.ndarray:
        return np.max(self._level.weight(block), axis=0) * self._spread(block)


def residual_masses(level: GalerkinLevel, sampler: Sampler) -> Masses:
    """Collective."""
    equation, cells, u, width = level.equation, level.cells, level.pair.u, len(level.nodes)
    inside, derivatives = level.residuals()
    jumps, tested = level.fluxes.jump_masses(derivatives), level.tested(inside, derivatives)
    pairs = list(zip(level.inner, inside))
    by_form = joined([inner.vectors(r) for inner, r in pairs], width)
    if level.integrates_exactly and not equation.exact:
        exact = joined([inner.moments(r) for inner, r in pairs], width)
        return Masses(_masses(level, inside) + jumps, tested, exact - by_form, [])
    integrands = _Residuals(level, sampler)
    part = Part(np.arange(cells.count), integrands, equation.lookouts.on(cells)[0])
    found = integrate(cells, [part], level.order, equation.region.boundary.diameter, share=_DOUBT)
    exact = expansions(u.function_space.ufl_element(), cells.type)[0].T @ found.others[4:]
    own = [found.others[1:4].sum(axis=1), found.diverges[2:5].any(axis=1)]
    squares, infinite = total(cells.comm, own)
    errors = np.where(infinite > 0, math.inf, np.sqrt(squares)).tolist()
    # The weight is √|T|, so that the root of what may hide is a mass too. Towards a pole, the mass
    # itself has been extrapolated.
    hidden = np.sqrt(found.unseen) * ~found.diverges[0]
    return Masses(found.others[0] + hidden + jumps, tested, exact - by_form, errors)
