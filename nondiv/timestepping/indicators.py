"""Which cells and which steps an error comes from.

The error at a point is the residual of all earlier times, tested with the adjoint solution z, which
starts from that point and goes back in time. So a cell's part is like ∫ m_T osc_T(z) dt, and a
step's part is its local error, tested with z. One z serves all places where the error is too large.
"""

from collections.abc import Iterator

import numpy as np

from nondiv.evaluation.orthonormal import estimated_max, polynomials_at_nodes
from nondiv.support.parallel import allreduce, global_max, normalised
from nondiv.timestepping.integrator import TimeState, step
from nondiv.timestepping.time_errors import TimeErrors
from nondiv.timestepping.time_grid import Step, TimeGrid
from nondiv.timestepping.time_level import TimeLevel

_NOTICED = 0.25  # Of the tolerance. A smaller error in space or in time asks for no refinement.


class _Loads:
    """Those of an adjoint.

    Attributes:
        by_group: For a group of steps, its last time at which an error exceeds the aim, and the sum
            of its point loads as orthonormal coefficients.
        largest: The largest error.
    """

    def __init__(self, level: TimeLevel) -> None:
        self._cells = level.cells
        self._polynomials = polynomials_at_nodes(level.element)[:, : len(level.coarse.nodes)]
        self.by_group: dict[int, tuple[float, np.ndarray]] = {}
        self.largest = 0.0

    def add(self, long: Step, errors: np.ndarray, aim: float) -> None:
        """At the worst node of each cell whose errors, (nodes, cells), exceed the aim.
        Collective."""
        cells, worst = self._cells, np.abs(errors).argmax(axis=0)
        values = errors[worst, np.arange(cells.count)]
        largest = global_max(cells.comm, np.abs(values))
        if largest > aim:
            weights = np.sign(values) * np.maximum(np.abs(values) - aim, 0) / cells.volumes
            earlier = self.by_group.get(long.group, (0.0, 0.0))[1]
            self.by_group[long.group] = (
                long.end,
                earlier + weights[:, None] * self._polynomials[worst],
            )
        self.largest = max(self.largest, largest)


class Indicators:
    """What a level's steps leave for its refinement, once it has started. Everything is collective.

    Attributes:
        worst, tolerance: The largest estimate that was added, and the tolerance for it.
        local: Each cell's largest local error.
        in_space, in_time: The errors that call for smaller cells, and for shorter steps.
    """

    def __init__(self, level: TimeLevel, grid: TimeGrid) -> None:
        self._level, self._grid, self._steps = level, grid, np.bincount(grid.groups)
        self.worst = self.tolerance = self._of_data = 0.0
        self.local = np.zeros(level.cells.count)
        self.in_space, self.in_time = _Loads(level), _Loads(level)
        # For each group: the integrals of m_T and of d's source, the steps' errors, and the last u.
        self._masses, self._missed = np.zeros((2, len(self._steps), level.cells.count))
        self._step_errors, self._states = np.zeros((2, len(self._steps), *level.lower.u.shape))
        self._missed_at_start = estimated_max(level.missed, level.cells) / 2 * level.cells.volumes

    def __str__(self) -> str:
        if not self.worst:
            return "all times are reached"
        mesh, steps = self.in_space.largest, self.in_time.largest
        return f"the estimate is {self.worst:.1e} ({mesh:.1e} in space, {steps:.1e} in time)"

    def add_step(self, long: Step) -> None:
        """After the level has taken it."""
        level = self._level
        self._masses[long.group] += long.length * level.masses
        self._missed[long.group] += long.length * np.abs(np.atleast_2d(level.missed_load)).sum(
            axis=0
        )
        self._step_errors[long.group] += level.longer.error
        self._states[long.group] = level.lower.u

    def add_errors(self, long: Step, errors: TimeErrors, tolerance: float) -> None:
        """Those at the end of this step."""
        space, in_time, data, values = errors
        self.worst, self.tolerance = max(self.worst, values.value), tolerance
        self.local = np.maximum(self.local, values.local)
        self._of_data = max(self._of_data, global_max(self._level.cells.comm, np.abs(data)))
        both = np.copysign(np.abs(space) + np.abs(data), space + data)
        self.in_space.add(long, both, _NOTICED * tolerance)
        self.in_time.add(long, in_time, _NOTICED * tolerance)

    def pollution(self) -> np.ndarray:
        """Each cell's part in the largest error in space."""
        cells, lower = self._level.cells, self._level.coarse.order - 1
        by_residual, by_data = np.zeros((2, cells.count))
        stages = [np.zeros_like(self._level.missed)]
        for group, stages in self._adjoint(self.in_space):
            oscillation, size = (
                np.mean([estimated_max(z, cells, above) for z in stages], axis=0)
                for above in (lower, None)
            )
            by_residual += self._masses[group] * oscillation / self._steps[group]
            by_data += self._missed[group] * size / self._steps[group]
        by_residual += self._level.lost * estimated_max(stages[-1], cells, lower)
        by_data += self._missed_at_start * estimated_max(stages[-1], cells)
        of_data = min(self._of_data, self.in_space.largest)
        of_residual = self.in_space.largest - of_data
        return of_residual * normalised(cells.comm, by_residual) + of_data * normalised(
            cells.comm, by_data
        )

    def step_shares(self) -> np.ndarray:
        """Each group's part in the error in time, up to a factor."""
        cells, shares = self._level.cells, np.zeros(len(self._steps))
        for group, stages in self._adjoint(self.in_time):
            products = np.sum(self._step_errors[group] * stages[0], axis=1)
            shares[group] += products @ cells.volumes / self._steps[group]
        return np.abs(allreduce(cells.comm, shares)) + 1e-300

    def _adjoint(self, loads: _Loads) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Backwards in time, each step's group with its stages of z."""
        solver, stages = self._level.coarse, list[np.ndarray]()

        def solve(before: np.ndarray, time: float, shift: float, guess: np.ndarray) -> np.ndarray:
            stages.append(solver.solve_linearised(before, shift, adjoint=True))
            return stages[-1]

        z, started = np.zeros_like(self._level.missed), False
        for long in reversed(self._grid):
            time, load = loads.by_group.get(long.group, (None, 0.0))
            if time == long.end:
                z, started = z + load, True
            if started:
                stages.clear()
                solver.linearise_at(self._states[long.group], long.start + long.length / 2)
                z = step(solve, TimeState(z), 0.0, long.length).u
                yield long.group, stages
