"""The adaptive loop: solve, estimate, mark, refine."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nondiv import checks, memory
from nondiv.algebra.solver import LinearSolver
from nondiv.equation import Equation
from nondiv.errors import InputError, MemoryLimitError
from nondiv.estimate import Estimate
from nondiv.geometry.partition import Partition, splittable
from nondiv.marking import Doerfler, Marking
from nondiv.methods.base import Method
from nondiv.parallel import log, total
from nondiv.solution import Level, Result, Solution, rate
from nondiv.solving import checked_method, solve_level

MAX_DOFS = 1_000_000
_LEAST_BYTES_PER_UNKNOWN = 1000
_ROUNDING = 1e-13


@dataclass
class Loop:
    """The checked settings of an adaptive run."""

    problem: Equation
    method: Any
    tol: float | None
    max_dofs: int
    marking: Any
    petsc_options: Mapping[str, Any] | None

    def __post_init__(self) -> None:
        self.method = checked_method(self.problem, self.method)
        self.tol = None if self.tol is None else checks.positive("tol", self.tol)
        self.max_dofs = checks.integer("max_dofs", self.max_dofs, 1)
        self.marking = Doerfler() if self.marking is None else self.marking
        if not isinstance(self.marking, Marking):
            raise InputError(
                f"marking must be Doerfler(), Maximum() or Uniform(), not {self.marking!r}."
            )
        self._solver, self._comm = LinearSolver(self.petsc_options), self.problem.domain.comm
        self._advised = False
        if self.tol is None:
            needed = self.max_dofs * _LEAST_BYTES_PER_UNKNOWN
            memory.require(self._comm, needed, f"A run up to max_dofs={self.max_dofs}")

    def run(
        self,
        partition: Partition,
        history: list[Level],
        on_level: Callable[[Solution, Partition], None],
    ) -> Result:
        """Go on from `partition`, appending to `history`. Collective."""
        started, solution = time.perf_counter(), None
        while True:
            layout = self.method._layout(self.problem, partition)
            level = self.method._discretise(self.problem, layout.cells)
            if solution is not None and level.ndof > self.max_dofs:
                return self._stop(solution, history, "max_dofs")
            try:
                solution, found = solve_level(level, self._solver, solution, started)
            except MemoryLimitError as error:
                if solution is None:
                    raise
                log(self._comm, logging.WARNING, f"Stopping: {error}")
                return self._stop(solution, history, "memory")
            del level
            history.append(solution.level)
            log(self._comm, logging.INFO, f"Level {len(history) - 1}: {history[-1]}")
            on_level(solution, partition)
            met = self.tol is not None and solution.error_estimate <= self.tol
            if met and found.too_wide is None:
                return self._stop(solution, history, "tol")
            if solution.ndof >= self.max_dofs:
                return self._stop(solution, history, "max_dofs")
            self._advise(history, found)
            started = time.perf_counter()
            marked = self._mark(partition, layout.collect(found.squares), history)
            if found.too_wide is not None and (met or marked is None):
                marked = layout.collect(found.too_wide) > 0
            if marked is None:
                return self._stop(solution, history, "precision")
            partition = partition.refine(marked, layout.names())

    def _mark(
        self, partition: Partition, squares: np.ndarray, history: list[Level]
    ) -> np.ndarray | None:
        """The cells to refine; or None if refinement can gain nothing more."""
        open_ = splittable(partition.corners, self.problem.domain._boundary.diameter)
        reducible, whole = total(self._comm, np.array([squares[open_].sum(), squares.sum()]))
        if reducible <= 0.05 * whole or history[-1].estimator < _ROUNDING * history[0].estimator:
            return None
        centres = partition.corners.mean(axis=1)
        return self.marking.mark(self._comm, squares * open_, centres) & open_

    def _advise(self, history: list[Level], found: Estimate) -> None:
        """Say once if cells that a jump of A cuts hold the rate down."""
        problem = self.problem
        if self._advised or problem._level_sets or not problem.linear or problem.domain.dim == 3:
            return
        slope = rate(history)
        if history[-1].ndof > 2000 and found.cut_share > 0.45 and slope and slope > -0.7:
            self._advised = True
            message = (
                f"The rate is {slope:.2f}, held down by cells within which A jumps. Give its "
                "level set as Problem(..., interfaces=[phi]), and triangles will be fitted to it."
            )
            log(self._comm, logging.WARNING, message)

    def _stop(self, solution: Solution, history: list[Level], reason: str) -> Result:
        unmet = self.tol is not None and reason != "tol"
        message = f"Stopped by {reason} at {solution.ndof} unknowns"
        message += f"; tol={self.tol:g} is not met." if unmet else "."
        log(self._comm, logging.INFO, message)
        return Result(solution, history, reason)


def adapt(
    problem: Equation,
    method: Method | None = None,
    *,
    tol: float | None = None,
    max_dofs: int = MAX_DOFS,
    marking: Marking | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    callback: Callable[[Solution], Any] | None = None,
) -> Result:
    """Refine until the error bound is at most `tol`. Collective.

    Args:
        method: By default `Gradient()`.
        tol: For `error_bound`, or for `error_estimate` where there is no bound.
        max_dofs: No level but the first has more unknowns.
        marking: By default `Doerfler()`.
        petsc_options: Override the automatic choice of linear solver.
        callback: Called on every rank with each level's solution.
    """
    loop = Loop(problem, method, tol, max_dofs, marking, petsc_options)
    report = callback or (lambda solution: None)
    return loop.run(loop.method._start(problem), [], lambda solution, _: report(solution))
