"""What a time integrator needs of a method."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from nondiv.equations.equation import Equation
from nondiv.equations.sampling import Sampler
from nondiv.meshes.cells import Cells
from nondiv.methods.common.dirichlet import BoundaryValues
from nondiv.methods.common.discretisation import Discretisation


class StageSolver(Discretisation):
    """Solves the implicit stages Lu − μu = f − μū on one mesh. Functions are given by their
    `orthonormal_coefficients`.  Everything is collective.

    Attributes:
        window: The times between which data are read.
    """

    sampler: Sampler
    dirichlet: BoundaryValues
    window = (0.0, math.inf)

    @abstractmethod
    def solve_stage(self, before: np.ndarray, time: float, shift: float) -> np.ndarray:
        """u, for ū = `before` and μ = `shift`, with the data at this time."""

    @abstractmethod
    def diffusion_length(self, duration: float) -> np.ndarray:
        """About how far u diffuses from each cell in this time."""


type MakeStageSolver = Callable[[Equation, Cells, bool], StageSolver]
"""With the flag, it is of one degree less, for the coarse solution."""
