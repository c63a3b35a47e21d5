"""The loop over time steps, in which steps and meshes follow the local errors."""

import logging
import math
import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from nondiv.adaptivity.solution import Solution
from nondiv.data.features import Features
from nondiv.data.fields import Fields
from nondiv.equations.equation import Equation
from nondiv.meshes.background import BackgroundMesh
from nondiv.methods.common.scheme import Scheme
from nondiv.support.errors import ConvergenceError
from nondiv.support.parallel import allreduce, global_max, log
from nondiv.timestepping.breakpoints import smooth_intervals
from nondiv.timestepping.checkpoint import Checkpoint
from nondiv.timestepping.initial_values import project_initial_values
from nondiv.timestepping.integrator import TimeState, step
from nondiv.timestepping.remeshing import remesh, saving, wanted_splits
from nondiv.timestepping.solution_pair import SolutionPair
from nondiv.timestepping.step_size_controller import StepSizeController

_TIME_SHARE = 0.2  # Of the tolerance: for the local error, per step as long as the time so far.
_LEAST_SHARE = 1e-3  # Of that, however short the step: one must pass over a small jump in the end.
_INITIAL_DOFS = 10_000  # They are enough to show the initial data.


class TimeLoop:
    """Takes a solution from one time to another. Everything is collective."""

    def __init__(self, equation: Equation, initial: Fields, method: Scheme, max_dofs: int) -> None:
        self.equation = equation
        self.initial = initial
        self._method = method
        self._max_dofs = max_dofs
        self._comm, self._boundary = equation.region.comm, equation.region.boundary
        self.first, self._features = method.first_mesh(equation), Features.of([initial])
        self._steps, self._slack = 0, math.inf

    def start(self, background: BackgroundMesh, checkpoint: Checkpoint) -> SolutionPair:
        """The checkpoint's functions on this mesh, or else the initial values."""
        pair = SolutionPair(self.equation, self._method, background)
        if checkpoint.functions is None:
            self.equation.set_time(0.0)
            diameter = self._boundary.diameter
            values = project_initial_values(
                self.initial, self._features, pair.cells, pair.degree, diameter, self._slack
            )
        else:
            values = checkpoint.projected(
                pair.cells, (pair.degree, pair.degree - 1), self._boundary
            )
        pair.states = [TimeState(u) for u in values]
        return pair

    def advance(
        self, start: Checkpoint, end: float, tol: float
    ) -> tuple[Checkpoint, Solution, bool]:
        """The state and the solution at `end`; and whether `max_dofs` held the mesh back."""
        started, allowed, at_max_dofs = time.perf_counter(), tol * start.tolerance_share, False
        reach = min(math.sqrt(self.equation.cordes.A_max * end), self._boundary.diameter / 2)
        volume = reach**self.equation.region.dim  # Over which an error spreads.
        now, origin, self._slack = start, 0.0, _TIME_SHARE * allowed * volume
        with ExitStack() as stack:
            pair = stack.enter_context(self.start(self._mesh_of(start), start))
            for interval in smooth_intervals(self.equation, pair.cells, start.time, end):
                if interval.after_jump:
                    origin = interval.start
                    pair.states = [TimeState(each.u) for each in pair.states]
                # A first step has no slope to be checked against.
                unchecked = self.equation.time_dependent and interval.start == origin
                longest = (interval.end - origin) / 16 if unchecked else math.inf
                controller = StepSizeController(interval, min(now.step, longest))
                while not controller.finished:
                    length, later = controller.length, controller.later
                    try:
                        state, errors = pair.try_step(interval, now.time, length)
                    except ConvergenceError:
                        if not controller.halve():
                            raise
                        continue
                    age, left = later - origin, max(end - later, 0)
                    in_time, in_space = self._damped(pair, state, errors, age, left, volume)
                    excess = in_time / (_TIME_SHARE * allowed * max(length / age, _LEAST_SHARE))
                    splits = wanted_splits(in_space / allowed, pair.degree)
                    new_mesh = global_max(self._comm, in_space) > allowed
                    if pair.ndof >= self._max_dofs / 2:
                        at_max_dofs, new_mesh = at_max_dofs or new_mesh, False
                    # On a new mesh, u first settles by more than a shorter step would save.
                    settling = now.time > max(start.time, origin) and pair.states[0].slope is None
                    if not settling and controller.rejects(excess):
                        continue
                    if not new_mesh:
                        pair.accept(state, now.time, length)
                        new_mesh = controller.accept(excess) and saving(self.first, splits) > 0.5
                        now = Checkpoint(later, None, controller.wanted, start.tolerance_share)
                        self._steps += 2
                    if new_mesh:
                        mesh = remesh(self.first, pair.cells.corners, splits)
                        now = pair.checkpoint(now) if now.time > 0 else now
                        stack.close()
                        pair = stack.enter_context(self.start(mesh, now))
                now = replace(now, time=interval.end)
            log(self._comm, logging.INFO, f"t = {end:g} after {self._steps} steps.")
            return pair.checkpoint(now), pair.solution(started), at_max_dofs

    def initial_solution(self, tol: float) -> Solution:
        """The initial data, smoothed by a step so short that only their jumps feel it."""
        tiny = 1e-9 * self._boundary.diameter**2 / self.equation.cordes.A_max
        mesh, started = self.first, time.perf_counter()
        while True:
            with self.start(mesh, Checkpoint()) as pair:
                data = pair.states[0].u
                pair.states = [step(s, u, 0.0, tiny) for s, u in zip(pair.solvers, pair.states)]
                errors = pair.space_errors(data)
                largest = global_max(self._comm, errors)
                if largest <= tol or pair.ndof > min(_INITIAL_DOFS, self._max_dofs / 2):
                    return replace(pair.solution(started), value_estimate=largest)
            mesh = remesh(self.first, pair.cells.corners, wanted_splits(errors / tol, pair.degree))

    def _damped(
        self,
        pair: SolutionPair,
        state: TimeState,
        errors: np.ndarray,
        age: float,
        left: float,
        volume: float,
    ) -> tuple[float, np.ndarray]:
        """What remains of a step's error, and of each cell's in space, after the time `left`.

        What goes wrong at a small `age`, since the start or a jump, is narrow. It fades like 1/t
        as it spreads, until it fills the domain; but only if it has the time to leave its cell.
        """
        equation, cells, horizon = self.equation, pair.cells, age + left
        if not equation.bcs.dirichlet.all():
            horizon = min(
                horizon, self._boundary.diameter**2 / (4 * math.pi * equation.cordes.A_max)
            )
        fading = max(horizon / age, 1.0)
        error = global_max(self._comm, errors) / fading
        if equation.time_dependent - {"g", "exact"}:  # A source that moves makes wide errors.
            mass, whole = allreduce(self._comm, [errors @ cells.volumes, cells.volumes.sum()])
            error = max(error, mass / min(volume, whole) / 2)
        leaving = 1 + (pair.solvers[0].diffusion_length(left) * pair.degree / cells.sizes) ** 3
        return error, pair.space_errors(state.u) / np.minimum(fading, leaving)

    def _mesh_of(self, start: Checkpoint) -> BackgroundMesh:
        if start.functions is None:
            return self.first
        nodes = np.array_split(start.functions[0].nodes, self._comm.size)[self._comm.rank]
        return remesh(self.first, nodes[:, : nodes.shape[2] + 1], 0.0)
