"""The L² projection of initial data, with their moments under error control.

Those outlast all else, so an error in them would stay for good.
"""

import math

import basix
import numpy as np

from nondiv.certify.integrals import Part, Sample, integrate
from nondiv.certify.values import sizes_and_volumes
from nondiv.data.fields import Fields
from nondiv.data.lookout import Lookout
from nondiv.meshes.cells import Cells
from nondiv.points.blocks import Block, PieceBlock


class _Moments:
    def __init__(self, initial: Fields, cells: Cells, degree: int) -> None:
        self._evaluate, self._degree = initial.on(cells), degree
        self.count = math.comb(degree + cells.dim, cells.dim)

    def __call__(self, block: Block) -> Sample:
        (u,) = self._evaluate(block)
        moments = block.orthonormal(self._degree) * (u / np.abs(block.determinant))
        return Sample([u], list(moments), np.abs(u), [1.0])

    def spread(self, block: PieceBlock) -> np.ndarray:
        return np.zeros(len(block.index))


def project_initial(
    initial: Fields, lookout: Lookout, cells: Cells, degree: int, diameter: float, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal coefficients, with ∫u right to about `slack`; and how much each cell's first
    one may be off. Collective."""
    part = Part(np.arange(cells.count), _Moments(initial, cells, degree), lookout)
    found = integrate(cells, [part], degree, diameter, slack)
    means = found.doubt / sizes_and_volumes(cells)[1]
    return found.others.T, means * math.sqrt(basix.cell.volume(cells.type))
