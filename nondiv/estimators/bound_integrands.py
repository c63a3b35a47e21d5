"""The integrands of the paper's estimator and of the error bound."""

from collections.abc import Callable

import numpy as np

from nondiv.adaptive_quadrature.integrals import Integral, Integrands, IntegrandValues
from nondiv.data.features import Features
from nondiv.data.fields import Sources
from nondiv.data.interval_arithmetic import enclosures_of
from nondiv.equations.operators import Jet, energy, rot, stabilisation
from nondiv.equations.sampling import Sampler
from nondiv.estimators.approximation import Approximation, Lift
from nondiv.estimators.residuals import Discretised, ResidualIntegrands
from nondiv.evaluation.blocks import Block, SubcellBlock
from nondiv.meshes.cells import Cells
from nondiv.support.tensors import dot, flatten, squared_distance
from nondiv.support.types import Values

NAMES = (
    "residual",  # (γ(L − f))² and S², of the solution itself.
    "stabilisation",
    "certified_stabilisation",  # Of the pair that meets the bound's hypotheses.
    "distance",  # Between the Hessians of the two.
    "boundary",  # The Hessian of the lift.
    "size",  # That of the solution.
    "energy",  # The error and the distance in the equation's own norm.
    "energy_distance",
    "hessian",  # The errors against `exact`.
    "gradient",
    "value",
)


class BoundIntegrands(ResidualIntegrands):
    """The squares in `NAMES`, on the cells with the lift of g or on those without. The certified
    pair's residual and the lift are under error control. Creating it is collective."""

    count = len(NAMES)

    def __init__(
        self, discrete: Discretised, result: Approximation, sampler: Sampler, lift: Lift | None
    ) -> None:
        super().__init__(discrete.equation, discrete.cells, result.pair, sampler)
        self._discrete, self._admissible, self._lift = discrete, result.admissible, lift

    def __call__(self, block: Block) -> IntegrandValues:
        discrete, equation = self._discrete, self._equation
        squares: dict[str, Values] = dict.fromkeys(NAMES, 0.0)
        jet = certified = self._pair.jet(block, discrete.coupled or equation.exact is not None)
        active = self._sampler(block, jet)
        residual, lifted = active.terms.residual(jet), []
        squares["residual"] = (discrete.factor(active) * residual) ** 2
        if self._pair.w is not None:
            squares["stabilisation"] = self._stabilisation(jet)
        if self._admissible is not None:
            certified = self._admissible.jet(block, discrete.coupled)
        if self._lift is not None:
            correction = self._lift.jet(block)
            certified, lifted = certified + correction, flatten(correction.Dw)
            squares["boundary"] = dot(lifted, lifted)
        squares["certified_stabilisation"] = squares["stabilisation"]
        if certified is not jet:
            if not equation.linear:
                active = self._sampler(block, certified)
            residual = active.terms.residual(certified)
            squares["certified_stabilisation"] = self._stabilisation(certified)
            squares["distance"] = squared_distance(certified.Dw, jet.Dw)
        squares |= zip(NAMES[-3:], self.squared_errors(block, jet))
        squares["size"] = dot(flatten(jet.Dw), flatten(jet.Dw))
        if equation.has_energy and not equation.caveat:
            (rotation,), determinant = rot(certified.Dw, 2), active.terms.determinant
            squares["energy"] = residual**2 / determinant + rotation**2
            if certified is not jet:
                step = [[a - b for a, b in zip(*rows)] for rows in zip(certified.Dw, jet.Dw)]
                squares["energy_distance"] = energy(active.terms.A, step) / determinant
        weight = active.bound_weight
        size = abs(weight * active.terms.f) + abs(jet.Dw[0][0]) + abs(jet.Dw[0][1])
        return IntegrandValues([weight * residual, *lifted], list(squares.values()), size)

    def enclosure_width(self, block: SubcellBlock) -> np.ndarray:
        width, dim = super().enclosure_width(block), block.cells.dim
        if self._lift is not None:
            program = self._equation.extension.fields.program
            g = enclosures_of(program, Sources({}, block.cells).over(block.subcells))
            h = np.abs(block.determinant[0]) ** (1 / dim)
            width += 2 * sum(e.width / h ** (i <= dim) for i, e in enumerate(g) if i)
        return width

    def _stabilisation(self, jet: Jet) -> Values:
        return stabilisation(
            jet, jet, self._discrete.cells.dim, self._equation.cordes.alpha or None
        )


def split_at_lift(
    cells: Cells,
    lift: Lift | None,
    integrands: Callable[[Lift | None], Integrands],
    features: tuple[Features, Features],
) -> list[Integral]:
    """The integrals over the cells without the lift of g, and over those with it."""
    index = np.arange(cells.count)
    if lift is None:
        return [Integral(index, integrands(None), features[0])]
    inside = Integral(np.delete(index, lift.layer), integrands(None), features[0])
    return [inside, Integral(lift.layer, integrands(lift), features[1])]
