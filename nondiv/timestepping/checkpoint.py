"""The state of a run in time, free of any mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nondiv.evaluation.blocks import subcell_blocks
from nondiv.evaluation.orthonormal import orthonormal_element
from nondiv.evaluation.quadrature_rules import polynomial_count, quadrature
from nondiv.evaluation.replicated import CellPolynomials, ReplicatedFunction
from nondiv.evaluation.subcells import as_subcells
from nondiv.meshes.boundary import Boundary
from nondiv.meshes.cells import Cells
from nondiv.support.parallel import collective_errors


@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to go on from a time, on any number of ranks.

    Attributes:
        functions: The solution and the coarse one; None at the start.
        step: The length for the next pair of steps.
        tolerance_share: The share of the tolerance that the local errors were held to.
    """

    time: float = 0.0
    functions: tuple[CellPolynomials, CellPolynomials] | None = None
    step: float = math.inf
    tolerance_share: float = 1.0

    def projected(
        self, cells: Cells, degrees: Sequence[int], boundary: Boundary
    ) -> list[np.ndarray]:
        """The L² projections of the `functions`, which have these degrees. Collective."""
        assert self.functions is not None
        whole = as_subcells(cells, np.arange(cells.count))
        rule = quadrature(cells.type, 2 * degrees[0] + 2)
        results = []
        for function, degree in zip(self.functions, degrees):
            source = ReplicatedFunction(function, orthonormal_element(cells.type, degree), boundary)
            results.append(np.zeros((cells.count, polynomial_count(degree, cells.dim))))
            with collective_errors(cells.comm):
                for block in subcell_blocks(cells, rule, whole):
                    np.add.at(results[-1], block.index, block.moments(source.on(block), degree))
        return results
