"""The inverses of the matrices μM − K of a time integrator, for the last few shifts μ."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from nondiv.algebra.assembly import CellMatrices
from nondiv.algebra.linear_problem import LinearProblem
from nondiv.algebra.solver import Inverse, LinearSolver

_KEPT = 2  # For a step, and for one that is twice as long.


@dataclass
class _Kept:
    shift: float | None
    inverse: Inverse
    stack: ExitStack


class KeptInverses:
    """A new one takes over the analysis of one that is no longer needed. Everything is
    collective."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver, self._kept = solver, list[_Kept]()

    def find(self, shift: float) -> Inverse | None:
        """The one for this shift, if there is one."""
        for i, each in enumerate(self._kept):
            if each.shift and math.isclose(each.shift, shift):
                self._kept.append(self._kept.pop(i))
                return each.inverse
        return None

    def add(
        self, shift: float, matrices: CellMatrices, problem: Callable[[CellMatrices], LinearProblem]
    ) -> Inverse:
        """That of these matrices' sum. The `problem` is stated only if a new analysis is needed."""
        if len(self._kept) == _KEPT or self._kept and self._kept[0].shift is None:
            oldest = self._kept[0]
            if oldest.inverse.renew(matrices):
                oldest.shift = shift
                self._kept.append(self._kept.pop(0))
                return oldest.inverse
            self._kept.pop(0).stack.close()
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
