"""The paper's experiments, against independent values and the predicted rates."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
import ufl
from support import assert_certified, grid, integral, name, orders, turned_problem

import nondiv
from nondiv.gallery import paper

LINES = Path(__file__).with_name("reference_values.csv").read_text().splitlines()
ROWS = list(csv.DictReader(LINES[1:]))


def method_of(row):
    if row["method"] == "bfs":
        return nondiv.BFS(row["formulation"])
    kind = {"mixed": nondiv.Mixed, "gradient": nondiv.Gradient}[row["method"]]
    return kind(int(row["degree"]), row["formulation"])


@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(list(row.values())[:4]))
def test_reference_values(row):
    problem = paper.experiment1(grid(int(row["cells_per_side"])))
    multigrid = row["method"] != "bfs" and row["cells_per_side"] == "32"
    for options in [None] + [{"pc_type": "mg"}] * multigrid:
        solution = nondiv.solve(problem, method_of(row), petsc_options=options)
        assert (solution.iterations > 0) == bool(options)
        assert solution.errors.hessian == pytest.approx(float(row["hessian_error"]), rel=5e-5)
        assert solution.estimator == pytest.approx(float(row["estimator"]), rel=5e-5)


def test_constants():
    cordes = paper.experiment1().cordes
    assert (cordes.epsilon, cordes.gamma_max) == pytest.approx((3 / 5, 2 / 5))
    assert (cordes.A_max, cordes.c) == pytest.approx((math.sqrt(10), 5 / 2 - math.sqrt(5 / 2)))
    assert (cordes.c_lambda, cordes.sigma**2) == pytest.approx((0.6497, 2.9222), abs=1e-4)
    ns = cordes.using("ns", 1.2)
    assert ns.c_lambda**2 == pytest.approx(1 - (1.2**2 + 0.4) / 2.4)
    assert ns.sigma**2 == pytest.approx(ns.c_lambda**2 + 0.4 / 2.4)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (nondiv.Mixed(2), [2, 3, 3]),
        (nondiv.Gradient(2, "ns"), [2, 3, 3]),
        (nondiv.Gradient(1), [1, 2, 2]),
        (nondiv.Mixed(3), [3, 4, 4]),
        (nondiv.BFS(), [2, 3, 4]),
    ],
    ids=name,
)
def test_orders(method, expected):
    levels = [nondiv.solve(paper.experiment1(grid(n)), method) for n in (16, 32)]
    assert orders(*levels) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("formulation", ["ls", "ns"])
def test_interior_penalty_orders(degree, formulation):
    method = nondiv.InteriorPenalty(degree, formulation)
    levels = [nondiv.solve(paper.experiment1(grid(n)), method) for n in (12, 24)]
    assert orders(*levels)[0] == pytest.approx(degree - 1, abs=0.15)
    assert all(level.error_bound >= level.errors.hessian for level in levels)


@pytest.mark.parametrize(
    "method", [nondiv.Mixed(), nondiv.Gradient(2), nondiv.InteriorPenalty()], ids=name
)
def test_rotation_changes_nothing(method):
    c, s = math.cos(math.pi / 6), math.sin(math.pi / 6)
    rotation = np.array([[c, -s], [s, c]])
    turned = turned_problem(grid(8), paper.checkerboard, paper.smooth_solution, rotation)
    plain, turned = (nondiv.solve(p, method) for p in (paper.experiment1(grid(8)), turned))
    assert vars(turned.errors) == pytest.approx(vars(plain.errors), rel=1e-7)
    assert turned.error_bound == pytest.approx(plain.error_bound, rel=1e-6)


@pytest.mark.parametrize(
    "method", [nondiv.Mixed(), pytest.param(nondiv.BFS(), marks=pytest.mark.slow)], ids=name
)
def test_experiment2(method):
    problem = paper.experiment2()
    adaptive = nondiv.adapt(problem, method, marking=nondiv.Doerfler(0.3), max_dofs=35_000)
    assert_certified(adaptive, rate=-0.8, most=2.6)
    uniform = nondiv.adapt(problem, method, marking=nondiv.Uniform(), max_dofs=40_000)
    assert_certified(uniform, rate=-0.28, most=2.6)
    assert uniform.rate > -0.42


@pytest.mark.slow
@pytest.mark.serial
def test_bfs_still_converges_at_200_000_unknowns():
    result = nondiv.adapt(
        paper.experiment2(), nondiv.BFS(), marking=nondiv.Doerfler(0.8), max_dofs=380_000
    )
    assert result.solution.ndof > 200_000
    assert_certified(result, rate=-0.8, most=2.6)
    assert result.history[-1].errors.value < result.history[-2].errors.value


def test_interior_penalty_on_experiment2():
    result = nondiv.adapt(paper.experiment2(), nondiv.InteriorPenalty(3), max_dofs=15_000)
    assert_certified(result, rate=-0.75, most=3.2)


def test_numbers_agree_with_dolfinx_integration():
    solution = nondiv.solve(paper.experiment1(grid(16)), nondiv.Gradient(2))
    x, w, dx = ufl.SpatialCoordinate(solution.mesh), solution.gradient, ufl.dx(degree=10)
    error = ufl.grad(ufl.grad(paper.smooth_solution(x)) - w)
    R = math.sqrt(integral((0.4 * ufl.inner(paper.checkerboard(x), error)) ** 2 * dx))
    S = math.sqrt(integral(ufl.rot(w) ** 2 * dx))
    bound = (math.sqrt(0.4) * R + math.sqrt(R**2 + 0.6 * S**2)) / 0.6
    energy = math.sqrt(R**2 / 0.4**2 / 3 + S**2)  # det A = 3, and so is its condition number.
    assert solution.energy_error == pytest.approx(energy, rel=1e-5)
    assert solution.error_bound == pytest.approx(min(bound, math.sqrt(3) * energy), rel=1e-5)
    indicators = solution.indicators.x.array[: solution.state.cells.count]
    assert solution.mesh.comm.allreduce(indicators @ indicators) == pytest.approx(
        solution.estimator**2
    )
    assert solution.efficiency == pytest.approx(0.072974527 / 0.034832155, rel=1e-4)
