"""The choice of linear solver, and the check that it succeeded."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from nondiv.algebra.assembly import CellMatrices
from nondiv.algebra.bordering import Deflation
from nondiv.algebra.direct import DIRECT_UP_TO, has_mumps
from nondiv.algebra.linear_problem import Accuracy, FacetTerms, LinearProblem
from nondiv.algebra.petsc_options import UserOptions, relative_tolerance
from nondiv.algebra.residual import Residual
from nondiv.algebra.system import System
from nondiv.support import memory
from nondiv.support.errors import InputError, MemoryLimitError, SolverError
from nondiv.support.limits import failed_allocation
from nondiv.support.parallel import log
from nondiv.support.types import PetscOptions

_WORKSPACE_ERRORS = (-8, -9, -17, -20)  # MUMPS asks for a larger ICNTL(14).

type Load = tuple[fem.Function, ufl.Form]


class Inverse:
    """That of the matrix of a single unknown. Everything is collective."""

    def __init__(self, system: System, solve: Callable[..., None]) -> None:
        self._system, self._solve, self._correction = system, solve, system.vectors()[1]

    def __call__(
        self, load: np.ndarray, function: fem.Function, share: float, adjoint: bool
    ) -> None:
        """Add the response to a nodal load to a function: to the relative accuracy `share`, and for
        the `adjoint` with the transposed matrix."""
        system = self._system
        rhs, transposed = system.reduced(load), adjoint and not system.problem.symmetric
        size = rhs.normalize()  # So that no absolute tolerance of the user's hides it.
        self._solve(system, rhs, self._correction, Accuracy(share), transposed)
        system.add(0, size * self._correction.array, function)

    def bordered(
        self, load: np.ndarray, function: fem.Function, share: float, adjoint: bool, total: float
    ) -> float:
        """The same for v in `algebra/bordering.py`, but with bᵀv = `total`. Returns s."""
        system, v = self._system, self._correction
        border, rhs, ones = system.borders[adjoint], system.reduced(load), system.borders[0].row
        constant = total and total / border.row.dot(ones)
        if constant:
            matrix = system.blocks[0, 0]
            (matrix.mult if adjoint == system.transposed else matrix.multTranspose)(ones, v)
            rhs.axpy(-constant, v)
        weight = self._response(not adjoint, share) if system.direct else border.column
        multiple, size = border.project(rhs, weight), rhs.normalize()
        self._solve(system, rhs, v, Accuracy(share), adjoint)
        if system.direct:  # Also if multigrid has just stalled.
            self._response(adjoint, share)
            s = border.eliminate(v)
        else:
            s = system.deflation.multiple(rhs, v)
        system.add(0, size * v.array + constant * ones.array, function)
        return multiple + size * s

    def _response(self, adjoint: bool, share: float) -> PETSc.Vec:
        """Bm, or Bᵀb for the `adjoint`, by a factorisation. The border keeps it."""
        system = self._system
        for transposed, border in zip((False, True), system.borders):  # Only the first is verified.
            if not border.response:
                border.response = system.keep(border.column.duplicate())
                self._solve(system, border.column, border.response, Accuracy(share), transposed)
        return system.borders[adjoint].response

    def renew(self, matrices: CellMatrices) -> bool:
        """Become the inverse of another matrix, if the analysis of this one serves for it."""
        if self._system.refillable:
            self._system.refill(matrices)
        return self._system.refillable


def _reason(ksp: PETSc.KSP) -> str:
    names = {
        value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
    }
    return names.get(ksp.getConvergedReason(), "an unknown reason")


def _lacks_workspace(system: System, ksp: PETSc.KSP) -> bool:
    """Whether MUMPS has failed, and asks for more."""
    pc = system.keep(ksp.getPC())
    if pc.getFactorSolverType() != "mumps":
        return False
    code = system.keep(pc.getFactorMatrix()).getMumpsInfog(1)
    if code == -13:
        raise MemoryLimitError(
            "The factorisation ran out of memory. Lower max_dofs, or use more machines."
        )
    return code in _WORKSPACE_ERRORS


class LinearSolver:
    """Solves directly where that is faster, and else by multigrid with a direct fallback.

    Attributes:
        iterations: Of the last solve; zero if it was direct.
    """

    def __init__(self, options: PetscOptions | None = None) -> None:
        self._user = UserOptions(options)
        self._options = self._user.given
        self._stalled = False
        self._unused: set[str] | None = None
        self.iterations = 0

    def solve(self, problem: LinearProblem, accuracy: Accuracy, more: Sequence[Load] = ()) -> None:
        """Correct the unknowns' functions so that they solve the equations. For a single unknown,
        `more` functions get the response to their loads added, by the same solver. Collective."""
        self.iterations = 0
        if problem.size:
            with self.reusable(problem, accuracy, more):
                pass

    @contextmanager
    def reusable(
        self, problem: LinearProblem, accuracy: Accuracy, more: Sequence[Load] = ()
    ) -> Iterator[Callable[[Sequence[FacetTerms]], None]]:
        """Like `solve`. Gives a function that solves again with the same matrix, once the loads'
        coefficients, the boundary values or the data of the `FacetTerms` have changed."""
        with self._assembled(problem) as system:
            rhs, correction = system.vectors()
            self._solve(system, rhs, correction, accuracy)
            system.update(correction)
            for function, load in more:
                system.solver.solve(system.reduced(load), correction)
                system.add(0, correction.array, function)
            yield partial(self._solve_again, system, Residual(system), rhs, correction)

    @contextmanager
    def inverse(self, problem: LinearProblem) -> Iterator[Inverse]:
        """That of the matrix, for a single unknown. Collective, and so is its use."""
        with self._assembled(problem) as system:
            yield Inverse(system, self._solve)

    @contextmanager
    def _assembled(self, problem: LinearProblem) -> Iterator[System]:
        with System(problem) as system:
            system.kind = self._kind(problem)
            what = f"{'A direct' if system.direct else 'An iterative'} solve"
            needed = problem.bytes_needed(system.direct)
            memory.require(system.comm, needed, f"{what} with {problem.size} unknowns")
            system.assemble()
            yield system

    def _solve(
        self,
        system: System,
        rhs: PETSc.Vec,
        correction: PETSc.Vec,
        accuracy: Accuracy,
        transposed: bool = False,
    ) -> None:
        attempt = partial(self._attempt, system, rhs, correction, accuracy, transposed)
        fault = attempt()
        if fault and system.kind == "unpivoted":
            system.kind, system.solver = "direct", None
            fault = attempt()
        if fault and system.kind == "multigrid" and not self._user.choose_solver:
            message = f"Multigrid stalled ({fault}); solving directly from here on."
            log(system.comm, logging.WARNING, message)
            needed = system.problem.bytes_needed(direct=True)
            memory.require(system.comm, needed, "The direct solve after multigrid stalled")
            self._stalled, system.kind, system.solver = True, "direct", None
            fault = attempt()
        if fault:
            remedy = (
                "Check petsc_options, or leave them out."
                if self._options
                else "The matrix is singular to rounding: check the data and the mesh."
            )
            if not has_mumps():
                remedy = f"This PETSc lacks MUMPS, and its other solvers may not do. {remedy}"
            raise SolverError(
                f"The linear solve with {system.problem.size} unknowns failed ({fault}). {remedy}"
            )

    def _solve_again(
        self,
        system: System,
        residual: Residual,
        rhs: PETSc.Vec,
        correction: PETSc.Vec,
        terms: Sequence[FacetTerms],
    ) -> None:
        residual(terms, rhs)
        system.solver.solve(rhs, correction)
        if system.solver.getConvergedReason() <= 0:
            raise SolverError(
                f"A repeated linear solve failed ({_reason(system.solver)}). Check the data, and "
                "any petsc_options."
            )
        system.update(correction)

    def _kind(self, problem: LinearProblem) -> str:
        wanted = self._options.get("pc_type")
        if wanted not in (None, "mg"):
            return "direct" if wanted in ("lu", "cholesky") else "custom"
        if problem.unknowns[0].coarse is None:
            if wanted:
                raise InputError(
                    'pc_type "mg" is for Galerkin, Gradient, Mixed and Weighted alone. Leave '
                    "it out."
                )
            return "direct"
        if wanted or self._options.get("ksp_type", "preonly") != "preonly":
            return "multigrid"
        dim, comm = problem.mesh.topology.dim, problem.mesh.comm
        small = problem.size <= DIRECT_UP_TO[dim]
        if small and problem.reused and dim < 3 and comm.size == 1:
            return "unpivoted"
        # In 2D the cost of a factorisation grows hardly faster than its size.
        if not small and problem.size <= DIRECT_UP_TO[dim] * problem.multigrid_difficulty ** (
            7 - 2 * dim
        ):
            small = 2 * problem.bytes_needed(direct=True) < memory.capacity(comm)
        return "direct" if small or self._stalled or "ksp_type" in self._options else "multigrid"

    def _attempt(
        self,
        system: System,
        rhs: PETSc.Vec,
        correction: PETSc.Vec,
        accuracy: Accuracy,
        transposed: bool,
    ) -> str | None:
        """Solve, with the system's solver if it has one; or say what went wrong."""
        if not math.isfinite(rhs.norm()):
            return "the right-hand side overflows"
        try:
            for workspace in (40, 200, 1000, 5000):
                ksp = self._ksp(system, accuracy, transposed, workspace)
                turned = transposed != system.transposed
                (ksp.solveTranspose if turned else ksp.solve)(rhs, correction)
                if ksp.getConvergedReason() > 0 or not _lacks_workspace(system, ksp):
                    break
        except PETSc.Error as error:
            if failed_allocation(error):
                raise
            return f"PETSc: {str(error).splitlines()[-1].split('] ')[-1].strip()}"
        self._warn_of_unused(system, ksp)
        if ksp.getConvergedReason() <= 0:
            return f"{_reason(ksp)} after {ksp.getIterationNumber()} iterations"
        if ksp.getType() == "preonly" and not (system.verified or turned):
            # PETSc reports success here whatever the preconditioner did.
            residual = system.keep(rhs.duplicate())
            system.keep(ksp.getOperators()[0]).mult(correction, residual)
            residual.axpy(-1.0, rhs)
            if not residual.norm() <= 1e-7 * rhs.norm() + 1e-12 * correction.norm():
                return f"the relative residual is {residual.norm() / rhs.norm():.2g}"
        factored = ksp.getType() == "preonly" or (system.kind == "direct" and not has_mumps())
        self.iterations = 0 if factored else ksp.getIterationNumber()
        system.solver, system.verified = ksp, True
        return None

    def _ksp(
        self, system: System, accuracy: Accuracy, transposed: bool, workspace: int
    ) -> PETSc.KSP:
        if not system.direct and transposed != system.transposed:
            system.transpose()  # PETSc's smoothers have no true transposes.
        if not system.solver:
            with system.making_solver():
                ksp = self._user.make_ksp(system, accuracy, workspace)
                if system.borders and not system.direct:
                    system.deflation = Deflation(
                        ksp, system.blocks[0, 0], system.borders[system.transposed], system.keep
                    )
                return ksp
        if not system.direct and "ksp_rtol" not in self._options:
            system.solver.setTolerances(rtol=relative_tolerance(system.problem, accuracy))
        return system.solver

    def _warn_of_unused(self, system: System, ksp: PETSc.KSP) -> None:
        if self._unused is None:
            prefix, used = ksp.getOptionsPrefix(), PETSc.Options().used
            self._unused = {n for n in self._options if n != "pc_type" and not used(prefix + n)}
            if self._unused:
                message = f"The first solve did not use the PETSc options {sorted(self._unused)}."
                log(system.comm, logging.WARNING, message)
