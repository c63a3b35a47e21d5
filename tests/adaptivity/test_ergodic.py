"""Long-run averages and stationary densities."""

import numpy as np
import pytest
import ufl
from ergodic_cases import (
    BUFFERS_AVERAGE,
    DENSITY_AT_ORIGIN,
    HOMOGENISED,
    box,
    buffers,
    cell_problem,
    checkerboard,
    density_at,
    oblique_disk,
    queue,
    reflecting,
    torus,
    transport,
)
from scipy import integrate
from support import COMM, integral, triangles

import nondiv
from nondiv import BellmanProblem, Control, IsaacsProblem, Neumann, Problem
from nondiv.algebra import petsc_options, solver

POINTS = np.random.default_rng(0).uniform(0, 1, (100, 2))


def solved(problem, tol, **options):
    result = nondiv.adapt(problem, value_tol=tol, **options)
    assert result.converged
    return result.solution


@pytest.mark.parametrize("at", [None, (), (0.5, 0.5)])
def test_finite_buffers(at):
    solution = solved(buffers(ergodic=True), 1e-5, at=at)
    assert solution.average == pytest.approx(BUFFERS_AVERAGE, abs=2e-6)
    assert abs(integral(solution.u * ufl.dx)) < 1e-13


def test_a_controlled_queue():
    solution, x = solved(queue(), 1e-6), np.linspace(-2, 2, 41)
    mass = 1 - np.exp(-4)
    assert solution.average == pytest.approx((0.5 - 6.5 * np.exp(-4)) / mass, abs=1e-6)
    assert density_at(solution, x) == pytest.approx(np.exp(-2 * abs(x)) / mass, abs=1e-5)


@pytest.mark.parametrize(("entry", "right"), list(zip([(0, 0), (0, 1), (1, 1)], HOMOGENISED)))
def test_a_homogenised_matrix(entry, right):
    solution = solved(cell_problem(*entry), 1e-7, at=())
    assert solution.average == pytest.approx(right, abs=1e-8)
    assert density_at(solution, [0, 0]) == pytest.approx(DENSITY_AT_ORIGIN, abs=1e-5)


def test_a_periodic_checkerboard():
    solution, a = solved(checkerboard(), 1e-4), np.where((POINTS - 0.5).prod(axis=1) > 0, 4, 1)
    assert solution.average == pytest.approx(1.6, abs=1e-10)
    assert density_at(solution, POINTS) == pytest.approx(1.6 / a, abs=1e-8)


def test_an_oblique_disk():
    solution, points = solved(oblique_disk(), 1e-4), 1.4 * POINTS - 0.7
    square = (points**2).sum(axis=1)
    assert abs(solution.average) < 1e-4 and solution.errors.value < 1e-5
    assert solution.evaluate(points) == pytest.approx(square**3 / 6 - square / 2 + 5 / 24, abs=1e-4)


def test_optimal_transport():
    solution = solved(transport(), 1e-6)
    P = POINTS**2 / 2 - 0.4 / np.pi**2 * np.cos(np.pi * POINTS) - 1 / 6
    assert abs(solution.average) < 1e-6
    assert solution.evaluate(POINTS) == pytest.approx(P.sum(axis=1), abs=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_game_with_the_drift_of_the_stronger_player(dim):
    """The net drift is one, towards the cheap side."""
    axis = np.eye(dim)[0]
    controls = [[Control(1.0, lambda x: -x[0], b=(p + q) * axis) for q in (-1, 1)] for p in (-2, 2)]
    problem = IsaacsProblem(box(dim), controls, boundary=reflecting(), ergodic=True)
    solution = solved(problem, 1e-4, at=())
    assert solution.average == pytest.approx(1 - 1 / (np.e - 1), abs=1e-4)
    right = np.exp(-0.3) / (1 - 1 / np.e)
    assert density_at(solution, dim * [0.3]) == pytest.approx(right, abs=1e-3)


def test_a_choice_of_diffusion_weighs_the_average_by_the_control():
    """The slow control is chosen where the cost x is below λ, and the density is 1/a."""
    controls = [Control(a, lambda x: -x[0]) for a in (1.0, 4.0)]
    problem = BellmanProblem(box(2), controls, sense="inf", boundary=reflecting(), ergodic=True)
    solution = solved(problem, 1e-4)
    assert solution.average == pytest.approx(1 / 3, abs=1e-4)
    assert density_at(solution, [[0.1, 0.4], [0.8, 0.4]]) == pytest.approx([2, 0.5], abs=1e-2)


def test_constant_controls_are_weighed_alike():
    """With u″ = 1 on average, the sup takes the larger of a − f."""
    sides = [Neumann("left"), Neumann("right", 1.0)]
    controls = [Control(1.0, -2.0), Control(5.0, 1.0)]
    solution = solved(BellmanProblem(box(1), controls, boundary=sides, ergodic=True), 1e-8)
    assert solution.average == pytest.approx(4, abs=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_density_jumps_with_the_diffusion_across_a_layer(dim):
    def A(x):
        return np.diag([ufl.conditional(x[0] < 0.5, 1.0, 3.0), 1.0, 1.0][:dim]).tolist()

    problem = Problem(box(dim), A, lambda x: -x[0], boundary=reflecting(), ergodic=True)
    solution, points = solved(problem, 1e-3), np.random.default_rng(1).uniform(0, 1, (200, dim))
    assert solution.average == pytest.approx(0.375, abs=1e-3)
    errors = np.abs(density_at(solution, points) - np.where(points[:, 0] < 0.5, 1.5, 0.5))
    assert errors.mean() < 0.01 and errors.max() < 0.05


def test_the_density_is_resolved_where_the_average_is_exact_at_once():
    """It falls to 1e-31 at the sides."""
    problem = Problem(
        box(2, [-6, 6]), 0.5, 0.0, b=lambda x: -x, boundary=reflecting(), ergodic=True
    )
    points = 4 * POINTS - 2
    right = np.exp(-(points**2).sum(axis=1)) / np.pi
    assert density_at(solved(problem, 1e-3), points) == pytest.approx(right, abs=1e-3)


def two_wells(a):
    """With the diffusion a, and the moments of the unscaled density, which is 1 at x = 1."""

    def potential(x):
        return x**4 / 4 - x**2 / 2 + a * x

    def moment(power):
        weighted = lambda x: x**power * np.exp((potential(1) - potential(x)) / a)  # noqa: E731
        return integrate.quad(weighted, -2, 2, points=[-1, 0, 1])[0]

    drift = {"b": lambda x: x[0] - x[0] ** 3 - a, "boundary": reflecting()}
    return Problem(nondiv.Grid([-2, 2]), a, lambda x: -x[0], ergodic=True, **drift), moment


def test_two_wells_share_the_mass_across_a_high_barrier():
    problem, moment = two_wells(0.02)
    solution = solved(problem, 1e-5, at=())
    assert solution.average == pytest.approx(moment(1) / moment(0), abs=1e-5)
    assert density_at(solution, 1) == pytest.approx(1 / moment(0), rel=1e-3)


@pytest.mark.parametrize("a", [0.009, 0.008])
def test_a_barrier_at_the_edge_of_rounding_is_right_or_not_met(a):
    problem, moment = two_wells(a)
    result = nondiv.adapt(problem, value_tol=0.1, at=(), max_dofs=2000)
    error = abs(result.solution.average - moment(1) / moment(0))
    assert error < result.solution.value_estimate or result.reason == "precision"


def test_a_barrier_that_rounding_hides_is_not_met():
    assert not nondiv.adapt(two_wells(0.007)[0], value_tol=0.1, at=(), max_dofs=2000).converged


def test_several_closed_sets_are_not_met():
    ends = [nondiv.Free(["left", "right"])]
    problem = Problem(
        box(1), lambda x: x[0] * (1 - x[0]), lambda x: x[0], boundary=ends, ergodic=True
    )
    assert not nondiv.adapt(problem, value_tol=0.1, at=(), max_dofs=2000).converged


def test_a_diffusion_that_needs_no_condition():
    """Wright and Fisher's, with the density 12x(1 − x)²."""
    problem = Problem(
        box(1),
        lambda x: x[0] * (1 - x[0]),
        lambda x: -(x[0] ** 2),
        b=lambda x: 2 - 5 * x[0],
        boundary=[nondiv.Free(["left", "right"])],
        ergodic=True,
    )
    solution = solved(problem, 1e-7)
    assert solution.average == pytest.approx(0.2, abs=1e-7)
    assert density_at(solution, 0.5) == pytest.approx(1.5, abs=1e-5)


def test_a_narrow_neck_does_not_hide_the_error_in_u():
    """The density is constant, so λ is exact, and its adjoint shows nothing."""
    neck = [(1, 0.49), (2, 0.49), (2, 0), (3, 0), (3, 1), (2, 1), (2, 0.51), (1, 0.51)]
    rooms = nondiv.Polygon([(0, 0), (1, 0), *neck, (1, 1), (0, 1)])
    problem = Problem(rooms, 1.0, lambda x: -x[0], boundary=reflecting(), ergodic=True)
    fine = solved(problem, 1e-4, at=(0.5, 0.5)).evaluate([0.5, 0.5])
    levels = []
    nondiv.adapt(problem, value_tol=0.1, callback=levels.append)
    for level in levels:
        assert abs(level.evaluate([0.5, 0.5]) - fine) < level.value_estimate
        assert level.average == pytest.approx(1.5, abs=1e-9)


def random_data(seed):
    """A domain's dimension, its conditions, and A, b and f, of which A jumps for odd seeds."""
    rng, dim = np.random.default_rng(seed), 1 + seed // 2 % 2
    phases, b = rng.uniform(0, 6, 2), rng.uniform(-2, 2, dim)
    axis = rng.normal(size=dim)
    matrix = ufl.as_matrix((np.eye(dim) + np.outer(axis, axis) / (axis @ axis)).tolist())

    def A(x):
        wave = ufl.sin(2 * np.pi * x[0] + phases[0])
        return (2 + (ufl.sign(wave) if seed % 2 else wave)) * matrix

    def f(x):
        return ufl.exp(ufl.cos(2 * np.pi * x[dim - 1] + phases[1]))

    return dim, torus(dim) if seed % 3 else reflecting(), A, b, f


@pytest.mark.parametrize("seed", range(6))
def test_a_constant_shifts_the_average_and_the_density_gives_it(seed):
    dim, sides, A, b, f = random_data(seed)
    first, second = (
        solved(Problem(box(dim), A, load, b=b, boundary=sides, ergodic=True), 1e-4)
        for load in (f, lambda x: f(x) + 7.5)
    )
    assert second.average == pytest.approx(first.average - 7.5, abs=1e-4)
    points = POINTS[:, :dim]
    assert second.evaluate(points) == pytest.approx(first.evaluate(points), abs=2e-4)
    dx, x = ufl.dx(degree=12), ufl.SpatialCoordinate(first.mesh)
    assert integral(first.density * dx) == pytest.approx(1, abs=1e-12)
    assert integral(first.density * f(x) * dx) == pytest.approx(-first.average, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_discounted_cost_tends_to_the_average(seed):
    dim, sides, A, b, f = random_data(seed)
    limit = solved(Problem(box(dim), A, f, b=b, boundary=sides, ergodic=True), 1e-6, at=()).average
    for c in (1e-2, 1e-6, 1e-10):
        solution = solved(Problem(box(dim), A, f, b=b, c=c, boundary=sides), 1e-4 / c)
        assert c * solution.evaluate(POINTS[:, :dim]) == pytest.approx(limit, abs=1e-4 + c)


@pytest.mark.parametrize("c", [1e-8, 1e-10])
def test_a_small_discount_keeps_its_constant_at_singular_corners(c):
    solution = solved(buffers(c=c), 1e-5 / c, at=(0.5, 0.5))
    assert c * solution.evaluate([0.5, 0.5]) == pytest.approx(BUFFERS_AVERAGE, abs=1e-5)


@pytest.mark.parametrize("options", [{"pc_type": "mg"}, {"pc_type": "mg", "ksp_type": "fgmres"}])
@pytest.mark.parametrize("periodic", [False, True])
def test_multigrid_gives_what_a_factorisation_does(periodic, options):
    dim, _, A, b, f = random_data(2)
    sides = torus(dim) if periodic else reflecting()
    problem = Problem(box(dim, np.linspace(0, 1, 33)), A, f, b=b, boundary=sides, ergodic=True)
    direct, iterative = (
        nondiv.solve(problem, nondiv.Galerkin(2), petsc_options=each) for each in (None, options)
    )
    assert 0 < iterative.iterations < 60
    assert iterative.average == pytest.approx(direct.average, abs=1e-8)
    assert iterative.evaluate(POINTS) == pytest.approx(direct.evaluate(POINTS), abs=1e-8)
    assert density_at(iterative, POINTS) == pytest.approx(density_at(direct, POINTS), abs=1e-4)
    assert iterative.value_estimate == pytest.approx(direct.value_estimate, rel=0.05)


def test_a_stalled_iteration_falls_back(monkeypatch, caplog):
    dim, _, A, b, f = random_data(2)
    domain = box(dim, np.linspace(0, 1, 17))
    problem = Problem(domain, A, f, b=b, boundary=reflecting(), ergodic=True)
    direct = nondiv.solve(problem, nondiv.Galerkin(2))
    monkeypatch.setattr(solver, "DIRECT_UP_TO", {2: 10})
    monkeypatch.setattr(petsc_options, "_STALLED", 2)
    fallen = nondiv.solve(problem, nondiv.Galerkin(2))
    assert caplog.text.count("Multigrid stalled") == (COMM.rank == 0)
    assert fallen.average == pytest.approx(direct.average, abs=1e-10)
    assert fallen.evaluate(POINTS) == pytest.approx(direct.evaluate(POINTS), abs=1e-10)


def test_a_policy_step_loses_no_digits_to_the_free_constant():
    """It is a single solve, where a linear problem has iterative refinement."""
    domain, x = nondiv.Grid([-2, 0, 2]), np.linspace(-2, 2, 9)
    shared = {"boundary": reflecting(), "ergodic": True}
    costs = [lambda x: -(x[0] ** 2), lambda x: -(x[0] ** 2) - 1]
    controls = [Control(0.5, f, b=1) for f in costs]
    linear = Problem(domain, 0.5, costs[0], b=1, **shared)
    found, right = (
        nondiv.solve(each).evaluate(x)
        for each in (BellmanProblem(domain, controls, sense="inf", **shared), linear)
    )
    assert found == pytest.approx(right, abs=1e-10)


def test_other_problems_have_neither():
    solution = nondiv.solve(Problem(box(1), 1.0, 1.0))
    assert solution.average is None and solution.density is None


def ergodic(boundary=None, domain=None, **options):
    sides = reflecting() if boundary is None else boundary
    return Problem(domain or box(2), 1.0, 1.0, boundary=sides, **{"ergodic": True} | options)


def two_pieces():
    return triangles([(0.0, 0), (1, 0), (0, 1), (2, 0), (3, 0), (2, 1)], [(0, 1, 2), (3, 4, 5)])


def narrow_outlet(lines=(0, 1), **options):
    outlet = nondiv.Robin("top", lambda x: ufl.conditional(abs(x[0] - 0.4) < 0.05, 100, 0))
    return Problem(nondiv.Grid(lines, [0, 1]), 1.0, -1.0, boundary=[WALLS, outlet], **options)


def test_a_k_between_the_first_samples_fixes_the_constant():
    fitted = narrow_outlet([0, 0.35, 0.45, 1])
    found, right = (solved(p, 1e-3, at=(0.5, 0.5)) for p in (narrow_outlet(), fitted))
    assert found.evaluate([0.5, 0.5]) == pytest.approx(right.evaluate([0.5, 0.5]), abs=2e-3)


WALLS = Neumann(["left", "right", "bottom"])
REFUSED = {
    "ergodic=True, to get": lambda: nondiv.adapt(ergodic(ergodic=False)),
    "the side 'top' has the Dirichlet": lambda: ergodic([WALLS]),
    r"boundary\[1\] is a Dirichlet": lambda: ergodic([WALLS, nondiv.Dirichlet("top", 0)]),
    r"k is not zero on boundary\[1\]": lambda: ergodic([WALLS, nondiv.Robin("top", 1e-9)]),
    "k is not zero": lambda: narrow_outlet(ergodic=True),
    "c is not zero": lambda: ergodic(c=1e-12),
    "an obstacle": lambda: ergodic(lower=0.0),
    "one piece, and this has 2": lambda: ergodic(domain=two_pieces()),
    "no bound with ergodic": lambda: ergodic(strict=True),
    "True or False": lambda: ergodic(ergodic="no"),
    "is stationary": lambda: nondiv.evolve(ergodic(), 0.0, [1]),
    "Weighted does not solve ergodic": lambda: nondiv.solve(ergodic(), nondiv.Weighted()),
    "at is empty": lambda: nondiv.adapt(ergodic(c=1.0, ergodic=False), at=()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(nondiv.InputError, match=message):
        REFUSED[message]()
