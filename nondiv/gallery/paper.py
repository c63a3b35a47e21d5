"""The experiments of D. Gallistl, Variational formulation and numerical analysis of linear
elliptic equations in nondivergence form with Cordes coefficients, and their 3D analogues."""

import math

import ufl

from nondiv.domains.domain import DomainLike
from nondiv.domains.grid import Grid
from nondiv.equations.problems import Problem
from nondiv.support.types import Expression, Vector

_HALVES = [-1.0, 0.0, 1.0]


def checkerboard(x: Vector) -> Expression:
    """A = [[2, s], [s, 2]] with s = sign(x₁x₂), for which ε = 3/5."""
    s = ufl.sign(x[0] * x[1])
    return ufl.as_matrix([[2, s], [s, 2]])


def smooth_solution(x: Expression) -> Expression:
    """u = Π xᵢ(1 − exp(1 − |xᵢ|))."""
    return ufl.product([x[i] * (1 - ufl.exp(1 - abs(x[i]))) for i in range(len(x))])


def singular_solution(x: Expression) -> Expression:
    """u = r^(5/3) (1 − r)^(5/2) sin(2θ/3)^(5/2) on the sector r < 1, 0 < θ < 3π/2, else zero."""
    r = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
    theta = ufl.atan2(-x[1], -x[0]) + math.pi
    profile = (1 - r) * ufl.sin(2 * theta / 3)
    inside = ufl.And(r < 1, ufl.And(theta < 1.5 * math.pi, profile > 0))
    return ufl.conditional(inside, r ** (5 / 3) * profile**2.5, 0.0)


def experiment1(domain: DomainLike | None = None) -> Problem:
    """Experiment 1: a piecewise smooth solution, with the jumps of A on mesh lines."""
    return Problem(domain or Grid(_HALVES, _HALVES), checkerboard, exact=smooth_solution)


def experiment1_nonmatching(domain: DomainLike | None = None) -> Problem:
    """Experiment 1 from four rectangles that meet at (0.1, 0.2)."""
    return experiment1(domain or _nonmatching())


def experiment1_fitted(domain: DomainLike | None = None) -> Problem:
    """The non-matching Experiment 1, on meshes fitted to the jumps."""
    axes = [lambda x: x[0], lambda x: x[1]]
    return Problem(domain or _nonmatching(), checkerboard, exact=smooth_solution, interfaces=axes)


def _nonmatching() -> Grid:
    return Grid([-1, 0.1, 1], [-1, 0.2, 1])


def experiment2(domain: DomainLike | None = None) -> Problem:
    """Experiment 2: a solution that is singular at the origin and along a sector's rim."""
    return Problem(domain or Grid(_HALVES, _HALVES), checkerboard, exact=singular_solution)


# The factors of the paper's transform, the second one cubed: that keeps its sign and avoids a root.
BENT_AXES = (lambda x: x[0] + 1 / 3, lambda x: (x[1] - 1 / 3) ** 3 + x[0] + 1 / 3)


def bent_checkerboard(x: Expression) -> Expression:
    """The coefficient of Experiment 3."""
    return checkerboard([axis(x) for axis in BENT_AXES])


def experiment3(domain: DomainLike | None = None) -> Problem:
    """Experiment 3: f = 1, and A jumps across a line and a cubic that no mesh follows."""
    return Problem(domain or Grid(_HALVES, _HALVES), bent_checkerboard, 1.0)


def experiment3_fitted(domain: DomainLike | None = None) -> Problem:
    """Experiment 3, on meshes fitted to the jumps."""
    return Problem(domain or Grid(_HALVES, _HALVES), bent_checkerboard, 1.0, interfaces=BENT_AXES)


def octants(x: Expression) -> Expression:
    """A = 3I + s⊗s with sᵢ = sign xᵢ, for which ε = 2/3."""
    s = [ufl.sign(x[i]) for i in range(3)]
    return ufl.as_matrix([[4 if i == j else s[i] * s[j] for j in range(3)] for i in range(3)])


def cube(domain: DomainLike | None = None) -> Problem:
    """The 3D analogue of Experiment 1, with A = 3I + s⊗s."""
    return Problem(domain or Grid(_HALVES, _HALVES, _HALVES), octants, exact=smooth_solution)


def cube_singular(domain: DomainLike | None = None) -> Problem:
    """A = 3I + s⊗s in 3D, and u = |x|^0.9·Π(1 − xᵢ²), which is singular at the origin."""

    def exact(x: Expression) -> Expression:
        return ufl.dot(x, x) ** 0.45 * math.prod(1 - x[i] ** 2 for i in range(3))

    return Problem(domain or Grid(_HALVES, _HALVES, _HALVES), octants, exact=exact)
