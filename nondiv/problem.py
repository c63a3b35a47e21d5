"""The linear problem."""

from collections.abc import Sequence
from typing import Any

from nondiv.equation import Equation


class Problem(Equation):
    """A:D²u + b·∇u − cu = f in a convex domain, and u = g on its boundary. Collective.

    A datum is a number, an array, a function of the UFL coordinate `x`, a UFL expression or
    `fem.Function` on the domain's mesh, or a dict of those by cell tag. Data are read once, here.

    Args:
        domain: A `Grid`, `Polygon`, `Disk`, `Domain` or DOLFINx mesh.
        A: A positive definite matrix; only its symmetric part matters.
        g: A formula with the right boundary values and two derivatives nearby. Zero by default.
        exact: The solution, if known. A missing f or g is derived from it, and errors are measured.
        interfaces: Level-set functions of the curves where data jump; 2D meshes are fitted to them.
        strict: If false, a non-convex domain or a failed Cordes condition gives a warning and
            `error_bound=None` instead of an error.
        epsilon: A proven lower bound for ε, to use in place of the sampled one.

    Attributes:
        cordes: The constants sampled on the initial mesh, for the LS form with λ = 1.
    """

    def __init__(
        self,
        domain: Any,
        A: Any,
        f: Any = None,
        *,
        b: Any = None,
        c: Any = None,
        g: Any = None,
        exact: Any = None,
        interfaces: Sequence[Any] = (),
        strict: bool = True,
        epsilon: float | None = None,
    ) -> None:
        super().__init__(domain, g, exact, interfaces, strict, epsilon)
        self._arguments |= {"A": A, "f": f, "b": b, "c": c}
        self._set_operators([self._terms(A, f, b, c)])
