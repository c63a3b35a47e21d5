"""What a method hands to the linear solver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from nondiv.algebra.assembly import CellMatrices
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


@dataclass(frozen=True)
class LinearProblem:
    """Blocks of forms, keyed by the positions of their test and trial unknowns.

    Attributes:
        multigrid_difficulty: About how many times the usual number of iterations multigrid will
            take.
        restart: Of GMRES, which keeps about so many vectors.
    """

    unknowns: Sequence[Unknown]
    matrix: Mapping[tuple[int, int], ufl.Form | CellMatrices]
    load: dict[int, ufl.Form]
    symmetric: bool
    facet_terms: Sequence[FacetTerms] = ()
    multigrid_difficulty: float = 1.0
    restart: int = 60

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
