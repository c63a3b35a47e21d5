"""Time-dependent equations, against exact solutions and closed formulas."""

import gc
import math

import numpy as np
import pytest
import ufl
from scipy.special import ndtr
from support import A2, grid

import nondiv
from nondiv import BellmanProblem, Control, Neumann, Problem, evolve
from nondiv.algebra.solver import LinearSolver
from nondiv.algebra.system import System
from nondiv.methods.weighted.stages import WeightedStages
from nondiv.timestepping.checkpoint import Checkpoint
from nondiv.timestepping.evolve import time_loop_for
from nondiv.timestepping.integrator import step

POINTS = np.random.default_rng(0).random((1000, 3))
X, Y, Z = POINTS.T


def layered(x):
    return ufl.conditional(x[0] < 0.5, ufl.as_matrix(A2), ufl.Identity(2))


def travelling(x, t, lib=ufl):
    return lib.exp(-t) * lib.sin(3 * x[0] + x[1] + 4 * t)


def swelling(x, t, lib=ufl):
    return (1 + t) * lib.sin(3 * x[0] + x[1])


def error_of_fixed_steps(exact, n, degree, steps):
    problem = Problem(grid(n, low=0), layered, exact=exact)
    time_loop = time_loop_for(problem, lambda x: exact(x, 0), nondiv.Weighted(degree), 10**6)
    with time_loop.start(time_loop.first, Checkpoint()) as pair:
        for i in range(steps):
            pair.states[0] = step(pair.solvers[0], pair.states[0], i / steps, 1 / steps)
        solution = pair.solution(0.0)
    return np.abs(solution.evaluate(POINTS[:, :2]) - exact((X, Y), 1.0, np)).max()


def test_order_two_in_time():
    coarse, fine = (error_of_fixed_steps(travelling, 6, 5, steps) for steps in (16, 32))
    assert 1.85 < math.log2(coarse / fine) < 2.3


@pytest.mark.parametrize("degree", [2, 3])
def test_the_order_in_space(degree):
    coarse, fine = (error_of_fixed_steps(swelling, n, degree, 4) for n in (8, 16))
    assert math.log2(coarse / fine) > degree + 0.6


def test_the_tolerance_with_moving_data():
    problem = Problem(grid(2, low=0), layered, exact=travelling)
    result = evolve(problem, lambda x: travelling(x, 0), [0, 0.3, 0.6], value_tol=1e-3)
    assert result.converged and result.times == [0, 0.3, 0.6]
    for t, solution in zip(result.times, result.solutions):
        error = np.abs(solution.evaluate(POINTS[:, :2]) - travelling((X, Y), t, np)).max()
        assert error <= result.value_estimate <= 1e-3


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
    early, late = (solution.ndof for solution in result.solutions)
    assert result.converged and late < early / 2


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


def test_a_put_on_the_lesser_of_two_assets():
    """Stulz's formula (1982) gives 4.2678. A degenerates on two sides."""
    problem = Problem(
        nondiv.Grid(*2 * [[0, 40, 80, 160]]),
        lambda x: 0.045 * ufl.elem_mult(ufl.as_matrix([[1, 0.5], [0.5, 1]]), ufl.outer(x, x)),
        0.0,
        b=lambda x: 0.05 * x,
        c=0.05,
        g=lambda x, t: 40 * ufl.exp(-0.05 * t),
        boundary=[Neumann(["top", "right"])],
    )
    result = evolve(
        problem, lambda x: ufl.max_value(40 - ufl.min_value(x[0], x[1]), 0), 0.5, value_tol=0.02
    )
    assert result.converged
    assert result.solutions[0].evaluate([40, 40]) == pytest.approx(4.2678, abs=0.002)


def test_an_uncertain_volatility_prices_a_convex_payoff_at_the_largest():
    def payoff(x):
        return ufl.max_value(40 - x[0], 0)

    controls = [Control(lambda x, v=v: v**2 / 2 * x[0] ** 2, 0.0) for v in (0.2, 0.3)]
    strip = nondiv.Grid([15, 25, 40, 60, 90], [0, 15])
    problem = BellmanProblem(strip, controls, g=payoff, boundary=[Neumann(["bottom", "top"])])
    result = evolve(problem, payoff, [0.5], value_tol=0.05)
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
    kept, factored = LinearSolver.reusable, []
    monkeypatch.setattr(LinearSolver, "reusable", lambda *a: factored.append(1) or kept(*a))
    error_of_fixed_steps(travelling, 2, 3, 20)
    assert len(factored) == 1
    evolve(Problem(grid(2), A2, 1.0), 0.0, [0.1, 0.2], value_tol=1e-2)
    gc.collect()
    assert not [each for each in gc.get_objects() if type(each) is WeightedStages]


def test_a_new_step_length_frees_the_old_factorisation():
    loop = time_loop_for(Problem(grid(2), A2, 1.0), 0.0, None, 10**6)
    with loop.start(loop.first, Checkpoint()) as pair:
        for length in (0.1, 0.2, 0.4):
            step(pair.solvers[0], pair.states[0], 0.0, length)
        systems = [each for each in gc.get_objects() if type(each) is System]
        assert sum(bool(block) for each in systems for block in each.blocks.values()) == 4


def test_a_run_that_is_held_back_says_so(caplog):
    problem = Problem(grid(1, low=0), layered, exact=travelling)
    result = evolve(problem, lambda x: travelling(x, 0), [0.02], value_tol=1e-6, max_dofs=100)
    assert not result.converged and "not met" in str(result)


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
        "takes Weighted": lambda p: evolve(p, 0.0, [1], method=nondiv.Gradient()),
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
