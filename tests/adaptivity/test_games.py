"""Isaacs equations, and iterations that fail."""

import numpy as np
import pytest
import ufl
from support import grid

import nondiv
from nondiv import BellmanProblem, Control, IsaacsProblem, Neumann
from nondiv.adaptivity import solve_level

POINTS = np.random.default_rng(0).uniform(-1, 1, (200, 2))


def test_a_tug_of_war_with_both_choices():
    controls = [[Control(1.0, -1.0, b=p + q) for q in (-1, 1)] for p in (-2, 2)]
    result = nondiv.adapt(IsaacsProblem(nondiv.Grid([-1, 1]), controls), value_tol=1e-6)
    assert result.converged and result.solution.evaluate(0) == pytest.approx(1 / np.e, abs=1e-6)
    cells, functions = result.solution.state.cells, result.solution.functions()
    right = cells.corners.mean(axis=1)[:, 0] > 0
    for name, expected in (("inf_control", right), ("sup_control", ~right)):
        choice = functions[name]
        assert (
            choice.x.array[choice.function_space.dofmap.list[: cells.count, 0]] == expected
        ).all()


def random_control(rng, drift=1.0):
    axis = rng.normal(size=2)
    A = rng.uniform(0.5, 2) * (np.eye(2) + np.outer(axis, axis) / (axis @ axis) * rng.uniform(0, 3))
    return Control(A, rng.uniform(-2, 2), b=drift * rng.uniform(-1, 1, 2) if drift else None)


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("sense", ["sup", "inf"])
def test_a_game_in_which_one_player_has_one_choice_is_the_bellman_problem(sense, in_time):
    rng = np.random.default_rng(len(sense) + in_time)
    controls = [random_control(rng) for _ in range(3)]
    rows = [controls] if sense == "sup" else [[each] for each in controls]
    values = []
    for problem in (IsaacsProblem(grid(2), rows), BellmanProblem(grid(2), controls, sense=sense)):
        if in_time:
            solution = nondiv.evolve(problem, 0.0, [0.1], value_tol=1e-2).solutions[0]
        else:
            solution = nondiv.adapt(problem, value_tol=1e-3).solution
        assert solution.value_estimate <= (1e-2 if in_time else 1e-3)
        values.append(solution.evaluate(POINTS))
    assert values[0] == pytest.approx(values[1], abs=2e-2 if in_time else 2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_holds_and_the_iteration_does_not_cycle(seed):
    """Each control's f has a term whose inf sup is zero, so that `exact` solves the game."""
    rng = np.random.default_rng(seed)

    def exact(x):
        return ufl.sin(np.pi * x[0]) * ufl.sin(2 * x[1] + 1)

    def rows():
        waves = rng.uniform(-3, 3, (3, 3, 2)).tolist()

        def gap(x, i, j):
            return 3 * ufl.sin(waves[i][j][0] * x[0] + waves[i][j][1] * x[1] + i + 2 * j)

        def f(x, A, i, j):
            sups = [
                ufl.max_value(ufl.max_value(gap(x, m, 0), gap(x, m, 1)), gap(x, m, 2))
                for m in range(3)
            ]
            value = ufl.min_value(ufl.min_value(sups[0], sups[1]), sups[2])
            return ufl.inner(ufl.as_matrix(A), ufl.grad(ufl.grad(exact(x)))) - gap(x, i, j) + value

        for i in range(3):
            matrices = [random_control(rng, 0).A.tolist() for _ in range(3)]
            yield [
                Control(A, lambda x, A=A, i=i, j=j: f(x, A, i, j)) for j, A in enumerate(matrices)
            ]

    method = [None, nondiv.Gradient(2), nondiv.Galerkin()][seed % 3]
    result = nondiv.adapt(IsaacsProblem(grid(2), rows(), exact=exact), method, tol=0.5)
    assert result.converged and max(level.policy_iterations for level in result.history) < 12
    assert all(level.errors.hessian <= level.error_bound for level in result.history)


@pytest.mark.parametrize(
    ("seed", "stopping", "value"), [(0, False, 0.00937), (7, False, 0.05633), (7, True, 0.0852)]
)
def test_players_who_choose_the_diffusion_do_not_cycle_in_time(seed, stopping, value):
    """The values are from explicit central differences on 160² cells."""
    rng = np.random.default_rng(seed)
    apex = rng.uniform(0.3, 0.7, 2)

    def control():
        root = rng.normal(size=(2, 2))
        A = 0.1 * root @ root.T + 0.05 * np.eye(2)
        return Control(A, 0.3 * rng.normal(), b=rng.normal(size=2).tolist(), c=0.5)

    def reward(x):
        return 0.3 - 1.1 * ufl.max_value(abs(x[0] - apex[0]), abs(x[1] - apex[1]))

    rows = [[control(), control()], [control(), control()]]
    game = IsaacsProblem(nondiv.Grid([0, 1], [0, 1]), rows, lower=reward if stopping else None)
    goal = {"value_tol": 1e-2, "at": [0.25, 0.25], "max_dofs": 2000}
    result = nondiv.evolve(game, lambda x: ufl.max_value(reward(x), 0), [0.3], **goal)
    assert result.converged
    assert abs(result.solutions[0].evaluate(goal["at"]) - value) < result.value_estimate


def test_saving_with_a_borrowing_limit():
    """The wealth x₁ has no diffusion. The value is from upwind differences."""

    def control(p):
        return Control(
            np.diag([0, 0.00245]), 1 / p, lambda x: [x[1] + 0.03 * x[0] - p, 0.1 * (1 - x[1])], 0.05
        )

    controls = nondiv.ControlSet(
        control, [0.5, 1, 2], maximiser=lambda x, H, slope, u: ufl.max_value(slope[0], 0.01) ** -0.5
    )
    ends = [
        Neumann(side, lambda x, n=n: n * (x[1] + 0.03 * x[0]) ** -2)
        for side, n in (("left", -1), ("right", 1))
    ]
    problem = BellmanProblem(
        nondiv.Grid([0, 10], [0.5, 1.5]), controls, boundary=[Neumann(["top", "bottom"]), *ends]
    )
    result = nondiv.adapt(problem, value_tol=0.02, at=(0, 1))
    assert result.converged and result.solution.evaluate([0, 1]) == pytest.approx(-20.41, abs=0.02)


def test_a_control_with_no_diffusion():
    """To stay for ever is to stop, and gives 1 − x²."""
    controls = [Control(0.0, lambda x: -(1 - x[0] ** 2), c=1.0), Control(1.0, 0.0, c=1.0)]
    stopping = nondiv.Problem(nondiv.Grid([-2, 2]), 1.0, 0.0, c=1.0, lower=lambda x: 1 - x[0] ** 2)
    results = [
        nondiv.adapt(each, value_tol=1e-4)
        for each in (BellmanProblem(stopping.domain, controls), stopping)
    ]
    first, second = (result.solution.evaluate(2 * POINTS[:, 0]) for result in results)
    assert all(result.converged for result in results) and first == pytest.approx(second, abs=2e-4)


def test_an_iteration_that_fails_is_the_reason_of_the_run(monkeypatch):
    iterate, sizes = solve_level.iterate_policies, []

    def failing(discrete, *more):
        sizes.append(discrete.ndof)
        if len(sizes) > 2:
            raise nondiv.ConvergenceError("Policy iteration did not converge.")
        iterate(discrete, *more)

    monkeypatch.setattr(solve_level, "iterate_policies", failing)
    rng = np.random.default_rng(1)
    problem = BellmanProblem(grid(4), [random_control(rng) for _ in range(2)])
    result = nondiv.adapt(problem, nondiv.Galerkin(), value_tol=1e-8)
    assert result.reason == "iteration" and "policy iteration fails" in str(result)
    assert len(result.history) == 2 and len(sizes) <= 5


@pytest.mark.parametrize(
    ("message", "controls"),
    [
        ("list of lists", [Control(1.0, 1.0)]),
        ("from 1 to", [[Control(1.0, 1.0)], []]),
        ("from 1 to 5000", 80 * [80 * [Control(1.0, 1.0)]]),
        (r"f of control \[1\]\[0\]", [[Control(1.0, 1.0)], [Control(1.0, [1, 2])]]),
    ],
)
def test_bad_input(message, controls):
    with pytest.raises(nondiv.InputError, match=message):
        IsaacsProblem(grid(1), controls)
