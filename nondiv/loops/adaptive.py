"""The adaptive loop: solve, estimate, mark, refine."""

import logging
import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from nondiv.algebra.linear import LinearSolver
from nondiv.certify.estimate import cut_cells
from nondiv.certify.findings import Estimate
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.problems import Statement, equation_of
from nondiv.loops.choice import MethodLike, plan, points_of_interest
from nondiv.loops.marking import Doerfler, Marking
from nondiv.loops.one_level import solve_level
from nondiv.loops.predicting import Predictor, Shares
from nondiv.loops.reference import Reference
from nondiv.loops.results import Level, Result, Solution, doubt_of, rate, stalled
from nondiv.meshes.cells import Cells
from nondiv.meshes.partition import Layout, Partition, splittable
from nondiv.methods.automatic import Automatic
from nondiv.methods.parts.scheme import Discretisation
from nondiv.support import checks, memory
from nondiv.support.errors import ConvergenceError, InputError, MemoryLimitError
from nondiv.support.parallel import largest, log, logger, normalised, total
from nondiv.support.types import PetscOptions

MAX_DOFS = 1_000_000
_LEAST_BYTES_PER_UNKNOWN = 1000
_RETRY_DOFS = 100_000  # Beyond these, policy iteration does not fail for want of cells.
_LEAST_STEP = 1.2  # A level that cannot grow by this factor is not worth its time.
_ROUNDING = 1e-13

type OnLevel = Callable[[Solution, Partition], object]
type Goal = Callable[[Discretisation, Solution, Estimate], np.ndarray | None]
"""A further tolerance. It gives the cells' shares of its estimate in its units, or None if met."""


class Loop:
    """The checked settings of an adaptive run."""

    def __init__(
        self,
        equation: Equation,
        method: MethodLike | None,
        *,
        tol: float | None = None,
        value_tol: float | None = None,
        at: ArrayLike | None = None,
        max_dofs: int = MAX_DOFS,
        marking: Marking | None = None,
        petsc_options: PetscOptions | None = None,
        once: bool = False,
        goal: Goal | None = None,
    ) -> None:
        self.tol = None if tol is None else checks.positive("tol", tol)
        self.value_tol = None if value_tol is None else checks.positive("value_tol", value_tol)
        self.at = None if at is None else points_of_interest(at, equation.region)
        self._for_values = value_tol is not None or at is not None
        self.equation, self.method = plan(
            equation, method, once or self._for_values, tol is not None, once
        )
        self.max_dofs = checks.integer("max_dofs", max_dofs, 1)
        if not isinstance(marking, Marking | None):
            raise InputError(
                f"marking must be Doerfler(), Maximum() or Uniform(), not {marking!r}."
            )
        self._solver, self._comm = LinearSolver(petsc_options), equation.region.comm
        self._advised = False
        self._companion = isinstance(self.method, Automatic) and len(self.method.parts) > 1
        self._reference: Reference | None = None
        self._goal, self._aims = goal, bool(self.tol or self.value_tol or goal)
        # None aims at the tolerances.
        self.marking = marking or (None if self._aims else Doerfler())
        if not self._aims:
            needed = self.max_dofs * _LEAST_BYTES_PER_UNKNOWN
            memory.require(self._comm, needed, f"A run up to max_dofs={self.max_dofs}")

    def run(
        self,
        partition: Partition,
        history: list[Level],
        on_level: OnLevel | None,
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
        on_level: OnLevel | None = None,
        known: Cordes | None = None,
    ) -> tuple[Solution, str]:
        """The last solution, and why it is the last."""
        solution, reason = self._levels(partition, history, on_level, known)
        solution.state.complete()
        return solution, reason

    def _levels(
        self,
        partition: Partition,
        history: list[Level],
        on_level: OnLevel | None,
        known: Cordes | None,
    ) -> tuple[Solution, str]:
        started, solution, method = time.perf_counter(), None, self.method
        predictor = Predictor(self.equation.region.start) if self.marking is None else None
        smaller: Callable[[], Partition] | None = None
        while True:
            layout = self.method.layout(self.equation, partition)
            level = self.method.discretise(self.equation, layout.cells)
            if solution is not None and level.ndof > self.max_dofs:
                if smaller is None:
                    return solution, "max_dofs"
                partition, smaller, predictor, self.method = smaller(), None, None, method
                continue
            try:
                solution, found = solve_level(level, self._solver, solution, started, known, self.at)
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
            if self._for_values and not self.method.has_adjoint:
                solution, found = self._checked(solution, found)
            unmet = self._unmet(level, solution, found)
            self.parts = getattr(level, "parts", None)
            del level
            known = solution.cordes
            history.append(solution.level)
            log(self._comm, logging.INFO, f"Level {len(history) - 1}: {history[-1]}")
            if on_level:
                if self._comm.size > 1:  # One rank alone may read u.
                    solution.state.complete()
                on_level(solution, partition)
            met = self._aims and not (unmet or stalled(history))
            if met and found.too_wide is None:
                return solution, "tol"
            if solution.ndof >= self.max_dofs:
                return solution, "max_dofs"
            self._advise(history, layout.cells, found)

            started, method, smaller = time.perf_counter(), self.method, None
            shares = self._shares(partition, layout, unmet, found, history)
            if found.too_wide is not None and (met or shares is None):
                partition = partition.refine(layout.collect(found.too_wide) > 0, layout.names())
            elif shares is None:
                return solution, "precision"
            elif predictor and unmet and _LEAST_STEP * solution.ndof > self.max_dofs:
                return solution, "max_dofs"
            elif predictor and unmet:
                smaller = partial(self._marked, partition, shares, layout.names())
                partition = self._predicted(predictor, partition, shares, layout.names(), solution)
            else:
                partition = self._marked(partition, shares, layout.names())

    def _unmet(self, level: Discretisation, solution: Solution, found: Estimate) -> list[Shares]:
        """For each tolerance that is not met, the cells' parts in its estimate."""
        unmet, values = [], found.values
        if self.tol is not None and found.formula > self.tol:
            excess = min(found.formula / self.tol, 1e100) ** 2
            unmet.append(Shares.of(normalised(self._comm, found.formula_squares) * excess))
        if self.value_tol is not None and values.doubt is not None:
            unmet.append(Shares.of(2 * values.doubt))
        if self.value_tol is not None and values.value > self.value_tol and self.at is not None:
            tol = max(self.value_tol, 1e-100 * values.value)
            unmet.append(Shares.of(normalised(self._comm, values.pollution + values.local) * values.value / tol))
        elif self.value_tol is not None and values.value > self.value_tol:
            tol = max(self.value_tol, 1e-100 * values.value)
            far = float(total(self._comm, values.pollution.sum())) / tol
            peaks = (values.local / (tol * max(1 - far, 0.5))) ** 2
            even = 2 * values.pollution / tol * level.cells.global_count * (far > 0.3)
            unmet.append(Shares(peaks + even, peaks / 5, each=True))
        if self._goal and (shares := self._goal(level, solution, found)) is not None:
            unmet.append(Shares.of(shares))
        return unmet

    def _checked(self, solution, found):
        raise NotImplementedError

    def _shares(
        self,
        partition: Partition,
        layout: Layout,
        unmet: list[Shares],
        found: Estimate,
        history: list[Level],
    ) -> Shares | None:
        """What to refine by, in the cells that can be split; or None if that can gain nothing."""
        comm, open_ = self._comm, self._splittable(partition.corners)
        unmet = unmet or [Shares.of(found.squares)]
        goals = [layout.collect(each.sums) for each in unmet]
        reducible = total(comm, [normalised(comm, sums)[open_].sum() for sums in goals]).max()
        # Beside a corner that cannot be resolved, the rest of the domain still gets its due.
        rest = max(largest(comm, sums[open_]) * e.each for e, sums in zip(unmet, goals))
        if reducible <= 0.05 and rest <= 1 or history[-1].estimator < _ROUNDING * history[0].estimator:
            return None
        whole = max(float(total(comm, sums.sum())) for sums in goals)
        if self._companion and self.tol and not self.value_tol:
            goals.append(layout.collect(found.squares))  # u is wanted too, if not by name.
        sums = whole * np.mean([normalised(comm, sums) for sums in goals], axis=0)
        return Shares(
            open_ * sums,
            open_ * layout.collect(np.sum([e.peaks for e in unmet], axis=0)),
            all(e.each for e in unmet),
        )

    def _marked(self, partition: Partition, shares: Shares, names: np.ndarray) -> Partition:
        marked = (self.marking or Doerfler()).mark(
            self._comm, shares.sums, partition.corners.mean(axis=1)
        )
        return partition.refine(marked & self._splittable(partition.corners), names)

    def _splittable(self, corners: np.ndarray) -> np.ndarray:
        diameter = self.equation.region.boundary.diameter
        return splittable(corners, diameter, self.method.smallest_cell)

    def _predicted(
        self,
        predictor: Predictor,
        partition: Partition,
        shares: Shares,
        names: np.ndarray,
        last: Solution,
    ) -> Partition:
        room, method = self.max_dofs / max(last.ndof, 1), self.method
        if isinstance(method, Automatic):
            excess = max(
                last.error_estimate / (self.tol or math.inf),
                (last.value_estimate or 0) / (self.value_tol or math.inf),
            )
            self.method = method.for_reduction(self.equation, excess, room)
            room *= (method.degree / self.method.degree) ** partition.corners.shape[2]
        step = predictor.step(partition, shares, room)
        if self.method != method:
            predictor.forget()
        return step.apply(partition, names, self._splittable)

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
        solution = loop.levels(scheme.first_mesh(equation), [])[0]
    else:
        cells = scheme.layout(equation, scheme.first_mesh(equation)).cells
        solution = solve_level(
            scheme.discretise(equation, cells), LinearSolver(petsc_options), None, started
        )[0]
    solution.state.complete()
    if doubt := doubt_of(solution, [solution]):
        log(equation.region.comm, logging.WARNING, f"{doubt.capitalize()}. Refine, or use adapt.")
    return solution


def adapt(
    problem: Statement,
    method: MethodLike | None = None,
    *,
    tol: float | None = None,
    value_tol: float | None = None,
    at: ArrayLike | None = None,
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
        marking: By default refinement aims at the tolerances, and without one it is `Doerfler()`.
        petsc_options: Override the automatic choice of linear solver.
        callback: Called on every rank with each level's solution.
    """
    loop = Loop(
        equation_of(problem),
        method,
        tol=tol,
        value_tol=value_tol,
        at=at,
        max_dofs=max_dofs,
        marking=marking,
        petsc_options=petsc_options,
    )
    on_level = None if callback is None else lambda solution, _: callback(solution)
    return loop.run(loop.method.first_mesh(loop.equation), [], on_level)
