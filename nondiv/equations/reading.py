"""From a user's arguments to a checked `Equation`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from nondiv.data.datum import deep_recursion
from nondiv.data.exploring import Exploration
from nondiv.data.interfaces import found_level_sets, level_sets
from nondiv.data.lookout import Lookout
from nondiv.data.smooth import Smooth
from nondiv.data.sources import Clock
from nondiv.data.switches import Kind
from nondiv.domains.region import Region
from nondiv.equations.coefficients import Coefficients
from nondiv.equations.conditions import Condition
from nondiv.equations.controls import Controls
from nondiv.equations.cordes import best_alpha, invariants
from nondiv.equations.corners import least_exponent
from nondiv.equations.equation import Equation, Lookouts
from nondiv.equations.floor import epsilon_floor
from nondiv.equations.judging import (
    Excused,
    Judge,
    Tally,
    check_elliptic,
    domain_caveat,
    excused_points,
)
from nondiv.equations.walls import read_walls
from nondiv.meshes.cells import Cells
from nondiv.points.pieces import pieces_of
from nondiv.points.rim import Rim
from nondiv.support import checks
from nondiv.support.parallel import together
from nondiv.support.tensors import flatten
from nondiv.support.types import Datum, Formula

type ReadOperators = Callable[[Region, Smooth | None], tuple[Coefficients, Controls | None]]


@dataclass(frozen=True)
class Options:
    """The arguments that linear and Bellman problems share, as the user gave them."""

    g: Datum | None
    exact: Formula | None
    boundary: Sequence[Condition]
    interfaces: Sequence[Formula] | None
    strict: bool | None
    epsilon: float | None


def _alpha(
    coefficients: Coefficients,
    cells: Cells,
    explored: Exploration,
    diameter: float,
    excused: Excused,
) -> tuple[float, bool]:
    if not coefficients.lower_order:
        return 0.0, True
    operators, samples = coefficients.on(cells), [np.empty((4, 0))]
    with together(cells.comm):
        for block in explored.blocks(len(coefficients.operators)):
            for terms in operators(block):
                check_elliptic(terms, block, excused)
                samples.append(np.reshape(np.broadcast_arrays(*invariants(terms)), (4, -1)))
    return best_alpha(cells.comm, np.hstack(samples), cells.dim, diameter)


def _continuous(coefficients: Coefficients, cells: Cells) -> bool:
    """Whether A is seen to be continuous. Collective."""
    program = coefficients.only("A")
    lookout = Lookout([program], coefficients.fields.functions)
    return not (
        any(key.source is not None and not isinstance(key.source, Clock) for key in program.inputs)
        or any(step.name == "Conditional" for step in program.steps.values())
        or any(switch.kind == Kind.POLE for switch in lookout.narrowed(cells).switches)
    )


def _sample(coefficients: Coefficients, cells: Cells, explored: Exploration, tally: Tally) -> bool:
    """Fill the tally, and tell whether A is constant in each cell. Collective."""
    operators, constant = coefficients.on(cells), len(explored.pieces) == cells.count
    with together(cells.comm):
        for block in explored.blocks(len(coefficients.operators)):
            for terms in operators(block):
                tally.gamma(terms, block)
                varying = [a for a in flatten(terms.A) if np.ndim(a)]
                constant = constant and all((a == a[0]).all() for a in varying)
    return bool(cells.comm.allreduce(constant, MPI.LAND))


@deep_recursion()
def make_equation(read_operators: ReadOperators, options: Options, region: Region) -> Equation:
    """Read the data, choose α, and check the Cordes condition on the first mesh. Collective."""
    g, exact, strict, epsilon = options.g, options.exact, options.strict, options.epsilon
    stated = None if epsilon is None else checks.positive("epsilon", epsilon, 1.0)
    cells, diameter = region.start.cells(), region.boundary.diameter
    solution = None if exact is None else Smooth("exact", exact, region)
    name, value = ("exact", exact) if g is None and exact is not None else ("g", g)
    walls = read_walls(options.boundary, name, 0.0 if value is None else value, region, cells)
    caveat = domain_caveat(region, walls, strict)
    sets = level_sets(() if options.interfaces is None else options.interfaces, region)
    coefficients, controls = read_operators(region, solution)
    functions = coefficients.fields.functions

    everywhere = pieces_of(cells, np.arange(cells.count))
    explored = Exploration(
        Lookout([coefficients.only("Abc")], functions), cells, everywhere, diameter
    )
    excused = excused_points(region.boundary, strict)
    alpha, exists = _alpha(coefficients, cells, explored, diameter, excused)
    reflecting = not walls.dirichlet.all()
    if reflecting and not alpha:
        # Between Dirichlet parts, w alone would be free up to a constant; α ties it to ∇u.
        alpha, exists = diameter**-2, False
    coefficients = coefficients.keeping_lower_order(alpha > 0)
    friedrichs = np.inf if reflecting else diameter / np.pi
    continuous = controls is None and _continuous(coefficients, cells)
    unique = cells.dim == 2 or continuous
    judge = Judge(region.comm, strict, excused, stated, friedrichs, unique, alpha, exists)
    tally = judge.tally()
    constant = _sample(coefficients, cells, explored, tally) and not (controls or alpha or sets)
    provable = not (stated or caveat or coefficients.fields.sampled)
    floor = epsilon_floor(coefficients, cells, explored.pieces, tally) if provable else None
    cordes = judge(tally, None)

    found = (
        []
        if options.interfaces is not None
        else found_level_sets(Lookout.of([coefficients.fields]), cells)
    )
    fields = [coefficients.fields, *([solution.fields] if solution else [])]
    return Equation(
        region=region,
        coefficients=coefficients,
        controls=controls,
        walls=walls,
        exact=solution,
        level_sets=sets,
        found_sets=found,
        judge=replace(judge, floor=floor),
        cordes=cordes,
        caveat=caveat,
        exponent=least_exponent(coefficients, walls.ridges, Rim(cells, region.boundary)),
        piecewise_constant=constant,
        continuous=continuous,
        lookouts=Lookouts(
            cells,
            fields,
            walls.extension,
            not (sets or region.boundary.curved or any(f.timed for f in fields)),
        ),
    )
