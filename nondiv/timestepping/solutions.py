"""What the user gets at each time."""

import math
import time
from dataclasses import replace

from nondiv.adaptivity.refine import MeshAndMethod
from nondiv.adaptivity.solution import Solution
from nondiv.adaptivity.solve_level import solution_of
from nondiv.estimators.approximation import Approximation
from nondiv.estimators.records import ValueEstimate
from nondiv.methods.common.stages import StageSolver
from nondiv.support.parallel import anywhere, global_max
from nondiv.timestepping.initial_values import InitialValues

_SKETCH_DOFS = 5000  # A mesh with more shows the initial data well enough.
_INSTANT = 1e-9  # Of the time to diffuse across the domain. Only jumps feel so short a step.


def solution_now(solver: StageSolver, values: ValueEstimate, started: float) -> Solution:
    """That of the last stage. `started` is when the work on it began. Collective."""
    pair, estimate = solver.snapshot()
    estimate = replace(estimate, caveat="it is a step in time", values=values)
    return solution_of(solver, Approximation(pair), estimate, solver.sampler, started)


def initial_solution(
    mesh: MeshAndMethod, initial: InitialValues, tol: float, max_dofs: int
) -> Solution:
    """A continuous function close to the initial data, on a mesh of its own. Collective."""
    equation, started = mesh.equation, time.perf_counter()
    comm, make = equation.region.comm, mesh.method.stage_solvers()[0]
    while True:
        with make(equation, mesh.level_mesh.cells) as solver:
            u, _, _, lost = initial.projected(solver.cells, solver.order, math.inf)
            marked = (mesh.level_mesh.max_to_background(lost) > tol) & mesh.splittable(
                mesh.background.corners
            )
            if solver.ndof > min(_SKETCH_DOFS, max_dofs / 2) or not anywhere(comm, marked):
                solver.accuracy = tol
                shift = equation.cordes.A_max / (_INSTANT * equation.region.boundary.diameter**2)
                solver.solve_stage(u, 0.0, shift, u)
                return solution_now(
                    solver, ValueEstimate(global_max(comm, lost), lost, 0 * lost, 0.0), started
                )
        mesh = replace(mesh, background=mesh.background.refine(marked))
