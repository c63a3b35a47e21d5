"""The choice of linear solver, and the check that it succeeded."""

import itertools
import logging
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from nondiv.algebra import multigrid
from nondiv.algebra.direct import DIRECT_UP_TO, has_mumps, lu_options
from nondiv.algebra.linear_problem import FacetTerms, LinearProblem
from nondiv.algebra.system import System
from nondiv.support import memory
from nondiv.support.errors import InputError, MemoryLimitError, SolverError
from nondiv.support.limits import failed_allocation
from nondiv.support.parallel import log
from nondiv.support.types import PetscOptions

_STALLED = 250  # Iterations: ten times what multigrid takes where it works.
_WORKSPACE_ERRORS = (-8, -9, -17, -20)  # MUMPS asks for a larger ICNTL(14).
_CORRECTING = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "ksp_max_it": 30}
# What stands in for the options that need a symmetric matrix.
_UNSYMMETRIC = {("pc_type", "cholesky"): "lu", ("pc_type", "icc"): "ilu"}
_UNSYMMETRIC |= {("ksp_type", name): "gmres" for name in ("cg", "fcg", "minres")}
_REPORTS = re.compile("monitor|view|converged_(reason|rate)")
_prefixes = itertools.count()

type Load = tuple[fem.Function, ufl.Form]
type Inverse = Callable[[np.ndarray, fem.Function, float, bool], None]
"""Adds the response to a nodal load to a function: to a relative accuracy, and if the flag is set,
with the transposed matrix."""


@dataclass(frozen=True)
class Accuracy:
    """Iteration stops when the energy of the error is below either tolerance."""

    relative: float
    absolute: float = 0.0


def _relative(problem: LinearProblem, accuracy: Accuracy) -> float:
    """GMRES measures the error in a weaker norm than its energy."""
    return accuracy.relative * (1 if problem.definite else 0.1)


def _reason(ksp: PETSc.KSP) -> str:
    names = {
        value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
    }
    return names.get(ksp.getConvergedReason(), "an unknown reason")


def _in_petsc_terms(options: PetscOptions) -> dict[str, object]:
    """An option that asks for a report takes a viewer, so PETSc refuses true and false there."""
    result: dict[str, object] = {}
    for name, value in options.items():
        switch = str(value).lower() if _REPORTS.search(str(name)) else None
        if switch != "false":
            result[str(name).lstrip("-")] = None if switch == "true" else value
    return result


def _shape(problem: LinearProblem) -> tuple[int, float]:
    """The dimension, and an estimate of the matrix's non-zeros."""
    spaces = [unknown.function.function_space for unknown in problem.unknowns]
    topology = spaces[0].mesh.topology
    widths = [space.element.space_dimension for space in spaces]
    per_cell = sum(widths[i] * widths[j] for i, j in problem.matrix)
    unshared = 0.65 if topology.dim == 2 else 0.38
    return topology.dim, unshared * per_cell * topology.index_map(topology.dim).size_global


def bytes_needed(problem: LinearProblem, direct: bool) -> float:
    """A rough figure for the peak memory of a solve, from fits to measured runs."""
    dim, entries = _shape(problem)
    size = max(problem.size, 2)
    fill = 6 * size * math.log2(size) if dim == 2 else 25 * size ** (4 / 3)
    return 30 * entries + 400 * size + direct * 8 * fill * (1 if problem.symmetric else 2)


class LinearSolver:
    """Solves directly where that is faster, and else by multigrid with a direct fallback.

    Attributes:
        iterations: Of the last solve; zero if it was direct.
    """

    def __init__(self, options: PetscOptions | None = None) -> None:
        if options is not None and not isinstance(options, Mapping):
            raise InputError('petsc_options must be a dict, such as {"pc_type": "lu"}.')
        self._options = _in_petsc_terms(options or {})
        self._chosen = bool({"pc_type", "ksp_type", "ksp_max_it"} & self._options.keys())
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
            yield partial(self._solve_again, system)

    @contextmanager
    def inverse(self, problem: LinearProblem) -> Iterator[Inverse]:
        """That of the matrix, for a single unknown. Collective, and so is its use."""
        with self._assembled(problem) as system:
            correction = system.vectors()[1]

            def add(load: np.ndarray, function: fem.Function, share: float, adjoint: bool) -> None:
                transposed = adjoint and not problem.symmetric
                rhs = system.reduced(load)
                size = rhs.normalize()  # So that no absolute tolerance of the user's hides it.
                self._solve(system, rhs, correction, Accuracy(share), transposed)
                system.add(0, size * correction.array, function)

            yield add

    @contextmanager
    def _assembled(self, problem: LinearProblem) -> Iterator[System]:
        with System(problem) as system:
            system.kind = self._kind(problem)
            what = f"{'A direct' if system.kind == 'direct' else 'An iterative'} solve"
            needed = bytes_needed(problem, system.kind == "direct")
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
        if fault and system.kind == "multigrid" and not self._chosen:
            message = f"Multigrid stalled ({fault}); solving directly from here on."
            log(system.comm, logging.WARNING, message)
            needed = bytes_needed(system.problem, direct=True)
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

    def _solve_again(self, system: System, terms: Sequence[FacetTerms]) -> None:
        rhs, correction = system.renewed(terms)
        system.solver.solve(rhs, correction)
        if system.solver.getConvergedReason() <= 0:
            raise SolverError(f"A repeated linear solve failed ({_reason(system.solver)}).")
        system.update(correction)

    def _kind(self, problem: LinearProblem) -> str:
        wanted = self._options.get("pc_type")
        if wanted not in (None, "mg"):
            return "direct" if wanted in ("lu", "cholesky") else "custom"
        if problem.unknowns[0].coarse is None:
            if wanted:
                raise InputError(
                    'pc_type "mg" is for Galerkin, Gradient, Mixed and Weighted alone.'
                )
            return "direct"
        if wanted or self._options.get("ksp_type", "preonly") != "preonly":
            return "multigrid"
        dim, comm = _shape(problem)[0], problem.unknowns[0].function.function_space.mesh.comm
        small = problem.size <= DIRECT_UP_TO[dim]
        # In 2D the cost of a factorisation grows hardly faster than its size.
        if not small and problem.size <= DIRECT_UP_TO[dim] * problem.multigrid_difficulty ** (
            7 - 2 * dim
        ):
            small = 2 * bytes_needed(problem, direct=True) < memory.capacity(comm)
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
                if system.kind != "direct" and transposed != system.transposed:
                    system.transpose()  # PETSc's smoothers have no true transposes.
                if not (ksp := system.solver):
                    with system.making_solver():
                        ksp = self._configured(system, accuracy, workspace)
                elif system.kind != "direct" and "ksp_rtol" not in self._options:
                    ksp.setTolerances(rtol=_relative(system.problem, accuracy))
                turned = transposed != system.transposed
                (ksp.solveTranspose if turned else ksp.solve)(rhs, correction)
                if ksp.getConvergedReason() > 0:
                    break
                pc = system.keep(ksp.getPC())
                if pc.getFactorSolverType() != "mumps":
                    break
                code = system.keep(pc.getFactorMatrix()).getMumpsInfog(1)
                if code == -13:
                    raise MemoryLimitError("The factorisation ran out of memory. Ask for less.")
                if code not in _WORKSPACE_ERRORS:
                    break
        except PETSc.Error as error:
            if failed_allocation(error):
                raise
            return f"PETSc: {str(error).splitlines()[-1].split('] ')[-1].strip()}"
        self._warn_of_unused(system, ksp)
        if ksp.getConvergedReason() <= 0:
            return f"{_reason(ksp)} after {ksp.getIterationNumber()} iterations"
        if ksp.getType() == "preonly" and not (system.solver or turned):
            # PETSc reports success here whatever the preconditioner did.
            residual = system.keep(rhs.duplicate())
            system.keep(ksp.getOperators()[0]).mult(correction, residual)
            residual.axpy(-1.0, rhs)
            if not residual.norm() <= 1e-7 * rhs.norm() + 1e-12 * correction.norm():
                return f"the relative residual is {residual.norm() / rhs.norm():.2g}"
        factored = ksp.getType() == "preonly" or (system.kind == "direct" and not has_mumps())
        self.iterations = 0 if factored else ksp.getIterationNumber()
        system.solver = ksp
        return None

    def _configured(self, system: System, accuracy: Accuracy, workspace: int) -> PETSc.KSP:
        problem, kind, definite = system.problem, system.kind, system.problem.definite
        ksp = system.keep(PETSc.KSP().create(system.comm))
        prefix = f"nondiv{next(_prefixes)}_"
        ksp.setOptionsPrefix(prefix)
        options: dict[str, object] = {
            "ksp_type": "fcg" if definite else "gmres",
            "ksp_rtol": _relative(problem, accuracy),
            "ksp_atol": 0.0 if "ksp_rtol" in self._options else accuracy.absolute,
            "ksp_max_it": 10_000 if self._chosen else _STALLED * (1 + problem.saddle),
            "ksp_gmres_restart": problem.restart,
            "ksp_fcg_mmax": 4,
            "ksp_fcg_nprealloc": 4,
            "ksp_fcg_truncation_type": "standard",
        }
        if definite and self._options.get("ksp_type", "cg") in ("cg", "fcg"):
            options["ksp_norm_type"] = "natural"
        operator = system.operator(pinned=kind != "multigrid")
        if kind == "multigrid":
            ksp.setOperators(operator, system.operator(False, schur_blocks=True))
            preconditioner = multigrid.Preconditioner(system, definite)
            options |= preconditioner.options
            if "ksp_type" in self._options:  # The user's method may need a symmetric cycle.
                options = {n: v for n, v in options.items() if v != "kaskade"}
        else:
            if operator.getType() == "nest":
                operator = system.keep(operator.convert("aij", PETSc.Mat()))
            if problem.symmetric:
                operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            ksp.setOperators(operator)
        given = {n: v for n, v in self._options.items() if (n, v) != ("pc_type", "mg")}
        if not problem.symmetric:
            given = {name: _UNSYMMETRIC.get((name, str(v)), v) for name, v in given.items()}
        if kind == "direct" and (has_mumps() or "pc_factor_mat_solver_type" in given):
            options = {
                "ksp_type": "preonly",
                "ksp_rtol": accuracy.relative,
                "pc_type": "cholesky" if problem.symmetric else "lu",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_7": 2 if _shape(problem)[0] == 2 else 7,  # AMF is fastest in 2D.
                "mat_mumps_icntl_14": workspace,
            }
        elif kind == "direct":
            # The others may perturb small pivots, which a few iterations make up for.
            options = lu_options(system.comm) | _CORRECTING
            given.pop("pc_type", None)
        options |= given
        database = PETSc.Options(prefix)
        for name, value in options.items():
            database[name] = value
            system.callback(database.delValue, name)
        if kind == "multigrid":
            preconditioner.install(ksp)
        else:
            ksp.setFromOptions()
        return ksp

    def _warn_of_unused(self, system: System, ksp: PETSc.KSP) -> None:
        if self._unused is None:
            prefix, used = ksp.getOptionsPrefix(), PETSc.Options().used
            self._unused = {n for n in self._options if n != "pc_type" and not used(prefix + n)}
            if self._unused:
                message = f"The first solve did not use the PETSc options {sorted(self._unused)}."
                log(system.comm, logging.WARNING, message)
