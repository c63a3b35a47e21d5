"""What the integrands of all estimators share."""

import math
from typing import Protocol

import numpy as np

from nondiv.adaptive_quadrature.integrals import Integrals
from nondiv.data.fields import Sources
from nondiv.data.interval_arithmetic import enclosures_of
from nondiv.equations.cordes import Cordes, gamma_and_epsilon, invariants
from nondiv.equations.equation import Equation
from nondiv.equations.operators import Jet
from nondiv.equations.sampling import ActiveTerms, Sampler
from nondiv.estimators.approximation import Pair, SmoothJet
from nondiv.estimators.records import Errors
from nondiv.evaluation.blocks import Block, SubcellBlock
from nondiv.meshes.cells import Cells
from nondiv.support.parallel import Comm, allreduce
from nondiv.support.tensors import dot, flatten, squared_distance
from nondiv.support.types import Values


class Discretised(Protocol):
    """What an estimator reads of a method's `Discretisation`."""

    equation: Equation
    cells: Cells
    cordes: Cordes
    pair: Pair
    order: int
    scaled: bool
    coupled: bool
    principal: bool

    def factor(self, active: ActiveTerms) -> Values:
        """What the equation is multiplied by."""


class ResidualIntegrands:
    """Base of the `Integrands` that hold a pair's residual γ(L − f). Creating it is collective."""

    def __init__(self, equation: Equation, cells: Cells, pair: Pair, sampler: Sampler) -> None:
        self._equation, self._pair, self._sampler = equation, pair, sampler
        self._exact = None if equation.exact is None else SmoothJet(equation.exact, cells)
        self._sources = Sources(equation.coefficients.fields.functions, cells)

    def squared_errors(self, block: Block, jet: Jet) -> list[Values]:
        """In the Hessian, the gradient and the value; zero if there is no exact solution."""
        if self._exact is None:
            return [0.0, 0.0, 0.0]
        exact = self._exact(block)
        hessian, gradient = squared_distance(exact.Dw, jet.Dw), squared_distance(exact.w, jet.w)
        return [hessian, gradient, (exact.u - jet.u) ** 2]

    @np.errstate(all="ignore")
    def enclosure_width(self, block: SubcellBlock) -> np.ndarray:
        """How far γ(L − f) can lie from its samples on each subcell: γ times the widths of the
        data's enclosures, weighted by the jet."""
        coefficients, dim = self._equation.coefficients, block.cells.dim
        jet = self._pair.jet(block, full=True)
        sizes = [[np.abs(e).max(axis=0) for e in flatten(t)] for t in (jet.Dw, jet.slope, jet.u)]
        enclosures = enclosures_of(coefficients.fields.program, self._sources.over(block.subcells))
        result = np.zeros(len(block.index))
        for terms in coefficients.split(enclosures):
            widths = terms.f.width + sum(
                dot([entry.width for entry in flatten(datum)], size)
                for datum, size in zip((terms.A, terms.b, terms.c), sizes)
                if datum is not None
            )
            # γ ≤ (d + 1)/tr A, and where γ varies, so does the residual.
            gamma = gamma_and_epsilon(invariants(terms), dim, self._equation.cordes.alpha)[0]
            cap = np.minimum(gamma.high, (dim + 1) / np.maximum(invariants(terms)[0].low, 0))
            load = abs(terms.f).low + dot([abs(a).low for a in flatten(terms.A)], sizes[0])
            result = np.maximum(result, cap * widths + np.minimum(gamma.width, cap) * load)
        return result


def errors_from(comm: Comm, integrals: Integrals) -> Errors:
    """From integrals whose last three `others` are the `squared_errors`. Collective."""
    own = [integrals.others[-3:].sum(axis=1), integrals.diverges[-3:].any(axis=1)]
    squares, infinite = allreduce(comm, own)
    return Errors(*np.where(infinite > 0, math.inf, np.sqrt(squares)).tolist())
