"""What a method hands to the linear solver."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from nondiv.algebra.assembly import CellMatrices, NodalLoad
from nondiv.algebra.constraints import Constraint


@dataclass(frozen=True)
class CoarseSpace:
    """A P1 space and its constraint, with each owned vertex's parents and the second's weight."""

    space: fem.FunctionSpace
    constraint: Constraint
    parents: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Unknown:
    """A function to solve for. On entry it holds a guess that meets the boundary data.

    Attributes:
        coarse: Gives the next level for multigrid.
        schur: For a multiplier, a form close to its Schur complement.
        mean: For a multiplier that is determined up to a constant, the form q ↦ ∫q.
        inexact_mean: Whether that holds only approximately, as on curved domains.
    """

    function: fem.Function
    constraint: Constraint
    coarse: Callable[[], CoarseSpace] | None = None
    schur: ufl.Form | None = None
    mean: ufl.Form | None = None
    inexact_mean: bool = False

    def coefficients(self, cells: np.ndarray) -> np.ndarray:
        """The local numbers of those of these cells."""
        dofmap = self.function.function_space.dofmap
        numbers = dofmap.bs * dofmap.list[cells, :, None] + np.arange(dofmap.bs)
        return numbers.reshape(len(cells), -1).astype(PETSc.IntType)


@dataclass(frozen=True)
class FacetTerms:
    """The normal equations of Σ (rows·x − data)², for terms that UFL cannot state with data at
    points, such as those on facets.

    Attributes:
        rows: For each unknown, (cells, terms, the cell's coefficients).
        data: (cells, terms).
    """

    cells: np.ndarray
    rows: Sequence[np.ndarray]
    data: np.ndarray

    def add_load(self, load: la.Vector, i: int, unknown: Unknown, data: np.ndarray) -> None:
        """Add rowsᵀ·data to the `load` of the unknown at position i."""
        values = np.einsum("ctb,ct->cb", self.rows[i], data)
        np.add.at(load.array, unknown.coefficients(self.cells), values)


@dataclass(frozen=True)
class LinearProblem:
    """Blocks of forms, keyed by the positions of their test and trial unknowns.

    Attributes:
        multigrid_difficulty: About how many times the usual number of iterations multigrid will
            take.
        restart: Of GMRES, which keeps about so many vectors.
        reused: Whether the matrix will serve dozens of solves, or its pattern dozens of matrices.
            It must be that of a single unknown whose constraint only drops or copies coefficients.
        border: For `LinearSolver.inverse`, the nodal load m of `algebra/bordering.py`.
    """

    unknowns: Sequence[Unknown]
    matrix: Mapping[tuple[int, int], ufl.Form | CellMatrices]
    load: Mapping[int, ufl.Form | NodalLoad]
    symmetric: bool
    facet_terms: Sequence[FacetTerms] = ()
    multigrid_difficulty: float = 1.0
    restart: int = 60
    reused: bool = False
    border: NodalLoad | None = None

    @property
    def saddle(self) -> bool:
        """Whether some unknown is a multiplier."""
        return any((i, i) not in self.matrix for i in range(len(self.unknowns)))

    @property
    def definite(self) -> bool:
        """Whether CG can solve it."""
        return self.symmetric and not self.saddle

    @property
    def size(self) -> int:
        """The number of free unknowns on all ranks."""
        return sum(unknown.constraint.size for unknown in self.unknowns)

    @property
    def mesh(self) -> Mesh:
        return self.unknowns[0].function.function_space.mesh

    def bytes_needed(self, direct: bool) -> float:
        """A rough figure for the peak memory of a solve, from fits to measured runs."""
        widths = [each.function.function_space.element.space_dimension for each in self.unknowns]
        dim, size = self.mesh.topology.dim, max(self.size, 2)
        entries = sum(widths[i] * widths[j] for i, j in self.matrix)
        entries *= (0.65 if dim == 2 else 0.38) * self.mesh.topology.index_map(dim).size_global
        fill = 6 * size * math.log2(size) if dim < 3 else 25 * size ** (4 / 3)
        return 30 * entries + 400 * size + direct * 8 * fill * (1 if self.symmetric else 2)


@dataclass(frozen=True)
class Accuracy:
    """Iteration stops when the energy of the error is below either tolerance."""

    relative: float
    absolute: float = 0.0
