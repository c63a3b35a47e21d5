"""The integrands of the estimator and of the bound."""

import numpy as np

from nondiv.data.fields import Sources
from nondiv.data.interval_arithmetic import enclosures_of
from nondiv.equations.cordes import gamma_and_epsilon, invariants
from nondiv.equations.equation import Equation
from nondiv.equations.operators import Jet, energy, rot, stabilisation
from nondiv.equations.sampling import Sampler
from nondiv.estimators.adaptive_quadrature import IntegrandValues
from nondiv.evaluation.blocks import Block, SubcellBlock
from nondiv.meshes.cells import Cells
from nondiv.methods.base import Discretisation
from nondiv.methods.common.pair import Approximation, Lift, Pair, SmoothJet
from nondiv.support.tensors import dot, flatten, squared_distance
from nondiv.support.types import Values

# Squares. The "certified" one, and the watched residual, belong to the pair that meets the
# bound's hypotheses.
NAMES = (
    "certified_stabilisation",
    "distance",
    "residual",
    "stabilisation",
    "boundary",
    "hessian",
    "gradient",
    "value",
    "size",
    "energy",
    "energy_distance",
)


def squared_errors(exact: Jet | None, jet: Jet) -> list[Values]:
    """In the Hessian, the gradient and the value."""
    if exact is None:
        return [0.0, 0.0, 0.0]
    return [
        squared_distance(exact.Dw, jet.Dw),
        squared_distance(exact.w, jet.w),
        (exact.u - jet.u) ** 2,
    ]


class ResidualRange:
    """How far γ(L − f) can lie from its samples on each subcell: γ times the widths of the data's
    enclosures, weighted by the jet. Creating it is collective."""

    def __init__(self, equation: Equation, cells: Cells, pair: Pair) -> None:
        self._coefficients, self._pair, self._alpha = (
            equation.coefficients,
            pair,
            equation.cordes.alpha,
        )
        self._sources = Sources(equation.coefficients.fields.functions, cells)

    def __call__(self, block: SubcellBlock) -> np.ndarray:
        coefficients, dim, supply = (
            self._coefficients,
            block.cells.dim,
            self._sources.over(block.subcells),
        )
        jet = self._pair.jet(block, full=True)
        sizes = [
            [np.abs(entry).max(axis=0) for entry in flatten(t)] for t in (jet.Dw, jet.slope, jet.u)
        ]
        residual_range = np.zeros(len(block.index))
        with np.errstate(all="ignore"):
            for terms in coefficients.split(enclosures_of(coefficients.fields.program, supply)):
                widths = terms.f.width + sum(
                    dot([entry.width for entry in flatten(datum)], size)
                    for datum, size in zip((terms.A, terms.b, terms.c), sizes)
                    if datum is not None
                )
                # γ ≤ (d + 1)/tr A, and where γ varies, so does the residual.
                gamma = gamma_and_epsilon(invariants(terms), dim, self._alpha)[0]
                cap = np.minimum(gamma.high, (dim + 1) / np.maximum(invariants(terms)[0].low, 0))
                load = abs(terms.f).low + dot([abs(a).low for a in flatten(terms.A)], sizes[0])
                residual_range = np.maximum(
                    residual_range, cap * widths + np.minimum(gamma.width, cap) * load
                )
        return residual_range


class Residuals:
    """On the cells with the lift of g, or on those without. Creating it is collective."""

    count = len(NAMES)

    def __init__(
        self, discrete: Discretisation, result: Approximation, sampler: Sampler, lift: Lift | None
    ) -> None:
        self._discrete, self._result, self._sampler, self._lift = discrete, result, sampler, lift
        equation = discrete.equation
        self._exact = None if equation.exact is None else SmoothJet(equation.exact, discrete.cells)
        self._full = discrete.coupled or equation.exact is not None
        self._range = ResidualRange(equation, discrete.cells, result.pair)
        self._energy = equation.has_energy and not equation.caveat

    def __call__(self, block: Block) -> IntegrandValues:
        discrete, result = self._discrete, self._result
        squares: dict[str, Values] = dict.fromkeys(NAMES, 0.0)
        jet = certified = result.pair.jet(block, self._full)
        active = self._sampler(block, jet)
        residual, controlled = active.terms.residual(jet), []
        squares["residual"] = (discrete.factor(active) * residual) ** 2
        if result.pair.w is not None:
            squares["stabilisation"] = self._stabilisation(jet)
        if result.admissible is not None:
            certified = result.admissible.jet(block, discrete.coupled)
        if self._lift is not None:
            correction = self._lift.jet(block)
            certified, controlled = certified + correction, flatten(correction.Dw)
            squares["boundary"] = dot(controlled, controlled)
        squares["certified_stabilisation"] = squares["stabilisation"]
        if certified is not jet:
            if not discrete.equation.linear:
                active = self._sampler(block, certified)
            residual = active.terms.residual(certified)
            squares["certified_stabilisation"] = self._stabilisation(certified)
            squares["distance"] = squared_distance(certified.Dw, jet.Dw)
        errors = squared_errors(self._exact(block) if self._exact else None, jet)
        squares |= zip(("hessian", "gradient", "value"), errors)
        squares["size"] = dot(flatten(jet.Dw), flatten(jet.Dw))
        if self._energy:
            (twist,), determinant = rot(certified.Dw, 2), active.terms.determinant
            squares["energy"] = residual**2 / determinant + twist**2
            if certified is not jet:
                step = [[a - b for a, b in zip(*rows)] for rows in zip(certified.Dw, jet.Dw)]
                squares["energy_distance"] = energy(active.terms.A, step) / determinant
        size = abs(active.bound_weight * active.terms.f) + abs(jet.Dw[0][0]) + abs(jet.Dw[0][1])
        return IntegrandValues(
            [active.bound_weight * residual, *controlled], list(squares.values()), size
        )

    def residual_range(self, block: SubcellBlock) -> np.ndarray:
        residual_range, dim = self._range(block), block.cells.dim
        if self._lift is not None:
            program = self._discrete.equation.extension.fields.program
            g = enclosures_of(program, Sources({}, block.cells).over(block.subcells))
            h = np.abs(block.determinant[0]) ** (1 / dim)
            residual_range += 2 * sum(e.width / h ** (i <= dim) for i, e in enumerate(g) if i)
        return residual_range

    def _stabilisation(self, jet: Jet) -> Values:
        discrete = self._discrete
        return stabilisation(jet, jet, discrete.cells.dim, discrete.cordes.alpha or None)
