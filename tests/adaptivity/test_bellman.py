"""Hamilton–Jacobi–Bellman problems."""

import numpy as np
import pytest
import ufl
from support import A2, COMM, assert_certified, grid, name, wave

import nondiv
from nondiv import BellmanProblem, Control, ControlSet, gallery
from nondiv.adaptivity import solve_level
from nondiv.algebra import jit
from nondiv.methods.common import policy_iteration

METHODS = [nondiv.Gradient(2), nondiv.Mixed(2), nondiv.InteriorPenalty(3), nondiv.BFS()]


def switching(domain, matrices, exact, sense="sup"):
    """Each control is optimal, by a margin, on one side of a circle."""
    sign = 1 if sense == "sup" else -1

    def control(A, side):
        def f(x):
            margin = ufl.max_value(side * (ufl.dot(x, x) - 0.5), 0)
            return ufl.inner(ufl.as_matrix(A), ufl.grad(ufl.grad(exact(x)))) + 3 * sign * margin

        return Control(A, f)

    return BellmanProblem(
        domain, [control(*pair) for pair in zip(matrices, (1, -1))], exact=exact, sense=sense
    )


def assert_switches_at_the_circle(solution, margin):
    squares = (solution.state.cells.corners.mean(axis=1) ** 2).sum(axis=1)
    clear = np.abs(squares - 0.5) > margin
    assert (solution.control.x.array[: len(squares)][clear] == (squares > 0.5)[clear]).all()


@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("sense", ["sup", "inf"])
def test_a_switching_control(method, sense):
    result = nondiv.adapt(
        switching(grid(2), [A2, [[1, 0], [0, 4]]], wave, sense), method, max_dofs=4000
    )
    assert_certified(result, rate=-0.9)
    assert max(level.policy_iterations for level in result.history) <= 8
    assert_switches_at_the_circle(result.solution, 0.05)


@pytest.mark.parametrize(
    "problem", ["rotation-control", "rotation-control-sampled", "pucci", "monge-ampere"]
)
def test_the_gallery(problem):
    result = nondiv.adapt(gallery.PROBLEMS[problem](), nondiv.Gradient(2), max_dofs=4000)
    assert_certified(result, rate=-0.88)
    assert max(level.policy_iterations for level in result.history) <= 8
    assert ("sampled controls" in str(result)) == problem.endswith("sampled")
    assert len(set(np.concatenate(COMM.allgather(result.solution.control.x.array)))) > 4


def test_rotation_control_has_the_published_constants():
    cordes = gallery.rotation_control().cordes
    assert (cordes.epsilon, cordes.alpha) == pytest.approx((1 / 7, 8 * np.pi**2 / 7), rel=1e-5)


def test_cold_iterations_do_not_grow_with_the_mesh():
    domains = [gallery.exit_time().domain.refined(n) for n in (1, 3, 5)]
    counts = [
        nondiv.solve(gallery.exit_time(d), nondiv.Gradient(2)).policy_iterations for d in domains
    ]
    assert 2 <= min(counts) <= max(counts) <= 8


@pytest.mark.slow
def test_three_dimensions():
    matrices = [np.eye(3).tolist(), [[3, 1, 0], [1, 3, 0], [0, 0, 2]]]
    problem = switching(grid(2, 3), matrices, lambda x: ufl.exp(x[0] / 2) * ufl.sin(x[1] + x[2]))
    result = nondiv.adapt(problem, nondiv.Gradient(2), marking=nondiv.Uniform(), max_dofs=15_000)
    assert_certified(result, rate=-0.55)
    assert_switches_at_the_circle(result.solution, 0.1)


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_one_control_is_the_linear_problem(method):
    data = {"A": gallery.paper.checkerboard, "f": 1.0, "b": [1, 0], "c": 3.0}
    control = nondiv.solve(BellmanProblem(grid(4), [Control(**data)], g=wave), method)
    linear = nondiv.solve(
        nondiv.Problem(grid(4), **data, g=wave),
        type(method)(**vars(method) | {"formulation": "ns"}),
    )
    assert control.policy_iterations == 1
    assert control.error_bound == pytest.approx(linear.error_bound, rel=1e-10)
    assert control.u.x.array == pytest.approx(linear.u.x.array)


def test_hundreds_of_controls_compile_nothing_more():
    def problem(count):
        controls = ControlSet(
            lambda t: Control([[2, t], [t, 2]], 1 + t**2), np.linspace(-1, 1, count)
        )
        return BellmanProblem(grid(4), controls)

    nondiv.solve(problem(2), nondiv.Gradient(2))
    kernels = len(jit._ready)
    assert nondiv.solve(problem(300), nondiv.Gradient(2)).cordes.epsilon == pytest.approx(0.6)
    assert len(jit._ready) == kernels


def test_least_squares_is_explained():
    with pytest.raises(nondiv.InputError, match="needs the NS form.*strongly monotone"):
        nondiv.solve(gallery.exit_time(), nondiv.Gradient(2, "ls"))


def test_a_wrong_maximiser_is_caught():
    controls = ControlSet(
        lambda t: Control([[2, t], [t, 2]], 1.0),
        [-1, 0, 1],
        maximiser=lambda x, H, p, u: -ufl.sign(H[0, 1]),
    )
    with pytest.raises(nondiv.InputError, match="maximiser is wrong"):
        nondiv.solve(BellmanProblem(grid(4), controls), nondiv.Gradient(2))


def test_no_convergence_carries_its_history(monkeypatch):
    monkeypatch.setattr(policy_iteration, "MAX_ITERATIONS", 2)
    with pytest.raises(nondiv.ConvergenceError, match="did not converge in 2 steps") as raised:
        nondiv.solve(gallery.exit_time(gallery.exit_time().domain.refined(2)), nondiv.Gradient(2))
    assert raised.value.history[0] > raised.value.history[1] > 0


def test_a_failed_iteration_is_tried_on_finer_meshes_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(policy_iteration, "MAX_ITERATIONS", 1)
    monkeypatch.setattr(solve_level, "_RETRY_DOFS", 2000)
    with pytest.raises(nondiv.ConvergenceError, match=r"with ([5-9]\d\d|1\d\d\d) unknowns"):
        nondiv.adapt(gallery.exit_time(), nondiv.Gradient(2), tol=1e-2)
