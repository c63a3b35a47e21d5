"""More diffusion for the weak controls, in the cells that do not resolve u.

A sup takes the strong control where u is convex, and the weak one where it is concave. If the two
differ much, an oscillation within a cell then grows without bound. The estimate holds what this
changes.
"""

from dataclasses import replace

import numpy as np

from nondiv.equations.equation import Equation
from nondiv.equations.operators import Terms
from nondiv.evaluation.blocks import Block, blocks
from nondiv.evaluation.orthonormal import estimated_max
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.meshes.cells import Cells
from nondiv.support.parallel import anywhere, collective_errors

_LEAST = 0.24  # Of the strongest control's diffusion. With about a quarter, the form is stable.
_UNRESOLVED = 0.02  # The terms of u of the highest degree, over all that are not affine.


class ArtificialDiffusion:
    """An `Adjust` for the operators of a sampler. Creating it and `mark` are collective.

    Attributes:
        needed: Whether some control is that weak somewhere.
        in_use: Whether some cell is marked.
    """

    def __init__(self, equation: Equation, cells: Cells) -> None:
        self._read, self._cells = equation.coefficients.on(cells), cells
        self._marked, self.in_use, weak = np.zeros(cells.count, dtype=bool), False, False
        with collective_errors(cells.comm):
            for block in blocks(cells, quadrature(cells.type, 2)):
                least = _LEAST * self._strongest(block).trace
                weak = weak or any(np.any(terms.trace < least) for terms in self._read(block))
        self.needed = anywhere(cells.comm, weak)

    def mark(self, u: np.ndarray, degree: int, accuracy: float) -> bool:
        """The cells that do not resolve these orthonormal coefficients. Returns whether they are
        others than before."""
        highest, curved = (estimated_max(u, self._cells, above) for above in (degree - 1, 1))
        old, self._marked = self._marked, highest > _UNRESOLVED * curved + accuracy / 10
        self.in_use = anywhere(self._cells.comm, self._marked)
        return anywhere(self._cells.comm, old != self._marked)

    def __call__(self, block: Block, operators: list[Terms]) -> list[Terms]:
        marked = self._marked[block.index]
        if not marked.any():
            return operators
        strongest, result = self._strongest(block), []
        for terms in operators:
            share = np.maximum(_LEAST - terms.trace / (strongest.trace + 1e-300), 0) * marked[None]
            A = [[a + share * b for a, b in zip(*rows)] for rows in zip(terms.A, strongest.A)]
            result.append(replace(terms, A=A))
        return result

    def _strongest(self, block: Block) -> Terms:
        """Its A at each point."""
        first, *others = self._read(block)
        for terms in others:
            stronger = terms.trace > first.trace
            first = replace(
                first,
                A=[
                    [np.where(stronger, a, b) for a, b in zip(*rows)]
                    for rows in zip(terms.A, first.A)
                ],
            )
        return first
