"""The marking strategies that users name. None gathers the indicators, or depends on the ranks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nondiv.support import checks
from nondiv.support.parallel import Comm, allreduce, global_bisection, global_max
from nondiv.support.tensors import GENERIC_DIRECTION

# Squared indicators this close count as equal: those of symmetric cells differ by the error of the
# linear solve, which depends on the rank count.
_TIE = 1e-3


class Marking(ABC):
    """Base of the marking strategies."""

    @abstractmethod
    def mark(self, comm: Comm, squares: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Which of this rank's cells to refine, given their η_T² and centres. Collective."""


def _threshold(comm: Comm, keys: np.ndarray, weights: np.ndarray, target: float) -> float:
    """The largest t for which the weights of the keys ≥ t reach the target. Keys are not negative,
    so they are ordered like their bits."""
    order = np.argsort(keys)
    bits = keys[order].view(np.int64)
    above = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    found = global_bisection(
        comm, lambda trials: -above[bits.searchsorted(trials)], np.array([-target])
    )
    return float(found.view(np.float64)[0])


@dataclass(frozen=True)
class Doerfler(Marking):
    """Marks a smallest set of cells with Σ η_T² ≥ θη². `InputError` unless 0 < `theta` ≤ 1."""

    theta: float = 0.6

    def __post_init__(self) -> None:
        checks.positive("θ (theta)", self.theta, 1.0)

    def mark(self, comm: Comm, squares: np.ndarray, centres: np.ndarray) -> np.ndarray:
        if self.theta == 1:
            return squares > 0
        target = self.theta * float(allreduce(comm, squares.sum())) * (1 - 1e-10)
        level = _threshold(comm, squares, squares, target)
        marked = squares > level * (1 + _TIE)
        tied = ~marked & (squares >= level * (1 - _TIE))
        # Of equal cells, take those that lie furthest along a fixed direction.
        height = centres[tied] @ GENERIC_DIRECTION[: centres.shape[1]]
        height += global_max(comm, -height, -np.inf)
        missing = target - float(allreduce(comm, squares[marked].sum()))
        marked[tied] = height >= _threshold(comm, height, squares[tied], missing)
        return marked


@dataclass(frozen=True)
class Maximum(Marking):
    """Marks the cells with η_T ≥ θ·max η_T. `InputError` unless 0 < `theta` ≤ 1."""

    theta: float = 0.5

    def __post_init__(self) -> None:
        checks.positive("θ (theta)", self.theta, 1.0)

    def mark(self, comm: Comm, squares: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return squares >= self.theta**2 * global_max(comm, squares) * (1 - _TIE)


@dataclass(frozen=True)
class Uniform(Marking):
    """Marks every cell."""

    def mark(self, comm: Comm, squares: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return np.ones(len(squares), dtype=bool)


MARKINGS: dict[str, type[Marking]] = {"doerfler": Doerfler, "maximum": Maximum, "uniform": Uniform}
"""By their names in the command and in result folders."""
