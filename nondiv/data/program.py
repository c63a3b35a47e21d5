"""UFL expressions as straight-line NumPy programs.

Data are needed at points that no compiled form knows in advance: adaptive quadrature, the zeros
of level sets, boundary nodes. Evaluating them here also keeps them out of the forms, so each form
is compiled once for all problems, however many controls they have.
"""

import sys
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from nondiv.support.errors import InputError
from nondiv.support.types import Entry, Expression, Values

_FUNCTIONS: dict[str, Callable[..., Entry]] = {
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Power": np.power,
    "Abs": np.abs,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Cos": np.cos,
    "Sin": np.sin,
    "Tan": np.tan,
    "Cosh": np.cosh,
    "Sinh": np.sinh,
    "Tanh": np.tanh,
    "Acos": np.arccos,
    "Asin": np.arcsin,
    "Atan": np.arctan,
    "Atan2": np.arctan2,
    "Erf": scipy.special.erf,
    "BesselJ": scipy.special.jv,
    "BesselY": scipy.special.yv,
    "BesselI": scipy.special.iv,
    "BesselK": scipy.special.kv,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "EQ": np.equal,
    "NE": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Conditional": np.where,
}
_TRANSPARENT = (classes.Variable, classes.Conj, classes.Real)


class Input(NamedTuple):
    """A component of the coordinate (`source` None) or of a coefficient, or a derivative."""

    source: ufl.Coefficient | None
    component: tuple[int, ...]
    axis: int | None = None


class Program:
    """Scalar UFL expressions, with common parts evaluated once and constant parts in advance."""

    def __init__(self, expressions: Sequence[Expression]) -> None:
        self._values: list[Entry] = []  # A number for a constant slot, else None.
        self._slots: dict[Hashable, int] = {}
        self._seen: dict[Hashable, int] = {}
        self._steps: list[tuple[int, Callable[..., Entry], tuple[int, ...]]] = []
        self.inputs: dict[Input, int] = {}
        lowered = apply_derivatives(apply_algebra_lowering(ufl.as_vector(list(expressions))))
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, 50_000))  # A long sum is a deep tree.
        try:
            with np.errstate(all="ignore"):
                self._outputs = [self._emit(lowered, (i,), {}) for i in range(len(expressions))]
        finally:
            sys.setrecursionlimit(limit)
        self._seen, self._slots = {}, {}
        self._prune()

    @property
    def constants(self) -> list[float | None]:
        """The value of each expression that is constant."""
        return [self._values[slot] for slot in self._outputs]

    def __call__(self, supply: Callable[[Input], np.ndarray]) -> list[Values]:
        """The expressions' values: arrays, or numbers where they are constant."""
        values = list(self._values)
        for key, slot in self.inputs.items():
            values[slot] = supply(key)
        shape = np.broadcast_shapes(*(np.shape(values[slot]) for slot in self.inputs.values()))
        spare: list[np.ndarray] = []  # Reusing arrays is much faster than allocating them.
        with np.errstate(all="ignore"):
            for (slot, function, arguments), expired in zip(self._steps, self._expired):
                operands = [values[i] for i in arguments]
                spare += [values[i] for i in expired]
                if function is np.where:
                    values[slot] = np.where(np.broadcast_to(operands[0], shape) != 0, *operands[1:])
                else:
                    values[slot] = function(
                        *operands, out=spare.pop() if spare else np.empty(shape)
                    )
        return [values[slot] for slot in self._outputs]

    def _prune(self) -> None:
        """Drop unused steps, and note where each array is last needed."""
        needed, steps = set(self._outputs), []
        computed = {slot for slot, _, _ in self._steps}
        self._expired: list[set[int]] = []
        for step in reversed(self._steps):
            if step[0] in needed:
                steps.append(step)
                self._expired.append((set(step[2]) - needed) & computed)
                needed.update(step[2])
        self._steps, self._expired = steps[::-1], self._expired[::-1]

    def _slot(self, key: Hashable, value: float | None = None) -> int:
        if key not in self._slots:
            self._slots[key] = len(self._values)
            self._values.append(value)
        return self._slots[key]

    def _constant(self, value: float) -> int:
        if np.iscomplexobj(value):
            raise InputError("Data must be real, not complex.")
        return self._slot(("constant", repr(float(value))), np.float64(value))

    def _input(self, key: Input) -> int:
        return self.inputs.setdefault(key, self._slot(("input", id(key.source), *key[1:])))

    def _apply(self, name: str, *arguments: int) -> int:
        known = [self._values[i] for i in arguments]
        if all(value is not None for value in known):
            return self._constant(_FUNCTIONS[name](*known))
        if name == "Conditional" and (known[0] is not None or arguments[1] == arguments[2]):
            return arguments[1] if known[0] else arguments[2]
        if name in ("Sum", "Product"):
            for value, other in zip(known, arguments[::-1]):
                if value == (name == "Product"):
                    return other
                if value == 0:
                    return self._constant(0.0)
            arguments = tuple(sorted(arguments))
        if name == "Power" and known[1] in (0.5, 1, 1.5, 2, 2.5, 3, 4):
            # General powers are slow, and slower still for the negative bases of unused branches.
            base, whole = arguments[0], int(known[1])
            result = self._constant(1.0) if known[1] == whole else self._apply("Sqrt", base)
            for _ in range(whole):
                result = self._apply("Product", result, base)
            return result
        if (name, arguments) not in self._slots:
            self._steps.append((self._slot((name, arguments)), _FUNCTIONS[name], arguments))
        return self._slots[name, arguments]

    def _emit(self, node: classes.Expr, component: tuple[int, ...], bound: dict[int, int]) -> int:
        """The slot of a component of `node`, with its free indices `bound` to values."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, *[bound[i] for i in free])
        if key not in self._seen:
            self._seen[key] = self._translate(node, component, bound)
        return self._seen[key]

    def _translate(
        self, node: classes.Expr, component: tuple[int, ...], bound: dict[int, int]
    ) -> int:
        name, operands = node._ufl_class_.__name__, node.ufl_operands
        if isinstance(node, classes.Indexed):
            fixed = classes.FixedIndex
            inner = tuple(int(i) if isinstance(i, fixed) else bound[i.count()] for i in operands[1])
            return self._emit(operands[0], inner, bound)
        if isinstance(node, classes.ComponentTensor):
            indices = {i.count(): value for i, value in zip(operands[1], component)}
            return self._emit(operands[0], (), bound | indices)
        if isinstance(node, classes.ListTensor):
            return self._emit(operands[component[0]], component[1:], bound)
        if isinstance(node, classes.IndexSum):
            result = self._constant(0.0)
            for value in range(node.dimension()):
                term = self._emit(operands[0], component, bound | {node.index().count(): value})
                result = self._apply("Sum", result, term)
            return result
        if isinstance(node, _TRANSPARENT):
            return self._emit(operands[0], component, bound)
        if name in _FUNCTIONS:
            parts = [
                () if isinstance(o, classes.Condition) or not o.ufl_shape else component
                for o in operands
            ]
            return self._apply(name, *[self._emit(o, c, bound) for o, c in zip(operands, parts)])
        return self._terminal(node, component)

    def _terminal(self, node: classes.Expr, component: tuple[int, ...]) -> int:
        if isinstance(node, classes.Zero):
            return self._constant(0.0)
        if isinstance(node, classes.ScalarValue):
            return self._constant(node.value())
        if isinstance(node, classes.Identity):
            return self._constant(component[0] == component[1])
        if isinstance(node, classes.Constant) and hasattr(node, "value"):
            return self._constant(node.value[component])
        if isinstance(node, classes.SpatialCoordinate):
            return self._input(Input(None, component))
        if isinstance(node, classes.Coefficient):
            return self._input(Input(node, component))
        if isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.Coefficient):
            return self._input(Input(node.ufl_operands[0], component[:-1], component[-1]))
        what = "a second derivative of a Function" if isinstance(node, classes.Grad) else None
        raise InputError(
            f"Data cannot contain {what or type(node).__name__}: build them from the coordinate, "
            "constants, Functions and their first derivatives."
        )
