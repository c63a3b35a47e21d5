"""Marching in time, with steps and meshes that follow error estimates.

Beside the solution runs a shadow of one degree less, with steps twice as long. Their distance
estimates all errors so far, in space and in time, as the equation has damped or spread them.
"""

import logging
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nondiv.adaptivity.initial import project_initial
from nondiv.adaptivity.pacing import Pace
from nondiv.adaptivity.schedule import INSET, Stretch, stretches
from nondiv.adaptivity.solution import Solution
from nondiv.adaptivity.solve import solution_of
from nondiv.adaptivity.stepping import Motion, Stepper
from nondiv.data.features import Features
from nondiv.data.fields import Fields
from nondiv.equations.equation import Equation
from nondiv.estimators.approximation import Approximation
from nondiv.evaluation.blocks import subcell_blocks
from nondiv.evaluation.locate import colliding_cells, geometry_of
from nondiv.evaluation.orthonormal import estimated_max, orthonormal_element, projected
from nondiv.evaluation.quadrature_rules import polynomial_count, quadrature
from nondiv.evaluation.replicated import CellPolynomials, ReplicatedFunction
from nondiv.evaluation.subcells import as_subcells
from nondiv.meshes.background import BackgroundMesh, splittable
from nondiv.meshes.cells import Cells
from nondiv.meshes.simplex_geometry import signed_volumes
from nondiv.meshes.triangulation import Triangulation
from nondiv.methods.weighted import Weighted
from nondiv.methods.weighted.estimate import estimate_weighted
from nondiv.support.errors import ConvergenceError, InputError
from nondiv.support.parallel import allgather, allreduce, collective_errors, global_max, log
from nondiv.support.types import Points

_ROUNDING = 1e-12
_LEAST_SHARE = 1e-3  # Of that, however short the step: one must pass over a small jump in the end.
_SKETCH = 10_000  # Unknowns that are enough to show the initial data.
_TIME_SHARE = 0.2  # Of the tolerance: for the local error, per step as long as the time so far.


@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to go on from a time, on any number of ranks.

    Attributes:
        functions: The solution and its shadow; None at the start.
        step: The length for the next pair of steps.
        strictness: The share of the tolerance that the local errors were held to.
    """

    time: float = 0.0
    functions: tuple[CellPolynomials, CellPolynomials] | None = None
    step: float = math.inf
    strictness: float = 1.0


class OnMesh(ExitStack):
    """The solution and its shadow on one mesh."""

    def __init__(self, marcher: "Marcher", background: BackgroundMesh, start: Checkpoint) -> None:
        super().__init__()
        equation, method = marcher.equation, marcher.method
        self.cells = cells = method.level_mesh(equation, background).cells
        degrees = method.degree, method.degree - 1
        self.steppers = [self.enter_context(Stepper(method, equation, cells, k)) for k in degrees]
        self.states = [Motion(u) for u in marcher.transferred(start, cells, degrees)]

    def checkpoint(self, like: Checkpoint) -> Checkpoint:
        nodes = geometry_of(self.cells.mesh, np.arange(self.cells.count))[1].T
        rows = nodes, *(state.u for state in self.states)
        nodes, main, shadow = (allgather(self.cells.comm, each) for each in rows)
        return replace(
            like, functions=(CellPolynomials(nodes, main), CellPolynomials(nodes, shadow))
        )


class Marcher:
    """Everything is collective."""

    def __init__(
        self, equation: Equation, initial: Fields, method: Weighted, max_dofs: int
    ) -> None:
        self.equation, self.method = equation, method
        self.initial, self._max_dofs = initial, max_dofs
        self._comm, self._boundary = equation.region.comm, equation.region.boundary
        self.first, self._features = method.first_mesh(equation), Features.of([initial])
        self.steps, self._slack = 0, math.inf

    def transferred(
        self, start: Checkpoint, cells: Cells, degrees: Sequence[int]
    ) -> list[np.ndarray]:
        """The L² projections of the solution and of its shadow."""
        if start.functions is None:
            self.equation.set_time(0.0)
            main, doubt = project_initial(
                self.initial,
                self._features,
                cells,
                degrees[0],
                self._boundary.diameter,
                self._slack,
            )
            shadow = main[:, : polynomial_count(degrees[1], cells.dim)].copy()
            shadow[:, 0] += doubt
            return [main, shadow]
        whole, rule = (
            as_subcells(cells, np.arange(cells.count)),
            quadrature(cells.type, 2 * degrees[0] + 2),
        )
        sources = [
            ReplicatedFunction(function, orthonormal_element(cells.type, degree), self._boundary)
            for function, degree in zip(start.functions, degrees)
        ]
        with collective_errors(self._comm):
            return [
                projected(cells, k, subcell_blocks(cells, rule, whole), source.on)
                for source, k in zip(sources, degrees)
            ]

    def advance(
        self, start: Checkpoint, end: float, tol: float
    ) -> tuple[Checkpoint, Solution, bool]:
        """The state and the solution at `end`; and whether `max_dofs` held the mesh back."""
        started, allowed, held_back = time.perf_counter(), tol * start.strictness, False
        reach = min(math.sqrt(self.equation.cordes.A_max * end), self._boundary.diameter / 2)
        volume = reach**self.equation.region.dim  # Over which an error spreads.
        now, origin, self._slack = start, 0.0, _TIME_SHARE * allowed * volume
        with ExitStack() as stack:
            on = stack.enter_context(OnMesh(self, self._mesh_of(start), start))
            for stretch in stretches(self.equation, on.cells, start.time, end):
                if stretch.after_jump:
                    origin, on.states = stretch.start, [Motion(each.u) for each in on.states]
                # A first step has no slope to be checked against.
                blind = self.equation.time_dependent and stretch.start == origin
                pace = Pace(
                    stretch, min(now.step, (stretch.end - origin) / 16) if blind else now.step
                )
                while not pace.finished:
                    length, later = pace.length, pace.later
                    try:
                        state, defects = self._two_steps(on, stretch, now.time, length)
                    except ConvergenceError:
                        if not pace.halve():
                            raise
                        continue
                    age, left = later - origin, max(end - later, 0)
                    defect, roughness = self._lasting(on, state, defects, age, left, volume)
                    excess = defect / (_TIME_SHARE * allowed * max(length / age, _LEAST_SHARE))
                    roughness /= allowed
                    remesh = global_max(self._comm, roughness) > 1
                    if on.steppers[0].ndof >= self._max_dofs / 2:
                        held_back, remesh = held_back or remesh, False
                    # On a new mesh, u first settles by more than a shorter step would save.
                    settling = now.time > max(start.time, origin) and on.states[0].slope is None
                    if not settling and pace.rejects(excess):
                        continue
                    if not remesh:
                        on.states = [state, on.steppers[1].step(on.states[1], now.time, length)]
                        remesh = pace.take(excess) and self._spare(roughness) > 0.5
                        now = Checkpoint(later, None, pace.wanted, start.strictness)
                        self.steps += 2
                    if remesh:
                        mesh = self._mesh_for(on.cells.corners, self._changes(roughness))
                        now = on.checkpoint(now) if now.time > 0 else now
                        stack.close()
                        on = stack.enter_context(OnMesh(self, mesh, now))
                now = replace(now, time=stretch.end)
            log(self._comm, logging.INFO, f"t = {end:g} after {self.steps} steps.")
            return on.checkpoint(now), self._solution(on, started), held_back

    def at_the_start(self, tol: float) -> Solution:
        """The initial data, smoothed by a step so short that only their jumps feel it."""
        tiny = 1e-9 * self._boundary.diameter**2 / self.equation.cordes.A_max
        mesh, started = self.first, time.perf_counter()
        while True:
            with OnMesh(self, mesh, Checkpoint()) as on:
                data = on.states[0].u
                on.states = [s.step(u, 0.0, tiny) for s, u in zip(on.steppers, on.states)]
                roughness = self._roughness(on, data) / tol
                large = on.steppers[0].ndof > min(_SKETCH, self._max_dofs / 2)
                if large or global_max(self._comm, roughness) <= 1:
                    missed = tol * global_max(self._comm, roughness)
                    return replace(self._solution(on, started), value_estimate=missed)
            mesh = self._mesh_for(on.cells.corners, self._changes(roughness))

    def _two_steps(
        self, on: OnMesh, stretch: Stretch, time: float, length: float
    ) -> tuple[Motion, np.ndarray]:
        """The state after them, and each cell's error in one: the trapezoidal rule's defect."""
        for stepper in on.steppers:
            stepper.window = stretch.start + INSET * stretch.end, (1 - INSET) * stretch.end
        states = [on.states[0]]
        try:
            for begin in (time, time + length / 2):
                states.append(on.steppers[0].step(states[-1], begin, length / 2))
        except InputError as error:
            raise type(error)(f"Between t = {time:g} and {time + length:g}: {error}") from None
        defect = np.zeros(on.cells.count)
        # Only data that move can make the first step worse than the second.
        for a, b in pairwise(states if self.equation.time_dependent else states[1:]):
            if a.slope is not None and b.slope is not None:
                left = b.u - a.u - length / 4 * (a.slope + b.slope)
                defect = np.maximum(
                    defect, estimated_max(left, on.cells) - _ROUNDING * estimated_max(b.u, on.cells)
                )
        return states[-1], defect * on.steppers[0].dirichlet.resolvable

    def _lasting(
        self, on: OnMesh, state: Motion, defects: np.ndarray, age: float, left: float, volume: float
    ) -> tuple[float, np.ndarray]:
        """What remains of a step's error, and of each cell's roughness, after the time `left`.

        What goes wrong at a small `age`, since the start or a jump, is narrow. It fades like 1/t
        as it spreads, until it fills the domain; but only if it has the time to leave its cell.
        """
        equation, horizon = self.equation, age + left
        if not equation.bcs.dirichlet.all():
            horizon = min(
                horizon, self._boundary.diameter**2 / (4 * math.pi * equation.cordes.A_max)
            )
        fading, sizes, volumes = max(horizon / age, 1.0), on.cells.sizes, on.cells.volumes
        defect = global_max(self._comm, defects) / fading
        if equation.time_dependent - {
            "g",
            "exact",
        }:  # A source that moves makes errors that are wide.
            mass, whole = allreduce(self._comm, [defects @ volumes, volumes.sum()])
            defect = max(defect, mass / min(volume, whole) / 2)
        leaving = 1 + (on.steppers[0].spread(left) * self.method.degree / sizes) ** 3
        return defect, self._roughness(on, state.u) / np.minimum(fading, leaving)

    def _roughness(self, on: OnMesh, state: np.ndarray) -> np.ndarray:
        open_ = splittable(on.cells.corners, 1e3 * self._boundary.diameter)
        return (
            estimated_max(state, on.cells, self.method.degree - 1)
            * on.steppers[0].dirichlet.resolvable
            * open_
        )

    def _changes(self, roughness: np.ndarray) -> np.ndarray:
        """How often each cell should be split, or merged if negative; with a margin."""
        wanted = np.log2(np.maximum(roughness, 1e-300) * 3) / self.method.degree
        return np.clip(np.ceil(wanted), -2, 1)

    def _spare(self, roughness: np.ndarray) -> float:
        """The share of the cells that a new mesh would save."""
        kept = (2.0 ** (self.equation.region.dim * self._changes(roughness))).sum()
        kept, count, first = allreduce(self._comm, [kept, len(roughness), self.first.count])
        return float(1 - max(kept, first) / count)

    def _mesh_of(self, start: Checkpoint) -> BackgroundMesh:
        if start.functions is None:
            return self.first
        nodes = np.array_split(start.functions[0].nodes, self._comm.size)[self._comm.rank]
        return self._mesh_for(nodes[:, : nodes.shape[2] + 1], np.zeros(len(nodes)))

    def _mesh_for(self, corners: Points, changes: np.ndarray) -> BackgroundMesh:
        """The first mesh, refined until it has the wanted volume at each given cell's centre."""
        dim, mesh = corners.shape[2], self.first
        wanted = np.abs(signed_volumes(corners)) / 2.0 ** (dim * changes)
        centres, wanted = (allgather(self._comm, rows) for rows in (corners.mean(axis=1), wanted))
        while True:
            assert isinstance(mesh, Triangulation)
            which, cells = colliding_cells(mesh.mesh, centres, 1e-12 * self._boundary.diameter)
            volumes = np.abs(signed_volumes(mesh.corners))
            # Cells that only conformity has split must not force their parents to split in full.
            coarse = volumes[cells] > 0.6 * 2**dim * wanted[which]
            left = allreduce(self._comm, np.bincount(which[coarse], minlength=len(centres))) > 0
            if not left.any():
                return mesh
            mesh = mesh.refine(np.bincount(cells[coarse], minlength=mesh.count) > 0)
            centres, wanted = centres[left], wanted[left]

    def _solution(self, on: OnMesh, started: float) -> Solution:
        main, (state, shadow) = on.steppers[0], (each.u for each in on.states)
        result, found = (
            Approximation(main.pair),
            estimate_weighted(main, main.sampler, self.equation.cordes),
        )
        gap = state - np.pad(shadow, ((0, 0), (0, state.shape[1] - shadow.shape[1])))
        # The shadow's error is several times the solution's, and makes up most of the gap.
        value = (
            found.values.value
            + global_max(self._comm, estimated_max(gap, on.cells) * main.dirichlet.resolvable) / 2
        )
        found = replace(
            found, caveat="it is a step in time", values=replace(found.values, value=value)
        )
        return solution_of(main, result, found, main.sampler, started)
