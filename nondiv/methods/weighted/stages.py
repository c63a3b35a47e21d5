"""The stages of a time step, for the weighted form."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem

from nondiv.algebra.linear_problem import Accuracy
from nondiv.algebra.solver import LinearSolver
from nondiv.equations.equation import Equation
from nondiv.equations.operators import Terms
from nondiv.equations.sampling import sampler_for
from nondiv.evaluation.blocks import Block
from nondiv.evaluation.orthonormal import orthonormal_coefficients, orthonormal_element
from nondiv.meshes.cells import Cells
from nondiv.methods.common.discretisation import Formulation
from nondiv.methods.common.policy_iteration import iterate_policies
from nondiv.methods.common.stages import StageSolver
from nondiv.methods.weighted.estimator import WeightedDiscretisation

_ACCURACY = Accuracy(1e-7)  # Of a stage's change, so that a thousand steps add no visible error.
_POLICY_TOLERANCE = 0.05  # The next stage goes on improving the controls.
_REUSE = 3.0  # One factorisation serves many solves, so it pays up to larger sizes.


class WeightedStages(WeightedDiscretisation, StageSolver):
    """It keeps a factorisation while the matrix stays the same."""

    def __init__(
        self, method: Formulation, degree: int, equation: Equation, cells: Cells, coarse: bool
    ) -> None:
        super().__init__(method, equation, cells, degree - coarse)

        self.coupled = True
        # Or u would leak through reflecting sides while it is rough. The coarse one leaks more.
        self.penalty_factor = 25.0 if coarse else 100.0
        self._solver, self._shift = LinearSolver(), 0.0
        element = orthonormal_element(cells.type, self.order)
        self._before = fem.Function(fem.functionspace(cells.mesh, element))
        self.sampler = sampler_for(equation, cells, principal=True, adjust=self._shifted)
        self._solve_again: Callable[[], None] | None = None
        self._rebuilt = not equation.linear or bool(
            equation.time_dependent & {*"Abck", "direction"}
        )

    def diffusion_length(self, duration: float) -> np.ndarray:
        return np.sqrt(duration * self._shift / np.where(self.reaction > 0, self.reaction, np.inf))

    def solve(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        problem = self.linear_problem()
        if self._rebuilt:
            solver.solve(problem, accuracy)
            return
        problem = replace(problem, multigrid_difficulty=_REUSE * problem.multigrid_difficulty)
        again = self.enter_context(solver.reusable(problem, accuracy))
        self._solve_again = lambda: again(self.penalty.terms(self.pair))

    def solve_stage(self, before: np.ndarray, time: float, shift: float) -> np.ndarray:
        equation = self.equation
        equation.set_time(min(max(time, self.window[0]), self.window[1]))
        self._before.x.array[self._before.function_space.dofmap.list[: self.cells.count]] = before
        if not math.isclose(shift, self._shift, rel_tol=1e-9):
            self.close()
            self._shift, self._solve_again, cold = shift, None, self._shift == 0
            self.prepare(None)
            if cold and not equation.linear:  # The first policy should suit the data.
                self._guess()
        elif equation.time_dependent - set("Abcf"):
            self.dirichlet.read()
            self._set_boundary_data()
        self.update_coefficients(self.sampler, with_policy=not equation.linear)
        if self._solve_again:
            self._solve_again()
        elif equation.linear:
            self.solve(self._solver, _ACCURACY)
        else:
            iterate_policies(self, self.sampler, self._solver, _ACCURACY, _POLICY_TOLERANCE)
        return orthonormal_coefficients(self.pair.u, self.cells)

    def _guess(self) -> None:
        u = self.pair.u
        fixed = u.x.array[self._u.prescribed]
        u.interpolate(self._before)
        u.x.scatter_forward()
        u.x.array[self._u.prescribed] = fixed
        self._w.average_gradient(u)

    def _shifted(self, block: Block, operators: list[Terms]) -> list[Terms]:
        known, zero = self._shift * block.values(self._before)[0], self.cells.dim * [0.0]
        return [
            Terms(
                terms.A,
                terms.b or zero,
                self._shift + (0.0 if terms.c is None else terms.c),
                terms.f - known,
            )
            for terms in operators
        ]

    def _operators(self) -> Callable[[Block], list[Terms]]:
        return self.sampler.operators
