"""One solve on one mesh."""

import time
from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from nondiv.algebra.linear import Accuracy, LinearSolver
from nondiv.certify.adjoint import estimate_galerkin
from nondiv.certify.estimate import estimate
from nondiv.certify.findings import Estimate
from nondiv.certify.weighted import estimate_weighted
from nondiv.equations.cordes import Cordes
from nondiv.equations.sampling import Sampler, sampler_for
from nondiv.loops.policies import iterate_policies, optimal_control
from nondiv.loops.results import Solution, State
from nondiv.meshes.spaces import cellwise_space, sharing_nodes
from nondiv.methods.galerkin import GalerkinLevel
from nondiv.methods.parts.pair import Approximation, Pair
from nondiv.methods.parts.scheme import Discretisation
from nondiv.methods.weighted import WeightedLevel
from nondiv.points.blocks import blocks
from nondiv.points.rules import plain
from nondiv.support import communicators
from nondiv.support.parallel import total
from nondiv.support.tensors import squared_distance
from nondiv.support.types import Points

_ALGEBRAIC_SHARE = 1e-4  # Of the discretisation error, which iteration need not go far below.
_AS_GOOD = 3.0  # Times the estimated error of a gradient.


def _from_zero(level: Discretisation, share: float) -> Accuracy:
    """On even meshes, the relative errors of the Hessian and of u exceed hᵏ and hᵏ⁺¹."""
    h = level.cells.global_count ** (-1 / level.cells.dim)
    return Accuracy(max(share * min(1e-2, h) * h**level.order, 1e-13))


def _accuracy(level: Discretisation, previous: Solution | None) -> Accuracy:
    if previous is not None:
        # The start is the last solution, so the first residual is about the size of the error.
        return Accuracy(_ALGEBRAIC_SHARE, _ALGEBRAIC_SHARE * previous.estimator * level.scale)
    return _from_zero(level, 1.0)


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
    result = level.finish(solver, _from_zero(level, 0.1 if start is None else 1e-3))
    if result.pending and level.equation.exact:
        result.pending()
    return result, sampler, iterations, policies


def _certified(
    level: Discretisation,
    pair: Pair,
    found: Estimate,
    neighbour: Approximation,
    sampler: Sampler,
    known: Cordes,
) -> tuple[Pair, Estimate]:
    """The pair to report, and `found` with the neighbour's bound plus the distance from it."""
    cells, w = level.cells, neighbour.pair.w
    # Where no corner has polluted it, the neighbour's gradient has the better derivatives.
    apart = sum(
        block.integrate(squared_distance(block.values(pair.w), block.values(w))).sum()
        for block in blocks(cells, plain(cells.type, 2 * level.order))
    )
    if total(cells.comm, float(apart)) <= (_AS_GOOD * found.estimator) ** 2:
        pair = Pair(pair.u, w)
    # Without lower-order terms, the bound does not see u.
    same = pair.w is w and not level.coupled
    result = Approximation(pair, None if same else neighbour.pair, neighbour.lift)
    bound = estimate(level, result, sampler, known, found.values)
    return pair, replace(bound, squares=found.squares, estimator=found.estimator)


def solve_level(
    level: Discretisation,
    solver: LinearSolver,
    previous: Solution | None,
    started: float,
    known: Cordes | None = None,
    at: Points | None = None,
) -> tuple[Solution, Estimate]:
    """Solve and estimate. `started` is when the work on this level began, and `known` holds the
    extremes of the samples on earlier ones. Collective."""
    equation, cells = level.equation, level.cells
    communicators.require(cells.comm)
    accuracy, known = _accuracy(level, previous), known or equation.cordes
    start = previous.state.pair if previous else None
    with closing(level):
        result, sampler, iterations, policies = _solved(level, solver, accuracy, start)
        if isinstance(level, GalerkinLevel):
            found = estimate_galerkin(level, sampler, known, at)
        elif isinstance(level, WeightedLevel):
            found = estimate_weighted(level, result, sampler, known)
        else:
            found = estimate(level, result, sampler, known)
    pair = level.averaged if isinstance(level, GalerkinLevel) else result.pair
    if (companion := level.companion) is not None:
        accuracy = Accuracy(_ALGEBRAIC_SHARE) if previous else _accuracy(companion, None)
        start = previous.state.companion if previous else None
        neighbour, scaled, *_ = _solved(companion, solver, accuracy, start)
        pair, found = _certified(companion, pair, found, neighbour, scaled, known)
    elif isinstance(level, GalerkinLevel) and not found.caveat:
        scaled = sampler_for(equation, cells, principal=False)
        pair, found = _certified(level, pair, found, level.neighbour(), scaled, known)
    result = replace(result, pair=pair)
    return solution_of(level, result, found, sampler, started, iterations, policies), found


def solution_of(
    level: Discretisation,
    result: Approximation,
    found: Estimate,
    sampler: Sampler,
    started: float,
    iterations: int,
    policies: int,
) -> Solution:
    """Collective."""
    equation, cells = level.equation, level.cells
    indicators = fem.Function(cellwise_space(cells.mesh), name="indicators")
    indicators.x.array[indicators.function_space.dofmap.list[: cells.count, 0]] = np.sqrt(
        found.squares
    )
    indicators.x.scatter_forward()
    u, companion = result.pair.u, level.companion.pair if level.companion else None
    w = sharing_nodes((result.neighbour or result.pair).w, u)
    return Solution(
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
        indicators=indicators,
        cordes=found.cordes,
        control=None if equation.linear else optimal_control(level, sampler),
        state=State(
            equation,
            cells,
            Pair(u, w),
            found.values,
            companion and Pair(sharing_nodes(companion.u, u) or u, sharing_nodes(companion.w, u)),
            [result.pending] if result.pending else [],
        ),
    )
