"""One solve on one mesh."""

import time
from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from nondiv.adaptivity.policy_iteration import iterate_policies, optimal_control
from nondiv.adaptivity.results import Solution, State
from nondiv.algebra.solver import Accuracy, LinearSolver
from nondiv.equations.cordes import Cordes
from nondiv.equations.sampling import Sampler, sampler_for
from nondiv.estimators.adjoint import estimate_galerkin
from nondiv.estimators.error_bound import estimate
from nondiv.estimators.estimate import Estimate
from nondiv.estimators.weighted import estimate_weighted
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.meshes.shared_index_maps import cellwise_function, sharing_nodes
from nondiv.methods.base import Discretisation
from nondiv.methods.common.pair import Approximation, Pair
from nondiv.methods.galerkin import GalerkinForm
from nondiv.methods.weighted import WeightedForm
from nondiv.support import communicators
from nondiv.support.parallel import allreduce
from nondiv.support.tensors import squared_distance
from nondiv.support.types import Points

_ALGEBRAIC_SHARE = 1e-4  # Of the discretisation error, which iteration need not go far below.
_AS_GOOD = 3.0  # Times the estimated error of a gradient.


def _from_zero(discrete: Discretisation, share: float) -> Accuracy:
    """On even meshes, the relative errors of the Hessian and of u exceed hᵏ and hᵏ⁺¹."""
    h = discrete.cells.global_count ** (-1 / discrete.cells.dim)
    return Accuracy(max(share * min(1e-2, h) * h**discrete.order, 1e-13))


def _accuracy(discrete: Discretisation, previous: Solution | None) -> Accuracy:
    if previous is not None:
        # The start is the last solution, so the first residual is about the size of the error.
        return Accuracy(_ALGEBRAIC_SHARE, _ALGEBRAIC_SHARE * previous.estimator * discrete.scale)
    return _from_zero(discrete, 1.0)


def _solved(
    discrete: Discretisation, solver: LinearSolver, accuracy: Accuracy, start: Pair | None
) -> tuple[Approximation, Sampler, int, int]:
    """The result, the sampler that it used, and the linear and the policy iterations."""
    linear, policies = discrete.equation.linear, 0
    discrete.prepare(start)
    sampler = sampler_for(discrete.equation, discrete.cells, discrete.principal)
    discrete.load(sampler, guided=start is not None and not linear)
    if linear:
        discrete.solve(solver, accuracy)
    else:
        policies = iterate_policies(discrete, sampler, solver, accuracy)
    iterations = solver.iterations
    result = discrete.finish(solver, _from_zero(discrete, 0.1 if start is None else 1e-3))
    if result.pending and discrete.equation.exact:
        result.pending()
    return result, sampler, iterations, policies


def _certified(
    discrete: Discretisation,
    pair: Pair,
    found: Estimate,
    admissible: Approximation,
    sampler: Sampler,
    known: Cordes,
) -> tuple[Pair, Estimate]:
    """The pair to report, and `found` with the neighbour's bound plus the distance from it."""
    cells, w = discrete.cells, admissible.pair.w
    # Where no corner has polluted it, the neighbour's gradient has the better derivatives.
    apart = sum(
        block.integrate(squared_distance(block.values(pair.w), block.values(w))).sum()
        for block in blocks(cells, quadrature(cells.type, 2 * discrete.order))
    )
    if allreduce(cells.comm, float(apart)) <= (_AS_GOOD * found.estimator) ** 2:
        pair = Pair(pair.u, w)
    # Without lower-order terms, the bound does not see u.
    same = pair.w is w and not discrete.coupled
    result = Approximation(pair, None if same else admissible.pair, admissible.lift)
    bound = estimate(discrete, result, sampler, known, found.values)
    return pair, replace(bound, eta_squared=found.eta_squared, estimator=found.estimator)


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
        if isinstance(discrete, GalerkinForm):
            found = estimate_galerkin(discrete, sampler, known, at)
        elif isinstance(discrete, WeightedForm):
            found = estimate_weighted(discrete, result, sampler, known)
        else:
            found = estimate(discrete, result, sampler, known)
    pair = discrete.averaged if isinstance(discrete, GalerkinForm) else result.pair
    if (companion := discrete.companion) is not None:
        accuracy = Accuracy(_ALGEBRAIC_SHARE) if previous else _accuracy(companion, None)
        start = previous.state.companion if previous else None
        admissible, scaled, *_ = _solved(companion, solver, accuracy, start)
        pair, found = _certified(companion, pair, found, admissible, scaled, known)
    elif isinstance(discrete, GalerkinForm) and not found.caveat:
        scaled = sampler_for(equation, cells, principal=False)
        pair, found = _certified(discrete, pair, found, discrete.admissible(), scaled, known)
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
