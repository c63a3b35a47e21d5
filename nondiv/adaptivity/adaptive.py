"""The adaptive loop: solve, estimate, mark, refine."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nondiv.adaptivity import advice
from nondiv.adaptivity.choice import MethodLike, plan, points_of_interest
from nondiv.adaptivity.grading import ValueShares
from nondiv.adaptivity.marking import Doerfler, Marking
from nondiv.adaptivity.one_level import solve_level
from nondiv.adaptivity.reference import SHARE, Reference
from nondiv.adaptivity.refining import Aims, Refiner
from nondiv.adaptivity.results import Level, Result, Solution, stalled
from nondiv.algebra.solver import LinearSolver
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.problems import ProblemBase, equation_of
from nondiv.estimators.estimate import Estimate
from nondiv.meshes.background import BackgroundMesh
from nondiv.methods.automatic import Automatic, can_fit_interfaces, stable_degree
from nondiv.methods.common.discretisation import Discretisation
from nondiv.methods.galerkin import Galerkin
from nondiv.support import checks, memory
from nondiv.support.errors import ConvergenceError, InputError, MemoryLimitError, NondivError
from nondiv.support.parallel import allreduce, log, logger, normalised
from nondiv.support.types import PetscOptions

MAX_DOFS = 1_000_000
_LEAST_BYTES_PER_UNKNOWN = 1000
_RETRY_DOFS = 100_000  # Beyond these, policy iteration does not fail for want of cells.
_COARSE_DOFS = 5000  # With fewer, it is worth trying again before giving up a method.
_LEAST_REFERENCE_DOFS = 20_000  # So many cost too little to limit.
_ROUNDING = 1e-13

type OnLevel = Callable[[Solution, BackgroundMesh], object]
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
        background: BackgroundMesh,
        history: list[Level],
        on_level: OnLevel | None,
        known: Cordes | None = None,
    ) -> Result:
        """Go on from `background`, and add to `history`, whose samples gave `known`. Collective."""
        solution, reason = self.levels(background, history, on_level, known)
        result = Result(
            solution, history, reason, advice=advice.on_points(solution, self.value_tol)
        )
        if self._comm.rank == 0:
            level = logging.WARNING if result.doubt or result.advice else logging.INFO
            logger.log(level, "%s", result, extra={"verdict": True})
        return result

    def levels(
        self,
        background: BackgroundMesh,
        history: list[Level],
        on_level: OnLevel | None = None,
        known: Cordes | None = None,
    ) -> tuple[Solution, str]:
        """The last solution, and why it is the last."""
        if self.value_tol is not None and not self.method.has_adjoint:
            self._reference = self._solve_for_reference(self.value_tol)
        galerkin = Reference(self.at, self.value_tol)
        try:
            solution, reason = self._levels(background, history, on_level, known, galerkin)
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
            self._record(solution, galerkin.background, history, on_level)
        solution.state.complete()
        return solution, reason

    def _levels(
        self,
        background: BackgroundMesh,
        history: list[Level],
        on_level: OnLevel | None,
        known: Cordes | None,
        galerkin: Reference,
    ) -> tuple[Solution, str]:
        """`galerkin` keeps the best level of that form."""
        started, solution = time.perf_counter(), None
        refiner = Refiner(self.equation, self.marking, self.max_dofs)
        while True:
            level_mesh = self.method.level_mesh(self.equation, background)
            level = self.method.discretise(self.equation, level_mesh.cells)
            if solution is not None and level.ndof > self.max_dofs:
                if (smaller := refiner.retry()) is None:
                    return solution, "max_dofs"
                background, self.method = smaller
                continue
            try:
                solution, found = solve_level(
                    level, self._solver, solution, started, known, self.at
                )
            except (MemoryLimitError, ConvergenceError) as error:
                if reason := self._after_failure(error, level, first=solution is None):
                    assert solution is not None
                    return solution, reason
                everywhere = np.ones(background.count, dtype=bool)
                background = background.refine(everywhere, background.owned_previous)
                continue
            if self._reference:
                solution, found = self._reference.checked(solution, found)
            elif self.at is not None and not history:
                solution.evaluate(self.at)  # Which refuses points outside.
            aims = self._unmet(level, solution, found, history)
            del level
            known = solution.cordes
            self._record(solution, background, history, on_level)
            met = self._aims and not (aims.sums or aims.values)
            met = met and (self.value_tol is not None or not stalled(history))
            if met and found.too_coarse_for_lift is None:
                return solution, self._reference.verdict(solution) if self._reference else "tol"
            if solution.ndof >= self.max_dofs:
                return solution, "max_dofs"
            if self.method.has_adjoint:
                galerkin.offer(solution, background)
            if self._is_unstable(solution, galerkin, last=False):
                return solution, "stalled"
            if not self._advised:
                self._advised = advice.on_interfaces(
                    self.equation, history, level_mesh.cells, found
                )
                if self._advised:
                    log(self._comm, logging.WARNING, self._advised)

            started, step = time.perf_counter(), None
            rounding_limited = history[-1].estimator < _ROUNDING * history[0].estimator
            if aims.values and found.values.from_adjoint:
                rounding_limited = found.values.rounding_limited
            if not (met or rounding_limited):
                step = refiner.refine(self.method, background, level_mesh, solution, found, aims)
            if step is None and found.too_coarse_for_lift is not None:
                marked = level_mesh.sum_to_background(found.too_coarse_for_lift) > 0
                step = background.refine(marked, level_mesh.names()), self.method
            if step is None:
                unstable = self._is_unstable(solution, galerkin, last=True)
                return solution, "stalled" if unstable else "precision"
            if isinstance(step, str):
                return solution, step
            background, self.method = step

    def _record(
        self,
        solution: Solution,
        background: BackgroundMesh,
        history: list[Level],
        then: OnLevel | None,
    ) -> None:
        history.append(solution.level)
        log(self._comm, logging.INFO, f"Level {len(history) - 1}: {history[-1]}")
        if then:
            if self._comm.size > 1:  # One rank alone may read u.
                solution.state.complete()
            then(solution, background)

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
        rough = not self.equation.continuous and self.equation.bcs.dirichlet.all()
        if not (self.method.has_adjoint and rough and solution.ndof > _COARSE_DOFS):
            return False
        values = solution.state.values
        polluted = replace(values, value=float(allreduce(self._comm, values.pollution.sum())))
        unstable = galerkin.far_better_than(solution) or (last and polluted.unresolved)
        if unstable and self._fallback:
            raise _Unstable("its estimate does not fall")
        return unstable

    def _solve_for_reference(self, value_tol: float) -> Reference:
        equation, reference = self.equation, Reference(self.at, value_tol)
        equation = equation.fitted() if can_fit_interfaces(equation) else equation
        log(self._comm, logging.INFO, "Solving with Galerkin, to check the values against.")
        loop = Loop(
            equation,
            Galerkin(stable_degree(equation, Galerkin().degree)),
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
        if self.tol is not None and found.error_estimate > self.tol:
            excess = min(found.error_estimate / self.tol, 1e100) ** 2
            sums.append(normalised(self._comm, found.bound_indicators) * excess)
        if self._goal and (own := self._goal(level, solution, found)) is not None:
            sums.append(own)
        tol = self.value_tol
        if tol is not None and values.from_adjoint:
            tol = values.effective_tolerance(tol, before[-1].value_estimate if before else None)
        if tol is not None and not values.within(tol):
            tol = max(tol, 1e-100 * values.value)
            doubt = 0.0 if values.adjoint_error is None else values.adjoint_error
            shares = ValueShares(values.local / tol, np.maximum(values.pollution / tol, doubt))
        excess = max(
            found.error_estimate / (self.tol or math.inf),
            values.value / (self.value_tol or math.inf),
        )
        also_u = level.companion is not None and not self.value_tol
        return Aims(sums, shares, excess, level.order + 1, also_u)


def solve(
    problem: ProblemBase,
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
        cells = scheme.level_mesh(equation, scheme.first_mesh(equation)).cells
        solution = solve_level(
            scheme.discretise(equation, cells), LinearSolver(petsc_options), None, started
        )[0]
    solution.state.complete()
    if doubt := Result(solution, [solution], "max_dofs").doubt:
        log(equation.region.comm, logging.WARNING, f"{doubt.capitalize()}. Refine, or use adapt.")
    return solution


def adapt(
    problem: ProblemBase,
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
