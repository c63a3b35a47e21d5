"""Hamilton–Jacobi–Bellman problems."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import ufl

from nondiv.domains.domain import Domain, DomainLike, as_domain
from nondiv.domains.grid import Grid
from nondiv.domains.polygon import Polygon
from nondiv.equations.coefficients import Control
from nondiv.equations.controls import ControlSet
from nondiv.equations.problems import BellmanProblem
from nondiv.support.types import Expression, Operand, Tensor, Vector

_COST = math.sqrt(3) / math.pi**2  # Of the control in Smears and Süli's example.


def _square(domain: DomainLike | None) -> tuple[Domain, Expression]:
    """By default the unit square; and the coordinate on it."""
    domain = as_domain(domain or Grid([0, 0.5, 1], [0, 0.5, 1]))
    return domain, ufl.SpatialCoordinate(domain.mesh)


def _spectrum(H: Expression) -> tuple[Expression, Expression, Expression]:
    """m, ρ and φ: the eigenvalues are m ± ρ, and the greater one's direction has the angle φ."""
    half = (H[0, 0] - H[1, 1]) / 2
    return ufl.tr(H) / 2, ufl.sqrt(half**2 + H[0, 1] ** 2), ufl.atan2(H[0, 1], half) / 2


def _rotated(matrix: Tensor, angle: Operand) -> Expression:
    turn = ufl.as_matrix([[ufl.cos(angle), -ufl.sin(angle)], [ufl.sin(angle), ufl.cos(angle)]])
    return turn * ufl.as_matrix(matrix) * turn.T


def _greatest(values: Sequence[Expression]) -> Expression:
    half = len(values) // 2
    return ufl.max_value(_greatest(values[:half]), _greatest(values[half:])) if half else values[0]


def _rotation_problem(
    domain: DomainLike | None, tilts: int, turns: int, sampled: bool
) -> BellmanProblem:
    domain, x = _square(domain)
    u = ufl.exp(x[0] * x[1]) * ufl.sin(math.pi * x[0]) * ufl.sin(math.pi * x[1])
    hessian = ufl.grad(ufl.grad(u))

    def diffusion(theta: Operand, phi: Operand) -> Expression:
        sigma = ufl.as_matrix([[1, ufl.sin(theta)], [0, ufl.cos(theta)]])
        return _rotated(sigma * sigma.T / 2, phi)

    def maximiser(x: Expression, H: Expression, *_: Expression) -> Vector:
        # A has the eigenvalues (1 ± sin θ)/2; turned the best way, A:H = m + ρ sin θ.
        rho, direction = _spectrum(H)[1:]
        theta = ufl.asin(ufl.min_value(rho / (2 * _COST), math.sin(math.pi / 3)))
        return direction + theta / 2 - math.pi / 4, theta

    def gain(phi: Operand, theta: Operand) -> Expression:
        return ufl.inner(diffusion(theta, phi), hessian) - _COST * ufl.sin(theta) ** 2

    angles = np.arange(turns) * math.pi / turns, np.linspace(0, math.pi / 3, tilts)
    samples = list(itertools.product(*(values.tolist() for values in angles)))
    best = (
        _greatest([gain(*sample) for sample in samples])
        if sampled
        else gain(*maximiser(x, hessian))
    )
    rest = best - math.pi**2 * u

    def control(parameter: Vector) -> Control:
        phi, theta = parameter
        return Control(diffusion(theta, phi), _COST * ufl.sin(theta) ** 2 + rest, c=math.pi**2)

    controls = ControlSet(control, samples, maximiser=None if sampled else maximiser)
    return BellmanProblem(domain, controls, exact=u)


def rotation_control(domain: DomainLike | None = None) -> BellmanProblem:
    """Smears and Süli (2014): control of the anisotropy and the direction of a diffusion."""
    return _rotation_problem(domain, 3, 2, sampled=False)


def rotation_control_sampled(domain: DomainLike | None = None) -> BellmanProblem:
    """The same with 8 × 16 sampled controls, and the load for which u stays exact."""
    return _rotation_problem(domain, 8, 16, sampled=True)


def pucci(domain: DomainLike | None = None) -> BellmanProblem:
    """Pucci's extremal equation: the sup of A:D²u over I ≤ A ≤ 3I equals f."""
    domain, x = _square(domain)
    u = ufl.sin(math.pi * x[0]) * ufl.sin(2 * math.pi * x[1])

    def matrix(parameter: Vector) -> Expression:
        first, second, phi = parameter
        return _rotated([[first, 0], [0, second]], phi)

    def maximiser(x: Expression, H: Expression, *_: Expression) -> Vector:
        mean, rho, phi = _spectrum(H)
        return *(ufl.conditional(value > 0, 3.0, 1.0) for value in (mean + rho, mean - rho)), phi

    hessian = ufl.grad(ufl.grad(u))
    f = ufl.inner(matrix(maximiser(x, hessian)), hessian)
    samples = [(1, 1, 0), (3, 3, 0), (3, 1, 0), (3, 1, math.pi / 3), (3, 1, -math.pi / 3)]
    controls = ControlSet(
        lambda parameter: Control(matrix(parameter), f), samples, maximiser=maximiser
    )
    return BellmanProblem(domain, controls, exact=u)


def exit_time(domain: DomainLike | None = None) -> BellmanProblem:
    """The least mean time to leave a pentagon, for a diffusion stretched in one of 3 directions."""
    domain = domain or Polygon([(0, 0), (2, 0), (2.4, 0.9), (1.2, 1.7), (-0.2, 1.0)])
    controls = [Control(_rotated([[1, 0], [0, 0.25]], i * math.pi / 3), -1.0) for i in range(3)]
    return BellmanProblem(domain, controls, sense="inf")


def monge_ampere(domain: DomainLike | None = None) -> BellmanProblem:
    """Monge–Ampère, det D²u = f with u = exp(|x|²/2), in its Bellman form.

    For convex u, 2√det D²u is the inf of B:D²u/√det B over B = ½[[1 + p, q], [q, 1 − p]] with
    p² + q² < 1. Radii up to 0.7 keep Cordes, and lose nothing while D²u's eigenvalues are within
    a factor 17/3 of each other.
    """
    domain, x = _square(domain)
    u, radius = ufl.exp(ufl.dot(x, x) / 2), 0.7
    f = (1 + ufl.dot(x, x)) * u**2

    def control(parameter: Vector) -> Control:
        p, q = parameter
        return Control(
            [[(1 + p) / 2, q / 2], [q / 2, (1 - p) / 2]], ufl.sqrt(f * (1 - p**2 - q**2))
        )

    def minimiser(x: Expression, H: Expression, *_: Expression) -> Vector:
        rho = _spectrum(H)[1]
        scale = ufl.max_value(ufl.sqrt(rho**2 + f), rho / radius)
        return (H[1, 1] - H[0, 0]) / (2 * scale), -H[0, 1] / scale

    samples = [(0, 0), (radius, 0), (-radius, 0), (0, radius), (0, -radius)]
    controls = ControlSet(
        control, samples, maximiser=minimiser, margin=lambda p: radius**2 - p[0] ** 2 - p[1] ** 2
    )
    return BellmanProblem(domain, controls, exact=u, sense="inf")
