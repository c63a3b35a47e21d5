"""The scheme that a run uses."""

from nondiv.equations.equation import Equation
from nondiv.methods.automatic import Automatic, choose
from nondiv.methods.own import Method, Own
from nondiv.methods.parts.scheme import Scheme
from nondiv.support.errors import InputError

type MethodLike = Scheme | Method


def plan(
    equation: Equation, method: object, for_values: bool, once: bool
) -> tuple[Equation, Scheme]:
    """The scheme, once it is clear that it suits the equation; and the equation, with the level
    sets that its meshes follow. The flags are as for `choose`. Collective."""
    if equation.timed:
        raise InputError(f"{min(equation.timed)} depends on t; use nondiv.evolve, or --times.")
    if not equation.walls.absorbing and not equation.cordes.reaction_max:
        raise InputError(
            "Nothing fixes the constant in u: there is no Dirichlet part, and c and k are zero."
        )
    if method is None:
        method = choose(equation, for_values, once)
    elif isinstance(method, Method) and not isinstance(method, type):
        method = Own(method)
    if not isinstance(method, Scheme):
        raise InputError(
            "method must be Gradient(), Weighted(), Mixed(), BFS(), InteriorPenalty(), or an "
            f"object with the functions space and solve of nondiv.Method; not {method!r}."
        )
    method.admit(equation)
    return equation.fitted() if isinstance(
        method, Automatic
    ) and method.fitted else equation, method
