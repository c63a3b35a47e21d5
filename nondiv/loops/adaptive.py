"""The adaptive loop: solve, estimate, mark, refine."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nondiv.algebra.linear import LinearSolver
from nondiv.certify.findings import Estimate
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.problems import Statement, equation_of
from nondiv.loops import advice
from nondiv.loops.choice import MethodLike, plan, points_of_interest
from nondiv.loops.grading import ValueShares
from nondiv.loops.marking import Doerfler, Marking
from nondiv.loops.one_level import solve_level
from nondiv.loops.reference import SHARE, Reference
from nondiv.loops.refining import Aims, Refiner
from nondiv.loops.results import Level, Result, Solution, stalled
from nondiv.meshes.partition import Partition
from nondiv.methods.automatic import Automatic, suited, worth_fitting
from nondiv.methods.galerkin import Galerkin
from nondiv.methods.parts.scheme import Discretisation
from nondiv.support import checks, memory
from nondiv.support.errors import ConvergenceError, InputError, MemoryLimitError, NondivError
from nondiv.support.parallel import log, logger, normalised, total
from nondiv.support.types import PetscOptions

MAX_DOFS = 1_000_000
_LEAST_BYTES_PER_UNKNOWN = 1000
_RETRY_DOFS = 100_000  # Beyond these, policy iteration does not fail for want of cells.
_COARSE_DOFS = 5000  # With fewer, it is worth trying again before giving up a method.
_LEAST_REFERENCE_DOFS = 20_000  # So many cost too little to limit.
_ROUNDING = 1e-13

type OnLevel = Callable[[Solution, Partition], object]
type Goal = Callable[[Discretisation, Solution, Estimate], np.ndarray | None]
"""A further tolerance. It gives the cells' shares of its estimate in its units, or None if met."""


class _Unstable(Exception):
    """The automatic choice gives up the Galerkin form, on all ranks, for this reason."""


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
        for_values = once or value_tol is not None or at is not None
        self.equation, self.method = plan(equation, method, for_values, tol is not None, once)
        self.max_dofs = checks.integer("max_dofs", max_dofs, 1)
        if not isinstance(marking, Marking | None):
            raise InputError(
                f"marking must be Doerfler(), Maximum() or Uniform(), not {marking!r}."
            )
        self._solver, self._comm = LinearSolver(petsc_options), equation.region.comm
        self._advised: str | None = None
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
        result = Result(
            solution, history, reason, advice=advice.on_points(solution, self.value_tol)
        )
        if self._comm.rank == 0:
            level = logging.WARNING if result.doubt or result.advice else logging.INFO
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
        if self.value_tol is not None and not self.method.has_adjoint:
            self._reference = self._solve_for_reference(self.value_tol)
        galerkin = Reference(self.at, self.value_tol)
        try:
            solution, reason = self._levels(partition, history, on_level, known, galerkin)
        except _Unstable as cause:
            message = f"Going on with Weighted: the Galerkin form is unstable here, and {cause}."
            log(self._comm, logging.WARNING, message)
            self.method, self._reference = self._fallback or self.method, galerkin
            first = self.method.first_mesh(self.equation)
            solution, reason = self._levels(first, history, on_level, known, galerkin)
        lost = reason in ("precision", "stalled") and galerkin.far_better_than(solution)
        best = galerkin.best
        if lost and self.method.has_adjoint and best and not best.state.values.unresolved:
            log(
                self._comm,
                logging.WARNING,
                "The last level is far worse than an earlier one, which is kept.",
            )
            solution = best
            if isinstance(self.method, Automatic):
                self.method = replace(self.method, degree=solution.u.ufl_element().degree)
            self._record(solution, galerkin.partition, history, on_level)
        solution.state.complete()
        return solution, reason

    def _levels(
        self,
        partition: Partition,
        history: list[Level],
        on_level: OnLevel | None,
        known: Cordes | None,
        galerkin: Reference,
    ) -> tuple[Solution, str]:
        """`galerkin` keeps the best level of that form."""
        started, solution = time.perf_counter(), None
        refiner = Refiner(self.equation, self.marking, self.max_dofs)
        while True:
            layout = self.method.layout(self.equation, partition)
            level = self.method.discretise(self.equation, layout.cells)
            if solution is not None and level.ndof > self.max_dofs:
                if (smaller := refiner.retry()) is None:
                    return solution, "max_dofs"
                partition, self.method = smaller
                continue
            try:
                solution, found = solve_level(
                    level, self._solver, solution, started, known, self.at
                )
            except (MemoryLimitError, ConvergenceError) as error:
                if reason := self._after_failure(error, level, first=solution is None):
                    assert solution is not None
                    return solution, reason
                everywhere = np.ones(partition.count, dtype=bool)
                partition = partition.refine(everywhere, partition.owned_previous)
                continue
            if self._reference:
                solution, found = self._reference.checked(solution, found)
            elif self.at is not None and not history:
                solution.evaluate(self.at)  # Which refuses points outside.
            aims = self._unmet(level, solution, found, history)
            del level
            known = solution.cordes
            self._record(solution, partition, history, on_level)
            met = self._aims and not (aims.sums or aims.values)
            met = met and (self.value_tol is not None or not stalled(history))
            if met and found.too_wide is None:
                return solution, self._reference.verdict(solution) if self._reference else "tol"
            if solution.ndof >= self.max_dofs:
                return solution, "max_dofs"
            if self.method.has_adjoint:
                galerkin.offer(solution, partition)
            if self._is_unstable(solution, galerkin, last=False):
                return solution, "stalled"
            if not self._advised:
                self._advised = advice.on_interfaces(self.equation, history, layout.cells, found)
                if self._advised:
                    log(self._comm, logging.WARNING, self._advised)

            started, step = time.perf_counter(), None
            rounded = history[-1].estimator < _ROUNDING * history[0].estimator
            if aims.values and found.values.checked:
                rounded = found.values.rounded
            if not (met or rounded):
                step = refiner.refine(self.method, partition, layout, solution, found, aims)
            if step is None and found.too_wide is not None:
                marked = layout.collect(found.too_wide) > 0
                step = partition.refine(marked, layout.names()), self.method
            if step is None:
                unstable = self._is_unstable(solution, galerkin, last=True)
                return solution, "stalled" if unstable else "precision"
            if isinstance(step, str):
                return solution, step
            partition, self.method = step

    def _record(
        self, solution: Solution, partition: Partition, history: list[Level], then: OnLevel | None
    ) -> None:
        history.append(solution.level)
        log(self._comm, logging.INFO, f"Level {len(history) - 1}: {history[-1]}")
        if then:
            if self._comm.size > 1:  # One rank alone may read u.
                solution.state.complete()
            then(solution, partition)

    def _after_failure(self, error: NondivError, level: Discretisation, first: bool) -> str | None:
        """The reason to stop; or None, to try again on a finer mesh. Else it raises."""
        cycles, finer = isinstance(error, ConvergenceError), level.ndof * 2**level.cells.dim
        if cycles and level.ndof > _COARSE_DOFS and self._fallback:
            raise _Unstable("its policies cycle")
        if not first and (not cycles or finer > self.max_dofs):
            log(self._comm, logging.WARNING, f"Stopping: {error}")
            return "max_dofs" if cycles else "memory"
        if not cycles or finer > _RETRY_DOFS:
            raise error
        log(self._comm, logging.INFO, f"Refining, since: {error}")
        return None

    @property
    def _fallback(self) -> Automatic | None:
        """A method that the user has named is never changed."""
        return self.method.fallback(self.equation) if isinstance(self.method, Automatic) else None

    def _is_unstable(self, solution: Solution, galerkin: Reference, last: bool) -> bool:
        """The Galerkin form has no theorem for a rough A. Beside other conditions than Dirichlet's,
        `Weighted` is no remedy: it can have a wrong limit there. Collective."""
        rough = not self.equation.continuous and self.equation.walls.dirichlet.all()
        if not (self.method.has_adjoint and rough and solution.ndof > _COARSE_DOFS):
            return False
        values = solution.state.values
        polluted = replace(values, value=float(total(self._comm, values.pollution.sum())))
        unstable = galerkin.far_better_than(solution) or (last and polluted.unresolved)
        if unstable and self._fallback:
            raise _Unstable("its estimate does not fall")
        return unstable

    def _solve_for_reference(self, value_tol: float) -> Reference:
        equation, reference = self.equation, Reference(self.at, value_tol)
        equation = equation.fitted() if worth_fitting(equation) else equation
        log(self._comm, logging.INFO, "Solving with Galerkin, to check the values against.")
        loop = Loop(
            equation,
            Galerkin(suited(equation, Galerkin().degree)),
            value_tol=SHARE * value_tol,
            at=self.at,
            max_dofs=max(self.max_dofs, _LEAST_REFERENCE_DOFS),
        )
        with suppress(ConvergenceError):
            first = loop.method.first_mesh(equation)
            reference.reason = loop.levels(first, [], reference.offer)[1]
        return reference

    def _unmet(
        self, level: Discretisation, solution: Solution, found: Estimate, before: list[Level]
    ) -> Aims:
        """For each tolerance that is not met, the cells' parts in its estimate."""
        sums, shares, values = [], None, found.values
        if self.tol is not None and found.formula > self.tol:
            excess = min(found.formula / self.tol, 1e100) ** 2
            sums.append(normalised(self._comm, found.formula_squares) * excess)
        if self._goal and (own := self._goal(level, solution, found)) is not None:
            sums.append(own)
        tol = self.value_tol
        if tol is not None and values.checked:
            tol = values.credible(tol, before[-1].value_estimate if before else None)
        if tol is not None and not values.within(tol):
            tol = max(tol, 1e-100 * values.value)
            doubt = 0.0 if values.doubt is None else values.doubt
            shares = ValueShares(values.local / tol, np.maximum(values.pollution / tol, doubt))
        excess = max(
            found.formula / (self.tol or math.inf), values.value / (self.value_tol or math.inf)
        )
        also_u = level.companion is not None and not self.value_tol
        return Aims(sums, shares, excess, level.order + 1, also_u)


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
    if doubt := Result(solution, [solution], "max_dofs").doubt:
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
        at: A point, or points (n, d). `value_tol` and `value_estimate` then refer to u there alone.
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
