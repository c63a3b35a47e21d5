"""The Cordes condition: its constants, and the error bound that it gives."""

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from nondiv.equations.operators import Terms
from nondiv.support.errors import InputError
from nondiv.support.parallel import Comm, allreduce, global_max
from nondiv.support.tensors import dot, flatten
from nondiv.support.types import Entry, Vector

LEAST_EPSILON = 1e-12  # A smaller ε may be a zero that has been rounded.
_NOMINAL_EPSILON = 0.25  # Any value well within (0, 1) keeps the forms' weights of order one.


@dataclass(frozen=True)
class Cordes:
    """The constants of the Cordes condition |A|²/(tr A)² ≤ 1/(d − 1 + ε), with γ = tr A/|A|².

    Attributes:
        epsilon: ε, the least value sampled, or the one that the user stated.
        gamma_max: ‖γ‖∞.
        A_max: ‖A‖∞, in the Frobenius norm.
        alpha: α, which is zero without lower-order terms.
        formulation, lam: The form and the λ for which `c_lambda` and `sigma` hold.
        principal_epsilon: ε of A alone.
        drift_max, reaction_max: ‖γb‖∞ and ‖γc‖∞, with the γ of A alone.

    Where the condition fails, the derived constants use a nominal ε of 1/4 and prove nothing.
    """

    epsilon: float
    gamma_max: float
    A_max: float
    alpha: float = 0.0
    formulation: str = "ls"
    lam: float = 1.0
    principal_epsilon: float = 1.0
    drift_max: float = 0.0
    reaction_max: float = 0.0

    @property
    def holds(self) -> bool:
        """Whether ε is positive."""
        return self.epsilon > LEAST_EPSILON

    @property
    def _epsilon(self) -> float:
        return self.epsilon if self.holds else _NOMINAL_EPSILON

    @property
    def delta(self) -> float:
        """δ = √(1 − ε)."""
        return math.sqrt(1 - self._epsilon)

    @property
    def c(self) -> float:
        """c = (1 − δ) / ‖γ‖∞."""
        return self._epsilon / (1 + self.delta) / self.gamma_max

    @property
    def condition(self) -> float:
        """In 2D, the largest condition number κ of A: ε = 2κ/(1 + κ²)."""
        epsilon = max(self.principal_epsilon, LEAST_EPSILON)
        return (1 + math.sqrt(max(1 - epsilon**2, 0))) / epsilon

    @property
    def scale(self) -> float:
        """The residual is divided by it in η."""
        return 1.0 if self.formulation == "energy" else self.gamma_max

    @property
    def c_lambda(self) -> float:
        """The coercivity constant of the stabilised form."""
        if self.formulation == "energy":
            return self.condition**-0.5
        if self.formulation == "ns":
            return math.sqrt((self._epsilon - (self.lam - 1) ** 2) / (2 * self.lam))
        return self.c / math.sqrt(1 + self.lam)

    @property
    def sigma(self) -> float:
        """The stabilisation parameter σ."""
        if self.formulation == "energy":
            return 1.0
        if self.formulation == "ns":
            return math.sqrt(1 - self.lam / 2)
        return math.sqrt(self.c_lambda**2 + (self.delta / self.gamma_max) ** 2 / self.lam)

    def bound(self, residual: float, stabilisation: float) -> float:
        """(δR + √(R² + εS²)) / ε, for R = ‖γ(L − f)‖ and the stabilisation S."""
        root = math.hypot(residual, math.sqrt(self._epsilon) * stabilisation)
        return (self.delta * residual + root) / self._epsilon

    def perturbed(self, friedrichs: float) -> "Cordes | None":
        """The constants of A alone, with ‖γb‖∞C + ‖γc‖∞C² added to δ, if it stays below one."""
        delta = math.sqrt(1 - min(self.principal_epsilon, 1.0))
        delta += friedrichs * (self.drift_max + friedrichs * self.reaction_max)
        return replace(self, epsilon=1 - delta**2) if 1 - delta**2 > LEAST_EPSILON else None

    def joined(self, other: "Cordes") -> "Cordes":
        """The extremes of both."""
        least = {n: min(vars(self)[n], vars(other)[n]) for n in ("epsilon", "principal_epsilon")}
        most = {n: max(v, vars(other)[n]) for n, v in vars(self).items() if n.endswith("_max")}
        return replace(self, **least, **most)

    def using(self, formulation: str, lam: float) -> "Cordes":
        """The constants for another formulation and λ."""
        if formulation == "ns" and abs(lam - 1) >= math.sqrt(self._epsilon):
            raise InputError(
                f"λ = {lam:g} is out of range: the NS form needs |λ − 1| < √ε = "
                f"{math.sqrt(self._epsilon):.4g}. Use lam=1."
            )
        return replace(self, formulation=formulation, lam=lam)

    def __str__(self) -> str:
        alpha = f"α = {self.alpha:.4g}, " if self.alpha else ""
        return (
            f"ε = {self.epsilon:.4g}, {alpha}‖γ‖∞ = {self.gamma_max:.4g}, ‖A‖∞ = {self.A_max:.4g}, "
            f"c = {self.c:.4g}, c_λ = {self.c_lambda:.4g}, σ = {self.sigma:.4g}"
        )


def invariants(terms: Terms) -> Vector:
    """tr A, |A|², |b|² and c."""
    trace, norm = terms.trace, dot(flatten(terms.A), flatten(terms.A))
    return (
        (trace, norm, 0.0, 0.0)
        if terms.b is None
        else (trace, norm, dot(terms.b, terms.b), terms.c)
    )


def gamma_and_epsilon(invariant: Vector, dim: int, alpha: float) -> tuple[Entry, Entry]:
    """γ = t/n and ε = t²/n − (d − 1) with t = tr A, n = |A|². With α > 0, ε = t²/n − d with
    t = tr A + c/α and n = |A|² + |b|²/(2α) + (c/α)²."""
    trace, norm, drift, c = invariant
    if alpha:
        trace, norm = trace + c / alpha, norm + drift / (2 * alpha) + (c / alpha) ** 2
    with np.errstate(all="ignore"):
        gamma = trace / (norm + 1e-300)  # Zero where A is.
        return gamma, gamma * abs(trace) - (dim if alpha else dim - 1)


def best_alpha(comm: Comm, samples: np.ndarray, dim: int, diameter: float) -> tuple[float, bool]:
    """The α that maximises ε over columns of `invariants`, and whether that ε is positive.

    If it is not, α only sets the scale on which w is tied to ∇u. Collective.
    """
    trace, norm, drift, c = samples
    if global_max(comm, drift + abs(c)) == 0:
        return 0.0, True
    # At a single point the best α lies near c·tr A/|A|², or below it where there is drift.
    some = (c > 0) & (trace > 0)
    ideal = np.log(c[some] * trace[some] / norm[some])
    low, high = -global_max(comm, -ideal, -np.inf) - 8, global_max(comm, ideal, -np.inf) + 2
    for _ in range(8 if low < high else 0):
        trials = np.linspace(low, high, 17)
        least = [gamma_and_epsilon(samples, dim, math.exp(t))[1].min(initial=1.0) for t in trials]
        epsilon = allreduce(comm, np.array(least), MPI.MIN)
        best = int(np.argmax(epsilon))
        low, high = trials[max(best - 1, 0)], trials[min(best + 1, 16)]
    if low < high and epsilon[best] > LEAST_EPSILON:
        return math.exp(trials[best]), True
    return diameter**-2 + global_max(comm, drift[norm > 0] / (2 * norm[norm > 0])), False
