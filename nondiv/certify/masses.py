"""The residual of the Galerkin form, cell by cell: its mass, and what the form's rules miss."""

import math
from dataclasses import dataclass, field

import numpy as np

from nondiv.certify.cell_means import CellMeans
from nondiv.certify.integrals import Part, Sample, integrate
from nondiv.certify.residuals import Spread, squared_errors
from nondiv.equations.sampling import Sampler
from nondiv.methods.galerkin import Form, GalerkinLevel
from nondiv.methods.parts.pair import SmoothJet
from nondiv.points.blocks import Block, PieceBlock, expansions
from nondiv.points.integrands import joined
from nondiv.support.parallel import total
from nondiv.support.types import Values

_DOUBT = 0.3  # Of the integral. An estimate needs no more than its first digit.
_FOLLOWED = 2.0  # The adjoint follows an A that stays within this factor of its mean in a cell.


@dataclass(frozen=True)
class Masses:
    """Arrays over the owned cells, of the residual within them or on their facets.

    Attributes:
        mass: Its L¹ norm. The two add up to m_T.
        pointed: The mass of an even residual that has the same local effect.
        peak: Its largest value, or about that. On facets, without a_e.
        missed: On each test function, what it has beyond the form's own value, through quadrature
            and upwinding: (nodes, cells).
        sources: Further mass that no test function balances.
        errors: The norms of the errors against `exact`, if there is one.
    """

    mass: np.ndarray
    pointed: np.ndarray
    peak: np.ndarray
    missed: Values = 0.0
    sources: Values = 0.0
    errors: list[float] = field(default_factory=list)


def pointed(mass: np.ndarray, peak: np.ndarray, measure: np.ndarray, power: float) -> np.ndarray:
    """`Masses.pointed`. A mass on a small part of a cell or a facet meets Green's function where
    that is large: by a logarithm, and in 3D by this `power` of the part."""
    part = np.minimum(np.divide(mass, peak * measure, out=np.ones(len(mass)), where=peak > 0), 1)
    part = np.minimum(2 * part + 1e-300, 1)  # A polynomial fills about half.
    return mass * (1 - np.log(part) / 4) / part**power


def _masses(form: Form, inside: list[np.ndarray]) -> np.ndarray:
    return joined([inner.integrate(np.abs(r)) for inner, r in zip(form.inner, inside)])


def unit_load_residual(level: GalerkinLevel, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For γLw = −1 with the last matrix, and w at each cell's nodes: m_T, and the form on each
    cell's test functions. Collective."""
    form, parts = level.solved, [w[:, block.index] for block in level.blocks]
    inside = [inner.apply(x) + 1 for inner, x in zip(form.inner, parts)]
    derivatives = [outer.apply(x) for outer, x in zip(form.outer, parts)]
    mass = _masses(form, inside) + level.fluxes.jumps(derivatives)[0]
    return mass, form.tested(inside, derivatives)


class _Residuals:
    """|γ(Lu − f)|, its square, and its sources; the errors; and its moments against orthonormal
    polynomials."""

    def __init__(self, level: GalerkinLevel, sampler: Sampler, means: CellMeans) -> None:
        self._level, self._sampler, self._means = level, sampler, means
        exact = level.equation.exact
        self._exact = None if exact is None else SmoothJet(exact, level.cells)
        self._reported = level.averaged if exact else level.pair
        self._spread = Spread(level.equation, level.cells, level.pair)
        self.count = 6 + len(level.nodes)

    def __call__(self, block: Block) -> Sample:
        level = self._level
        jet = level.pair.jet(block, level.coupled)
        choice = self._sampler(block, jet)
        terms, factor, weight = choice.terms, level.factor(choice), level.weight(block)
        residual, sources = factor * terms.residual(jet), 0.0
        if level.equation.linear:
            # Where A dips within a cell, the true adjoint has a peak that z lacks.
            A = [[factor * entry for entry in row] for row in terms.A]
            sources = abs(residual) * np.maximum(
                self._means.weakness(A, block.index) - _FOLLOWED, 0
            )
        errors: list[Values] = [0.0, 0.0, 0.0]
        if self._exact:
            errors = squared_errors(self._exact(block), self._reported.jet(block, full=True))
        others = [abs(residual), residual**2, sources, *errors]
        size = weight * factor * (abs(terms.f) + abs(terms.A[0][0] * jet.Dw[0][0]))
        return Sample(
            [weight * residual], [*others, *block.orthonormal(level.order) * residual], size
        )

    def spread(self, block: PieceBlock) -> np.ndarray:
        return np.max(self._level.weight(block), axis=0) * self._spread(block)


def cell_masses(
    level: GalerkinLevel, inside: list[np.ndarray], sampler: Sampler, means: CellMeans
) -> Masses:
    """Of γ(Lu − f), which is `inside` at the form's own points. Collective."""
    equation, cells, width = level.equation, level.cells, len(level.nodes)
    pairs = list(zip(level.form.inner, inside))
    by_form = joined([inner.vectors(r) for inner, r in pairs], width)
    if level.integrates_exactly and not equation.exact:
        mass, peak = _masses(level.form, inside), joined([np.abs(r).max(axis=0) for r in inside])
        exact = joined([inner.moments(r) for inner, r in pairs], width)
        return Masses(mass, mass, peak, exact - by_form)
    part = Part(
        np.arange(cells.count), _Residuals(level, sampler, means), equation.lookout_with_controls
    )
    found = integrate(cells, [part], level.order, equation.region.boundary.diameter, share=_DOUBT)
    (mass, square, sources), moments = found.others[:3], found.others[6:]
    own = [found.others[3:6].sum(axis=1), found.diverges[4:7].any(axis=1)]
    squares, infinite = total(cells.comm, own)
    errors = np.where(infinite > 0, math.inf, np.sqrt(squares)).tolist()
    peak = np.divide(square, mass, out=np.zeros(cells.count), where=mass > 0)
    # The weight is √|T|, so that the root of what may hide is a mass too. Towards a pole, the mass
    # itself has been extrapolated.
    hidden = np.sqrt(found.unseen) * ~found.diverges[0]
    exact = expansions(level.pair.u.ufl_element(), cells.type)[0].T @ moments
    local = pointed(mass, peak, means.volumes, 1 - 2 / cells.dim) + sources + hidden
    return Masses(
        mass + hidden, local, peak + hidden / means.volumes, exact - by_form, sources, errors
    )
