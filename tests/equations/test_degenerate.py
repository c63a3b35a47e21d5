"""Sides that need no condition, and coefficients that are only semi-definite."""

import numpy as np
import pytest
from scipy.special import hyp1f1
from support import COMM, grid

import nondiv
from nondiv import Control, Free, Neumann, Problem

WALLS = Neumann(["top", "bottom"])


def reverting(dim=2, **data):
    """x u″ + (½ − x) u′ − u = 0, whose bounded solution is Kummer's M(1, ½, x). The diffusion
    reaches x = 0, where a wrong g would matter."""
    walls = Neumann(lambda x: abs(x[0] - 0.5) < 0.49)
    data = {"boundary": [Free("left"), walls]} | data
    return Problem(
        grid(2, dim, low=0),
        lambda x: x[0],
        0.0,
        b=lambda x: [0.5 - x[0], 0, 0][:dim],
        c=1.0,
        g=1.0,
        **data,
    )


@pytest.mark.parametrize(("dim", "method"), [(2, None), (3, None), (2, nondiv.Weighted())])
def test_a_free_side_gives_the_bounded_solution(dim, method, caplog):
    result = nondiv.adapt(reverting(dim), method, value_tol=1e-3)
    x = np.array([0, 0.1, 0.5])
    values = result.solution.evaluate(np.column_stack([x, *(dim - 1) * [0 * x + 0.3]]))
    assert result.converged and "Free" not in caplog.text
    assert values == pytest.approx(hyp1f1(1, 0.5, x) / hyp1f1(1, 0.5, 1), abs=1e-3)


def test_a_free_side_of_a_bellman_problem():
    """u is convex, so the sup takes the greater diffusion: 2x u″ + u′ − u = 0."""
    controls = [Control(lambda x, a=a: a * x[0], 0.0, b=[1, 0], c=1.0) for a in (1, 2)]
    problem = nondiv.BellmanProblem(grid(2, low=0), controls, g=1.0, boundary=[Free("left"), WALLS])
    result = nondiv.adapt(problem, value_tol=1e-3)
    assert result.converged
    assert result.solution.evaluate([0, 0.3]) == pytest.approx(1 / np.cosh(2**0.5), abs=1e-3)


def test_a_curved_free_boundary():
    """(1 − r²)Δu − x·∇u − u = −r² has the solution (r² + 4)/7."""
    problem = Problem(
        nondiv.Disk(),
        lambda x: 1 - x**2,
        lambda x: -(x**2),
        b=lambda x: -x,
        c=1.0,
        boundary=[Free(lambda x: x[0] < 2)],
    )
    result = nondiv.adapt(problem, value_tol=1e-4)
    assert result.converged
    assert result.solution.evaluate([(0, 0), (0.6, 0.8)]) == pytest.approx([4 / 7, 5 / 7], abs=1e-4)


def test_a_degenerate_side_keeps_g_and_the_log_points_to_free(caplog):
    problem = reverting(boundary=[WALLS])
    assert ("no condition on the side 'left'" in caplog.text and "Free" in caplog.text) == (
        COMM.rank == 0
    )
    assert nondiv.solve(problem).evaluate([0, 0.3]) == pytest.approx(1)
    caplog.clear()
    reverting(boundary=[WALLS, nondiv.Dirichlet("left", 1.0)])
    assert not caplog.text


def free_left(A, **data):
    return Problem(grid(2, low=0), A, 0.0, boundary=[WALLS, Free("left")], **data)


@pytest.mark.parametrize(
    ("message", "attempt"),
    {
        r"boundary\[1\] is Free, but the side 'left' needs a condition: A diffuses": lambda: (
            free_left(1.0)
        ),
        "'left' needs a condition: A": lambda: free_left(lambda x: [[1e-9, 0], [0, 1]]),
        "'left' needs a condition: the drift": lambda: free_left(lambda x: x[0], b=[-0.01, 5]),
        r"the side at \(0.5, 0\) needs": lambda: Problem(
            nondiv.Polygon([(0, 0), (1, 0), (0, 1)]), 1.0, 0.0, boundary=[Free(lambda x: x[1] == 0)]
        ),
        "side 'left' needs": lambda: nondiv.BellmanProblem(
            grid(2, low=0),
            [Control(lambda x: x[0], 0.0), Control(1.0, 0.0)],
            boundary=[Free("left")],
        ),
        "Between t = .* 'left' needs": lambda: nondiv.evolve(
            free_left(lambda x: x[0], b=lambda x, t: [0.5 - t, 0]), 1.0, [1]
        ),
        "cannot take these boundary conditions": lambda: nondiv.solve(
            reverting(), nondiv.Gradient()
        ),
        "not elliptic": lambda: Problem(grid(2), [[1, 0], [0, 0]], 1.0, strict=True),
        "eigenvalues are .-": lambda: Problem(grid(1, 3), np.diag([1, 0, -1e-3]), 1.0),
    }.items(),
)
def test_bad_input(message, attempt):
    with pytest.raises(nondiv.NondivError, match=message):
        attempt()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_semi_definite_coefficient_is_solved_with_a_caveat(dim):
    """∂₁₁u = −1, line by line."""
    sides = Free(lambda x: abs(x[0]) < 0.99)
    result = nondiv.adapt(
        Problem(grid(1, dim), np.diag([1, 0, 0][:dim]), -1.0, boundary=[sides]), value_tol=1e-6
    )
    assert result.converged and result.solution.caveat == "A is only semi-definite"
    assert result.solution.evaluate([0.2, 1, 1][:dim]) == pytest.approx(0.48, abs=1e-6)


def test_a_semi_definite_problem_with_no_solution_is_not_met():
    """The diffusion stays on its line between two walls, so its exit time is infinite."""
    problem = Problem(grid(2), np.diag([1, 0]), -1.0, boundary=[Neumann(["left", "right"])])
    try:
        assert not nondiv.adapt(problem, value_tol=1e-2, max_dofs=5000).converged
    except nondiv.SolverError as error:
        assert "singular" in str(error)


def test_a_committor_with_inertia():
    """The noise acts on the velocity alone. u(0, 0) = ½, by symmetry."""
    angles = np.arange(48) * np.pi / 24
    x = np.sqrt(1 + 3**0.5) * np.cos(angles)
    outline = np.column_stack([x, np.sign(np.sin(angles)) * np.sqrt(np.abs(1 + x**2 - x**4 / 2))])
    ellipse = np.column_stack([0.3 * np.cos(angles[::2]), 0.4 * np.sin(angles[::2])])

    def near(x, centre):
        return np.hypot((x[0] - centre) / 0.3, x[1] / 0.4) < 1.01

    problem = Problem(
        nondiv.Polygon(outline, holes=[ellipse - [1, 0], ellipse + [1, 0]]),
        np.diag([0, 0.025]),
        0.0,
        b=lambda x: [x[1], x[0] - x[0] ** 3 - x[1] / 2],
        boundary=[
            nondiv.Dirichlet(lambda x: near(x, -1), 0.0),
            nondiv.Dirichlet(lambda x: near(x, 1), 1.0),
            Neumann(lambda x: ~near(x, -1) & ~near(x, 1)),
        ],
    )
    result = nondiv.adapt(problem, value_tol=1e-2, at=(0, 0))
    assert result.converged and result.solution.evaluate([0, 0]) == pytest.approx(0.5, abs=1e-2)


def test_a_drift_into_a_side_without_diffusion_meets_its_condition():
    """u′ − u = 0 inside, and u′ = 1 where the drift is reflected: there u = 1."""
    sides = [Neumann("right", 1.0), Free("left"), WALLS]
    problem = Problem(grid(2, low=0), np.diag([0, 1]), 0.0, b=[1, 0], c=1.0, boundary=sides)
    result = nondiv.adapt(problem, value_tol=1e-4)
    assert result.converged and result.solution.evaluate([0, 0.3]) == pytest.approx(
        1 / np.e, abs=1e-4
    )
