"""A proved lower bound for ε, by enclosures on ever smaller pieces."""

from mpi4py import MPI

import numpy as np

from nondiv.data.fields import Sources
from nondiv.data.intervals import enclosures_of
from nondiv.equations.coefficients import Coefficients
from nondiv.equations.cordes import LEAST_EPSILON, gamma_and_epsilon, invariants
from nondiv.equations.judging import Tally
from nondiv.equations.operators import Terms
from nondiv.meshes.cells import Cells
from nondiv.points.blocks import piece_blocks
from nondiv.points.pieces import Pieces
from nondiv.points.rules import plain, simplex
from nondiv.support.parallel import together, total
from nondiv.support.types import Entry

_CLOSE = 0.98  # Of the least sample.
_AT_ONCE = 20_000  # Pieces times operators, in one round.
_ROUNDS = 12


def epsilon_floor(
    coefficients: Coefficients, cells: Cells, pieces: Pieces, tally: Tally
) -> float | None:
    """A lower bound close to the least ε in `tally`, which gets further samples; or None if the
    enclosures stay too wide. Collective."""
    comm, centre = cells.comm, plain(simplex(cells.dim), 1)
    sources, operators = Sources(coefficients.fields.functions, cells), coefficients.on(cells)
    program, floor, complete = coefficients.only("Abc"), 1.0, True
    most = _AT_ONCE / len(coefficients.operators) / 2**cells.dim

    def epsilon(terms: Terms) -> Entry:
        return gamma_and_epsilon(invariants(terms), cells.dim, tally.alpha)[1]

    for _ in range(_ROUNDS):
        low, samples = np.ones(len(pieces)), [np.empty(0)]
        with together(comm), np.errstate(all="ignore"):
            for terms in coefficients.split(enclosures_of(program, sources.over(pieces))):
                low = np.minimum(low, epsilon(terms).low)
            for block in piece_blocks(cells, centre, pieces):
                samples.append(np.ones(len(block.index)))
                for terms in operators(block):
                    tally.gamma(terms, block)
                    samples[-1] = np.minimum(samples[-1], np.ravel(epsilon(terms)))
        least = comm.allreduce(tally.epsilon, MPI.MIN)
        open_ = low < _CLOSE * least
        floor = low[~open_].min(initial=floor)
        if total(comm, np.count_nonzero(open_)) > most:
            # No proof, but a narrow minimum is still worth closing in on.
            complete = False
            open_ &= np.concatenate(samples) < least + 0.05
        count = total(comm, np.count_nonzero(open_))
        if count == 0 and complete and least > LEAST_EPSILON:
            return float(comm.allreduce(floor, MPI.MIN))
        if not 0 < count <= most or least <= LEAST_EPSILON:
            break
        pieces = pieces[open_].halved()
    return None
