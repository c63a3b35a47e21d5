"""From UFL expressions to a straight-line program."""

import itertools
import math
from collections.abc import Hashable, Sequence

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from nondiv.data.expression_graph import FUNCTIONS, Graph, Input, Program
from nondiv.data.to_ufl import deep_recursion
from nondiv.support.errors import InputError
from nondiv.support.types import Expression

_TRANSPARENT = (classes.Variable, classes.Conj, classes.Real)
_CHAINS = (classes.Sum, classes.MaxValue, classes.MinValue)
_LONG_CHAIN = 16  # Shorter ones stay as written, with the partial sums that they share.


class Tanh(classes.MathFunction):
    """UFL's own has a formula for its derivative that overflows, and cannot be enclosed."""

    def __init__(self, argument: classes.Expr) -> None:
        super().__init__("tanh", argument)

    def derivative(self) -> classes.Expr:
        return 1 - self * self

    def _ufl_expr_reconstruct_(self, argument: classes.Expr) -> classes.Expr:
        return Tanh(argument)


def _logistic(numerator: classes.Expr, denominator: classes.Expr) -> classes.Expr | None:
    """n/(c + eʸ) through tanh, if it has this form with c > 0."""
    terms = denominator.ufl_operands if isinstance(denominator, classes.Sum) else ()
    for c, power in itertools.permutations(terms, 2):
        if isinstance(c, classes.RealValue) and c.value() > 0 and isinstance(power, classes.Exp):
            return numerator * (1 - Tanh((power.ufl_operands[0] - math.log(c)) / 2)) / (2 * c)
    return None


def _links(chain: classes.Expr) -> list[classes.Expr]:
    """The terms of a sum of sums, or of a nested max or min."""
    pending, links = [chain], list[classes.Expr]()
    while pending:
        node = pending.pop()
        if type(node) is type(chain) and len(links) < 100_000:
            pending += node.ufl_operands
        else:
            links.append(node)
    return links


def _rewritten(node: classes.Expr, done: dict[int, classes.Expr]) -> classes.Expr:
    """The same function, with long chains as balanced trees, since UFL recurses into operands,
    and with smoothed steps in a form whose derivatives stay finite."""
    if not node.ufl_operands:
        return node
    if id(node) not in done:
        links = _links(node) if isinstance(node, _CHAINS) else []
        long = len(links) > _LONG_CHAIN
        parts = [_rewritten(part, done) for part in (links if long else node.ufl_operands)]
        while long and len(parts) > 1:
            parts = [*map(type(node), parts[::2], parts[1::2]), *parts[len(parts) // 2 * 2 :]]
        if isinstance(node, classes.Tanh):
            done[id(node)] = Tanh(*parts)
        elif isinstance(node, classes.Division) and (step := _logistic(*parts)) is not None:
            done[id(node)] = step
        elif long:
            done[id(node)] = parts[0]
        elif all(new is old for new, old in zip(parts, node.ufl_operands)):
            done[id(node)] = node
        else:
            done[id(node)] = node._ufl_expr_reconstruct_(*parts)  # noqa: SLF001  UFL's own way.
    return done[id(node)]


def program_of(expressions: Sequence[Expression]) -> Program:
    """The program whose outputs are these scalar expressions."""
    graph = Graph()
    with deep_recursion():
        vector = _rewritten(ufl.as_vector(list(expressions)), {})
        lowered, translator = apply_derivatives(apply_algebra_lowering(vector)), _Translator(graph)
        return Program(graph, [translator.emit(lowered, (i,), {}) for i in range(len(expressions))])


class _Translator:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._seen: dict[Hashable, int] = {}

    def emit(self, node: classes.Expr, component: tuple[int, ...], bound: dict[int, int]) -> int:
        """The slot of a component of `node`, with its free indices `bound` to values."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, *[bound[i] for i in free])
        if key not in self._seen:
            self._seen[key] = self._translate(node, component, bound)
        return self._seen[key]

    def _translate(
        self, node: classes.Expr, component: tuple[int, ...], bound: dict[int, int]
    ) -> int:
        name, operands = type(node).__name__, node.ufl_operands
        if isinstance(node, classes.Indexed):
            fixed = classes.FixedIndex
            inner = tuple(int(i) if isinstance(i, fixed) else bound[i.count()] for i in operands[1])
            return self.emit(operands[0], inner, bound)
        if isinstance(node, classes.ComponentTensor):
            indices = {i.count(): value for i, value in zip(operands[1], component)}
            return self.emit(operands[0], (), bound | indices)
        if isinstance(node, classes.ListTensor):
            return self.emit(operands[component[0]], component[1:], bound)
        if isinstance(node, classes.IndexSum):
            result = self._graph.constant(0.0)
            for value in range(node.dimension()):
                term = self.emit(operands[0], component, bound | {node.index().count(): value})
                result = self._graph.apply("Sum", result, term)
            return result
        if isinstance(node, _TRANSPARENT):
            return self.emit(operands[0], component, bound)
        if name in FUNCTIONS:
            parts = [
                () if isinstance(o, classes.Condition) or not o.ufl_shape else component
                for o in operands
            ]
            return self._graph.apply(
                name, *[self.emit(o, c, bound) for o, c in zip(operands, parts)]
            )
        return self._terminal(node, component)

    def _terminal(self, node: classes.Expr, component: tuple[int, ...]) -> int:
        if isinstance(node, classes.Zero):
            return self._graph.constant(0.0)
        if isinstance(node, classes.ScalarValue):
            return self._graph.constant(node.value())
        if isinstance(node, classes.Identity):
            return self._graph.constant(component[0] == component[1])
        if isinstance(node, classes.Constant) and hasattr(node, "value"):
            return self._graph.constant(node.value[component])
        if isinstance(node, classes.SpatialCoordinate):
            return self._graph.input(Input(None, component))
        if isinstance(node, classes.Coefficient):
            return self._graph.input(Input(node, component))
        if isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.Coefficient):
            return self._graph.input(Input(node.ufl_operands[0], component[:-1], component[-1]))
        what = "a second derivative of a Function" if isinstance(node, classes.Grad) else None
        raise InputError(
            f"Data cannot contain {what or type(node).__name__}: build them from the coordinate, "
            "constants, Functions and their first derivatives."
        )
