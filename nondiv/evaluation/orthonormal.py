"""Functions as coefficients of orthonormal polynomials on each cell: (cells, polynomials)."""

import math
from functools import cache

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from nondiv.evaluation.blocks import orthonormal_expansion
from nondiv.evaluation.quadrature_rules import polynomial_count
from nondiv.meshes.cells import Cells
from nondiv.support.types import Element


@cache
def orthonormal_element(cell: basix.CellType, degree: int) -> Element:
    """DG, with the orthonormal polynomials as its basis."""
    return basix.ufl.element("DG", cell, degree, lagrange_variant=basix.LagrangeVariant.legendre)


def orthonormal_coefficients(function: fem.Function, cells: Cells) -> np.ndarray:
    """Those of a scalar function on the owned cells."""
    space = function.function_space
    nodal = function.x.array[space.dofmap.list[: cells.count]]
    return nodal @ orthonormal_expansion(space.ufl_element(), cells.type)[0].T


def estimated_max(coefficients: np.ndarray, cells: Cells, above: int | None = None) -> np.ndarray:
    """About the largest value in each cell; of the part beyond the degree `above`, if given."""
    first = 0 if above is None else polynomial_count(above, cells.dim)
    # The values of a polynomial peak at about twice their root mean square.
    return (
        2
        * np.linalg.norm(coefficients[:, first:], axis=1)
        / math.sqrt(basix.cell.volume(cells.type))
    )
