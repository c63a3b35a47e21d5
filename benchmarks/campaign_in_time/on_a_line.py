"""Equations in one variable, and their solutions by monotone finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl
from scipy.linalg import solve_banded

# The same formula gives arrays for the differences, and UFL for nondiv.
NUMPY = SimpleNamespace(exp=np.exp, sin=np.sin, where=np.where, maximum=np.maximum)
UFL = SimpleNamespace(exp=ufl.exp, sin=ufl.sin, where=ufl.conditional, maximum=ufl.max_value)

type InSpace = Callable[[Any, Any], Any]
"""A function of the library and of x."""

type InTime = Callable[[Any, Any], Any]
"""A function of the library and of t."""

type Obstacle = Callable[[Any, Any, Any], Any]
"""A function of the library, of x and of t."""


@dataclass(frozen=True)
class Line:
    """∂ₜu = pace(t)·(a u″ + b u′) − cu + source(x)·pulse(t) on (0, 1); or the sup or inf of such.

    Attributes:
        controls: Pairs of a and b.
        sense: "sup", "inf", or "inf sup" over two rows of controls that follow each other.
        ends: For each, "Dirichlet", "Neumann", "Robin" with k = 2, or "Free".
        g: u at the right end, if that is Dirichlet's. On the left it is zero.
        breaks: The times at which the data jump.
    """

    controls: list[tuple[InSpace, InSpace]]
    ends: tuple[str, str]
    initial: InSpace
    c: float = 0.0
    sense: str = "sup"
    pace: InTime | None = None
    source: InSpace | None = None
    pulse: InTime | None = None
    g: InTime | None = None
    breaks: tuple[float, ...] = ()
    lower: Obstacle | None = None
    upper: Obstacle | None = None


ROBIN = 2.0
_MOST_POLICIES = 500  # In a step. The edge of a contact set moves by one node with each.


def _times(breaks: list[float], count: int) -> np.ndarray:
    """Graded towards each break from above."""
    parts = [a + (b - a) * np.linspace(0, 1, count + 1) ** 2 for a, b in zip(breaks, breaks[1:])]
    for part, end in zip(parts, breaks[1:]):
        part[-1] = end
    return np.unique(np.concatenate(parts))


def _stencils(line: Line, x: np.ndarray) -> np.ndarray:
    """(controls, 3, nodes): the weights of the left neighbour, the node and the right one."""
    h, result = x[1], []
    for diffusion, drift in line.controls:
        a, b = (each(NUMPY, x) + 0 * x for each in (diffusion, drift))
        a = np.maximum(a, h * np.abs(b) / 2)  # Central where that is monotone, else upwind.
        rows = np.array([a / h**2 - b / (2 * h), -2 * a / h**2, a / h**2 + b / (2 * h)])
        for node, outer, end in zip((0, -1), (0, 2), line.ends):
            rows[1, node] -= 2 * h * ROBIN * rows[outer, node] * (end == "Robin")
            rows[2 - outer, node] += rows[outer, node]
            rows[outer, node] = 0.0
        result.append(rows)
    return np.array(result)


def _averaged(function: InSpace, x: np.ndarray) -> np.ndarray:
    """Over each node's cell, so that jumps keep their mass."""
    offsets = x[1] * (np.arange(64)[:, None] - 31.5) / 64
    points = 1 - np.abs(1 - np.abs(x + offsets))
    return np.mean(function(NUMPY, points) + 0 * points, axis=0)


def _policy(values: np.ndarray, sense: str) -> np.ndarray:
    """The best control at each node."""
    if sense != "inf sup":
        return values.argmax(axis=0) if sense == "sup" else values.argmin(axis=0)
    rows = values.reshape(2, -1, values.shape[1])
    second = rows[1].max(axis=0) < rows[0].max(axis=0)
    return np.where(second, rows.shape[1] + rows[1].argmax(axis=0), rows[0].argmax(axis=0))


def _by_euler(line: Line, outputs: list[float], cells: int, steps: int) -> np.ndarray:
    x = np.linspace(0, 1, cells + 1)
    stencils, u, nodes = _stencils(line, x), _averaged(line.initial, x), np.arange(cells + 1)
    source = _averaged(line.source, x) if line.source else 0.0
    times = _times(sorted({0.0, *outputs, *(t for t in line.breaks if t < outputs[-1])}), steps)
    linear, result = len(stencils) == 1 and not (line.lower or line.upper), []
    for start, end in zip(times, times[1:]):
        length, middle = end - start, (start + end) / 2
        load = u + length * source * (line.pulse(NUMPY, middle) if line.pulse else 1.0)
        scale = length * (line.pace(NUMPY, middle) if line.pace else 1.0)
        lower = line.lower(NUMPY, x, end) if line.lower else -np.inf
        upper = line.upper(NUMPY, x, end) if line.upper else np.inf
        for _ in range(1 if linear else _MOST_POLICIES):
            around = np.array([np.roll(u, 1), u, np.roll(u, -1)])
            policy = _policy(np.sum(stencils * around, axis=1), line.sense)
            rows = -scale * stencils[policy, :, nodes].T
            rows[1] += 1 + length * line.c
            for node, kind in zip((0, -1), line.ends):
                if kind == "Dirichlet":
                    rows[:, node] = 0, 1, 0
                    load[node] = line.g(NUMPY, end - 1e-9 * length) if node and line.g else 0.0
            relaxed = u + (load - np.sum(rows * around, axis=0)) / rows[1]
            held = (relaxed < lower) | (relaxed > upper)
            rows[:, held] = [[0], [1], [0]]
            right = np.where(held, np.clip(relaxed, lower, upper), load)
            banded = np.array([np.roll(rows[2], 1), rows[1], np.roll(rows[0], -1)])
            u, old = solve_banded((1, 1), banded, right, check_finite=False), u
            if np.abs(u - old).max() < (1e-11 if line.lower or line.upper else 1e-7):
                break
        if end in outputs:
            result.append(u)
    return np.array(result)


def solution(line: Line, points: np.ndarray, outputs: list[float]) -> np.ndarray:
    """u at these times and points, from a fine grid and from one half as fine: (2, times, points).
    Euler's steps are extrapolated. Far in a tail that needs short steps, so they are shortened
    while the two differ by over 1%."""

    def extrapolated(cells: int, steps: int) -> np.ndarray:
        short, long = (_by_euler(line, outputs, cells, count) for count in (steps, steps // 2))
        x = np.linspace(0, 1, cells + 1)
        return np.array([np.interp(points, x, row) for row in 2 * short - long])

    for steps in (400, 6400):
        fine, coarse = extrapolated(4000, steps), extrapolated(2000, steps // 2)
        if np.abs(fine - coarse).max() <= 0.01 * np.abs(fine).max():
            break
    return np.array([fine, coarse])
