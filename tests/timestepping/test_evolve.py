"""Time-dependent equations, against exact solutions and closed formulas."""

import gc
import math
import sys

import numpy as np
import pytest
import ufl
from scipy.special import ndtr
from support import A2, COMM, grid

import nondiv
from nondiv import BellmanProblem, Control, Galerkin, Neumann, Problem, Weighted, evolve
from nondiv.algebra.kept_inverses import KeptInverses
from nondiv.algebra.system import System
from nondiv.estimators.records import ValueEstimate
from nondiv.methods.common.stages import StageSolver
from nondiv.timestepping import progress
from nondiv.timestepping.first_level import longest_step
from nondiv.timestepping.initial_values import InitialValues
from nondiv.timestepping.integrator import ESDIRK, SDIRK, TimeState, step
from nondiv.timestepping.solutions import solution_now

POINTS = np.random.default_rng(0).random((1000, 3))
X, Y, Z = POINTS.T


def layered(x):
    return ufl.conditional(x[0] < 0.5, ufl.as_matrix(A2), ufl.Identity(2))


def travelling(x, t, lib=ufl):
    return lib.exp(-t) * lib.sin(3 * x[0] + x[1] + 4 * t)


def swelling(x, t, lib=ufl):
    return (1 + t) * lib.sin(3 * x[0] + x[1])


def error_of_fixed_steps(exact, n, method, steps):
    problem = Problem(grid(n, low=0), layered, exact=exact)
    cells = problem.domain.region.first_mesh.cells()
    initial = InitialValues(lambda x: exact(x, 0), problem.domain.region)
    with method.stage_solvers()[0](problem.equation, cells) as solver:
        state = TimeState(initial.projected(cells, method.degree, math.inf).coefficients)
        for i in range(steps):
            state = step(solver.solve_stage, state, i / steps, 1 / steps)
        solution = solution_now(solver, ValueEstimate(0.0, 0.0, 0.0, 0.0), 0.0)
    return np.abs(solution.evaluate(POINTS[:, :2]) - exact((X, Y), 1.0, np)).max()


@pytest.mark.parametrize("tableau", [SDIRK, ESDIRK])
def test_the_schemes_have_order_four_and_are_l_stable(tableau):
    def solved(rate, steps):
        """u′ = rate·(u − cos t) − sin t from u = 2, less the exact cos t + exp(rate·t)."""

        def stage(before, t, shift, guess):
            return (shift * before - rate * np.cos(t) - np.sin(t)) / (shift - rate)

        u = np.full(np.shape(rate), 2.0)
        for t in np.arange(steps) / steps:
            slope = rate * (u - np.cos(t)) - np.sin(t) if tableau is ESDIRK else None
            u = step(stage, TimeState(u, slope), t, 1 / steps).u
        return u - np.cos(1)

    coarse, fine = (abs(solved(-1.0, n) - np.exp(-1)) for n in (8, 16))
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.15)
    assert abs(solved(-1e8, 1)) < 1e-6
    assert np.abs(solved(1j * np.geomspace(5, 1e6, 200), 8)).max() < 1.01


def test_order_three_in_time_with_boundary_values_that_move():
    coarse, fine = (error_of_fixed_steps(travelling, 6, Galerkin(6), steps) for steps in (32, 64))
    assert math.log2(coarse / fine) > 3


@pytest.mark.parametrize("method", [Galerkin(3), Weighted(2), Weighted(3)], ids=repr)
def test_the_order_in_space(method):
    coarse, fine = (error_of_fixed_steps(swelling, n, method, 4) for n in (8, 16))
    assert math.log2(coarse / fine) > method.degree + 0.6


@pytest.mark.parametrize("method", [None, Galerkin(3), Weighted(4)], ids=repr)
def test_the_tolerance_with_moving_data(method):
    problem = Problem(grid(2, low=0), layered, exact=travelling)
    result = evolve(
        problem, lambda x: travelling(x, 0), [0, 0.3, 0.6], value_tol=1e-3, method=method
    )
    assert result.converged and result.times == [0, 0.3, 0.6]
    for t, solution in zip(result.times, result.solutions):
        error = np.abs(solution.evaluate(POINTS[:, :2]) - travelling((X, Y), t, np)).max()
        assert error <= result.value_estimate <= 1e-3
        assert solution.errors.value <= result.value_estimate


def cooled_box(t, x, low, high):
    k = np.pi * np.arange(1, 400)[:, None]
    return (2 * (np.cos(k * low) - np.cos(k * high)) / k * np.exp(-(k**2) * t) * np.sin(k * x)).sum(
        0
    )


def test_the_tolerance_with_discontinuous_initial_data():
    def initial(x):
        return ufl.conditional(ufl.And(abs(x[0] - 0.45) < 0.18, x[1] > 0.37), 1, 0)

    result = evolve(Problem(grid(2, low=0), 1, 0.0), initial, [0.005, 0.1], value_tol=5e-3)
    for t, solution in zip(result.times, result.solutions):
        exact = cooled_box(t, X, 0.27, 0.63) * cooled_box(t, Y, 0.37, 1)
        assert np.abs(solution.evaluate(POINTS[:, :2]) - exact).max() <= solution.value_estimate
    assert result.converged


L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]
STRETCHES = [Control(np.diag(d), -1.0) for d in ([1, 0.2], [0.2, 1])]


@pytest.mark.parametrize(
    ("make", "point", "value"),
    [
        (lambda: Problem(nondiv.Polygon(L_SHAPE), 1.0, -1.0), (-0.5, 0.5), 0.13105296),
        # u = 1/2 + (1 − r²)/4.
        (
            lambda: Problem(
                nondiv.Disk(), 1.0, -1.0, boundary=[nondiv.Robin(lambda x: x[0] < 2, 1.0)]
            ),
            (0, 0),
            0.75,
        ),
        pytest.param(
            lambda: BellmanProblem(nondiv.Polygon(L_SHAPE), STRETCHES),
            (-0.5, 0.5),
            0.34576,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_long_time_limit_is_the_stationary_solution(make, point, value):
    result = evolve(make(), 0.0, [20.0], value_tol=1e-2)
    assert result.converged
    assert result.solutions[0].evaluate(point) == pytest.approx(
        value, abs=result.value_estimate + 1e-6
    )


@pytest.mark.parametrize("method", [None, pytest.param(Weighted(4), marks=pytest.mark.slow)])
def test_an_uncertain_volatility_prices_a_convex_payoff_at_the_largest(method):
    def payoff(x):
        return ufl.max_value(40 - x[0], 0)

    controls = [Control(lambda x, v=v: v**2 / 2 * x[0] ** 2, 0.0) for v in (0.2, 0.3)]
    strip = nondiv.Grid([15, 25, 40, 60, 90], [0, 15])
    problem = BellmanProblem(strip, controls, g=payoff, boundary=[Neumann(["bottom", "top"])])
    result = evolve(problem, payoff, [0.5], value_tol=0.05, method=method)
    spots, width = np.linspace(25, 60, 36), 0.3 * 0.5**0.5
    d = np.log(spots / 40) / width + width / 2
    prices = result.solutions[0].evaluate(np.column_stack([spots, 0 * spots + 7]))
    assert np.abs(prices - (40 * ndtr(width - d) - spots * ndtr(-d))).max() < result.value_estimate
    assert result.converged and result.solutions[0].policy_iterations


def test_coefficients_and_conditions_that_move():
    """u = e⁻ᵗ cos x₁, with ∂ₙu + ku = h on the right."""
    side = nondiv.Robin(
        "right",
        lambda x, t: 1 + t,
        lambda x, t: ufl.exp(-t) * ((1 + t) * math.cos(1) - math.sin(1)),
    )
    problem = Problem(
        grid(1, low=0),
        lambda x, t: 1 + t,
        nondiv.Pointwise(lambda x, t: -t * np.exp(-t) * np.cos(x[0])),
        boundary=[side, Neumann(["left", "top", "bottom"])],
    )
    result = evolve(problem, lambda x: ufl.cos(x[0]), [1.0], value_tol=1e-3)
    error = np.abs(result.solutions[0].evaluate(POINTS[:, :2]) - np.cos(X) / np.e).max()
    assert error <= result.value_estimate <= 1e-3


def test_a_cube():
    def initial(x):
        return ufl.sin(np.pi * x[0]) * ufl.cos(np.pi * x[1])

    walls = Neumann(lambda x: abs(x[0] - 0.5) < 0.499)
    problem = Problem(grid(2, 3, low=0), np.diag([1, 2, 1]), 0.0, boundary=[walls])
    result = evolve(problem, initial, [0.03], value_tol=0.05)
    exact = np.exp(-0.09 * np.pi**2) * np.sin(np.pi * X) * np.cos(np.pi * Y)
    assert (
        np.abs(result.solutions[0].evaluate(POINTS) - exact).max() <= result.value_estimate <= 0.05
    )


def test_equal_steps_share_a_factorisation_and_nothing_piles_up(monkeypatch):
    add, factored = KeptInverses.add, []
    monkeypatch.setattr(KeptInverses, "add", lambda *a: factored.append(1) or add(*a))
    error_of_fixed_steps(travelling, 2, Galerkin(3), 20)
    assert len(factored) == 1
    evolve(Problem(grid(2), A2, 1.0), 0.0, [0.1, 0.2], value_tol=1e-2)
    gc.collect()
    assert not [each for each in gc.get_objects() if StageSolver in type(each).__mro__]


@pytest.mark.parametrize(("method", "blocks"), [(Galerkin(3), 1), (Weighted(3), 4)], ids=repr)
def test_a_new_step_length_frees_an_old_factorisation(method, blocks):
    """With f = −1 between reflecting walls, u = t."""
    problem = Problem(grid(2), A2, -1.0, boundary=WALLS)
    cells = problem.domain.region.first_mesh.cells()
    with method.stage_solvers()[0](problem.equation, cells) as solver:
        for length in (0.1, 0.2, 0.4, 0.8):
            step(solver.solve_stage, TimeState(np.zeros((cells.count, 10))), 0.0, length)
            assert solver.pair.u.x.array == pytest.approx(length)
        systems = [each for each in gc.get_objects() if type(each) is System]
        assert sum(bool(block) for each in systems for block in each.blocks.values()) == blocks


def test_a_run_that_is_held_back_says_so(caplog):
    problem = Problem(grid(1, low=0), layered, exact=travelling)
    result = evolve(problem, lambda x: travelling(x, 0), [0.02], value_tol=1e-6, max_dofs=100)
    assert not result.converged and "not met" in str(result)
    assert ("would exceed max_dofs" in caplog.text) == (COMM.rank == 0)


MOVING = {"f": lambda x, t: t}


@pytest.mark.parametrize(
    ("message", "attempt"),
    {
        "use nondiv.evolve": lambda p: nondiv.solve(Problem(grid(1), A2, **MOVING)),
        "g depends on t": lambda p: nondiv.adapt(Problem(grid(1), A2, 0, g=lambda x, t: t)),
        "times must rise": lambda p: evolve(p, 0.0, [0.2, 0.1]),
        "positive time": lambda p: evolve(p, 0.0, [0]),
        "times": lambda p: evolve(p, 0.0, [np.nan]),
        "value_tol": lambda p: evolve(p, 0.0, [1], value_tol=0),
        "initial": lambda p: evolve(p, [1.0, 2.0], [1]),
        "at is empty": lambda p: evolve(p, 0.0, [1], at=np.empty((0, 2))),
        "outside the domain": lambda p: evolve(p, 0.0, [1], at=(3, 0)),
        "degree 2 or more": lambda p: evolve(p, 0.0, [1], method=Galerkin(1)),
        "At t = 0.50.*not finite": lambda p: evolve(
            Problem(grid(1), A2, lambda x, t: ufl.sqrt(0.5 - t)), 0.0, [1]
        ),
        "takes Galerkin or Weighted": lambda p: evolve(p, 0.0, [1], method=nondiv.Gradient()),
    }.items(),
)
def test_bad_input(message, attempt):
    with pytest.raises(nondiv.InputError, match=message):
        attempt(Problem(grid(1), A2, 1.0))


WALLS = [Neumann(["left", "right", "top", "bottom"])]


def when(condition):
    return ufl.conditional(condition, 1, 0)


@pytest.mark.parametrize(
    ("source", "times", "value"),
    [
        (lambda t: when(t > 0.7), [1], 0.3),
        (lambda t: when(t < 0.5), [0.5, 1], 0.5),
        (lambda t: when(t >= 0.5), [0.5, 1], 0.5),
        (lambda t: when(t < 0.1), [1], 0.1),
        (lambda t: when(abs(t - 0.6) < 0.005) * 100, [1], 1),
        (lambda t: when(abs(t - 0.505) < 0.005) * 100, [0.5, 0.51, 0.6], 1),
        (lambda t: t + when(t > 0.33) / 100, [1], 0.5067),
        (lambda t: 1e4 * t * ufl.exp(-100 * t), [1], 1),
        (lambda t: ufl.exp(-(((t - 0.65) / 0.04) ** 2)) / 0.04, [1], np.pi**0.5),
    ],
)
def test_switches_and_pulses_between_reflecting_walls(source, times, value):
    problem = Problem(grid(1, low=0), 1.0, lambda x, t: -source(t), boundary=WALLS)
    result = evolve(problem, 0.0, times, value_tol=1e-3)
    assert result.converged
    assert result.solutions[-1].evaluate([0.3, 0.4]) == pytest.approx(value, abs=1e-3)


def test_a_boundary_value_that_is_switched_off():
    def heated(t):
        return 1 - cooled_box(0.1 * t, 0.5, 0, 1)[0] ** 2

    problem = Problem(grid(2, low=0), 0.1, 0.0, g=lambda x, t: when(t < 0.1))
    result = evolve(problem, 0.0, [1], value_tol=1e-2)
    error = abs(result.solutions[0].evaluate([0.5, 0.5]) - (heated(1) - heated(0.9)))
    assert error <= result.value_estimate <= 1e-2


@pytest.mark.parametrize(
    ("initial", "mass"),
    [
        (lambda x: when((x[0] - 0.37) ** 2 + (x[1] - 0.41) ** 2 < 0.01) * 30, 0.3 * np.pi),
        (nondiv.Pointwise(lambda x: 1.0 * (x[0] < 0.3)), 0.3),
    ],
)
def test_discontinuous_initial_data_keep_their_mass(initial, mass):
    result = evolve(Problem(grid(2, low=0), 1.0, 0.0, boundary=WALLS), initial, [2], value_tol=1e-2)
    assert abs(result.solutions[0].evaluate([0.5, 0.5]) - mass) <= result.value_estimate <= 1e-2


def test_a_drift_and_a_reaction_that_vanish_at_first():
    def exact(x, t, lib=ufl):
        return lib.exp(-t - t**2 / 2) * lib.sin(x[0] + t**2)

    problem = Problem(
        grid(2, low=0), 1.0, 0.0, b=lambda x, t: [2 * t, 0], c=lambda x, t: t, g=exact
    )
    result = evolve(problem, lambda x: exact(x, 0), [1])
    error = np.abs(result.solutions[0].evaluate(POINTS[:, :2]) - exact((X, Y), 1, np)).max()
    assert error <= result.value_estimate <= 1e-3


def hill(x, centre, square, lib=ufl):
    return lib.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / square)


def test_points_get_the_mesh_and_what_drifts_to_them_later_is_resolved():
    """The hill is far from the point at the first time, and on it at the second."""

    def initial(x):
        return hill(x, (-0.5, 0.1), 0.004) + hill(x, (0.5, -0.6), 0.001)

    problem, point = Problem(grid(2), 1e-4, 0.0, b=[-1, 0]), (0.3, 0.1)
    result = evolve(problem, initial, [0.1, 0.8], value_tol=1e-2, at=point)
    values = [solution.evaluate(point) for solution in result.solutions]
    assert values == pytest.approx([0, 0.004 / 0.00432], abs=result.value_estimate)
    assert result.converged and "at the given points" in str(result)
    centres = result.solutions[1].state.cells.corners.mean(axis=1)
    on_path, elsewhere = (COMM.allreduce(np.sum(abs(centres[:, 1] - y) < 0.2)) for y in (0.1, -0.6))
    assert on_path > 3 * elsewhere


def test_a_narrow_peak_on_a_broad_slope_is_not_lost():
    def initial(x):
        return 5 * x[0] + hill(x, (0.37, 0.41), 1e-5)

    problem = Problem(grid(1, low=0), 1e-6, 0.0, g=lambda x: 5 * x[0])
    result = evolve(problem, initial, [1], value_tol=0.05)
    error = abs(result.solutions[0].evaluate([0.37, 0.41]) - 1.85 - 1 / 1.4)
    assert error <= result.value_estimate <= 0.05


def test_a_narrow_source_that_has_ended_is_not_lost():
    def f(x, t):
        return -when(t < 0.5) * hill(x, (0.37, 0.41), 1e-5) / (np.pi * 1e-5)

    result = evolve(Problem(grid(1, low=0), 1.0, f, boundary=WALLS), 0.0, [3], value_tol=1e-2)
    assert abs(result.solutions[0].evaluate([0.8, 0.8]) - 0.5) <= result.value_estimate <= 1e-2


def test_many_turns_are_not_averaged_away():
    """Long steps would damp u = x₁ cos t + x₂ sin t to nothing, and all agree."""
    problem = Problem(grid(1), 0.0001, 0.0, b=lambda x: [x[1], -x[0]], boundary=WALLS)
    cells = problem.domain.region.first_mesh.cells()
    assert longest_step(problem.equation, cells, 300.0) == pytest.approx(4)
    assert (
        longest_step(Problem(grid(1), 1.0, 0.0, b=lambda x: [x[1], -x[0]]).equation, cells, 300.0)
        > 300
    )


def test_a_continuous_set_of_controls_with_a_maximiser():
    """∂ₜu = Δu + |∇u|²/2, so that e^(u/2) solves the heat equation."""

    def exact(x, t, lib=ufl):
        return 2 * (ufl.ln if lib is ufl else np.log)(
            2 + lib.exp(-(np.pi**2) * t) * lib.cos(np.pi * x[0])
        )

    controls = nondiv.ControlSet(
        lambda p: Control(1.0, p**2 / 2, b=[p, 0]),
        [-1, 0, 1],
        maximiser=lambda x, H, slope, u: slope[0],
    )
    problem = BellmanProblem(grid(1, low=0), controls, boundary=WALLS)
    result = evolve(problem, lambda x: exact(x, 0), [0.05], value_tol=1e-2)
    error = np.abs(result.solutions[0].evaluate(POINTS[:, :2]) - exact((X, Y), 0.05, np)).max()
    assert error <= result.value_estimate <= 1e-2


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_run_shows_its_progress_on_a_terminal(terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "_QUIET", 0.0)
    evolve(Problem(grid(2), A2, 1.0), 0.0, [2], value_tol=1e-2)
    text = capsys.readouterr().err
    assert ("t = 1 of 2 (50%)" in text) == (terminal and COMM.rank == 0)
    assert "\n" not in text and text.split("\r")[-2:][0].strip() == ""
