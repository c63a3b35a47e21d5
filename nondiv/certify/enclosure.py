"""An interval that holds u(x₀). For the pair (w, u) with the exact boundary data,

value  = u(x₀) + (∇Φ − Curl ψ, w − ∇u) − (τ:B/2, Â:Dw − f̂) − (τ:J/2, rot w),
radius = η_E (‖Πτ‖* + √κ C_F ‖ℓ‖) + the error of the quadrature.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from nondiv.certify.estimate import parts_with_lift
from nondiv.certify.findings import Estimate
from nondiv.certify.integrals import Part, Sample, integrate
from nondiv.data.fields import Fields
from nondiv.data.lookout import Lookout
from nondiv.equations.equation import Equation
from nondiv.equations.operators import Terms, rot
from nondiv.methods.dual import Dual, Pole, curl, dual_parts
from nondiv.methods.parts.pair import Lift
from nondiv.points.blocks import Block, PieceBlock
from nondiv.points.locate import Locator
from nondiv.support.parallel import largest, normalised, total
from nondiv.support.tensors import dot
from nondiv.support.types import Entry, Vector

_QUADRATURE_SHARE = 0.03  # Of the radius.


@dataclass(frozen=True)
class PointInterval:
    """The value, the radius, and each owned cell's share of that, for marking."""

    value: float
    radius: float
    shares: np.ndarray


class _Fields:
    def __init__(self, level: Dual, lift: Lift | None) -> None:
        self.level, self.lift = level, lift
        self._operators = level.equation.coefficients.on(level.cells)

    def at(self, block: Block) -> tuple[Terms, tuple[Vector, Entry, Entry], Vector, Vector]:
        """The data with det A = 1, `dual_parts`, q, and Curl ψ."""
        level, (terms,) = self.level, self._operators(block)
        scale = terms.determinant**-0.5
        terms = Terms.from_entries([scale * entry for entry in terms.entries()], 2)
        G, q = level.pole.fields(block.x)
        parts = dual_parts(terms.A, G + block.values(level.y)[0], block.gradient(level.z))
        return terms, parts, q, curl(block.gradient(level.psi)[0])


class _DualError(_Fields):
    count = 2

    def __call__(self, block: Block) -> Sample:
        level, (_, (rest, trace, twist), q, turned) = self.level, self.at(block)
        weight = math.sqrt(level.cordes.condition) * level.equation.judge.friedrichs
        left = [weight * (a - b - c) for a, b, c in zip(q, block.gradient(level.y)[0], turned)]
        return Sample([*rest, *left], [dot(left, left), trace**2], abs(trace) + abs(twist))

    def spread(self, block: PieceBlock) -> np.ndarray:
        return np.full(len(block.index), np.inf)


class _Correction(_Fields):
    count = 0

    def __call__(self, block: Block) -> Sample:
        level, (terms, (_, trace, twist), _, turned) = self.level, self.at(block)
        jet = level.pair.jet(block, full=True)
        jet = jet if self.lift is None else jet + self.lift.jet(block)
        y = [x - centre for x, centre in zip(block.x, level.pole.centre)]
        square = 2 * np.pi * dot(y, y) + 1e-300
        duals = [-y[i] / square - turned[i] for i in range(2)] + [-trace / 2, -twist / 2]
        primals = [*jet.gap, terms.residual(jet), *rot(jet.Dw, 2)]
        return Sample(primals, [], 0.0, duals)

    def spread(self, block: PieceBlock) -> np.ndarray:
        return np.zeros(len(block.index))  # What f hides is in the primal's `unseen`.


def lookouts_with_pole(equation: Equation, pole: Pole) -> tuple[Lookout, Lookout]:
    """For cells without the lift of g, and with it. Collective."""
    x = ufl.SpatialCoordinate(equation.region.mesh)
    logarithm = ufl.ln(sum((x[i] - float(pole.centre[i])) ** 2 for i in range(2)))
    fields = [equation.coefficients.fields, Fields(equation.region, [("G", logarithm)])]
    return Lookout.of(fields), Lookout.of([*fields, equation.extension.fields])


def _lifted_value(level: Dual, lift: Lift | None) -> float:
    """u(x₀), with the lift."""
    point, equation = np.array([level.pole.centre]), level.equation

    def at(function: fem.Function) -> float:
        return float(Locator(function, equation.region.boundary)(point)[0, 0])

    if lift is None or at(lift.cutoff) < 1e-300:
        return at(level.pair.u)
    return at(level.pair.u) + at(lift.cutoff) * (
        equation.extension.at(point)[0, 0] - at(lift.interpolant.u)
    )


def point_interval(
    level: Dual, found: Estimate, lookouts: tuple[Lookout, Lookout]
) -> PointInterval:
    """Collective."""
    cells, lift, diameter = level.cells, level.lift, level.equation.region.boundary.diameter
    comm, index = cells.comm, np.arange(cells.count)
    dual = integrate(
        cells, [Part(index, _DualError(level, None), lookouts[0])], level.order, diameter
    )
    (left, trace), doubt = dual.others, dual.doubt
    sums = total(
        comm, [np.maximum(dual.watched - left, 0).sum(), left.sum(), doubt.sum(), trace.sum()]
    )
    # The samples may have shown a larger κ than the one in the weight of ℓ.
    growth = math.sqrt(max(found.cordes.condition / level.cordes.condition, 1.0))
    radius = found.energy_bound * (
        math.sqrt(sums[0] + sums[2]) + growth * math.sqrt(sums[1] + sums[2])
    )

    parts = parts_with_lift(cells, lift, partial(_Correction, level), lookouts)
    correction = integrate(cells, parts, level.order, diameter, _QUADRATURE_SHARE * radius)
    change, unsure = total(comm, [correction.watched.sum(), correction.doubt.sum()]).tolist()
    value = _lifted_value(level, lift) + change
    rounding = 1e-13 * largest(comm, np.abs(level.pair.u.x.array))
    radius += unsure + math.sqrt(sums[3]) / 2 * found.energy_unseen + rounding
    if found.caveat or total(comm, np.count_nonzero(dual.diverges[0])):
        radius = math.inf
    shares = normalised(comm, found.squares) + normalised(comm, dual.watched + doubt)
    return PointInterval(value, radius, shares)
