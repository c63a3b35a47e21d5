"""One solve on one mesh."""

import time
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from nondiv.algebra.solver import Accuracy, LinearSolver
from nondiv.bellman import iterate_policies, optimal_control
from nondiv.equation import Equation
from nondiv.errors import InputError
from nondiv.estimate import Estimate, estimate
from nondiv.methods.base import Discretisation, Method
from nondiv.methods.gradient import Gradient
from nondiv.methods.pair import Pair
from nondiv.solution import Solution

_ALGEBRAIC_SHARE = 1e-4  # Of the discretisation error, which iteration need not go far below.


def checked_method(problem: Any, method: Any) -> Method:
    """The method to use, once it is clear that it suits the problem."""
    if not isinstance(problem, Equation):
        raise InputError(f"Expected a Problem or BellmanProblem, not {type(problem).__name__}.")
    if method is None:
        method = Gradient()
    if not isinstance(method, Method):
        raise InputError(
            f"method must be Gradient(), Mixed(), BFS() or InteriorPenalty(), not {method!r}."
        )
    method._cordes(problem)
    return method


def _accuracy(level: Discretisation, previous: Solution | None) -> Accuracy:
    if previous is not None:
        # The start is the last solution, so the first residual is about the size of the error.
        return Accuracy(
            _ALGEBRAIC_SHARE, _ALGEBRAIC_SHARE * previous.estimator * level.cordes.gamma_max
        )
    # The relative errors of the Hessian and of u exceed hᵏ and hᵏ⁺¹ several times.
    h = level.cells.global_count ** (-1 / level.cells.dim)
    return Accuracy(max(min(1e-2, h) * h**level.order, 1e-13))


def solve_level(
    level: Discretisation, solver: LinearSolver, previous: Solution | None, started: float
) -> tuple[Solution, Estimate]:
    """Solve and estimate; `started` is when the work on this level began. Collective."""
    equation, cells = level.equation, level.cells
    level.prepare(None if previous is None else Pair(previous.u, previous._w))
    sampler, accuracy = equation._sampler(cells), _accuracy(level, previous)
    level.load(sampler, guided=previous is not None and not equation.linear)
    policies = 0
    if equation.linear:
        level.solve(solver, accuracy)
    else:
        policies = iterate_policies(level, sampler, solver, accuracy)
    iterations = solver.iterations
    result = level.finish(solver, accuracy)
    found = estimate(level, result, sampler)

    indicators = fem.Function(fem.functionspace(cells.mesh, ("DG", 0)), name="indicators")
    indicators.x.array[indicators.function_space.dofmap.list[: cells.count, 0]] = np.sqrt(
        found.squares
    )
    indicators.x.scatter_forward()
    solution = Solution(
        ndof=int(level.ndof),
        estimator=found.estimator,
        error_bound=None if found.caveat else found.formula,
        error_estimate=found.formula,
        caveat=found.caveat,
        errors=found.errors,
        seconds=cells.comm.allreduce(time.perf_counter() - started, MPI.MAX),
        cells=cells.global_count,
        vertices=int(cells.mesh.topology.index_map(0).size_global),
        iterations=iterations,
        policy_iterations=policies,
        u=result.pair.u,
        indicators=indicators,
        cordes=found.cordes,
        control=None if equation.linear else optimal_control(level, sampler),
        _w=(result.neighbour or result.pair).w,
        _sampled=equation.sampled,
        _cells=cells,
        _boundary=equation.domain._boundary,
    )
    return solution, found


def solve(
    problem: Equation,
    method: Method | None = None,
    *,
    petsc_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve once, on the domain's own mesh. Collective.

    Args:
        method: By default `Gradient()`.
        petsc_options: Override the automatic choice of linear solver.
    """
    started, method = time.perf_counter(), checked_method(problem, method)
    solver = LinearSolver(petsc_options)
    layout = method._layout(problem, method._start(problem))
    return solve_level(method._discretise(problem, layout.cells), solver, None, started)[0]
