"""The discretisations: a file or a folder for each method, and the list of them."""

from nondiv.methods.automatic import Automatic
from nondiv.methods.bfs import BFS
from nondiv.methods.common.scheme import Scheme
from nondiv.methods.galerkin import Galerkin
from nondiv.methods.gradient import Gradient
from nondiv.methods.interior_penalty import InteriorPenalty
from nondiv.methods.mixed import Mixed
from nondiv.methods.user_defined import Method, UserDefined
from nondiv.methods.weighted import Weighted
from nondiv.support.errors import InputError

METHODS: dict[str, type[Scheme]] = {
    "gradient": Gradient,
    "mixed": Mixed,
    "bfs": BFS,
    "ip": InteriorPenalty,
    "weighted": Weighted,
    "galerkin": Galerkin,
    "auto": Automatic,
}
"""By their names in the command and in result folders."""

type MethodLike = Scheme | Method


def as_scheme(method: object) -> Scheme:
    """The argument `method`, with a user's own in the role of a built-in one."""
    if isinstance(method, Method) and not isinstance(method, type):
        return UserDefined(method)
    if not isinstance(method, Scheme):
        listed = "".join(f"{kind.__name__}(), " for name, kind in METHODS.items() if name != "auto")
        raise InputError(
            f"method must be {listed}or an object with the functions space and solve of "
            f"nondiv.Method; not {method!r}."
        )
    return method
