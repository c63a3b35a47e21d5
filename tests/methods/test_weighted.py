"""The right u with the defaults, on problems that the paper's spaces get wrong.

The values are closed forms, hp Galerkin solutions from NGSolve, or extrapolated monotone finite
differences.
"""

import itertools
import logging
import math

import numpy as np
import pytest
import ufl
from support import A2, COMM, gmsh_file, grid, record, wave

import nondiv
from nondiv import BellmanProblem, Control, Gradient, Polygon, Problem, Weighted

I = np.eye(2)
L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]
RIM = np.exp(2j * np.pi * np.arange(64) / 64)
CASES = {
    "L": (lambda: Problem(Polygon(L_SHAPE), I, -1.0), (-0.5, 0.5), 0.13105296),
    "64-gon": (
        lambda: Problem(Polygon(np.column_stack([RIM.real, RIM.imag])), I, -1.0),
        (0, 0),
        0.24959408,
    ),
    "correlation": (lambda: Problem(grid(2), [[1, 0.99], [0.99, 1]], -1.0), (0, 0), 0.45310173),
    "hole": (
        lambda: Problem(
            Polygon([(0, 0), (3, 0), (3, 3), (0, 3)], holes=[[(1, 1), (2, 1), (2, 2), (1, 2)]]),
            I,
            -1.0,
        ),
        (0.5, 0.5),
        0.13424141,
    ),
    "confining drift": (lambda: Problem(grid(2), I, -1.0, b=lambda x: -10 * x), (0, 0), 3.3555165),
    "jump in g": (
        lambda: Problem(grid(2), I, 0.0, g=lambda x: ufl.conditional(x[1] >= 1, 1, 0)),
        (0, 0),
        0.25,
    ),
}
FEW_DIGITS = {
    "double well": (
        lambda: Problem(
            grid(2),
            I / 10,
            0.0,
            b=lambda x: [-4 * x[0] * (x[0] ** 2 - 1), -10 * x[1]],
            g=lambda x: (1 + x[0]) / 2,
        ),
        (0.2, 0),
        pytest.approx(0.8896, abs=1e-4),
    ),
    "Bellman on the L": (
        lambda: BellmanProblem(
            Polygon(L_SHAPE), [Control(np.diag(d), -1.0) for d in ([1, 0.2], [0.2, 1])]
        ),
        (-0.5, 0.5),
        pytest.approx(0.34576, abs=3e-5),
    ),
    "controlled drift": (
        lambda: BellmanProblem(
            grid(2),
            [Control(0.02 * I, -1.0, b) for b in itertools.product((1, -1), repeat=2)],
            sense="inf",
        ),
        (0, 0),
        pytest.approx(0.872, abs=1e-3),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_four_digits_within_40_000_unknowns(case):
    make, point, value = CASES[case]
    errors = []
    result = nondiv.adapt(
        make(), max_dofs=25_000, callback=lambda s: errors.append(abs(s.evaluate(point) - value))
    )
    assert errors[-1] < 1e-4 * value
    assert all(error <= level.value_estimate for error, level in zip(errors, result.history))
    assert (result.solution.error_bound is not None) == (case in ("64-gon", "correlation"))
    assert "far off" not in str(result)
    if case == "L":
        assert result.rate < -1.45  # A smooth problem has −3/2.


@pytest.mark.parametrize(
    ("case", "size"),
    [
        ("double well", 40_000),
        pytest.param("Bellman on the L", 13_000),
        pytest.param("controlled drift", 12_000, marks=pytest.mark.slow),
    ],
)
def test_values_that_are_known_to_fewer_digits(case, size):
    make, point, value = FEW_DIGITS[case]
    assert nondiv.adapt(make(), max_dofs=size).solution.evaluate(point) == value


@pytest.mark.parametrize(
    ("case", "accuracy"),
    [
        ("L", 0.04),
        ("64-gon", 1e-3),
        ("correlation", 2e-3),
        ("hole", 0.04),
        ("confining drift", 0.02),
        ("jump in g", 1e-3),
    ],
)
def test_one_solve_on_the_domains_own_mesh(case, accuracy):
    make, point, value = CASES[case]
    assert nondiv.solve(make()).evaluate(point) == pytest.approx(value, rel=accuracy)


def test_an_annulus_from_a_file(folder):
    def ring(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 3, 3))], [(2, occ.addDisk(0, 0, 0, 1, 1))])

    problem = Problem(nondiv.read_mesh(gmsh_file(folder / "ring.msh", ring, 0.5)), I, -1.0)
    result = nondiv.adapt(problem, value_tol=5e-5, max_dofs=40_000)
    assert result.solution.evaluate([2, 0]) == pytest.approx(2 * math.log(2, 3) - 0.75, abs=5e-5)


def test_a_slit():
    def exact(x):  # Im √z, which is zero on both sides of the slit.
        return ufl.sqrt((ufl.sqrt(ufl.dot(x, x)) - x[0]) / 2)

    slit = Polygon([(-1, -1), (1, -1), (1, 0), (0, 0), (1, 0), (1, 1), (-1, 1)])
    result = nondiv.adapt(Problem(slit, I, 0.0, g=exact), value_tol=5e-3)
    assert result.converged and result.solution.evaluate([-0.25, 0]) == pytest.approx(0.5, abs=5e-3)


def test_several_components(folder):
    def two(occ):
        occ.addRectangle(0, 0, 0, 1, 1)
        occ.addRectangle(2, 0, 0, 2, 2)

    problem = Problem(nondiv.read_mesh(gmsh_file(folder / "two.msh", two, 0.25)), I, 1.0)
    assert nondiv.solve(problem).evaluate([[0.5, 0.5], [3, 1]]) == pytest.approx(
        [-0.0736713, -0.2946854], rel=1e-3
    )


def test_a_ball():
    assert nondiv.solve(Problem(nondiv.Ball(), np.eye(3), 1.0)).evaluate(
        [0, 0, 0]
    ) == pytest.approx(-1 / 6, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "order", "value"),
    [
        (lambda occ: occ.addCylinder(0, 0, -1, 0, 0, 2, 1), 2, pytest.approx(-0.2007, rel=0.01)),
        # The polyhedron lies between the balls of radius 0.96 and 1.
        (lambda occ: occ.addSphere(0, 0, 0, 1), 1, pytest.approx(-0.16, abs=0.0065)),
    ],
)
def test_bodies_from_files(folder, shape, order, value):
    domain = nondiv.read_mesh(
        gmsh_file(folder / "body.msh", shape, 0.45 if order == 2 else 0.35, order=order)
    )
    assert nondiv.solve(Problem(domain, np.eye(3), 1.0)).evaluate([0, 0, 0]) == value


@pytest.mark.parametrize("formulation", ["ls", "ns"])
@pytest.mark.parametrize(("dim", "n"), [(2, 8), pytest.param(3, 3, marks=pytest.mark.slow)])
def test_orders_with_a_discontinuous_coefficient(formulation, dim, n):
    def A(x):
        s = ufl.as_vector([ufl.sign(x[i] + 1 / 3 * (dim == 3)) for i in range(dim)])
        return 2 * ufl.Identity(dim) + ufl.outer(s, s)

    data = {"b": [1, -2, 0.5][:dim], "c": 1.0, "exact": lambda x: wave(x / 2)}
    coarse, fine = (
        nondiv.solve(Problem(grid(m, dim), A, **data), Weighted(2, formulation)) for m in (n, 2 * n)
    )
    assert math.log2(coarse.errors.gradient / fine.errors.gradient) > 1.7
    assert math.log2(coarse.estimator / fine.estimator) > 1.7


def test_iterations_are_flat():
    options = {"pc_type": "mg", "ksp_rtol": 1e-6}
    problems = [Problem(Polygon(L_SHAPE).refined(n), A2, -1.0) for n in (3, 5)]
    coarse, fine = (
        nondiv.solve(p, Weighted(2), petsc_options=options).iterations for p in problems
    )
    assert 0 < fine <= 1.25 * coarse


def test_a_small_drift_keeps_a_bound():
    plain = nondiv.adapt(Problem(grid(2), I, -1.0, b=[0.001, 0]), tol=1e-2)
    assert plain.converged and plain.solution.error_bound < 1e-2
    assert plain.solution.evaluate([0, 0]) == pytest.approx(0.2946854, rel=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("data", [{"b": [0.4, -0.3, 0.1]}, {"b": [0.2, 0, 0], "c": -0.2}])
def test_the_bound_for_small_lower_order_terms(dim, data):
    problem = Problem(grid(2, dim), np.eye(dim), **data | {"b": data["b"][:dim]}, exact=wave)
    assert not problem.cordes.holds
    for level in nondiv.adapt(problem, Gradient(2), max_dofs=1500).history:
        assert level.errors.hessian <= level.error_bound < 10 * level.errors.hessian


def test_the_certificate_of_the_combined_form():
    problem = Problem(grid(2), [[1, 0.9], [0.9, 1]], exact=wave)
    result = nondiv.adapt(problem, tol=0.05)
    assert result.converged and result.solution.state.companion is not None
    assert all(level.errors.hessian <= level.error_bound for level in result.history)


@pytest.mark.parametrize("case", ["L", "64-gon", "correlation", "confining drift"])
def test_a_named_method_warns_and_does_not_converge(case, caplog):
    make, point, value = CASES[case]
    result = nondiv.adapt(make(), Gradient(2), value_tol=1e-2 * value, max_dofs=5000)
    assert ("Use Galerkin" in caplog.text) == (COMM.rank == 0)
    assert not result.converged and f"{result.solution.value_estimate:.1e}" in str(result)
    assert result.solution.value_estimate > abs(result.solution.evaluate(point) - value)


def test_what_is_not_known_to_have_one_solution_is_refused():
    def jumping(x):
        return ufl.as_matrix([[1, 0, 0], [0, 1, 0], [0, 0, 5 + 4 * ufl.sign(x[0])]])

    with pytest.raises(nondiv.CordesError, match="Cordes condition fails"):
        Problem(grid(2, 3), jumping, 1.0)
    with pytest.raises(nondiv.CordesError, match="c must be positive"):
        Problem(grid(2), I, 1.0, c=-10.0)
    with pytest.raises(nondiv.InputError, match="no H² extension. Use Galerkin"):
        nondiv.solve(CASES["jump in g"][0](), Gradient())


def test_a_semi_definite_coefficient():
    problem = Problem(grid(4), [[1, 0], [0, 0]], c=1.0, exact=wave, strict=False)
    assert nondiv.solve(problem, Weighted()).evaluate([0.2, 0.1]) == pytest.approx(
        math.exp(0.2) * math.sin(0.4), rel=1e-2
    )


def test_the_value_estimate_follows_the_largest_error():
    points, ratios = np.random.default_rng(0).uniform(0, 1, (2000, 2)) ** 2, []

    def measure(solution):
        error = np.abs(solution.evaluate(points) - np.linalg.norm(points, axis=1) ** 1.6).max()
        ratios.append(solution.value_estimate / error)

    paper = [Gradient(2), nondiv.Mixed(), nondiv.BFS(), nondiv.InteriorPenalty()]
    for method in (None, Weighted(2), *paper):
        result = nondiv.adapt(nondiv.gallery.radial(), method, value_tol=1e-4, callback=measure)
        assert result.converged and result.solution.value_estimate <= 1e-4
    assert min(ratios) >= 1 and np.median(ratios) < 20


def test_both_tolerances_must_hold():
    for tol, value_tol in ((1e-2, 1.0), (1.0, 1e-5)):
        last = nondiv.adapt(nondiv.gallery.radial(), tol=tol, value_tol=value_tol).solution
        assert last.error_bound <= tol and last.value_estimate <= value_tol


def test_jumps_are_fitted_unless_a_method_is_named(caplog):
    with caplog.at_level(logging.INFO, "nondiv"):
        fitted = nondiv.adapt(nondiv.gallery.experiment3(), max_dofs=12_000)
    assert ("with fitted meshes" in caplog.text) == (COMM.rank == 0)
    problem = Problem(grid(2), nondiv.gallery.paper.bent_checkerboard, 1.0, interfaces=())
    assert (
        4 * fitted.solution.error_bound
        < nondiv.adapt(problem, max_dofs=12_000).solution.error_bound
    )


@pytest.mark.parametrize(
    "f",
    [
        lambda x: ufl.sign(ufl.sin(40 * x[0] * x[1] + 0.1)),
        lambda x: ufl.conditional(ufl.sqrt(x[0]) > 0.4, 1, 2),
        lambda x: sum(abs(x[0] - k / 23) for k in range(20)),
        lambda x: ufl.conditional(abs(x[0] - 0.3) < 1e-7, 1, 2),
    ],
)
def test_fitting_never_makes_a_run_fail(f):
    assert math.isfinite(nondiv.adapt(Problem(grid(2), A2, f), max_dofs=300).solution.error_bound)


@pytest.mark.parametrize(("case", "form"), [("L", "galerkin"), ("correlation", "galerkin")])
def test_the_choice_is_stored_and_resumed(folder, case, form):
    make = CASES[case][0]
    whole = nondiv.adapt(make(), value_tol=1e-9, max_dofs=2500, marking=nondiv.Doerfler())
    nondiv.run(
        make(), out=folder, value_tol=1e-9, max_dofs=800, marking=nondiv.Doerfler(), figures=False
    )
    resumed = nondiv.run(make(), out=folder, max_dofs=2500, resume=True, figures=False)
    assert record(folder)["method"]["form"] == form and record(folder)["value_tol"] == 1e-9
    assert [v.value_estimate for v in resumed.history] == pytest.approx(
        [v.value_estimate for v in whole.history]
    )
