"""Refining until a guaranteed interval for u at one point is narrow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nondiv.adaptivity.adaptive import MAX_DOFS, Loop, solve
from nondiv.adaptivity.results import Solution
from nondiv.enclosure.dual_problem import DualForm, Pole, WithDual
from nondiv.enclosure.interval import features_with_pole, point_interval
from nondiv.equations.equation import Equation
from nondiv.equations.problems import ProblemBase, equation_of
from nondiv.estimators.estimate import Estimate
from nondiv.methods.automatic import can_fit_interfaces
from nondiv.methods.common.discretisation import Discretisation
from nondiv.support import checks
from nondiv.support.errors import InputError, format_point

_DEGREE = 4
_MOST_SIDES = 100  # Each costs a solve.


@dataclass(frozen=True)
class Enclosure:
    """u(x₀) lies within `radius` of `value`.

    Attributes:
        converged: Whether the radius is at most the tolerance.
        solution: The last level's.
    """

    value: float
    radius: float
    converged: bool
    solution: Solution

    def __str__(self) -> str:
        digits = int(np.clip(2 - np.floor(np.log10(self.radius or 1e-16)), 1, 16))
        # The printed interval must hold the true one.
        radius = 1.1 * self.radius + 10.0**-digits * (self.radius > 0)
        return f"{self.value:.{digits}f} ± {radius:.1e}"


def _refusal(equation: Equation) -> str | None:
    if equation.region.dim != 2:
        return "the domain is in 3D"
    if not equation.linear:
        return "this is a Bellman problem"
    if not equation.bcs.dirichlet.all():
        return "a part of the boundary has another condition"
    if not equation.has_energy:
        return "the equation has b or c, or A is degenerate"
    if len(equation.region.boundary.corners) > _MOST_SIDES:
        return f"the polygon has over {_MOST_SIDES} sides"
    return equation.caveat


def _pole(equation: Equation, point: ArrayLike) -> Pole:
    centre, boundary = checks.coordinates("point", point, InputError), equation.region.boundary
    if centre.shape != (2,):
        raise InputError(f"point must be (x, y), not of the shape {centre.shape}.")
    depth = float(np.sum((boundary.facets[:, 0] - centre) * boundary.normals, axis=1).min())
    rounding = 1e-15 * (boundary.diameter + np.abs(boundary.facets).max())
    if depth < -rounding:
        raise InputError(f"The point {format_point(centre)} lies outside the domain.")
    return Pole(centre.tolist(), depth * (depth > rounding))


def enclose(
    problem: ProblemBase,
    point: ArrayLike,
    *,
    tol: float,
    max_dofs: int = MAX_DOFS,
    callback: Callable[[Enclosure], object] | None = None,
) -> Enclosure:
    """An interval that holds u(point), for A:D²u = f and u = g on a convex polygon. Collective.

    Args:
        tol: For the radius.
        max_dofs: No level but the first has more unknowns.
        callback: Called on every rank with each level's interval.
    """
    equation, tol = equation_of(problem), checks.positive("tol", tol)
    if reason := _refusal(equation):
        raise InputError(
            f"enclose needs A:D²u = f with a smooth g on a convex polygon, but {reason}. For an "
            "estimate in place of a guarantee, use adapt with value_tol."
        )
    pole = _pole(equation, point)
    if pole.radius == 0:
        return Enclosure(
            float(equation.extension.at(np.array(pole.centre))[0]), 0.0, True, solve(problem)
        )
    equation = equation.fitted() if can_fit_interfaces(equation) else equation
    features, latest = features_with_pole(equation, pole), list[Enclosure]()

    def goal(level: Discretisation, solution: Solution, found: Estimate) -> np.ndarray | None:
        assert isinstance(level, DualForm)
        solution.state.complete()
        interval = point_interval(level, found, features)
        latest[:] = [Enclosure(interval.value, interval.radius, interval.radius <= tol, solution)]
        if callback:
            callback(latest[0])
        return (
            None
            if latest[0].converged
            else interval.indicators / 2 * min(interval.radius / tol, 1e100)
        )

    loop = Loop(equation, WithDual(_DEGREE, "energy", pole=pole), max_dofs=max_dofs, goal=goal)
    loop.levels(loop.method.first_mesh(equation), [])
    return latest[0]
