"""The adaptive loop: solve, estimate, mark, refine."""

import logging
import time
from collections.abc import Callable

import numpy as np

from nondiv.algebra.linear import LinearSolver
from nondiv.certify.estimate import Estimate, cut_cells
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.problems import Statement, equation_of
from nondiv.loops.choice import MethodLike, scheme_for
from nondiv.loops.marking import Doerfler, Marking
from nondiv.loops.one_level import solve_level
from nondiv.loops.results import Level, Result, Solution, rate
from nondiv.meshes.cells import Cells
from nondiv.meshes.partition import Partition, splittable
from nondiv.support import checks, memory
from nondiv.support.errors import InputError, MemoryLimitError
from nondiv.support.parallel import log, total
from nondiv.support.types import PetscOptions

MAX_DOFS = 1_000_000
_LEAST_BYTES_PER_UNKNOWN = 1000
_ROUNDING = 1e-13


class Loop:
    """The checked settings of an adaptive run."""

    def __init__(
        self,
        equation: Equation,
        method: MethodLike | None,
        tol: float | None,
        max_dofs: int,
        marking: Marking | None,
        petsc_options: PetscOptions | None,
    ) -> None:
        self.equation, self.method = equation, scheme_for(equation, method)
        self.tol = None if tol is None else checks.positive("tol", tol)
        self.max_dofs = checks.integer("max_dofs", max_dofs, 1)
        self.marking = Doerfler() if marking is None else marking
        if not isinstance(self.marking, Marking):
            raise InputError(
                f"marking must be Doerfler(), Maximum() or Uniform(), not {marking!r}."
            )
        self._solver, self._comm = LinearSolver(petsc_options), equation.region.comm
        self._advised = False
        if self.tol is None:
            needed = self.max_dofs * _LEAST_BYTES_PER_UNKNOWN
            memory.require(self._comm, needed, f"A run up to max_dofs={self.max_dofs}")

    def run(
        self,
        partition: Partition,
        history: list[Level],
        on_level: Callable[[Solution, Partition], object],
        known: Cordes | None = None,
    ) -> Result:
        """Go on from `partition`, and add to `history`, whose samples gave `known`. Collective."""
        started, solution = time.perf_counter(), None
        while True:
            layout = self.method.layout(self.equation, partition)
            level = self.method.discretise(self.equation, layout.cells)
            if solution is not None and level.ndof > self.max_dofs:
                return self._stop(solution, history, "max_dofs")
            try:
                solution, found = solve_level(level, self._solver, solution, started, known)
            except MemoryLimitError as error:
                if solution is None:
                    raise
                log(self._comm, logging.WARNING, f"Stopping: {error}")
                return self._stop(solution, history, "memory")
            del level
            known = solution.cordes
            history.append(solution.level)
            log(self._comm, logging.INFO, f"Level {len(history) - 1}: {history[-1]}")
            on_level(solution, partition)
            met = self.tol is not None and solution.error_estimate <= self.tol
            if met and found.too_wide is None:
                return self._stop(solution, history, "tol")
            if solution.ndof >= self.max_dofs:
                return self._stop(solution, history, "max_dofs")
            self._advise(history, layout.cells, found)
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
        open_ = splittable(partition.corners, self.equation.region.boundary.diameter)
        reducible, whole = total(self._comm, np.array([squares[open_].sum(), squares.sum()]))
        if reducible <= 0.05 * whole or history[-1].estimator < _ROUNDING * history[0].estimator:
            return None
        centres = partition.corners.mean(axis=1)
        return self.marking.mark(self._comm, squares * open_, centres) & open_

    def _advise(self, history: list[Level], cells: Cells, found: Estimate) -> None:
        """Say once if cells that a jump of A cuts hold the rate down."""
        equation, slope = self.equation, rate(history)
        if self._advised or equation.level_sets or not equation.linear or cells.dim == 3:
            return
        if history[-1].ndof <= 2000 or slope is None or slope <= -0.7:
            return
        if (
            total(self._comm, found.squares[cut_cells(equation, cells)].sum())
            > 0.45 * found.estimator**2
        ):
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
    problem: Statement,
    method: MethodLike | None = None,
    *,
    tol: float | None = None,
    max_dofs: int = MAX_DOFS,
    marking: Marking | None = None,
    petsc_options: PetscOptions | None = None,
    callback: Callable[[Solution], object] | None = None,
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
    loop = Loop(equation_of(problem), method, tol, max_dofs, marking, petsc_options)
    report = callback or (lambda solution: None)
    return loop.run(loop.method.first_mesh(loop.equation), [], lambda solution, _: report(solution))
