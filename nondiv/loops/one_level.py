"""One solve on one mesh."""

import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from nondiv.algebra.linear import Accuracy, LinearSolver
from nondiv.certify.estimate import Estimate, estimate
from nondiv.equations.cordes import Cordes
from nondiv.equations.problems import Statement, equation_of
from nondiv.equations.sampling import sampler_for
from nondiv.loops.choice import MethodLike, scheme_for
from nondiv.loops.policies import iterate_policies, optimal_control
from nondiv.loops.results import Solution, State
from nondiv.meshes.spaces import cellwise_space, sharing_nodes
from nondiv.methods.parts.pair import Pair
from nondiv.methods.parts.scheme import Discretisation
from nondiv.support import communicators
from nondiv.support.types import PetscOptions

_ALGEBRAIC_SHARE = 1e-4  # Of the discretisation error, which iteration need not go far below.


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
    level.prepare(None if previous is None else previous.state.pair)
    sampler, accuracy = sampler_for(equation, cells), _accuracy(level, previous)
    level.load(sampler, guided=previous is not None and not equation.linear)
    policies = 0
    if equation.linear:
        level.solve(solver, accuracy)
    else:
        policies = iterate_policies(level, sampler, solver, accuracy)
    iterations = solver.iterations
    result = level.finish(solver, accuracy)
    found = estimate(level, result, sampler, known or equation.cordes)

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
        u=result.pair.u,
        indicators=indicators,
        cordes=found.cordes,
        control=None if equation.linear else optimal_control(level, sampler),
        state=State(equation, cells, Pair(result.pair.u, w)),
    )
    return solution, found


def solve(
    problem: Statement,
    method: MethodLike | None = None,
    *,
    petsc_options: PetscOptions | None = None,
) -> Solution:
    """Solve once, on the domain's own mesh. Collective.

    Args:
        method: By default `Gradient()`.
        petsc_options: Override the automatic choice of linear solver.
    """
    started, equation = time.perf_counter(), equation_of(problem)
    scheme, solver = scheme_for(equation, method), LinearSolver(petsc_options)
    layout = scheme.layout(equation, scheme.first_mesh(equation))
    return solve_level(scheme.discretise(equation, layout.cells), solver, None, started)[0]
