"""Linear test problems from other papers, and two with closed-form solutions.

The formulas of Lakkis and Pryer's and of Feng, Neilan and Schnake's problems are as recorded in
NonvarFEM, the code of J. Blechschmidt, R. Herzog and M. Winkler.
"""

import ufl

from nondiv.domains.disk import Disk
from nondiv.domains.domain import DomainLike
from nondiv.domains.grid import Grid
from nondiv.equations.problems import Problem
from nondiv.support.types import Expression, Tensor


def _square(low: float, high: float) -> Grid:
    lines = [low, (low + high) / 2, high]
    return Grid(lines, lines)


def radial(domain: DomainLike | None = None) -> Problem:
    """A = I + x⊗x/|x|² and u = |x|^1.6 on the unit square, with its boundary data."""
    return Problem(
        domain or _square(0, 1),
        lambda x: ufl.Identity(2) + ufl.outer(x, x) / ufl.dot(x, x),
        exact=lambda x: ufl.dot(x, x) ** 0.8,
    )


def lakkis_pryer(domain: DomainLike | None = None) -> Problem:
    """Lakkis and Pryer (2011), 4.2: A has a steep layer along the unit circle."""
    return Problem(
        domain or _square(-1, 1),
        lambda x: [[1, 0], [0, 2 + ufl.atan(5000 * (ufl.dot(x, x) - 1))]],
        exact=lambda x: ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]),
    )


def hoelder(domain: DomainLike | None = None) -> Problem:
    """Feng, Neilan and Schnake (2016), 5.1: A is only Hölder continuous."""

    def A(x: Expression) -> Tensor:
        root = ufl.dot(x, x) ** 0.25
        return [[root + 1, -root], [-root, 5 * root + 1]]

    def exact(x: Expression) -> Expression:
        return (
            ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]) * ufl.exp(x[0] * ufl.cos(x[1]))
        )

    return Problem(domain or _square(-0.5, 0.5), A, exact=exact)


def logarithmic(domain: DomainLike | None = None) -> Problem:
    """Feng, Neilan and Schnake (2016), 5.2: A is only uniformly continuous, and u = |x|^(7/4)."""

    def A(x: Expression) -> Tensor:
        modulus = -2 / ufl.ln(ufl.dot(x, x))
        return [[5 * modulus + 15, 1], [1, modulus + 3]]

    return Problem(domain or _square(0, 0.5), A, exact=lambda x: ufl.dot(x, x) ** (7 / 8))


def inclusion(domain: DomainLike | None = None) -> Problem:
    """A and the Hessian of u jump across a circle, to which the meshes are fitted."""

    def circle(x: Expression) -> Expression:
        return (x[0] - 0.1) ** 2 + (x[1] + 0.05) ** 2 - 0.3

    def A(x: Expression) -> Tensor:
        inside, outside = ufl.as_matrix([[5, 2], [2, 3]]), ufl.as_matrix([[2, -1], [-1, 2]])
        return ufl.conditional(circle(x) < 0, inside, outside)

    def exact(x: Expression) -> Expression:
        return (1 - x[0] ** 2) * (1 - x[1] ** 2) + ufl.conditional(
            circle(x) < 0, 3 * circle(x) ** 2, 0
        )

    return Problem(domain or _square(-1, 1), A, exact=exact, interfaces=[circle])


def disk(domain: DomainLike | None = None) -> Problem:
    """A constant anisotropic A and a smooth solution on the unit disk."""
    return Problem(
        domain or Disk(),
        [[2, 1], [1, 2]],
        exact=lambda x: (1 - ufl.dot(x, x)) * ufl.exp(x[0]) * ufl.cos(2 * x[1]),
    )
