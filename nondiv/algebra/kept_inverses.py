"""The inverses of the matrices μM − K of a time integrator, for the last few shifts μ."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from nondiv.algebra.assembly import CellMatrices
from nondiv.algebra.linear_problem import LinearProblem
from nondiv.algebra.solver import Inverse, LinearSolver


@dataclass
class _Kept:
    shift: float | None
    inverse: Inverse
    stack: ExitStack


class KeptInverses:
    """At most `count`. A new one takes over the analysis of one that is outdated, or else of that
    with the farthest shift. Everything is collective."""

    def __init__(self, solver: LinearSolver, count: int) -> None:
        self._solver, self._count, self._kept = solver, count, list[_Kept]()

    def find(self, shift: float) -> Inverse | None:
        """The one for this shift, if there is one."""
        for each in self._kept:
            if each.shift and math.isclose(each.shift, shift):
                return each.inverse
        return None

    def add(
        self, shift: float, matrices: CellMatrices, problem: Callable[[CellMatrices], LinearProblem]
    ) -> Inverse:
        """That of these matrices' sum. The `problem` is stated only if a new analysis is needed."""
        self._kept.sort(key=lambda k: abs(math.log2(k.shift / shift)) if k.shift else math.inf)
        if len(self._kept) == self._count or self._kept and self._kept[-1].shift is None:
            spare = self._kept[-1]
            if spare.inverse.renew(matrices):
                spare.shift = shift
                return spare.inverse
            self._kept.pop().stack.close()
        stack = ExitStack()
        inverse = stack.enter_context(self._solver.inverse(problem(matrices)))
        self._kept.append(_Kept(shift, inverse, stack))
        return inverse

    def outdate(self) -> None:
        """The matrices have changed."""
        for each in self._kept:
            each.shift = None

    def close(self) -> None:
        """Free them all."""
        while self._kept:
            self._kept.pop().stack.close()
