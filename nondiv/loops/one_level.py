"""One solve on one mesh."""

import time
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from nondiv.algebra.linear import Accuracy, LinearSolver
from nondiv.certify.estimate import estimate
from nondiv.certify.findings import Estimate
from nondiv.certify.weighted import estimate_weighted
from nondiv.equations.cordes import Cordes
from nondiv.equations.sampling import Sampler, sampler_for
from nondiv.loops.policies import iterate_policies, optimal_control
from nondiv.loops.results import Solution, State
from nondiv.meshes.spaces import cellwise_space, sharing_nodes
from nondiv.methods.parts.pair import Approximation, Pair
from nondiv.methods.parts.scheme import Discretisation
from nondiv.methods.weighted import WeightedLevel
from nondiv.support import communicators

_ALGEBRAIC_SHARE = 1e-4  # Of the discretisation error, which iteration need not go far below.


def _accuracy(level: Discretisation, previous: Solution | None) -> Accuracy:
    if previous is not None:
        # The start is the last solution, so the first residual is about the size of the error.
        return Accuracy(_ALGEBRAIC_SHARE, _ALGEBRAIC_SHARE * previous.estimator * level.scale)
    # The relative errors of the Hessian and of u exceed hᵏ and hᵏ⁺¹ several times.
    h = level.cells.global_count ** (-1 / level.cells.dim)
    return Accuracy(max(min(1e-2, h) * h**level.order, 1e-13))


def _solved(
    level: Discretisation, solver: LinearSolver, accuracy: Accuracy, start: Pair | None
) -> tuple[Approximation, Sampler, int, int]:
    """The result, the sampler that it used, and the linear and the policy iterations."""
    linear, policies = level.equation.linear, 0
    level.prepare(start)
    sampler = sampler_for(level.equation, level.cells, level.principal)
    level.load(sampler, guided=start is not None and not linear)
    if linear:
        level.solve(solver, accuracy)
    else:
        policies = iterate_policies(level, sampler, solver, accuracy)
    iterations = solver.iterations
    return level.finish(solver, accuracy), sampler, iterations, policies


def _certified(
    companion: Discretisation,
    pair: Pair,
    found: Estimate,
    solver: LinearSolver,
    previous: Solution | None,
    known: Cordes,
) -> Estimate:
    """`found`, with the bound for the companion's solution plus its distance from `pair`."""
    accuracy = Accuracy(_ALGEBRAIC_SHARE) if previous else _accuracy(companion, None)
    result, sampler, *_ = _solved(
        companion, solver, accuracy, previous.state.companion if previous else None
    )
    bound = estimate(companion, Approximation(pair, result.pair, result.lift), sampler, known)
    return replace(bound, squares=found.squares, estimator=found.estimator, values=found.values)


def solve_level(
    level: Discretisation,
    solver: LinearSolver,
    previous: Solution | None,
    started: float,
    known: Cordes | None = None,
) -> tuple[Solution, Estimate]:
    """Solve and estimate. `started` is when the work on this level began, and `known` holds the
    extremes of the samples on earlier ones. Collective."""
    equation, cells = level.equation, level.cells
    communicators.require(cells.comm)
    accuracy, known = _accuracy(level, previous), known or equation.cordes
    start = previous.state.pair if previous else None
    result, sampler, iterations, policies = _solved(level, solver, accuracy, start)
    if isinstance(level, WeightedLevel):
        found = estimate_weighted(level, result, sampler, known)
    else:
        found = estimate(level, result, sampler, known)
    if level.companion is not None:
        found = _certified(level.companion, result.pair, found, solver, previous, known)

    indicators = fem.Function(cellwise_space(cells.mesh), name="indicators")
    indicators.x.array[indicators.function_space.dofmap.list[: cells.count, 0]] = np.sqrt(
        found.squares
    )
    indicators.x.scatter_forward()
    w = sharing_nodes((result.neighbour or result.pair).w, result.pair.u)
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
        value_estimate=found.values.value,
        energy_error=found.energy,
        energy_margin=found.energy_margin,
        u=result.pair.u,
        indicators=indicators,
        cordes=found.cordes,
        control=None if equation.linear else optimal_control(level, sampler),
        state=State(
            equation,
            cells,
            Pair(result.pair.u, w),
            found.values.span,
            level.companion.pair if level.companion else None,
        ),
    )
    return solution, found
