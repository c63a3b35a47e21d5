"""Data that are no formulas: finite element Functions, and NumPy functions of points."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, Self

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from nondiv.domains.region import Region
from nondiv.evaluation.transfer import FunctionOnAncestors
from nondiv.meshes.cells import Cells
from nondiv.support.errors import InputError, NondivError
from nondiv.support.parallel import allgather
from nondiv.support.types import Coordinates, Entry, Expression, Matrix, Vector

type Reader = Callable[[np.ndarray, Coordinates, int | None], Vector]
"""The flat components at the points x of some cells, or their derivatives along an axis."""

type Given = Mapping[Expression, Matrix | Vector | Entry]


class Source(Protocol):
    """What gives the values of a UFL coefficient in the data."""

    def on(self, cells: Cells) -> Reader:
        """Its reader for this mesh. Collective; the reader is not."""
        ...


@dataclass(frozen=True)
class Pointwise:
    """A datum from a NumPy function, which maps points (d, n) to values (n,), (d, n) or (d, d, n).

    A SciPy interpolator, which takes points (n, d), is recognised as such. For `evolve`, the
    function may take t as well. nondiv sees it only at the points that it samples.
    If the function fails or gives another shape, `Problem` raises `InputError`.
    """

    function: Callable[..., ArrayLike]

    def as_datum(self, region: Region) -> Self:
        """Itself; see `Tabulated`."""
        return self


def call_user_function[T](
    name: str, hint: str, function: Callable[..., T], *arguments: object
) -> T:
    """Its result; or an `InputError` with the cause of its failure, and the `hint`."""
    try:
        return function(*arguments)
    except (NondivError, RecursionError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:120]}"
        raise InputError(f"The function {name} failed ({cause}). {hint}") from error


def call_on_points(name: str, function: Callable[..., ArrayLike], x: np.ndarray) -> ArrayLike:
    """A user's NumPy function or SciPy interpolator, at the points (d, n)."""
    hint = "It is called with a NumPy array of points, of the shape (d, n)."
    if type(function).__module__.startswith("scipy.interpolate"):
        return np.moveaxis(np.asarray(call_user_function(name, hint, function, x.T)), 0, -1)
    return call_user_function(name, hint, function, x)


def takes_time(function: Callable[..., object]) -> bool:
    """Whether it is a function of (x, t)."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return sum(p.default is p.empty for p in positional) == 2


class Time(ufl.Coefficient):
    """Stands for t in UFL, and is its source."""

    time_dependent, time = True, 0.0

    def __init__(self, region: Region) -> None:
        element = basix.ufl.element("DG", region.mesh.basix_cell(), 0)
        super().__init__(ufl.FunctionSpace(region.mesh.ufl_domain(), element))
        self.variable = ufl.variable(self)

    def on(self, cells: Cells) -> Reader:
        return lambda index, x, axis: [np.full(x[0].shape, float(self.time))]


class PointwiseSource(ufl.Coefficient):
    """Stands for a `Pointwise` datum in UFL, and is its source."""

    def __init__(self, name: str, datum: Pointwise, region: Region) -> None:
        self._name, self.time_dependent, self.time = name, takes_time(datum.function), 0.0
        function = datum.function
        self._function = (lambda x: function(x, self.time)) if self.time_dependent else function
        corners = region.boundary.facets
        self._box = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        self._curved = region.boundary.curved
        # More points than any axis of a tensor has, so that the axes cannot be confused.
        inside = min(allgather(region.comm, region.first_mesh.corners[:1].mean(axis=1)).tolist())
        shape = np.shape(call_on_points(name, self._function, np.tile(inside, (5, 1)).T))
        if shape[-1:] not in ((), (5,)):
            raise InputError(
                f"{name} gives the shape {shape} for 5 points; they are its last axis."
            )
        element = basix.ufl.element("DG", region.mesh.basix_cell(), 2, shape=shape[:-1] or None)
        super().__init__(ufl.FunctionSpace(region.mesh.ufl_domain(), element))

    def on(self, cells: Cells) -> Reader:
        return self._read

    def _read(self, index: np.ndarray, x: Coordinates, axis: int | None) -> Vector:
        points = np.reshape(x, (len(x), -1))
        if not self._curved:  # An interpolator refuses points that rounding has put outside.
            points = np.clip(points.T, *self._box).T
        values = np.asarray(call_on_points(self._name, self._function, points), dtype=float)
        values = np.broadcast_to(values, (*self.ufl_shape, points.shape[1]))
        return values.reshape(math.prod(self.ufl_shape), *x[0].shape)


class FunctionSource:
    """A Function on the domain's own mesh, as it is now. Collective."""

    def __init__(self, function: object, region: Region) -> None:
        mesh = region.mesh
        if not isinstance(function, fem.Function) or function.function_space.mesh is not mesh:
            raise InputError(
                "A Function in the data lives on another mesh. Define it on the domain's own: "
                "fem.functionspace(domain.mesh, ...)."
            )
        self._function = FunctionOnAncestors(_nodal(function), region.comm)

    def on(self, cells: Cells) -> Reader:
        local = self._function.fetch(cells.origin)
        return lambda index, x, axis: local.values(cells.origin_at(index, x), x, axis)


def _nodal(function: fem.Function) -> fem.Function:
    """The same function, in a space of its own whose coefficients are point values."""
    element = function.ufl_element()
    if element.is_mixed or element.is_quadrature or element.element_family != basix.ElementFamily.P:
        raise InputError(
            "A Function in the data must be Lagrange or DG; take a part with sub(), or interpolate."
        )
    function.x.scatter_forward()
    if function.function_space.component():
        function = function.collapse()
    if element.basix_element.interpolation_is_identity:
        return function
    shape, symmetry = function.ufl_shape or None, element.is_symmetric or None
    nodal = basix.ufl.element(
        "DG", element.cell_type, element.degree, shape=shape, symmetry=symmetry
    )
    result = fem.Function(fem.functionspace(function.function_space.mesh, nodal))
    result.interpolate(function)
    return result


def source_of(coefficient: ufl.Coefficient, region: Region) -> Source:
    """The coefficient itself, or a snapshot of its Function. Collective."""
    return coefficient if hasattr(coefficient, "on") else FunctionSource(coefficient, region)
