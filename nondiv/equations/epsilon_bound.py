"""A proved lower bound for ε, by enclosures on ever smaller subcells."""

from mpi4py import MPI

import numpy as np

from nondiv.data.fields import Sources
from nondiv.data.interval_arithmetic import enclosures_of
from nondiv.equations.coefficients import Coefficients
from nondiv.equations.cordes import LEAST_EPSILON, gamma_and_epsilon, invariants
from nondiv.equations.hypotheses import Extremes
from nondiv.equations.operators import Terms
from nondiv.evaluation.blocks import subcell_blocks
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.evaluation.subcells import Subcells
from nondiv.meshes.cells import Cells
from nondiv.meshes.simplex_geometry import simplex
from nondiv.support.parallel import allreduce, collective_errors
from nondiv.support.types import Entry

_CLOSE = 0.98  # Of the least sample, so that the proof costs the bound about 2%.
_AT_ONCE = 20_000  # Subcells times operators in one round: about one block.
_ROUNDS = 12  # An enclosure's excess halves in each, which leaves it far below those 2%.


def epsilon_lower_bound(
    coefficients: Coefficients, cells: Cells, subcells: Subcells, extremes: Extremes
) -> float | None:
    """A lower bound close to the least ε in `extremes`, which gets further samples; or None if the
    enclosures stay too wide. Collective."""
    comm, centre = cells.comm, quadrature(simplex(cells.dim), 1)
    sources, operators = Sources(coefficients.fields.functions, cells), coefficients.on(cells)
    program, proved_epsilon, complete = coefficients.only("Abc"), 1.0, True
    most = _AT_ONCE / len(coefficients.operators) / 2**cells.dim

    def epsilon(terms: Terms) -> Entry:
        return gamma_and_epsilon(invariants(terms), cells.dim, extremes.alpha)[1]

    for _ in range(_ROUNDS):
        low, samples = np.ones(len(subcells)), [np.empty(0)]
        with collective_errors(comm), np.errstate(all="ignore"):
            for terms in coefficients.split(enclosures_of(program, sources.over(subcells))):
                low = np.minimum(low, epsilon(terms).low)
            for block in subcell_blocks(cells, centre, subcells):
                samples.append(np.ones(len(block.index)))
                for terms in operators(block):
                    extremes.gamma(terms, block)
                    samples[-1] = np.minimum(samples[-1], np.ravel(epsilon(terms)))
        least = comm.allreduce(extremes.epsilon, MPI.MIN)
        active = low < _CLOSE * least
        proved_epsilon = low[~active].min(initial=proved_epsilon)
        if allreduce(comm, np.count_nonzero(active)) > most:
            # No proof, but a narrow minimum is still worth closing in on.
            complete = False
            active &= np.concatenate(samples) < least + 0.05
        count = allreduce(comm, np.count_nonzero(active))
        if count == 0 and complete and least > LEAST_EPSILON:
            return float(comm.allreduce(proved_epsilon, MPI.MIN))
        if not 0 < count <= most or least <= LEAST_EPSILON:
            break
        subcells = subcells[active].halved()
    return None
