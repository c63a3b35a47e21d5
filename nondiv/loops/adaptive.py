"""The adaptive loop: solve, estimate, mark, refine."""

import logging
import time
from collections.abc import Callable

import numpy as np

from nondiv.algebra.linear import LinearSolver
from nondiv.certify.estimate import cut_cells
from nondiv.certify.findings import Estimate
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.problems import Statement, equation_of
from nondiv.loops.choice import MethodLike, plan
from nondiv.loops.marking import Doerfler, Marking
from nondiv.loops.one_level import solve_level
from nondiv.loops.results import Level, Result, Solution, doubt_of, rate, stalled
from nondiv.meshes.cells import Cells
from nondiv.meshes.partition import Layout, Partition, splittable
from nondiv.methods.automatic import Automatic
from nondiv.methods.parts.scheme import Discretisation
from nondiv.support import checks, memory
from nondiv.support.errors import ConvergenceError, InputError, MemoryLimitError
from nondiv.support.parallel import log, logger, normalised, total
from nondiv.support.types import Mask, PetscOptions

MAX_DOFS = 1_000_000
_LEAST_BYTES_PER_UNKNOWN = 1000
_RETRY_DOFS = 100_000  # Beyond these, policy iteration does not fail for want of cells.
_ROUNDING = 1e-13

type Goal = Callable[[Discretisation, Solution, Estimate], np.ndarray | None]
"""A further tolerance. It gives the cells' shares of its estimate, or None once it is met."""


class Loop:
    """The checked settings of an adaptive run."""

    def __init__(
        self,
        equation: Equation,
        method: MethodLike | None,
        *,
        tol: float | None = None,
        value_tol: float | None = None,
        max_dofs: int = MAX_DOFS,
        marking: Marking | None = None,
        petsc_options: PetscOptions | None = None,
        once: bool = False,
        goal: Goal | None = None,
    ) -> None:
        self.tol = None if tol is None else checks.positive("tol", tol)
        self.value_tol = None if value_tol is None else checks.positive("value_tol", value_tol)
        self.equation, self.method = plan(equation, method, once or value_tol is not None, once)
        self.max_dofs = checks.integer("max_dofs", max_dofs, 1)
        self.marking = Doerfler() if marking is None else marking
        if not isinstance(self.marking, Marking):
            raise InputError(
                f"marking must be Doerfler(), Maximum() or Uniform(), not {marking!r}."
            )
        self._solver, self._comm = LinearSolver(petsc_options), equation.region.comm
        self._advised = False
        self._companion = isinstance(self.method, Automatic) and self.method.form == "both"
        self._goal, self._aims = goal, bool(self.tol or self.value_tol or goal)
        if not self._aims:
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
        solution, reason = self.levels(partition, history, on_level, known)
        result = Result(solution, history, reason)
        if self._comm.rank == 0:
            level = logging.WARNING if doubt_of(solution, history) else logging.INFO
            logger.log(level, "%s", result, extra={"verdict": True})
        return result

    def levels(
        self,
        partition: Partition,
        history: list[Level],
        on_level: Callable[[Solution, Partition], object],
        known: Cordes | None = None,
    ) -> tuple[Solution, str]:
        """The last solution, and why it is the last."""
        started, solution = time.perf_counter(), None
        while True:
            layout = self.method.layout(self.equation, partition)
            level = self.method.discretise(self.equation, layout.cells)
            if solution is not None and level.ndof > self.max_dofs:
                return solution, "max_dofs"
            try:
                solution, found = solve_level(level, self._solver, solution, started, known)
            except MemoryLimitError as error:
                if solution is None:
                    raise
                log(self._comm, logging.WARNING, f"Stopping: {error}")
                return solution, "memory"
            except ConvergenceError as error:
                finer = level.ndof * 2**layout.cells.dim
                if solution is not None and finer > self.max_dofs:
                    log(self._comm, logging.WARNING, f"Stopping: {error}")
                    return solution, "max_dofs"
                if finer > _RETRY_DOFS:
                    raise
                log(self._comm, logging.INFO, f"Refining, since: {error}")
                partition = partition.refine(
                    np.ones(partition.count, dtype=bool), partition.owned_previous
                )
                continue
            unmet = self._unmet(found)
            if self._goal and (shares := self._goal(level, solution, found)) is not None:
                unmet.append(shares)
            del level
            known = solution.cordes
            history.append(solution.level)
            log(self._comm, logging.INFO, f"Level {len(history) - 1}: {history[-1]}")
            on_level(solution, partition)
            met = self._aims and not unmet and not stalled(history)
            if met and found.too_wide is None:
                return solution, "tol"
            if solution.ndof >= self.max_dofs:
                return solution, "max_dofs"
            self._advise(history, layout.cells, found)
            started = time.perf_counter()
            marked = self._mark(partition, layout, unmet, found, history)
            if found.too_wide is not None and (met or marked is None):
                marked = layout.collect(found.too_wide) > 0
            if marked is None:
                return solution, "precision"
            partition = partition.refine(marked, layout.names())

    def _unmet(self, found: Estimate) -> list[np.ndarray]:
        """For each tolerance that is not met, the cells' shares of its estimate."""
        goals = [(self.tol, found.formula, found.formula_squares)]
        goals.append((self.value_tol, found.values.value, found.values.shares))
        return [shares for tol, value, shares in goals if tol is not None and value > tol]

    def _mark(
        self,
        partition: Partition,
        layout: Layout,
        unmet: list[np.ndarray],
        found: Estimate,
        history: list[Level],
    ) -> Mask | None:
        """The cells to refine; or None if refinement can gain nothing more."""
        comm, open_ = (
            self._comm,
            splittable(partition.corners, self.equation.region.boundary.diameter),
        )
        goals = [layout.collect(shares) for shares in unmet or [found.squares]]
        reducible = [normalised(comm, shares)[open_].sum() for shares in goals]
        if (
            total(comm, reducible).max() <= 0.05
            or history[-1].estimator < _ROUNDING * history[0].estimator
        ):
            return None
        if self._companion and self.tol and not self.value_tol:
            goals.append(layout.collect(found.squares))  # u is wanted too, if not by name.
        squares = goals[0] if len(goals) == 1 else sum(normalised(comm, g) for g in goals)
        return self.marking.mark(comm, squares * open_, partition.corners.mean(axis=1)) & open_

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


def solve(
    problem: Statement,
    method: MethodLike | None = None,
    *,
    petsc_options: PetscOptions | None = None,
) -> Solution:
    """Solve once, on the domain's own mesh. Collective.

    Args:
        method: By default one is chosen, which may refine the mesh if it cannot solve on it.
        petsc_options: Override the automatic choice of linear solver.
    """
    started = time.perf_counter()
    loop = Loop(equation_of(problem), method, max_dofs=1, petsc_options=petsc_options, once=True)
    equation, scheme = loop.equation, loop.method
    if method is None:
        solution = loop.levels(scheme.first_mesh(equation), [], lambda *_: None)[0]
    else:
        cells = scheme.layout(equation, scheme.first_mesh(equation)).cells
        solution = solve_level(
            scheme.discretise(equation, cells), LinearSolver(petsc_options), None, started
        )[0]
    if doubt := doubt_of(solution, [solution]):
        log(equation.region.comm, logging.WARNING, f"{doubt.capitalize()}. Refine, or use adapt.")
    return solution


def adapt(
    problem: Statement,
    method: MethodLike | None = None,
    *,
    tol: float | None = None,
    value_tol: float | None = None,
    max_dofs: int = MAX_DOFS,
    marking: Marking | None = None,
    petsc_options: PetscOptions | None = None,
    callback: Callable[[Solution], object] | None = None,
) -> Result:
    """Refine until the tolerances that are given are met. Collective.

    Args:
        method: By default one is chosen, with its degree and its fitting.
        tol: For `error_bound`, or for `error_estimate` where there is no bound.
        value_tol: For `value_estimate`.
        max_dofs: No level but the first has more unknowns.
        marking: By default `Doerfler()`.
        petsc_options: Override the automatic choice of linear solver.
        callback: Called on every rank with each level's solution.
    """
    loop = Loop(
        equation_of(problem),
        method,
        tol=tol,
        value_tol=value_tol,
        max_dofs=max_dofs,
        marking=marking,
        petsc_options=petsc_options,
    )
    report = callback or (lambda solution: None)
    return loop.run(loop.method.first_mesh(loop.equation), [], lambda solution, _: report(solution))
