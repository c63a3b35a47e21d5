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
from nondiv.estimators.approximation import Approximation, Pair
from nondiv.estimators.records import Estimate
from nondiv.evaluation.blocks import Block
from nondiv.evaluation.orthonormal import orthonormal_coefficients, orthonormal_element
from nondiv.meshes.cells import Cells
from nondiv.meshes.shared_index_maps import copy_of
from nondiv.methods.common.discretisation import Formulation
from nondiv.methods.common.policy_iteration import iterate_policies
from nondiv.methods.common.stages import StageSolver
from nondiv.methods.weighted.estimator import WeightedDiscretisation

_ACCURACY = Accuracy(1e-7)  # Of a stage's change, so that a thousand steps add no visible error.
_POLICY_TOLERANCE = 0.05  # The next stage goes on improving the controls.
_REUSE = 3.0  # One factorisation serves many solves, so it pays up to larger sizes.


class WeightedStages(WeightedDiscretisation, StageSolver):
    """It keeps a factorisation while the matrix stays the same."""

    def __init__(self, method: Formulation, degree: int, equation: Equation, cells: Cells) -> None:
        super().__init__(method, equation, cells, degree)

        self.coupled = True
        # Or u would leak through reflecting sides while it is rough.
        self.penalty_factor = 100.0
        self._solver, self._shift = LinearSolver(), 0.0
        element = orthonormal_element(cells.type, self.order)
        self._before = fem.Function(fem.functionspace(cells.mesh, element))
        self.sampler = sampler_for(equation, cells, principal=True, adjust=self._shifted)
        self._solve_again: Callable[[], None] | None = None
        self._rebuilt = not equation.linear or bool(
            equation.time_dependent & {*"Abck", "direction"}
        )

    def solve(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        problem = self.linear_problem()
        if self._rebuilt:
            solver.solve(problem, accuracy)
            return
        problem = replace(problem, multigrid_difficulty=_REUSE * problem.multigrid_difficulty)
        again = self.enter_context(solver.reusable(problem, accuracy))
        self._solve_again = lambda: again(self.penalty.terms(self.pair))

    def solve_stage(
        self, before: np.ndarray, time: float, shift: float, guess: np.ndarray
    ) -> np.ndarray:
        equation = self.equation
        equation.set_time(time)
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

    def local_errors(self, age: float) -> np.ndarray:
        return self.snapshot()[1].values.local

    def snapshot(self) -> tuple[Pair, Estimate]:
        assert self.pair.w is not None
        estimate = self.estimate(
            Approximation(self.pair), self.sampler, self.equation.cordes, None
        )[1]
        return Pair(copy_of(self.pair.u), copy_of(self.pair.w)), estimate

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
