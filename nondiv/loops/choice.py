"""The scheme that a run uses."""

from nondiv.equations.equation import Equation
from nondiv.methods.gradient import Gradient
from nondiv.methods.own import Method, Own
from nondiv.methods.parts.scheme import Scheme
from nondiv.support.errors import InputError

type MethodLike = Scheme | Method


def scheme_for(equation: Equation, method: object) -> Scheme:
    """The scheme to use, once it is clear that it suits the equation."""
    if method is None:
        method = Gradient()
    elif isinstance(method, Method) and not isinstance(method, type):
        method = Own(method)
    if not isinstance(method, Scheme):
        raise InputError(
            "method must be Gradient(), Mixed(), BFS(), InteriorPenalty(), or an object with the "
            f"functions space and solve of nondiv.Method; not {method!r}."
        )
    method.constants(equation)
    return method
