"""The paper's inequalities and the bound, on seeded random coefficients and polygons."""

import math

import numpy as np
import pytest
import ufl
from scipy.spatial import ConvexHull
from support import A2, METHODS, grid, integral, name, wave

import nondiv
from nondiv.adaptivity.solve_level import solve_level
from nondiv.algebra.solver import LinearSolver
from nondiv.gallery import paper


def random_problem(seed):
    """Two anisotropic materials that meet along a line, on a convex polygon, with u = 0 there."""
    random = np.random.default_rng(seed)
    cloud = random.uniform(-1, 1, (7, 2))
    hull = ConvexHull(cloud)
    matrices = []
    for _ in range(2):
        turn = np.linalg.qr(random.normal(size=(2, 2)))[0]
        matrices.append(
            ufl.as_matrix((turn @ np.diag(10 ** random.uniform(-0.5, 0.5, 2)) @ turn.T).tolist())
        )
    a, b = random.normal(size=2).tolist()

    def A(x):
        return ufl.conditional(a * x[0] + b * x[1] < 0.1, *matrices)

    def exact(x):
        return wave(x) * math.prod(p * x[0] + q * x[1] + r for p, q, r in hull.equations.tolist())

    return nondiv.Problem(nondiv.Polygon(cloud[hull.vertices]).refined(), A, exact=exact)


@pytest.mark.parametrize("seed", range(10))
def test_inequalities(seed):
    problem = random_problem(seed)
    lam = 1 + 0.5 * math.sqrt(problem.cordes.epsilon) * (-1) ** seed
    kind = nondiv.Mixed if seed % 2 else nondiv.Gradient
    for method in (kind(2, "ls", lam=3 * lam), kind(2, "ls", scaled=False), kind(2, "ns", lam=lam)):
        solution = nondiv.solve(problem, method)
        cordes, error, eta = solution.cordes, solution.errors.hessian, solution.estimator
        assert error <= solution.error_bound
        assert eta <= math.hypot(cordes.A_max, cordes.sigma) * error
        if cordes.formulation == "ls":
            assert cordes.c_lambda * error <= eta
        else:
            # The paper's reliability with μ = c_λ²/‖γ‖∞², with the larger of its two weights.
            weight = max(1, cordes.gamma_max**2 / (2 * cordes.c_lambda**2))
            assert cordes.c_lambda / math.sqrt(2) * error <= math.sqrt(weight) * eta
    for formulation in ("ls", "ns"):
        solution = nondiv.solve(problem, nondiv.InteriorPenalty(2 + seed % 2, formulation))
        assert solution.errors.hessian <= solution.error_bound


def test_the_bound_is_sharp_for_the_laplacian():
    problem = nondiv.Problem(grid(12), np.eye(2), exact=paper.smooth_solution)
    solution = nondiv.solve(problem, nondiv.Gradient(2))
    assert 1 <= solution.error_bound / solution.errors.hessian < 1.001


def test_the_bound_covers_an_inexact_solve():
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.05}
    solution = nondiv.solve(paper.experiment1(grid(16)), nondiv.Gradient(2), petsc_options=options)
    assert 0.1 < solution.errors.hessian <= solution.error_bound


def test_a_jump_just_beside_a_mesh_line_is_seen():
    def A(x):
        return ufl.conditional(x[0] < 2e-4, ufl.as_matrix(A2), ufl.Identity(2))

    def f(x):  # For u = xy + x², but only where the mesh's own cells put the jump.
        return ufl.conditional(x[0] < 0, 6.0, 2.0)

    problem = nondiv.Problem(grid(16), A, f, g=lambda x: x[0] * x[1] + x[0] ** 2)
    solution = nondiv.solve(problem, nondiv.Gradient(2))
    in_strip = 0.4 * 4 * math.sqrt(2 * 2e-4)  # γ·|residual|·√area, with ‖γ‖∞ = 1.
    assert solution.estimator == pytest.approx(in_strip, rel=0.15)


@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("length", [1e-6, 1e6])
def test_units_change_nothing(method, length):
    def history(unit):
        domain = grid(2, low=-unit, high=unit)
        data = {"b": [0.5 / unit, 0], "c": 3 / unit**2} if method.formulation else {}
        problem = nondiv.Problem(domain, paper.checkerboard, exact=lambda x: wave(x / unit), **data)
        levels = nondiv.adapt(problem, method, max_dofs=400).history
        return np.array(
            [(level.ndof, unit * level.error_bound, level.errors.value / unit) for level in levels]
        )

    assert history(length) == pytest.approx(history(1.0), rel=1e-5)


def test_contrast_costs_nothing():
    def A(x):
        return ufl.conditional(x[0] < 0, 1e8, 1.0) * paper.checkerboard(x)

    contrasted = nondiv.solve(nondiv.Problem(grid(8), A, exact=paper.smooth_solution))
    plain = nondiv.solve(paper.experiment1(grid(8)))
    assert contrasted.error_bound == pytest.approx(plain.error_bound, rel=1e-8)


def test_only_the_symmetric_part_matters():
    first, second = (nondiv.solve(nondiv.Problem(grid(4), A, 1.0)) for A in (A2, [[2, 5], [-3, 2]]))
    assert first.error_bound == pytest.approx(second.error_bound)


@pytest.mark.parametrize("formulation", ["ls", "ns"])
@pytest.mark.parametrize("degree", [2, 3])
def test_default_penalty_works_at_small_epsilon(degree, formulation):
    def A(x):
        s = math.sqrt(0.99 / 1.01) * ufl.sign(x[0] * x[1])
        return [[1, s], [s, 1]]

    problems = [nondiv.Problem(grid(n), A, exact=paper.smooth_solution) for n in (8, 16, 32)]
    assert problems[0].cordes.epsilon == pytest.approx(0.01)
    levels = [nondiv.solve(p, nondiv.InteriorPenalty(degree, formulation)) for p in problems]
    errors = np.array([level.errors.hessian for level in levels])
    assert np.log2(errors[1] / errors[2]) > 0.9 * (degree - 1) and errors[0] > 1.5 * errors[1]
    assert all(level.error_bound >= level.errors.hessian for level in levels)


def test_the_multiplier_is_mean_free():
    problem, method = nondiv.Problem(grid(4), paper.checkerboard, exact=wave), nondiv.Mixed()
    level = method.discretise(problem.equation, problem.domain.region.first_mesh.cells())
    solve_level(level, LinearSolver(), None, 0.0)
    assert abs(integral(level.multiplier * ufl.dx)) < 1e-12 < integral(level.multiplier**2 * ufl.dx)
