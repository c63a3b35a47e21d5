"""`Weighted`: a least-squares form for any domain and any boundary conditions."""

from dataclasses import dataclass
from functools import partial

from nondiv.equations.equation import Equation
from nondiv.meshes.cells import Cells
from nondiv.methods.common.discretisation import Discretisation
from nondiv.methods.common.scheme import SimplexScheme
from nondiv.methods.common.stages import MakeStageSolver
from nondiv.methods.weighted.estimator import WeightedDiscretisation
from nondiv.methods.weighted.stages import WeightedStages


@dataclass(frozen=True)
class Weighted(SimplexScheme):
    """A least-squares form for (w, u), on any domain, with any boundary conditions and any drift.

    With ρ the distance to the Dirichlet boundary, it minimises about

        ‖ρ(A:Dw + b·w − cu − f)‖² + ‖ρ rot w‖² + ‖w − ∇u‖².

    It is stable where A is strongly radial, but can converge to a wrong u at reflecting and oblique
    corners. Its estimator measures the error in the gradient, and is no bound.

    Args:
        degree: From 1 to 6, or `InputError` is raised. The gradient converges at this order.
        formulation: "ls" or "ns". By default LS, and NS for Bellman problems.
    """

    degree: int = 3
    formulation: str | None = None

    scaled = True

    def __post_init__(self) -> None:
        self._check(least_degree=1)

    def check_problem(self, equation: Equation) -> None:
        self.constants(equation)

    def discretise(self, equation: Equation, cells: Cells) -> Discretisation:
        return WeightedDiscretisation(self, equation, cells, self.degree)

    def stage_solvers(self) -> tuple[MakeStageSolver, int]:
        if self.degree == 1:
            return super().stage_solvers()
        return partial(WeightedStages, self, self.degree), self.degree
