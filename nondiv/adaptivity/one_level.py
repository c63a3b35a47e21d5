"""One solve on one mesh."""

import time
from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from nondiv.adaptivity.results import Solution, State
from nondiv.algebra.solver import Accuracy, LinearSolver
from nondiv.equations.cordes import Cordes
from nondiv.equations.sampling import Sampler, sampler_for
from nondiv.estimators.approximation import Approximation, Pair
from nondiv.estimators.error_bound import certify_through
from nondiv.estimators.estimate import Estimate
from nondiv.meshes.shared_index_maps import cellwise_function, sharing_nodes
from nondiv.methods.common.discretisation import Discretisation
from nondiv.methods.common.policy_iteration import iterate_policies, optimal_control
from nondiv.support import communicators
from nondiv.support.types import Points

_ALGEBRAIC_SHARE = 1e-4  # Of the discretisation error, which iteration need not go far below.


def _from_zero(discrete: Discretisation, share: float) -> Accuracy:
    """On even meshes, the relative errors of the Hessian and of u exceed hᵏ and hᵏ⁺¹."""
    h = discrete.cells.global_count ** (-1 / discrete.cells.dim)
    return Accuracy(max(share * min(1e-2, h) * h**discrete.order, 1e-13))


def _accuracy(discrete: Discretisation, previous: Solution | None) -> Accuracy:
    if previous is not None:
        # The start is the last solution, so the first residual is about the size of the error.
        return Accuracy(
            _ALGEBRAIC_SHARE,
            _ALGEBRAIC_SHARE
            * previous.estimator
            * (1.0 if discrete.principal else discrete.cordes.scale),
        )
    return _from_zero(discrete, 1.0)


def _solved(
    discrete: Discretisation, solver: LinearSolver, accuracy: Accuracy, start: Pair | None
) -> tuple[Approximation, Sampler, int, int]:
    """The result, the sampler that it used, and the linear and the policy iterations."""
    linear, policies = discrete.equation.linear, 0
    discrete.prepare(start)
    sampler = sampler_for(discrete.equation, discrete.cells, discrete.principal)
    discrete.load(sampler, with_policy=start is not None and not linear)
    if linear:
        discrete.solve(solver, accuracy)
    else:
        policies = iterate_policies(discrete, sampler, solver, accuracy)
    iterations = solver.iterations
    result = discrete.finish(solver, _from_zero(discrete, 0.1 if start is None else 1e-3))
    if result.pending and discrete.equation.exact:
        result.pending()
    return result, sampler, iterations, policies


def solve_level(
    discrete: Discretisation,
    solver: LinearSolver,
    previous: Solution | None,
    started: float,
    known: Cordes | None = None,
    at: Points | None = None,
) -> tuple[Solution, Estimate]:
    """Solve and estimate. `started` is when the work on this level began, and `known` holds the
    extremes of the samples on earlier ones. Collective."""
    equation, cells = discrete.equation, discrete.cells
    communicators.require(cells.comm)
    accuracy, known = _accuracy(discrete, previous), known or equation.cordes
    start = previous.state.pair if previous else None
    with closing(discrete):
        result, sampler, iterations, policies = _solved(discrete, solver, accuracy, start)
        pair, found = discrete.estimate(result, sampler, known, at)
    if (companion := discrete.companion) is not None:
        accuracy = Accuracy(_ALGEBRAIC_SHARE) if previous else _accuracy(companion, None)
        start = previous.state.companion if previous else None
        admissible, scaled, *_ = _solved(companion, solver, accuracy, start)
        pair, found = certify_through(companion, admissible, scaled, pair, found, known)
    result = replace(result, pair=pair)
    return solution_of(discrete, result, found, sampler, started, iterations, policies), found


def solution_of(
    discrete: Discretisation,
    result: Approximation,
    found: Estimate,
    sampler: Sampler,
    started: float,
    iterations: int,
    policies: int,
) -> Solution:
    """Collective."""
    equation, cells = discrete.equation, discrete.cells
    indicators = cellwise_function(cells, np.sqrt(found.eta_squared), "indicators")
    u, companion = result.pair.u, discrete.companion.pair if discrete.companion else None
    w = sharing_nodes((result.admissible or result.pair).w, u)
    return Solution(
        ndof=int(discrete.ndof),
        estimator=found.estimator,
        error_bound=None if found.caveat else found.error_estimate,
        error_estimate=found.error_estimate,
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
        control=None if equation.linear else optimal_control(discrete, sampler),
        state=State(
            equation,
            cells,
            Pair(u, w),
            found.values,
            companion and Pair(sharing_nodes(companion.u, u) or u, sharing_nodes(companion.w, u)),
            [result.pending] if result.pending else [],
        ),
    )
