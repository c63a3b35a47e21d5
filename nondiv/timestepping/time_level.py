"""All steps on one mesh, with what the estimate of their error needs.

Three solutions go side by side: u itself; u_lower, by the Galerkin form of a lower degree; and
u_longer, which is that again with steps twice as long. Their distances show all errors so far, as
the equation has damped, carried or amplified them. What all three miss of the data drives a fourth
function d, which solves the linearised equation.
"""

import math
from contextlib import ExitStack
from functools import cached_property

import basix
import numpy as np

from nondiv.equations.equation import Equation
from nondiv.estimators.records import ValueEstimate, require_finite
from nondiv.evaluation.locate import geometry_of
from nondiv.evaluation.orthonormal import at_nodes, resized
from nondiv.evaluation.replicated import CellPolynomials
from nondiv.meshes.cells import Cells
from nondiv.methods.common.scheme import Scheme
from nondiv.methods.common.spaces import lagrange
from nondiv.methods.galerkin import Galerkin
from nondiv.methods.galerkin.adjoint import point_loads
from nondiv.methods.galerkin.stage_residuals import GalerkinStages
from nondiv.support.errors import naming_the_time
from nondiv.support.parallel import allgather, global_max
from nondiv.support.types import Mask, Points, Values
from nondiv.timestepping.checkpoint import Checkpoint
from nondiv.timestepping.initial_values import Projection
from nondiv.timestepping.integrator import EULER, SDIRK, SolveStage, TimeState, step
from nondiv.timestepping.time_errors import DATA, SPACE, TimeErrors, pollution_factor, time_factor
from nondiv.timestepping.time_grid import Step


class TimeLevel(ExitStack):
    """Exit frees the factorisations. Everything is collective.

    Attributes:
        main, coarse: The solvers: for u, and for the other three.
        element: That of u.
        u, lower, longer: The states of the three solutions.
        missed, missed_load: The coefficients of d, and its source.
        lost: Each cell's mass of what the projection of the initial values has lost.
        masses: m_T in the last long step, as a mean over its stages.
        span: The largest |u| so far.
    """

    def __init__(self, equation: Equation, method: Scheme, cells: Cells, at: Points | None) -> None:
        super().__init__()
        make, degree = method.stage_solvers()
        self.cells, self._equation, self._at = cells, equation, at
        self.main = self.enter_context(make(equation, cells))
        coarse = GalerkinStages(Galerkin(degree), degree, equation, cells, lengths=2)
        self.coarse = self.enter_context(coarse)
        self.element = lagrange(cells, self.main.order)
        self.missed, self.lost = np.zeros(self.coarse.nodes.T.shape), np.zeros(cells.count)
        self.missed_load: Values = 0.0
        self._hidden_load: Values = 0.0
        self.span = self._last_jump = self._of_iteration = 0.0
        self._searched: tuple[object, ...] = ()
        self._carries_error = False

    def iterate_to(self, accuracy: float, steps: int) -> None:
        """Let the iterations of so many steps leave this error. The three solutions may share it,
        so no estimate is smaller."""
        self.main.accuracy = self.coarse.accuracy = accuracy / steps
        self._of_iteration = 0.0 if self.coarse.fixed else accuracy

    def start(self, u: np.ndarray, lower: np.ndarray) -> None:
        """From these orthonormal coefficients."""
        self.u = TimeState(resized(u, self.element.dim))
        self.lower = self.longer = TimeState(resized(lower, len(self.coarse.nodes)))

    def start_from(self, initial: Projection, duration: float, negligible: float) -> None:
        """At t = 0. What the projection has lost matters if more than `negligible` lasts so
        long."""
        self.start(initial.coefficients, initial.coefficients)
        self.coarse.linearise_at(self.lower.u, 0.0)
        means = initial.error + self.coarse.remains(initial.lost_mass, initial.lost_peak, duration)
        self.lost = initial.lost_mass
        self._carries_error = global_max(self.cells.comm, means) > negligible
        self.missed[:, 0] = (
            self._carries_error * means * math.sqrt(basix.cell.volume(self.cells.type))
        )

    def advance(self, long: Step) -> None:
        """Take one long step, or two short ones."""
        equation = self._equation
        if long.after_jump:
            self._last_jump = long.start
            self.u, self.lower, self.longer = (
                TimeState(s.u) for s in (self.u, self.lower, self.longer)
            )
        with naming_the_time(f"Between t = {long.start:g} and {long.end:g}"):
            self._advance_longer(long)
            self.lower = self._steps(self.coarse.solve_stage, self.lower, long, 2)
            self.u = self._steps(self.main.solve_stage, self.u, long, 2)
            equation.check_sides(self.coarse.exterior, equation.time_dependent)
        self.span = max(self.span, global_max(self.cells.comm, np.abs(self.main.pair.u.x.array)))

    def errors(self, time: float) -> TimeErrors:
        """After the step that ends at this time."""
        local, equation = self.main.local_errors(time - self._last_jump), self._equation
        counted, near = (
            2 * [self.main.dirichlet.resolvable] if self._at is None else self._at_points
        )
        gap = self.u.u - resized(self.lower.u, self.element.dim)
        gap[:, 0] *= pollution_factor(equation, self.main.order) / SPACE
        parts = (
            SPACE * gap,
            time_factor(equation) * (self.lower.u - self.longer.u),
            DATA * self.missed,
        )
        space, in_time, data = (counted * at_nodes(each, self.element) for each in parts)
        local, far = near * local, (np.abs(space) + np.abs(in_time) + np.abs(data)).max(axis=0)
        largest = global_max(self.cells.comm, np.nan_to_num(local + far, nan=np.inf, posinf=np.inf))
        value = max(
            require_finite(largest + self.main.leftover), min(self._of_iteration, self.span)
        )
        at_points = self._at is not None
        return TimeErrors(
            space, in_time, data, ValueEstimate(value, local, far, self.span, at_points=at_points)
        )

    def checkpoint(self, long: Step) -> Checkpoint:
        """After this step. One coarse function stands for all parts of the estimate."""
        in_time = time_factor(self._equation) * (self.longer.u - self.lower.u)
        coarse = self.lower.u + (in_time + DATA * self.missed) / SPACE
        nodes = geometry_of(self.cells.mesh, np.arange(self.cells.count))[1].T
        nodes, *rows = (allgather(self.cells.comm, each) for each in (nodes, self.u.u, coarse))
        functions = CellPolynomials(nodes, rows[0]), CellPolynomials(nodes, rows[1])
        return Checkpoint(long.end, functions, long.length)

    @cached_property
    def _at_points(self) -> tuple[Mask, Mask]:
        """The cells that hold a point, and those with their neighbours. A whole cell counts, since
        two errors may cancel at a point."""
        assert self._at is not None
        loads, near = point_loads(self.coarse, self._at)
        return loads.any(axis=(0, 1)), near

    def _steps(self, solve: SolveStage, state: TimeState, long: Step, count: int) -> TimeState:
        def within(before: np.ndarray, time: float, shift: float, guess: np.ndarray) -> np.ndarray:
            return solve(before, long.data_time(time), shift, guess)

        length, first = long.length / count, EULER if self._equation.controls else SDIRK
        for done in range(count):
            state = step(within, state, long.start + done * length, length, first)
        return state

    def _advance_longer(self, long: Step) -> None:
        masses, artificial = [], []

        def solve(before: np.ndarray, time: float, shift: float, guess: np.ndarray) -> np.ndarray:
            u = self.coarse.solve_stage(before, time, shift, guess)
            masses.append(self.coarse.residual_masses())
            artificial.append(self.coarse.artificial_load())
            return u

        self.longer = self._steps(solve, self.longer, long, 1)
        self.masses = np.mean(masses, axis=0)
        self._advance_missed(long, sum(artificial) / len(artificial))

    def _advance_missed(self, long: Step, artificial: Values) -> None:
        def solve(before: np.ndarray, time: float, shift: float, guess: np.ndarray) -> np.ndarray:
            return self.coarse.solve_linearised(before, shift, self.missed_load)

        hidden = self._equation.has_features_in_space or self._equation.region.boundary.curved
        if hidden and self._searched != (long.group, long.interval):
            self._searched = (long.group, long.interval)
            self._hidden_load = self.coarse.missed_load()
        self.missed_load = self._hidden_load + artificial
        self._carries_error |= hidden or np.ndim(artificial) > 0
        if self._carries_error:
            self.missed = step(solve, TimeState(self.missed), long.start, long.length).u
