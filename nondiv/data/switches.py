"""Where a formula can be anything but smooth and slow.

Sums and products hide nothing from a quadrature rule. A jump, a pole or a narrow peak comes from
one step whose argument is near zero, and that lies on the zero set of a smooth function: a switch.
"""

import enum
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from nondiv.data.expression_graph import COMPARISONS, Graph, Input, Operation, Program

_MOST_BRANCHES = 32  # They multiply with each max or conditional; more are left as one function.
_HIGH_POWER = 32  # A lower power is a polynomial that the halving of a rule soon follows.


class SwitchKind(enum.IntEnum):
    """What a formula does near the zeros of a switch."""

    JUMP = 0  # Or a kink.
    ROOT = 1  # A fractional power, which stays bounded.
    POLE = 2
    LAYER = 3  # Such as tanh, which is slow or else plain to see where the argument is large.
    DECAY = 4  # exp, which is nil where the argument is very negative.
    WAVE = 5  # Fast wherever the argument is.


_KINDS = {
    "Abs": SwitchKind.JUMP,
    "Sqrt": SwitchKind.ROOT,
    "Ln": SwitchKind.POLE,
    "Exp": SwitchKind.DECAY,
}
_KINDS |= dict.fromkeys(("Tanh", "Erf", "Atan", "Cosh", "Sinh"), SwitchKind.LAYER)
_KINDS |= dict.fromkeys(("Sin", "Cos", "Tan", "BesselJ", "BesselY", "BesselI"), SwitchKind.WAVE)
_KINDS |= {"BesselK": SwitchKind.POLE}

type Guards = frozenset[tuple[int, bool]]
"""The conditions, each with its truth value, without which a step's result is not used."""


@dataclass(frozen=True)
class Switch:
    """`function` vanishes where the `argument` of a step does; both are slots of a graph."""

    kind: SwitchKind
    function: int
    argument: int
    guards: Guards


def _guards(program: Program) -> dict[int, Guards]:
    guards: dict[int, Guards] = dict.fromkeys(program.outputs, frozenset())
    for slot, (name, arguments) in reversed(program.steps.items()):
        for i, argument in enumerate(arguments):
            needed = guards[slot]
            if name == "Conditional" and i:
                needed |= {(arguments[0], i == 1)}
            elif name in ("AndCondition", "OrCondition"):
                needed |= {(arguments[1 - i], name == "AndCondition")}
            guards[argument] = guards.get(argument, needed) & needed
    return guards


def _critical(graph: Graph, name: str, arguments: Sequence[int]) -> list[tuple[SwitchKind, int]]:
    """The slots near whose zeros this step is rough, and in what way."""
    first, last, exponent = arguments[0], arguments[-1], graph.value(arguments[-1])
    if name in COMPARISONS:
        return [(SwitchKind.JUMP, graph.difference(first, last))]
    if name in ("MinValue", "MaxValue"):
        # A kink between two varying terms hides nothing; one against a constant cuts out a cap.
        cap = graph.value(first) is not None or exponent is not None
        return [(SwitchKind.JUMP, graph.difference(first, last))] * cap
    if name == "Division":
        return [(SwitchKind.POLE, last)]
    if name == "Power" and exponent is None:
        logarithm = graph.apply("Product", last, graph.apply("Ln", first))
        return [(SwitchKind.POLE, first), (SwitchKind.DECAY, logarithm)]
    if name == "Power" and exponent is not None:
        if exponent > _HIGH_POWER:  # Such as sin(x)¹⁰⁰⁰, which is a row of narrow peaks.
            size = graph.apply("Ln", graph.apply("Abs", first))
            return [(SwitchKind.DECAY, graph.apply("Product", last, size))]
        rough = [(SwitchKind.ROOT, first)] * (not exponent.is_integer())
        return [(SwitchKind.POLE, first)] if exponent < 0 else rough
    if name in ("Asin", "Acos"):
        return [(SwitchKind.ROOT, graph.difference(first, graph.constant(end))) for end in (-1, 1)]
    if name == "Atan2":
        radius = graph.apply("Sum", *(graph.apply("Product", a, a) for a in arguments))
        return [(SwitchKind.JUMP, first), (SwitchKind.ROOT, radius)]
    poles = {"Tan": [graph.apply("Cos", last)] if name == "Tan" else [], "BesselY": [last]}
    own = [(_KINDS[name], last)] if name in _KINDS else []
    return own + [(SwitchKind.POLE, slot) for slot in poles.get(name, [])]


class _Smoothing:
    """Finds smooth functions whose zeros include those of a slot."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._branches: dict[int, list[int]] = {}
        # In order, so that nothing recurses.
        for slot in range(len(graph.nodes)):
            self.branches(slot)

    def branches(self, slot: int) -> list[int]:
        """The smooth functions of which the slot is one at each point; or itself, if too many."""
        graph, node = self._graph, self._graph.nodes[slot]
        if slot in self._branches or not isinstance(node, Operation):
            return self._branches.get(slot, [slot])
        options = [self.branches(argument) for argument in node.arguments]
        found = [slot]
        if node.name == "Abs":
            found = options[0] + [graph.difference(graph.constant(0), i) for i in options[0]]
        elif node.name in ("MinValue", "MaxValue", "Conditional"):
            found = options[-2] + options[-1]
        elif len(set(node.arguments)) == 1:
            found = [graph.apply(node.name, *[i] * len(options)) for i in options[0]]
        elif math.prod(map(len, options)) <= _MOST_BRANCHES and "Condition" not in node.name:
            found = [graph.apply(node.name, *choice) for choice in itertools.product(*options)]
        found = list(dict.fromkeys(found))
        self._branches[slot] = found if len(found) <= _MOST_BRANCHES else [slot]
        return self._branches[slot]

    def factors(self, slot: int, split: bool = False) -> list[int]:
        graph, node = self._graph, self._graph.nodes[slot]
        if not isinstance(node, Operation):
            return [slot] * isinstance(node, Input)
        name, arguments = node
        if name == "Product":
            return [i for factor in set(arguments) for i in self.factors(factor, split)]
        if name in ("Division", "Power", "Sqrt", "Abs"):
            return self.factors(arguments[0], split)
        if name in ("Exp", "Cosh"):
            return []
        if not split and self.branches(slot) != [slot]:
            return [i for branch in self.branches(slot) for i in self.factors(branch, True)]
        for square, constant in itertools.permutations(arguments, 2) if name == "Sum" else ():
            # a² + c is a strip or a ridge about the zeros of a.
            inner, value = graph.nodes[square], graph.value(constant)
            if (
                value
                and isinstance(inner, Operation)
                and inner == ("Product", inner.arguments[:1] * 2)
            ):
                if value > 0:
                    return self.factors(inner.arguments[0], split)
                sides = (graph.constant(sign * math.sqrt(-value)) for sign in (1, -1))
                return [graph.difference(inner.arguments[0], side) for side in sides]
        return [slot]


def find_switches(program: Program) -> list[Switch]:
    """The switches of every step. Their slots are added to the program's graph."""
    graph, guards = program.graph, _guards(program)
    critical = [
        (kind, argument, guards[slot])
        for slot, step in program.steps.items()
        for kind, argument in _critical(graph, *step)
        if graph.value(argument) is None
    ]
    smoothing = _Smoothing(graph)
    found = (
        Switch(
            kind,
            function,
            argument if kind not in (SwitchKind.ROOT, SwitchKind.POLE) else function,
            guard,
        )
        for kind, argument, guard in critical
        for function in (kind != SwitchKind.WAVE and smoothing.factors(argument))
        or [argument] * (kind >= SwitchKind.LAYER)
    )
    return list(dict.fromkeys(found))
