"""The L² projection of initial data, with their moments under error control.

Those outlast all else, so an error in them would stay for good.
"""

from typing import NamedTuple

import numpy as np

from nondiv.adaptive_quadrature.integrals import Integral, IntegrandValues, integrate
from nondiv.data.features import Features
from nondiv.data.fields import Fields
from nondiv.data.to_ufl import deep_recursion, expression
from nondiv.domains.region import Region
from nondiv.evaluation.blocks import Block, SubcellBlock, blocks
from nondiv.evaluation.cell_assembly import join_blocks
from nondiv.evaluation.orthonormal import orthonormal_element
from nondiv.evaluation.quadrature_rules import polynomial_count, quadrature
from nondiv.meshes.cells import Cells
from nondiv.support.parallel import collective_errors
from nondiv.support.types import Datum


class Projection(NamedTuple):
    """Arrays over the owned cells.

    Attributes:
        coefficients: The orthonormal ones.
        error: That of the quadrature, in the mean over each cell.
        lost_mass, lost_peak: The L¹ norm of what no polynomial holds, and about its largest value.
    """

    coefficients: np.ndarray
    error: np.ndarray
    lost_mass: np.ndarray
    lost_peak: np.ndarray


class _Moments:
    """Of the difference between the data and their projection by a fixed rule."""

    def __init__(self, initial: Fields, cells: Cells, degree: int) -> None:
        self._evaluate, self._degree = initial.on(cells), degree
        self._element = orthonormal_element(cells.type, degree)
        count = polynomial_count(degree, cells.dim)
        self.count, rule = count + 2, quadrature(cells.type, 2 * degree)
        with collective_errors(cells.comm):
            moments = [
                block.orthonormal(degree)[..., 0]
                * rule.weights
                @ np.broadcast_to(self._evaluate(block)[0], block.shape)
                for block in blocks(cells, rule)
            ]
        self.by_rule = join_blocks(moments, count)

    def __call__(self, block: Block) -> IntegrandValues:
        (u,) = self._evaluate(block)
        rest = u - block.polynomials(self._element, self.by_rule)
        moments = block.orthonormal(self._degree) * (rest / np.abs(block.determinant))
        return IntegrandValues([u], [abs(rest), rest**2, *moments], np.abs(u), [1.0])

    def enclosure_width(self, block: SubcellBlock) -> np.ndarray:
        return np.zeros(len(block.index))


class InitialValues:
    """u at t = 0, from a user's datum. Collective."""

    def __init__(self, datum: Datum, region: Region) -> None:
        with deep_recursion():
            self.fields = Fields(region, [("initial", expression("initial", datum, region))])
        self.features, self._diameter = Features.of([self.fields]), region.boundary.diameter

    def projected(self, cells: Cells, degree: int, slack: float) -> Projection:
        """With ∫u right to about `slack`. Collective."""
        moments = _Moments(self.fields, cells, degree)
        whole = Integral(np.arange(cells.count), moments, self.features)
        found = integrate(cells, [whole], degree, self._diameter, slack)
        (mass, square), corrections = found.others[:2], found.others[2:]
        peak = 2 * np.divide(square, mass, out=np.zeros(cells.count), where=mass > 0)
        return Projection(
            (moments.by_rule + corrections).T, found.error / cells.volumes, mass, peak
        )
