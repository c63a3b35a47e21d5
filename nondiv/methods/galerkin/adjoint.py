"""Further solves with the matrix of a Galerkin level, or with its transpose, for the estimate."""

import math
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem

from nondiv.evaluation.blocks import orthonormal_expansion
from nondiv.evaluation.locate import PointEvaluator
from nondiv.evaluation.quadrature_rules import polynomial_count
from nondiv.methods.galerkin.form import GalerkinForm
from nondiv.support.parallel import global_max
from nondiv.support.types import Mask, Points

ROUGHLY = 0.1  # The accuracy of an iterative solve whose result is itself an error.
_MOST_ADJOINTS = 16  # More points share them, which raises the estimate.


@dataclass(frozen=True)
class CellwiseNorms:
    """A function in each cell: its nodal values, its root mean square, and osc_T."""

    nodal: np.ndarray
    size: np.ndarray
    oscillation: np.ndarray


class AdjointSolver:
    """Solves with the level's matrix, for loads given as each cell's vector. Collective."""

    def __init__(self, form: GalerkinForm) -> None:
        self._form, cells, space = form, form.cells, form.pair.u.function_space
        self._function, volume = fem.Function(space), basix.cell.volume(cells.type)
        self._expand = orthonormal_expansion(space.ufl_element(), cells.type)[0] / math.sqrt(volume)
        self._lower = polynomial_count(form.order - 1, cells.dim)

    def in_cells(self, function: fem.Function) -> CellwiseNorms:
        """The norms of a function of u's space."""
        nodal = function.x.array[self._form.nodes]
        squares = (self._expand @ nodal) ** 2
        return CellwiseNorms(
            nodal, *np.sqrt([squares.sum(axis=0), squares[self._lower :].sum(axis=0)])
        )

    def sources(self, masses: np.ndarray) -> np.ndarray:
        """The load of these masses, each spread evenly over its cell."""
        return self._expand[0][:, None] * masses

    def adjoint(self, load: np.ndarray) -> CellwiseNorms:
        """z for this load."""
        # The highest degree must stand out from the error of iteration, summed over all cells.
        return self.in_cells(self.solve(load, ROUGHLY / self._form.cells.global_count, True))

    def peak(self, load: np.ndarray, cells: Mask) -> float:
        """The size of the response in the given cells."""
        nodal = self.solve(load, ROUGHLY, False).x.array[self._form.nodes[:, cells]]
        return global_max(self._form.cells.comm, np.abs(nodal))

    def solve(self, load: np.ndarray, accuracy: float, adjoint: bool) -> fem.Function:
        """The response to a relative accuracy. The next solve overwrites it."""
        self._function.x.array[:] = 0.0
        self._form.inverse(self._form.assembled(load), self._function, accuracy, adjoint)
        return self._function


def point_loads(form: GalerkinForm, points: Points) -> tuple[np.ndarray, Mask]:
    """The loads of the points' adjoints, and the cells whose local errors count. Collective.

    Those are the cells that hold a point, and their neighbours: z cannot show how close a point
    lies to a singular corner of its own cell.
    """
    loads = np.zeros((min(len(points), _MOST_ADJOINTS), *form.nodes.shape))
    held = np.zeros(form.nodes.shape)
    evaluator = PointEvaluator(form.pair.u, form.exterior.boundary)
    for rows, cells, basis in evaluator.basis_at(points):
        np.add.at(loads.transpose(0, 2, 1), (rows % _MOST_ADJOINTS, cells), basis.T)
        held[:, cells] = 1.0
    return loads, form.assembled(held)[form.nodes].any(axis=0)
