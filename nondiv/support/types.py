"""Names for what the layers pass to each other."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import basix.ufl
import numpy as np
from numpy.typing import ArrayLike, NDArray

type Points = NDArray[np.float64]
"""Coordinates along the last axis."""

type Coordinates = Sequence[NDArray[np.float64]] | NDArray[np.float64]
"""Points as one array for each axis, like the x in a formula."""

type Values = float | NDArray[np.float64]
"""A scalar at some points, or one number if it is the same at all."""

type Mask = NDArray[np.bool_]
"""A choice among cells, nodes or points, such as the cells that are marked for refinement."""

type Element = basix.ufl._ElementBase  # noqa: SLF001  Basix exports no name for it.

type PetscOptions = Mapping[str, str | float | bool | None]

type Record = dict[str, Any]
"""A JSON object."""


class Expression(Protocol):
    """A UFL expression. UFL adds its operators at run time, so its own class shows none."""

    @property
    def ufl_shape(self) -> tuple[int, ...]: ...
    @property
    def ufl_free_indices(self) -> tuple[int, ...]: ...
    def __getitem__(self, index: int | tuple[int, ...]) -> "Expression": ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator["Expression"]: ...
    def __neg__(self) -> "Expression": ...
    def __abs__(self) -> "Expression": ...
    def __add__(self, other: "Operand") -> "Expression": ...
    def __radd__(self, other: float) -> "Expression": ...
    def __sub__(self, other: "Operand") -> "Expression": ...
    def __rsub__(self, other: float) -> "Expression": ...
    def __mul__(self, other: "Operand") -> "Expression": ...
    def __rmul__(self, other: float) -> "Expression": ...
    def __truediv__(self, other: "Operand") -> "Expression": ...
    def __rtruediv__(self, other: float) -> "Expression": ...
    def __pow__(self, other: "Operand") -> "Expression": ...
    def __lt__(self, other: "Operand") -> "Expression": ...
    def __gt__(self, other: "Operand") -> "Expression": ...


type Operand = Expression | float

type Entry = Any
"""`Values` or a scalar `Expression`, in a formula that is stated once for NumPy and for UFL."""


class Indexable[T](Protocol):
    """A list, an array along its first axis, or a UFL tensor."""

    def __getitem__(self, index: int, /) -> T: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[T]: ...


type Vector = Indexable[Entry]
type Matrix = Indexable[Vector]


class Tabulated(Protocol):
    """A datum that is known by its values: a `Pointwise` or a `Solution`."""

    def as_datum(self, region: Entry) -> Entry: ...


type Tensor = Operand | ArrayLike | Vector
type Formula = Tensor | Callable[[Expression], Tensor] | Callable[[Expression, Expression], Tensor]
type Datum = Formula | Tabulated | Mapping[int | str, Formula | Tabulated]
"""A coefficient, a load or boundary data, as a user gives it; a mapping is by cell tag."""
