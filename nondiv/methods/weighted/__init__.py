"""`Weighted`: a least-squares form for any domain and any boundary conditions."""

from dataclasses import dataclass

from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.sampling import Sampler
from nondiv.estimators.approximation import Approximation, Pair
from nondiv.estimators.estimate import Estimate
from nondiv.meshes.cells import Cells
from nondiv.methods.common.discretisation import Discretisation
from nondiv.methods.common.scheme import SimplexScheme
from nondiv.methods.weighted.estimate import estimate_weighted
from nondiv.methods.weighted.form import WeightedForm
from nondiv.support.types import Points


@dataclass(frozen=True)
class Weighted(SimplexScheme):
    """A least-squares form for any domain, boundary conditions and drift. It is stable where A is
    strongly radial, but can converge to a wrong u at reflecting and oblique corners.

    Its estimator measures the error in the gradient, and is no bound.

    Args:
        degree: From 1 to 6. The gradient converges at this order.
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
        return _WithEstimate(self, equation, cells, self.degree)


class _WithEstimate(WeightedForm):
    def estimate(
        self, result: Approximation, sampler: Sampler, known: Cordes, at: Points | None
    ) -> tuple[Pair, Estimate]:
        return result.pair, estimate_weighted(self, sampler, known)
