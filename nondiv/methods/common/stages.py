"""What a time integrator needs of a method."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from nondiv.equations.equation import Equation
from nondiv.equations.sampling import Sampler
from nondiv.estimators.approximation import Pair
from nondiv.estimators.records import Estimate
from nondiv.meshes.cells import Cells
from nondiv.methods.common.dirichlet import BoundaryValues
from nondiv.methods.common.discretisation import Discretisation


class StageSolver(Discretisation):
    """Solves the implicit stages Lu − f = μ(u − ū) on one mesh. Functions are given by their
    `orthonormal_coefficients`. Everything is collective.

    Attributes:
        accuracy: The error of u that an iteration may leave in a stage.
        leftover: The sum of the errors beyond that, from iterations that did not converge.
    """

    sampler: Sampler
    dirichlet: BoundaryValues
    accuracy = leftover = 0.0

    @abstractmethod
    def solve_stage(
        self, before: np.ndarray, time: float, shift: float, guess: np.ndarray
    ) -> np.ndarray:
        """u, for ū = `before` and μ = `shift`, with the data at this time."""

    @abstractmethod
    def local_errors(self, age: float) -> np.ndarray:
        """From the last stage's residual, the error that is made within each cell, where u has
        evolved for this time."""

    @abstractmethod
    def snapshot(self) -> tuple[Pair, Estimate]:
        """A copy of the last stage's solution, with its estimator η."""


type MakeStageSolver = Callable[[Equation, Cells], StageSolver]
