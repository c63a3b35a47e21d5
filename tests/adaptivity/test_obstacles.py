"""Obstacles, against closed forms and by their properties."""

import numpy as np
import pytest
import ufl
from support import COMM, grid

import nondiv
from benchmarks.stationary import HEMISPHERE_CONTACT, hemisphere
from nondiv import Control, Grid, Problem

POINTS = np.random.default_rng(0).uniform(-1, 1, (400, 3))


def contact_of(solution):
    """Each cell's centre and its contact, on every rank."""
    cells, contact = solution.state.cells, solution.contact
    own = (
        cells.corners.mean(axis=1),
        contact.x.array[contact.function_space.dofmap.list[: cells.count, 0]],
    )
    return [np.concatenate(COMM.allgather(each)) for each in own]


def test_the_hemisphere():
    result, s = nondiv.adapt(hemisphere(), value_tol=1e-3), HEMISPHERE_CONTACT
    r = np.hypot(*2 * POINTS.T[:2])
    exact = np.where(r < s, np.sqrt(abs(1 - r**2)), -(s**2) * np.log(r / 2) / np.sqrt(1 - s**2))
    error = np.abs(result.solution.evaluate(2 * POINTS[:, :2]) - exact).max()
    assert error <= result.solution.value_estimate <= 1e-3
    assert max(level.policy_iterations for level in result.history) < 10
    centres, contact = contact_of(result.solution)
    r = np.hypot(*centres.T)
    assert (contact[r < s - 0.05] == -1).all() and (contact[r > s + 0.05] == 0).all()


def test_a_perpetual_option_to_invest():
    boundary = [nondiv.Neumann("right", 50.0), nondiv.Free("left")]
    problem = Problem(
        Grid([0, 0.2]),
        lambda x: 0.005 * x[0] ** 2,
        lambda x: 0.04 - x[0],
        c=0.02,
        lower=0.0,
        boundary=boundary,
    )
    result = nondiv.adapt(problem, value_tol=1e-5)
    assert result.converged and result.solution.evaluate(0.04) == pytest.approx(0.360727, abs=1e-5)


def test_the_contact_set_is_found_on_a_fine_mesh_from_nothing():
    solution = nondiv.solve(Problem(Grid(np.linspace(0, 1, 1002)), 1.0, -8.0, upper=0.25))
    assert solution.policy_iterations < 10 and solution.cells == 1001
    assert solution.evaluate([0.125, 0.5]) == pytest.approx([0.1875, 0.25], abs=1e-7)


@pytest.mark.parametrize("at", [None, 0.8])
def test_a_spike_between_the_points_holds_the_string(at):
    problem = Problem(
        Grid([0, 1]), 1.0, 0.0, lower=lambda x: ufl.exp(-(((x[0] - 0.37) / 1e-4) ** 2)) - 0.5
    )
    result = nondiv.adapt(problem, value_tol=1e-3, at=at)
    assert result.converged and result.solution.evaluate(0.8) == pytest.approx(0.1 / 0.63, abs=1e-3)


def test_an_obstacle_fixes_the_constant_between_reflecting_walls():
    walls = [nondiv.Neumann(["left", "right"])]
    result = nondiv.adapt(
        Problem(Grid([0, 1]), 1.0, 2.0, lower=lambda x: -((x[0] - 0.5) ** 2) * 4, boundary=walls),
        value_tol=1e-5,
    )
    # It touches for |x − ½| < 1/10.
    assert result.converged and result.solution.evaluate(0) == pytest.approx(-0.2, abs=1e-5)


def drawn(seed, dim, kind, lift=0.0):
    """Both obstacles are touched. The lower one has a kink, and is lifted by this much."""
    rng, domain = np.random.default_rng(seed), grid(2, dim)
    centre, slope = rng.uniform(0.2, 0.5), rng.uniform(0.3, 0.6)

    def control():
        f = rng.uniform(3, 5)
        return Control(
            np.diag(rng.uniform(0.6, 1.4, dim)), lambda x: f * x[0], b=rng.uniform(-1, 1, dim)
        )

    def lower(x):
        return lift - 0.12 + slope * abs(x[0] - centre) / 25

    data = {"lower": lower, "upper": 0.08}
    if kind == "linear":
        return Problem(domain, **vars(control()), **data), lower
    if kind == "bellman":
        return nondiv.BellmanProblem(domain, [control(), control()], sense="inf", **data), lower
    return nondiv.IsaacsProblem(domain, [[control(), control()] for _ in range(2)], **data), lower


@pytest.mark.parametrize(
    ("dim", "kind", "in_time"),
    [
        (1, "linear", False),
        (2, "bellman", False),
        (1, "game", True),
        (2, "linear", False),
        (1, "bellman", True),
        (2, "game", False),
        pytest.param(2, "linear", True, marks=pytest.mark.slow),
        pytest.param(3, "linear", False, marks=pytest.mark.slow),
    ],
)
def test_u_stays_between_and_rises_with_its_obstacle(dim, kind, in_time):
    tol, values = 3e-3 if dim < 3 else 1e-2, []
    for lift in (0.0, 0.08):
        problem, lower = drawn(dim + len(kind), dim, kind, lift)
        result = (
            nondiv.evolve(problem, 0.0, [0.3], value_tol=tol)
            if in_time
            else nondiv.adapt(problem, value_tol=tol)
        )
        solution = result.solutions[0] if in_time else result.solution
        values.append(solution.evaluate(POINTS[:, :dim]))
        assert (
            result.converged
            and (values[-1] > lower(POINTS.T) - tol).all()
            and (values[-1] < 0.08 + tol).all()
        )
    assert set(contact_of(solution)[1]) == {-1, 0, 1}
    assert (values[1] > values[0] - 2 * tol).all() and (values[1] > values[0] + 2 * tol).any()


def test_an_obstacle_that_moves():
    """It lifts u = 0 up to ½, and leaves it there."""
    walls = [nondiv.Neumann(["left", "right"])]
    problem = Problem(
        Grid([0, 1]), 1.0, 0.0, lower=lambda x, t: 0.5 - 4 * (t - 0.5) ** 2, boundary=walls
    )
    result = nondiv.evolve(problem, 0.0, [0.3, 1], value_tol=1e-2)
    assert result.converged
    assert [each.evaluate(0.4) for each in result.solutions] == pytest.approx([0.34, 0.5], abs=1e-2)
    assert [set(contact_of(each)[1]) for each in result.solutions] == [{-1}, {0}]


def on_square(**data):
    return Problem(grid(2), 1.0, 0.0, **data)


@pytest.mark.parametrize(
    ("message", "attempt"),
    {
        r"lower is above upper at \(0\.3": lambda: on_square(
            lower=lambda x: ufl.exp(-((x[0] - 0.33) ** 2 + x[1] ** 2) * 1e6) - 0.1, upper=0.5
        ),
        r"lower is above g at \(1, ": lambda: on_square(lower=lambda x: x[0] - 0.999),
        "g is above upper": lambda: on_square(upper=-1.0),
        "Between t = .*lower is above g": lambda: nondiv.evolve(
            on_square(lower=lambda x, t: t - 0.6), 0.0, [1]
        ),
        "lower depends on t": lambda: nondiv.solve(on_square(lower=lambda x, t: -t)),
        "lower has the wrong shape": lambda: on_square(lower=[0, 0]),
        "no bound with an obstacle": lambda: on_square(lower=-1.0, strict=True),
        "Gradient takes no obstacles": lambda: nondiv.solve(
            on_square(lower=-1.0), nondiv.Gradient()
        ),
        "Weighted takes no obstacles": lambda: nondiv.evolve(
            on_square(lower=-1.0), 0.0, [1], method=nondiv.Weighted()
        ),
    }.items(),
)
def test_bad_input(message, attempt):
    with pytest.raises(nondiv.InputError, match=message):
        attempt()
