"""The integrands of the estimator and of the bound."""

import numpy as np

from nondiv.certify.integrals import Sample
from nondiv.data.fields import Sources
from nondiv.data.intervals import enclosures_of
from nondiv.equations.cordes import gamma_and_epsilon, invariants
from nondiv.equations.equation import Equation
from nondiv.equations.operators import Jet, energy, rot, stabilisation
from nondiv.equations.sampling import Sampler
from nondiv.meshes.cells import Cells
from nondiv.methods.parts.pair import Approximation, Lift, Pair, SmoothJet
from nondiv.methods.parts.scheme import Discretisation
from nondiv.points.blocks import Block, PieceBlock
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


class Spread:
    """How far γ(L − f) can lie from its samples on each piece: γ times the widths of the data's
    enclosures, weighted by the jet. Creating it is collective."""

    def __init__(self, equation: Equation, cells: Cells, pair: Pair) -> None:
        self._coefficients, self._pair, self._alpha = (
            equation.coefficients,
            pair,
            equation.cordes.alpha,
        )
        self._sources = Sources(equation.coefficients.fields.functions, cells)

    def __call__(self, block: PieceBlock) -> np.ndarray:
        coefficients, dim, supply = (
            self._coefficients,
            block.cells.dim,
            self._sources.over(block.pieces),
        )
        jet = self._pair.jet(block, full=True)
        sizes = [
            [np.abs(entry).max(axis=0) for entry in flatten(t)] for t in (jet.Dw, jet.slope, jet.u)
        ]
        spread = np.zeros(len(block.index))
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
                spread = np.maximum(spread, cap * widths + np.minimum(gamma.width, cap) * load)
        return spread


class Residuals:
    """On the cells with the lift of g, or on those without. Creating it is collective."""

    count = len(NAMES)

    def __init__(
        self, level: Discretisation, result: Approximation, sampler: Sampler, lift: Lift | None
    ) -> None:
        self._level, self._result, self._sampler, self._lift = level, result, sampler, lift
        equation = level.equation
        self._exact = None if equation.exact is None else SmoothJet(equation.exact, level.cells)
        self._full = level.coupled or equation.exact is not None
        self._spread = Spread(equation, level.cells, result.pair)
        self._energy = equation.has_energy and not equation.caveat

    def __call__(self, block: Block) -> Sample:
        level, result = self._level, self._result
        squares: dict[str, Values] = dict.fromkeys(NAMES, 0.0)
        jet = certified = result.pair.jet(block, self._full)
        choice = self._sampler(block, jet)
        residual, watched = choice.terms.residual(jet), []
        squares["residual"] = (level.factor(choice) * residual) ** 2
        if result.pair.w is not None:
            squares["stabilisation"] = self._stabilisation(jet)
        if result.neighbour is not None:
            certified = result.neighbour.jet(block, level.coupled)
        if self._lift is not None:
            correction = self._lift.jet(block)
            certified, watched = certified + correction, flatten(correction.Dw)
            squares["boundary"] = dot(watched, watched)
        squares["certified_stabilisation"] = squares["stabilisation"]
        if certified is not jet:
            if not level.equation.linear:
                choice = self._sampler(block, certified)
            residual = choice.terms.residual(certified)
            squares["certified_stabilisation"] = self._stabilisation(certified)
            squares["distance"] = squared_distance(certified.Dw, jet.Dw)
        errors = squared_errors(self._exact(block) if self._exact else None, jet)
        squares |= zip(("hessian", "gradient", "value"), errors)
        squares["size"] = dot(flatten(jet.Dw), flatten(jet.Dw))
        if self._energy:
            (twist,), determinant = rot(certified.Dw, 2), choice.terms.determinant
            squares["energy"] = residual**2 / determinant + twist**2
            if certified is not jet:
                step = [[a - b for a, b in zip(*rows)] for rows in zip(certified.Dw, jet.Dw)]
                squares["energy_distance"] = energy(choice.terms.A, step) / determinant
        size = abs(choice.weight * choice.terms.f) + abs(jet.Dw[0][0]) + abs(jet.Dw[0][1])
        return Sample([choice.weight * residual, *watched], list(squares.values()), size)

    def spread(self, block: PieceBlock) -> np.ndarray:
        spread, dim = self._spread(block), block.cells.dim
        if self._lift is not None:
            program = self._level.equation.extension.fields.program
            g = enclosures_of(program, Sources({}, block.cells).over(block.pieces))
            h = np.abs(block.determinant[0]) ** (1 / dim)
            spread += 2 * sum(e.width / h ** (i <= dim) for i, e in enumerate(g) if i)
        return spread

    def _stabilisation(self, jet: Jet) -> Values:
        level = self._level
        return stabilisation(jet, jet, level.cells.dim, level.cordes.alpha or None)
