"""The scheme that a run uses."""

from numpy.typing import ArrayLike

from nondiv.domains.region import Region
from nondiv.equations.equation import Equation
from nondiv.methods.automatic import Automatic, choose
from nondiv.methods.common.scheme import Scheme
from nondiv.methods.user_defined import Method, UserDefined
from nondiv.support import checks
from nondiv.support.errors import InputError
from nondiv.support.types import Points

type MethodLike = Scheme | Method


def plan(
    equation: Equation, method: object, for_values: bool, tol: bool, once: bool
) -> tuple[Equation, Scheme]:
    """The scheme, once it is clear that it suits the equation; and the equation, with the level
    sets that its meshes follow. The flags are as for `choose`. Collective."""
    if equation.time_dependent:
        raise InputError(
            f"{min(equation.time_dependent)} depends on t; use nondiv.evolve, or --times."
        )
    if not equation.bcs.fixes_constant and not equation.cordes.reaction_max:
        raise InputError(
            "Nothing fixes the constant in u: there is no Dirichlet part, and c and k are zero."
        )
    if method is None:
        method = choose(equation, for_values, tol, once)
    elif isinstance(method, Method) and not isinstance(method, type):
        method = UserDefined(method)
    if not isinstance(method, Scheme):
        raise InputError(
            "method must be Galerkin(), Gradient(), Weighted(), Mixed(), BFS(), InteriorPenalty(), "
            f"or an object with the functions space and solve of nondiv.Method; not {method!r}."
        )
    method.check_problem(equation)
    return equation.fitted() if isinstance(
        method, Automatic
    ) and method.fitted else equation, method


def points_of_interest(at: ArrayLike, region: Region) -> Points:
    """The argument `at` as an array (n, d). Collective."""
    points = checks.points("at", at, region.dim, region.comm).reshape(-1, region.dim)
    if len(points) == 0:
        raise InputError("at is empty. Give a point or a list of points, or leave it out.")
    return points
