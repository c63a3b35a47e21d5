"""The L² projection of initial data, with their moments under error control.

Those outlast all else, so an error in them would stay for good.
"""

import math

import basix
import numpy as np

from nondiv.adaptive_quadrature.integrals import Integral, IntegrandValues, integrate
from nondiv.data.features import Features
from nondiv.data.fields import Fields
from nondiv.evaluation.blocks import Block, SubcellBlock
from nondiv.evaluation.quadrature_rules import polynomial_count
from nondiv.meshes.cells import Cells


class _Moments:
    def __init__(self, initial: Fields, cells: Cells, degree: int) -> None:
        self._evaluate, self._degree = initial.on(cells), degree
        self.count = polynomial_count(degree, cells.dim)

    def __call__(self, block: Block) -> IntegrandValues:
        (u,) = self._evaluate(block)
        moments = block.orthonormal(self._degree) * (u / np.abs(block.determinant))
        return IntegrandValues([u], list(moments), np.abs(u), [1.0])

    def enclosure_width(self, block: SubcellBlock) -> np.ndarray:
        return np.zeros(len(block.index))


def project_initial_values(
    initial: Fields, features: Features, cells: Cells, degree: int, diameter: float, slack: float
) -> list[np.ndarray]:
    """The orthonormal coefficients, with ∫u right to about `slack`; and those of the coarse
    solution, whose means are off by the error of the quadrature. Collective."""
    part = Integral(np.arange(cells.count), _Moments(initial, cells, degree), features)
    found = integrate(cells, [part], degree, diameter, slack)
    coarse = found.others[: polynomial_count(degree - 1, cells.dim)].T.copy()
    coarse[:, 0] += found.error / cells.volumes * math.sqrt(basix.cell.volume(cells.type))
    return [found.others.T, coarse]
