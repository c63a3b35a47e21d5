"""A proved lower bound for ε, by enclosures on ever smaller pieces."""

from mpi4py import MPI

import numpy as np

from nondiv.data.fields import Sources
from nondiv.data.intervals import enclose
from nondiv.equations.coefficients import Coefficients
from nondiv.equations.cordes import LEAST_EPSILON, gamma_and_epsilon, invariants
from nondiv.equations.judging import Tally
from nondiv.meshes.cells import Cells
from nondiv.points.blocks import piece_blocks
from nondiv.points.pieces import Pieces
from nondiv.points.rules import plain, simplex
from nondiv.support.parallel import together, total

_CLOSE = 0.98  # Of the least sample.
_WORK = 60_000  # Pieces times operators.
_ROUNDS = 14


def epsilon_floor(
    coefficients: Coefficients, cells: Cells, pieces: Pieces, tally: Tally
) -> float | None:
    """A lower bound close to the least ε in `tally`, which gets further samples; or None if the
    enclosures stay too wide. Collective."""
    comm, fields = cells.comm, coefficients.fields
    sources, operators = Sources(fields.functions, cells), coefficients.on(cells)
    program, floor = coefficients.without_loads(), 1.0
    work = _WORK / len(coefficients.operators) + 2 * cells.global_count
    for _ in range(_ROUNDS):
        least = comm.allreduce(tally.epsilon, MPI.MIN)
        work -= int(total(comm, len(pieces)))
        if work < 0 or least <= LEAST_EPSILON:
            return None
        low = np.ones(len(pieces))
        with together(comm), np.errstate(all="ignore"):
            for terms in coefficients.split(enclose(program, sources.over(pieces))):
                epsilon = gamma_and_epsilon(invariants(terms), cells.dim, tally.alpha)[1]
                low = np.minimum(low, epsilon.low)
            proved = low >= _CLOSE * least
            floor, pieces = low[proved].min(initial=floor), pieces[~proved].halved()
            for block in piece_blocks(cells, plain(simplex(cells.dim), 1), pieces):
                for terms in operators(block):
                    tally.gamma(terms, block)
        if not total(comm, len(pieces)):
            return float(comm.allreduce(floor, MPI.MIN))
    return None
