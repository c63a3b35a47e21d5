"""The solution on one mesh, and beside it a coarse one of one degree less, with steps twice as
long. Their distance estimates all errors so far, as the equation has damped or spread them."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from nondiv.adaptivity.solution import Solution
from nondiv.adaptivity.solve_level import solution_of
from nondiv.equations.equation import Equation
from nondiv.estimators.approximation import Approximation
from nondiv.evaluation.locate import geometry_of
from nondiv.evaluation.orthonormal import estimated_max
from nondiv.evaluation.replicated import CellPolynomials
from nondiv.meshes.background import BackgroundMesh, splittable
from nondiv.methods.common.scheme import Scheme
from nondiv.support.errors import InputError
from nondiv.support.parallel import allgather, global_max
from nondiv.timestepping.breakpoints import INSET, TimeInterval
from nondiv.timestepping.checkpoint import Checkpoint
from nondiv.timestepping.integrator import TimeState, step, step_errors


class SolutionPair(ExitStack):
    """Exit frees the factorisations. Everything is collective.

    Attributes:
        solvers, states: Of the solution, and of the coarse one.
    """

    def __init__(self, equation: Equation, method: Scheme, background: BackgroundMesh) -> None:
        super().__init__()
        self._equation, self.cells = equation, method.level_mesh(equation, background).cells
        make = partial(method.stage_solvers(), equation, self.cells)
        self.solvers = [self.enter_context(make(coarse)) for coarse in (False, True)]
        self.degree, self.ndof = self.solvers[0].order, self.solvers[0].ndof
        self.states: list[TimeState] = []

    def checkpoint(self, like: Checkpoint) -> Checkpoint:
        """`like`, with the present functions."""
        nodes = geometry_of(self.cells.mesh, np.arange(self.cells.count))[1].T
        nodes, *rows = (allgather(self.cells.comm, a) for a in (nodes, *(s.u for s in self.states)))
        return replace(
            like, functions=(CellPolynomials(nodes, rows[0]), CellPolynomials(nodes, rows[1]))
        )

    def try_step(
        self, interval: TimeInterval, time: float, length: float
    ) -> tuple[TimeState, np.ndarray]:
        """The solution after two half steps, and each cell's error in one."""
        for solver in self.solvers:
            solver.window = interval.start + INSET * interval.end, (1 - INSET) * interval.end
        states = [self.states[0]]
        try:
            for begin in (time, time + length / 2):
                states.append(step(self.solvers[0], states[-1], begin, length / 2))
        except InputError as error:
            raise type(error)(f"Between t = {time:g} and {time + length:g}: {error}") from None
        # Only data that move can make the first step worse than the second.
        steps = pairwise(states if self._equation.time_dependent else states[1:])
        errors = np.max([step_errors(a, b, length / 2, self.cells) for a, b in steps], axis=0)
        return states[-1], errors * self.solvers[0].dirichlet.resolvable

    def accept(self, state: TimeState, time: float, length: float) -> None:
        """Take the state from `try_step`, and bring the coarse solution up to it."""
        self.states = [state, step(self.solvers[1], self.states[1], time, length)]

    def space_errors(self, u: np.ndarray) -> np.ndarray:
        """The size of the part of u of the highest degree, in the cells that can be split."""
        can_split = splittable(self.cells.corners, 1e3 * self._equation.region.boundary.diameter)
        return (
            estimated_max(u, self.cells, self.degree - 1)
            * self.solvers[0].dirichlet.resolvable
            * can_split
        )

    def solution(self, started: float) -> Solution:
        """With an estimate for space and time. `started` is when the work on it began."""
        main, (u, coarse) = self.solvers[0], (each.u for each in self.states)
        result = Approximation(main.pair)
        estimate = main.estimate(result, main.sampler, self._equation.cordes, None)[1]
        gap = u - np.pad(coarse, ((0, 0), (0, u.shape[1] - coarse.shape[1])))
        # The coarse solution's error is several times the solution's, and makes up most of it.
        gap = global_max(
            self.cells.comm, estimated_max(gap, self.cells) * main.dirichlet.resolvable
        )
        values = replace(estimate.values, value=estimate.values.value + gap / 2)
        estimate = replace(estimate, caveat="it is a step in time", values=values)
        return solution_of(main, result, estimate, main.sampler, started)
