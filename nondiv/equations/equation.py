"""The record behind a problem, which is what the layers pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import numpy as np

from nondiv.data.exploring import Exploration
from nondiv.data.fields import Fields
from nondiv.data.interfaces import level_sets
from nondiv.data.lookout import Lookout
from nondiv.data.smooth import Dirichlet, Smooth
from nondiv.domains.region import Region
from nondiv.equations.coefficients import Coefficients
from nondiv.equations.controls import Controls
from nondiv.equations.cordes import Cordes, best_alpha, invariants
from nondiv.equations.floor import epsilon_floor
from nondiv.equations.judging import Judge, check_elliptic, domain_caveat
from nondiv.meshes.cells import Cells
from nondiv.meshes.levelsets import LevelSet
from nondiv.points.pieces import pieces_of
from nondiv.support import checks
from nondiv.support.parallel import together
from nondiv.support.tensors import flatten
from nondiv.support.types import Formula


@dataclass(frozen=True)
class Options:
    """The arguments that linear and Bellman problems share, as the user gave them."""

    g: Formula | None
    exact: Formula | None
    interfaces: Sequence[Formula]
    strict: bool
    epsilon: float | None


class Lookouts:
    """The switches that the integrals of every level must attend to. Collective."""

    def __init__(
        self, cells: Cells, fields: Sequence[Fields], dirichlet: Dirichlet, nested: bool
    ) -> None:
        self._whole = (
            Lookout.of(fields),
            Lookout.of([] if dirichlet.vanishes else [*fields, dirichlet.fields]),
        )
        self._narrow = self._whole
        if nested:
            self._narrow = self._whole[0].narrowed(cells), self._whole[1].narrowed(cells)

    def on(self, cells: Cells) -> tuple[Lookout, Lookout]:
        """For cells without the lift of g, and with it."""
        # A rectangle does not lie within one cell of the first mesh.
        return self._whole if cells.type == basix.CellType.quadrilateral else self._narrow


@dataclass(frozen=True, eq=False)
class Equation:
    """A checked equation with its side conditions.

    Attributes:
        controls: None for a linear equation.
        cordes: The constants sampled on the first mesh, for the LS form with λ = 1.
        caveat: Why there is no bound on this domain, if there is none.
        piecewise_constant: Whether A is constant in each cell, and there is no b or c.
    """

    region: Region
    coefficients: Coefficients
    controls: Controls | None
    dirichlet: Dirichlet
    exact: Smooth | None
    level_sets: Sequence[LevelSet]
    judge: Judge
    cordes: Cordes
    caveat: str | None
    piecewise_constant: bool
    lookouts: Lookouts

    @property
    def linear(self) -> bool:
        return self.controls is None

    @property
    def sampled(self) -> bool:
        """Whether finitely many controls stand in for a continuous set."""
        return self.controls is not None and self.controls.sampled


def _alpha(
    region: Region, coefficients: Coefficients, cells: Cells, explored: Exploration
) -> tuple[float, bool]:
    if not coefficients.lower_order:
        return 0.0, True
    operators, samples = coefficients.on(cells), [np.empty((4, 0))]
    with together(cells.comm):
        for block in explored.blocks(len(coefficients.operators)):
            for terms in operators(block):
                check_elliptic(terms, block)
                samples.append(np.reshape(np.broadcast_arrays(*invariants(terms)), (4, -1)))
    return best_alpha(cells.comm, np.hstack(samples), cells.dim, region.boundary.diameter)


def make_equation(
    read_operators: Callable[[Region, Smooth | None], tuple[Coefficients, Controls | None]],
    options: Options,
    region: Region,
) -> Equation:
    """Read the data, choose α, and check the Cordes condition on the first mesh. Collective."""
    g, exact, strict, epsilon = options.g, options.exact, options.strict, options.epsilon
    stated = None if epsilon is None else checks.positive("epsilon", epsilon, 1.0)
    cells, caveat = region.start.cells(), domain_caveat(region, strict)
    solution = None if exact is None else Smooth("exact", exact, region)
    name, value = ("exact", exact) if g is None and exact is not None else ("g", g)
    dirichlet = Dirichlet(name, 0.0 if value is None else value, region, cells)
    sets = level_sets(options.interfaces, region)
    coefficients, controls = read_operators(region, solution)

    everywhere = pieces_of(cells, np.arange(cells.count))
    of_operators = Lookout([coefficients.without_loads()], coefficients.fields.functions)
    explored = Exploration(of_operators, cells, everywhere, region.boundary.diameter)

    judge = Judge(region.comm, strict, stated, *_alpha(region, coefficients, cells, explored))
    if not judge.alpha:
        coefficients = coefficients.principal()
    operators, tally = coefficients.on(cells), judge.tally()
    constant = not (controls or judge.alpha or sets or len(explored.pieces) > cells.count)
    with together(cells.comm):
        for block in explored.blocks(len(coefficients.operators)):
            for terms in operators(block):
                tally.gamma(terms, block)
                varying = [a for a in flatten(terms.A) if np.ndim(a)]
                constant = constant and all((a == a[0]).all() for a in varying)
    constant = cells.comm.allreduce(constant, MPI.LAND)
    floor = None if stated or caveat else epsilon_floor(coefficients, cells, everywhere, tally)
    cordes = judge(tally, None)
    judge = replace(judge, floor=floor)
    fields = [coefficients.fields, *([solution.fields] if solution else [])]
    lookouts = Lookouts(cells, fields, dirichlet, nested=not (sets or region.boundary.curved))
    return Equation(
        region,
        coefficients,
        controls,
        dirichlet,
        solution,
        sets,
        judge,
        cordes,
        caveat,
        constant,
        lookouts,
    )
