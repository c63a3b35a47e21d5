"""The data A, b, c and f of one or several operators."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl

from nondiv.data.expression_graph import Program
from nondiv.data.fields import Fields
from nondiv.data.function_sources import Given
from nondiv.data.smooth_data import SmoothDatum
from nondiv.data.to_ufl import components, expression
from nondiv.domains.region import Region
from nondiv.equations.operators import Jet, Terms, upper
from nondiv.evaluation.blocks import Block
from nondiv.meshes.cells import Cells
from nondiv.support.errors import InputError
from nondiv.support.types import Datum, Entry, Expression


@dataclass(frozen=True)
class Control:
    """One control: the data `A`, `f`, `b` and `c` of A:D²u + b·∇u − cu − f, as for `Problem`."""

    A: Datum
    f: Datum | None
    b: Datum | None = None
    c: Datum | None = None


def read_terms(given: Control, region: Region, exact: SmoothDatum | None, label: str = "") -> Terms:
    """A user's data in UFL, with b and c always present. Collective."""
    dim, axes = region.dim, range(region.dim)
    A = expression(f"A{label}", given.A, region, (dim, dim))
    b = ufl.zero(dim) if given.b is None else expression(f"b{label}", given.b, region, (dim,))
    terms = Terms(
        [[(A[i, j] + A[j, i]) / 2 if i != j else A[i, i] for j in axes] for i in axes],
        components(b),
        expression(f"c{label}", 0.0 if given.c is None else given.c, region),
        None,
    )
    if given.f is not None:
        return replace(terms, f=expression(f"f{label}", given.f, region))
    if exact is None:
        raise InputError(f"f{label} is missing. Give f, or give exact to derive it from.")
    jet = Jet(exact.hessian, exact.gradient, exact.gradient, exact.u)
    return replace(terms, f=terms.apply(jet) - exact.rate)


class Coefficients:
    """The entries of some operators, as one program. Collective.

    Attributes:
        lower_order: Whether the operators keep their b and c.
    """

    def __init__(
        self,
        region: Region,
        operators: Sequence[Terms],
        placeholders: Sequence[Expression] = (),
        lower_order: bool = False,
    ) -> None:
        self.operators, self._dim = operators, region.dim
        names = ["A"] * len(upper(region.dim)) + ["b"] * region.dim + ["c", "f"]
        named = [pair for terms in operators for pair in zip(names, terms.entries())]
        self.fields = Fields(region, named, placeholders)
        constants = zip(self.fields.names, self.fields.program.constants)
        self.lower_order = lower_order or any(name in "bc" and v != 0 for name, v in constants)

    def split(self, values: Sequence[Entry]) -> list[Terms]:
        """The operators that have the program's `values` as their entries."""
        width = len(values) // len(self.operators)
        operators = [
            Terms.from_entries(values[start : start + width], self._dim)
            for start in range(0, len(values), width)
        ]
        if self.lower_order:
            return operators
        return [replace(terms, b=None, c=None) for terms in operators]

    def keeping_lower_order(self, keep: bool) -> "Coefficients":
        """The same operators with or without their b and c, which must then be zero."""
        result = copy.copy(self)
        result.lower_order = keep
        return result

    def only(self, names: str) -> Program:
        """The program with zero for the entries of the other data."""
        program, zero = self.fields.program, self.fields.program.graph.constant(0.0)
        named = zip(self.fields.names, program.outputs)
        return Program(program.graph, [slot if name in names else zero for name, slot in named])

    def on(self, cells: Cells) -> Callable[..., list[Terms]]:
        """Like `Fields.on`, for whole operators. Collective."""
        evaluate = self.fields.on(cells)
        dropped = [i for i, n in enumerate(self.fields.names) if n in "bc" and not self.lower_order]
        dropped = [i for i in dropped if self.fields.program.constants[i] is None]

        def operators(block: Block, given: Given | None = None) -> list[Terms]:
            values = evaluate(block, given)
            if any(np.any(values[i]) for i in dropped):
                raise InputError(
                    "b or c is non-zero only on a region that the first mesh misses. Start from "
                    "domain.refined()."
                )
            return self.split(values)

        return operators
