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

import numpy as np

from nondiv.certify.values import sizes_and_volumes
from nondiv.certify.weighted import estimate_weighted
from nondiv.data.exploring import Exploration
from nondiv.data.fields import Fields
from nondiv.data.lookout import Lookout
from nondiv.equations.equation import Equation
from nondiv.loops.one_level import solution_of
from nondiv.loops.results import Solution
from nondiv.loops.stepping import Motion, Stepper
from nondiv.meshes.cells import Cells
from nondiv.meshes.partition import Partition, splittable
from nondiv.meshes.triangulation import Triangulation
from nondiv.methods.parts.pair import Approximation
from nondiv.methods.weighted import Weighted
from nondiv.points.blocks import piece_blocks
from nondiv.points.gathered import Gathered, Polynomials
from nondiv.points.locate import geometry_of, holders
from nondiv.points.orthonormal import orthonormal_element, peak, projected
from nondiv.points.pieces import pieces_of
from nondiv.points.rules import plain
from nondiv.support.errors import ConvergenceError
from nondiv.support.parallel import largest, log, replicate, together, total
from nondiv.support.types import Points

_FINEST = 40  # A step is at least 2⁻⁴⁰ of the interval between two requested times.
_SKETCH = 10_000  # Unknowns that are enough to show the initial data.
_TIME_SHARE = 0.2  # Of the tolerance: for the local error, per step as long as the time so far.
_SPACE_SHARE = 1.0  # For the part of u that the shadow cannot hold.


@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to go on from a time, on any number of ranks.

    Attributes:
        functions: The solution and its shadow; None at the start.
        step: The length of the last pair of steps.
        strictness: The share of the tolerance that the local errors were held to.
    """

    time: float = 0.0
    functions: tuple[Polynomials, Polynomials] | None = None
    step: float = math.inf
    strictness: float = 1.0


class OnMesh(ExitStack):
    """The solution and its shadow on one mesh."""

    def __init__(self, marcher: "Marcher", partition: Partition, start: Checkpoint) -> None:
        super().__init__()
        equation, method = marcher.equation, marcher.method
        self.cells = cells = method.layout(equation, partition).cells
        degrees = method.degree, method.degree - 1
        self.steppers = [self.enter_context(Stepper(method, equation, cells, k)) for k in degrees]
        self.states = [Motion(u) for u in marcher.transferred(start, cells, degrees)]

    def checkpoint(self, like: Checkpoint) -> Checkpoint:
        nodes = geometry_of(self.cells.mesh, np.arange(self.cells.count))[1].T
        rows = nodes, *(state.u for state in self.states)
        nodes, main, shadow = (replicate(self.cells.comm, each) for each in rows)
        return replace(like, functions=(Polynomials(nodes, main), Polynomials(nodes, shadow)))


class Marcher:
    """Everything is collective."""

    def __init__(
        self, equation: Equation, initial: Fields, method: Weighted, max_dofs: int
    ) -> None:
        self.equation, self.method, self._initial, self._max_dofs = (
            equation,
            method,
            initial,
            max_dofs,
        )
        self._comm, self._boundary = equation.region.comm, equation.region.boundary
        self.first, self._lookout = method.first_mesh(equation), Lookout.of([initial])
        self.steps = 0

    def transferred(
        self, start: Checkpoint, cells: Cells, degrees: Sequence[int]
    ) -> list[np.ndarray]:
        """The L² projections of the solution and of its shadow."""
        whole, rule = (
            pieces_of(cells, np.arange(cells.count)),
            plain(cells.type, 2 * degrees[0] + 2),
        )
        if start.functions is not None:
            sources = [
                Gathered(function, orthonormal_element(cells.type, degree), self._boundary)
                for function, degree in zip(start.functions, degrees)
            ]
            with together(self._comm):
                return [
                    projected(cells, k, piece_blocks(cells, rule, whole), s.on)
                    for s, k in zip(sources, degrees)
                ]
        self.equation.set_time(0.0)
        # Along the jumps of the data, so that their moments, which outlast the rest, are right.
        pieces = Exploration(
            self._lookout, cells, whole, self._boundary.diameter, halvings=4 - cells.dim
        ).pieces
        evaluate = self._initial.on(cells)
        with together(self._comm):
            main = projected(
                cells,
                degrees[0],
                piece_blocks(cells, rule, pieces),
                lambda block: evaluate(block)[0],
            )
        return [main, main[:, : math.comb(degrees[1] + cells.dim, cells.dim)]]

    def advance(
        self, start: Checkpoint, end: float, tol: float
    ) -> tuple[Checkpoint, Solution, bool]:
        """The state and the solution at `end`; and whether `max_dofs` held the mesh back."""
        started, span, held_back = time.perf_counter(), end - start.time, False
        # Steps are powers of two of the span, so that they seldom change and they end at `end`.
        level = int(np.clip(math.ceil(math.log2(max(span / start.step, 1)) - 1e-9), 0, _FINEST))
        done, now, rejected = 0.0, start, math.inf
        with ExitStack() as stack:
            on = stack.enter_context(OnMesh(self, self._mesh_of(start), start))
            while done < 1:
                share = 0.5**level
                length, later = span * share, start.time + span * (done + share)
                allowed = tol * start.strictness
                try:
                    state, defect = self._two_steps(on, now.time, length)
                except ConvergenceError:
                    if level >= _FINEST // 2:
                        raise
                    level += 1
                    continue
                # What goes wrong early has no low moments, and so dies away like 1/t at least;
                # but only if it is finer than the distance that u has still to diffuse.
                sizes = sizes_and_volumes(on.cells)[0] / self.method.degree
                damping = np.minimum(
                    end / later, 1 + (on.steppers[0].spread(max(end - later, 0)) / sizes) ** 3
                )
                roughness = self._roughness(on, state.u) / (_SPACE_SHARE * allowed * damping)
                excess = defect / (_TIME_SHARE * allowed * end / later * length / later)
                room = on.steppers[0].ndof < self._max_dofs / 2
                held_back |= not room and largest(self._comm, roughness) > 1
                remesh = room and largest(self._comm, roughness) > 1
                # After a change of mesh or step, u settles by more than a shorter step saves.
                settling = now.time > start.time and on.states[0].slope is None
                if 1 < excess < rejected and level < _FINEST and not settling:
                    level, rejected = (
                        level + int(np.clip(math.ceil(math.log2(excess) / 2), 1, 3)),
                        0.8 * excess,
                    )
                    continue
                rejected = math.inf
                if not remesh:
                    on.states = [state, on.steppers[1].step(on.states[1], now.time, length)]
                    done, now = done + share, Checkpoint(later, None, length, start.strictness)
                    self.steps += 2
                    if excess < 0.3 and level > 0 and done % (2 * share) == 0 and done < 1:
                        level -= 1
                        remesh = self._spare(roughness) > 0.5
                if remesh:
                    mesh = self._mesh_for(on.cells.corners, self._changes(roughness))
                    now = on.checkpoint(now) if now.time > 0 else now
                    stack.close()
                    on = stack.enter_context(OnMesh(self, mesh, now))
            log(self._comm, logging.INFO, f"t = {end:g} after {self.steps} steps.")
            return on.checkpoint(replace(now, time=end)), self._solution(on, started), held_back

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
                if large or largest(self._comm, roughness) <= 1:
                    missed = tol * largest(self._comm, roughness)
                    return replace(self._solution(on, started), value_estimate=missed)
            mesh = self._mesh_for(on.cells.corners, self._changes(roughness))

    def fingerprint(self, length: float) -> float:
        """A number that depends on all the data: the change of u in one coarse step."""
        with OnMesh(self, self.first, Checkpoint()) as on:
            change = on.steppers[1].step(on.states[1], 0.0, length).u - on.states[1].u
            return float(total(self._comm, np.sum(change**2)))

    def _two_steps(self, on: OnMesh, time: float, length: float) -> tuple[Motion, float]:
        """The state after them, and about the local error of one: the trapezoidal rule's defect."""
        middle = on.steppers[0].step(on.states[0], time, length / 2)
        last = on.steppers[0].step(middle, time + length / 2, length / 2)
        assert middle.slope is not None and last.slope is not None
        defect = peak(last.u - middle.u - length / 4 * (middle.slope + last.slope), on.cells)
        return last, largest(self._comm, defect * on.steppers[0].resolvable())

    def _roughness(self, on: OnMesh, state: np.ndarray) -> np.ndarray:
        open_ = splittable(on.cells.corners, 1e3 * self._boundary.diameter)
        return peak(state, on.cells, self.method.degree - 1) * on.steppers[0].resolvable() * open_

    def _changes(self, roughness: np.ndarray) -> np.ndarray:
        """How often each cell should be split, or merged if negative; with a margin."""
        wanted = np.log2(np.maximum(roughness, 1e-300) * 3) / self.method.degree
        return np.clip(np.ceil(wanted), -2, 1)

    def _spare(self, roughness: np.ndarray) -> float:
        """The share of the cells that a new mesh would save."""
        kept = (2.0 ** (self.equation.region.dim * self._changes(roughness))).sum()
        kept, count, first = total(self._comm, [kept, len(roughness), self.first.count])
        return float(1 - max(kept, first) / count)

    def _mesh_of(self, start: Checkpoint) -> Partition:
        if start.functions is None:
            return self.first
        nodes = np.array_split(start.functions[0].nodes, self._comm.size)[self._comm.rank]
        return self._mesh_for(nodes[:, : nodes.shape[2] + 1], np.zeros(len(nodes)))

    def _mesh_for(self, corners: Points, changes: np.ndarray) -> Partition:
        """The first mesh, refined until it has the wanted volume at each given cell's centre."""
        dim, mesh = corners.shape[2], self.first
        wanted = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2.0 ** (dim * changes)
        centres, wanted = (replicate(self._comm, rows) for rows in (corners.mean(axis=1), wanted))
        while True:
            assert isinstance(mesh, Triangulation)
            which, cells = holders(mesh.mesh, centres, 1e-12 * self._boundary.diameter)
            volumes = np.abs(np.linalg.det(mesh.corners[:, 1:] - mesh.corners[:, :1]))
            # Cells that only conformity has split must not force their parents to split in full.
            coarse = volumes[cells] > 0.6 * 2**dim * wanted[which]
            left = total(self._comm, np.bincount(which[coarse], minlength=len(centres))) > 0
            if not left.any():
                return mesh
            mesh = mesh.refine(np.bincount(cells[coarse], minlength=mesh.count) > 0)
            centres, wanted = centres[left], wanted[left]

    def _solution(self, on: OnMesh, started: float) -> Solution:
        main, (state, shadow) = on.steppers[0], (each.u for each in on.states)
        result = Approximation(main.pair, jumps=main.penalty.squares(main.pair))
        found = estimate_weighted(main, result, main.sampler, self.equation.cordes)
        gap = state - np.pad(shadow, ((0, 0), (0, state.shape[1] - shadow.shape[1])))
        # The shadow's error is several times the solution's, and makes up most of the gap.
        value = (
            found.values.value + largest(self._comm, peak(gap, on.cells) * main.resolvable()) / 2
        )
        found = replace(
            found, caveat="it is a step in time", values=replace(found.values, value=value)
        )
        return solution_of(main, result, found, main.sampler, started, 0, main.policies)
