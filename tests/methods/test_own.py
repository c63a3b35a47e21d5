"""Methods that are defined outside the package."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import A2, assert_certified, grid, record, wave

import nondiv


class Galerkin:
    """For a constant A: the divergence form."""

    def space(self, mesh):
        return fem.functionspace(mesh, ("Lagrange", 3))

    def solve(self, space, data):
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a = (
            ufl.dot(data.A * ufl.grad(u), ufl.grad(v))
            - (ufl.dot(data.b, ufl.grad(u)) - data.c * u) * v
        )
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        system = LinearProblem(
            a * data.dx,
            -data.f * v * data.dx,
            bcs=[data.dirichlet(space)],
            petsc_options=options,
            petsc_options_prefix="own_",
        )
        return system.solve(), None


class Guessing(Galerkin):
    def __init__(self, answer):
        self.answer = answer

    def solve(self, space, data):
        u = fem.Function(space)
        u.interpolate(lambda x: np.cos(x[0]))
        w = fem.Function(fem.functionspace(space.mesh, ("DG", 1, (2,))))
        w.interpolate(lambda x: x[:2] ** 2)
        return self.answer(u, w)


def test_it_is_certified_and_resumes(folder):
    problem = nondiv.Problem(grid(2), A2, b=[1, 0], c=3.0, exact=wave)
    nondiv.run(problem, Galerkin(), out=folder, max_dofs=300, figures=False)
    result = nondiv.run(problem, Galerkin(), out=folder, max_dofs=3000, figures=False, resume=True)
    assert_certified(result, rate=-0.85, most=6)
    assert record(folder)["method"] == {"name": "Galerkin"}


def test_it_solves_bellman_problems():
    controls = [nondiv.Control(A2, f) for f in (1.0, 2.0)]
    own = nondiv.solve(nondiv.BellmanProblem(grid(8), controls), Galerkin())
    linear = nondiv.solve(nondiv.Problem(grid(8), A2, 1.0), Galerkin())
    assert own.evaluate([0.1, 0.2]) == pytest.approx(linear.evaluate([0.1, 0.2]))


def test_the_bound_holds_for_a_wrong_method():
    solution = nondiv.solve(nondiv.Problem(grid(4), A2, exact=wave), Guessing(lambda u, w: (u, w)))
    assert 1 < solution.errors.hessian <= solution.error_bound


@pytest.mark.parametrize(
    ("answer", "message"),
    [(lambda u, w: u, "must give a pair"), (lambda u, w: (w, u), "u must be a fem.Function")],
)
def test_a_wrong_answer_is_named(answer, message):
    with pytest.raises(nondiv.InputError, match=message):
        nondiv.solve(nondiv.Problem(grid(2), A2, 1.0), Guessing(answer))
