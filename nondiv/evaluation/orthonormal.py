"""Functions as coefficients of orthonormal polynomials on each cell: (cells, polynomials)."""

import math
from functools import cache

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from nondiv.evaluation.blocks import orthonormal_expansion
from nondiv.evaluation.quadrature_rules import legendre, polynomial_count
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


@cache
def polynomials_at_nodes(element: Element) -> np.ndarray:
    """The orthonormal polynomials at those of a Lagrange element: (nodes, polynomials)."""
    return legendre(element.cell_type, element.degree, element.basix_element.points).T


def resized(coefficients: np.ndarray, count: int) -> np.ndarray:
    """Cut off or padded to this number of polynomials."""
    return np.pad(coefficients[:, :count], ((0, 0), (0, max(count - coefficients.shape[1], 0))))


def at_nodes(coefficients: np.ndarray, element: Element) -> np.ndarray:
    """The values at the nodes of a Lagrange element of the same degree or more: (nodes, cells)."""
    return polynomials_at_nodes(element)[:, : coefficients.shape[1]] @ coefficients.T


def estimated_max(coefficients: np.ndarray, cells: Cells, above: int | None = None) -> np.ndarray:
    """About the largest value in each cell; of the part beyond the degree `above`, if given."""
    first = 0 if above is None else polynomial_count(above, cells.dim)
    # The values of a polynomial peak at about twice their root mean square.
    return (
        2
        * np.linalg.norm(coefficients[:, first:], axis=1)
        / math.sqrt(basix.cell.volume(cells.type))
    )
