"""Meshes fitted to level sets."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import A2, COMM, SIMPLEX_METHODS, assert_certified, grid, name

import nondiv
from nondiv.gallery import paper
from nondiv.support.tensors import cross


def test_experiment3_reaches_the_optimal_rate():
    result = nondiv.adapt(paper.experiment3_fitted(), nondiv.Gradient(2), max_dofs=30_000)
    assert result.rate <= -0.85


@pytest.mark.parametrize("method", SIMPLEX_METHODS, ids=name)
@pytest.mark.parametrize("make", [paper.experiment1_fitted, nondiv.gallery.inclusion])
def test_known_solutions(make, method):
    assert_certified(nondiv.adapt(make(), method, max_dofs=20_000), rate=-0.85, most=3.5)


def test_without_interfaces_the_advice_comes_once(caplog):
    result = nondiv.adapt(paper.experiment3(), nondiv.Gradient(2), max_dofs=12_000)
    assert -0.62 < result.rate < -0.42
    assert caplog.text.count("interfaces=") == (COMM.rank == 0)
    caplog.clear()
    nondiv.adapt(paper.experiment2(), nondiv.Gradient(2), marking=nondiv.Uniform(), max_dofs=10_000)
    assert "interfaces=" not in caplog.text


def fitted_cells(domain, interfaces, refinements=0):
    problem, method = nondiv.Problem(domain, A2, 1.0, interfaces=interfaces), nondiv.Gradient()
    background = method.first_mesh(problem.equation)
    for _ in range(refinements):
        background = background.refine(np.ones(background.count, dtype=bool))
    layout = method.level_mesh(problem.equation, background)
    sides = [
        np.diff(corners, axis=1)
        for corners in (layout.cells.corners, background.corners[layout.source])
    ]
    new, old = (cross(side[:, 0], side[:, 1]) / 2 for side in sides)
    assert COMM.allreduce((new / old).min(initial=1), min) > 1e-9, "inverted or flat"
    # A crack or a hanging node would add to the boundary.
    rim = COMM.allreduce(
        np.linalg.norm(np.diff(layout.cells.exterior_facet_corners[1], axis=1), axis=2).sum()
    )
    return (
        np.concatenate(COMM.allgather(layout.cells.corners)),
        np.concatenate(COMM.allgather(np.abs(new))),
        rim,
    )


def random_level_set(random):
    (a, b), (p, q) = random.normal(size=2).tolist(), random.uniform(-1, 1, 2).tolist()
    if random.random() < 0.5:
        return lambda x: a * (x[0] - p) + b * (x[1] - q)
    r, s = (10 ** random.uniform(-1.5, 0, 2)).tolist()
    c, n = math.cos(a), math.sin(a)
    return lambda x: (
        ((c * (x[0] - p) + n * (x[1] - q)) / r) ** 2
        + ((c * (x[1] - q) - n * (x[0] - p)) / s) ** 2
        - 1
    )


@pytest.mark.parametrize("seed", range(25))
def test_random_lines_and_ellipses_give_valid_meshes(seed):
    random = np.random.default_rng(seed)
    diamond = nondiv.Polygon([(1.5, 0), (0, 2), (-1.5, 0), (0, -2)])
    domain, area, rim = (grid(3), 4, 8) if seed % 2 else (diamond, 6, 10)
    interfaces = [random_level_set(random) for _ in range(1 + seed % 4)]
    _, areas, length = fitted_cells(domain, interfaces, seed % 3)
    assert (areas.sum(), length) == pytest.approx((area, rim), rel=1e-12)


@pytest.mark.parametrize(
    ("interfaces", "inside"),
    [
        ([lambda x: x[0], lambda x: x[0] - x[1]], 2),  # Along edges.
        ([lambda x: x[0] + x[1], lambda x: 2 * x[0] + 2 * x[1]], 2),  # Through vertices, and twice.
        ([lambda x: x[0] - 1], 4),  # On the boundary.
        ([lambda x: x[0] - 0.3, lambda x: x[1] - 0.1, lambda x: x[0] + x[1] - 0.4], 2.6),
        ([lambda x: x[0] - 0.3, lambda x: (x[0] + 0.2) ** 2 + x[1] ** 2 - 0.25], 2.6),  # Touching.
        ([lambda x: (x[0] - 0.31) ** 2 + (x[1] - 0.57) ** 2 - 1e-6], math.pi * 1e-6),  # Tiny.
    ],
)
def test_special_positions(interfaces, inside):
    corners, areas, length = fitted_cells(grid(2), interfaces, 2)
    assert (areas.sum(), length) == pytest.approx((4, 8), rel=1e-12)
    within = interfaces[0](corners.mean(axis=1).T) < 0
    assert areas[within].sum() == pytest.approx(inside, rel=1e-9 if inside > 1 else 0.02)


def test_an_interface_may_meet_a_curved_boundary():
    def exact(x):
        return ufl.exp(x[1]) + ufl.max_value(x[0] - 0.37, 0) ** 2

    problem = nondiv.Problem(nondiv.Disk(), A2, exact=exact, interfaces=[lambda x: x[0] - 0.37])
    result = nondiv.adapt(problem, nondiv.Gradient(2), max_dofs=6000)
    assert result.rate < -0.85 and result.solution.errors.hessian < result.solution.error_estimate


def test_data_on_the_mesh_stay_exact_under_fitting():
    domain = grid(2)
    left = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    left.interpolate(lambda x: x[0] < 0)
    problem = nondiv.Problem(
        domain,
        np.eye(2),
        2 * left,
        exact=lambda x: ufl.min_value(x[0], 0) ** 2,
        interfaces=[lambda x: x[0] - 0.07],
    )
    assert nondiv.solve(problem, nondiv.Gradient(2)).errors.hessian < 1e-9


def test_the_estimator_sees_the_slivers():
    """Against 40 000 quasi-random points in each cell near an interface, with NumPy alone."""
    solution = nondiv.adapt(paper.experiment3_fitted(), nondiv.Gradient(2), max_dofs=5000).solution
    cells = np.arange(solution.state.cells.count)
    at_vertices = fem.Expression(ufl.grad(solution.gradient), np.array([[0.0, 0], [1, 0], [0, 1]]))
    hessians = at_vertices.eval(solution.mesh, cells).reshape(-1, 3, 4)
    points = np.arange(1, 40_001)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1
    points = np.where(points.sum(axis=1, keepdims=True) > 1, 1 - points, points)
    weights = np.column_stack([1 - points.sum(axis=1), points])
    squares = np.zeros(2)
    for corners, hessian in zip(solution.state.cells.corners, hessians):
        H, x = (weights @ hessian).T, (weights @ corners).T
        sign = np.sign((x[0] + 1 / 3) * (x[1] - 1 / 3 + np.cbrt(x[0] + 1 / 3)))
        area = abs(cross(*np.diff(corners, axis=0))) / 2
        for i, s in enumerate((sign, np.sign(sign.mean()))):
            residual = 2 * H[0] + 2 * H[3] + s * (H[1] + H[2]) - 1
            squares[i] += area * np.mean(
                residual**2 + solution.cordes.sigma**2 * (H[2] - H[1]) ** 2
            )
    true, blind = np.sqrt(COMM.allreduce(squares))
    assert blind < 0.95 * true
    assert solution.estimator == pytest.approx(true, rel=0.01)
