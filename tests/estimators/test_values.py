"""A `value_tol` that is reported as met is met, on problems with plain data."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from scipy.integrate import cumulative_trapezoid
from support import grid
from value_cases import CASES, L_SHAPE

import nondiv
from benchmarks.campaign import problems
from nondiv import Grid, Neumann, Pointwise, Polygon, Problem, Robin
from nondiv.meshes.build import mesh_from_arrays

SLICE = np.loadtxt(Path(__file__).with_name("campaign_values.csv"), delimiter=",", skiprows=2)
UNIT = np.random.default_rng(0).random((1500, 2))
STRIP = [Neumann(["top", "bottom"])]


def checked(problem, points, values, margin=0.0, method=None, **goals):
    """The run, once each level's estimate that counts is seen to cover the error at the points."""

    def check(solution):
        error = np.max(np.abs(solution.evaluate(points) - values) - margin)
        assert solution.state.values.adjoint_error is not None or error <= solution.value_estimate

    result = nondiv.adapt(problem, method, callback=check, **goals)
    assert not result.converged or result.solution.state.values.within(goals["value_tol"])
    return result


@pytest.mark.parametrize("name", CASES)
def test_hard_cases_in_the_maximum_norm(name):
    make, point, value, digit, unresolvable = CASES[name]
    result = checked(make(), point, value, digit, value_tol=1e-3 * value, max_dofs=80_000)
    assert result.solution.evaluate(point) == pytest.approx(value, abs=1e-3 * value + digit)
    assert result.converged == (not unresolvable) and "interfaces" not in str(result)
    if unresolvable:
        assert "at=" in str(result) and any(f"near {x}" in str(result) for x in unresolvable)


@pytest.mark.parametrize("name", CASES)
def test_hard_cases_at_a_point(name):
    make, point, value, digit, _ = CASES[name]
    result = checked(make(), point, value, digit, value_tol=1e-3 * value, at=point, max_dofs=60_000)
    assert result.converged and "far off" not in str(result)


@pytest.mark.parametrize(
    ("name", "method", "met"),
    [
        ("weak absorption", nondiv.Weighted(), True),
        ("radial", nondiv.BFS(), True),
        ("radial", nondiv.Mixed(), True),
        ("buffers, 1e-6", nondiv.Weighted(), False),
        ("directions", nondiv.Weighted(), False),
        ("12-gon", nondiv.Weighted(), False),
        ("neck", nondiv.Weighted(), False),
        ("double well", nondiv.Gradient(), False),
        ("anisotropic L", nondiv.InteriorPenalty(), False),
    ],
    ids=str,
)
def test_named_methods_are_checked(name, method, met):
    make, point, value, digit, _ = CASES[name]
    goals = {"value_tol": 1e-2 * value, "max_dofs": 15_000 if met else 3000}
    assert checked(make(), point, value, digit, method, **goals).converged == met


def test_a_named_method_at_a_point():
    make, point, value, digit, _ = CASES["anisotropic L"]
    assert checked(
        make(), point, value, digit, nondiv.Weighted(), value_tol=1e-3, at=point
    ).converged


@pytest.mark.parametrize("seed", np.unique(SLICE[:, 0]).astype(int))
def test_a_slice_of_the_campaign(seed):
    rows = SLICE[(SLICE[:, 0] == seed) & np.isfinite(SLICE[:, 4])]
    points, values, margins = rows[:, 1:3], rows[:, 3], rows[:, 4]
    problem, size = problems.problem(problems.draw(seed)), np.abs(values).max()
    margins += 1e-7 * size
    result = checked(problem, points, values, margins, value_tol=1e-2 * size, max_dofs=60_000)
    assert result.converged or result.advice
    goals = {"value_tol": 1e-3 * size, "at": points[:3]}
    assert checked(problem, points[:3], values[:3], margins[:3], **goals).converged


@pytest.mark.parametrize("height", [1, 1e-3])
@pytest.mark.parametrize("data", [{"b": [20, 0]}, {"c": 400.0}], ids=["drift", "reaction"])
def test_cells_that_are_long_in_the_direction_of_the_error(height, data):
    problem = Problem(
        Grid([0, 1], [0, height]), 1.0, 0.0, g=lambda x: ufl.exp(-20 * x[0]), boundary=STRIP, **data
    )
    assert checked(problem, UNIT * [1, height], np.exp(-20 * UNIT[:, 0]), value_tol=1e-5).converged


@pytest.mark.parametrize("height", [1, 1e-3])
def test_a_reaction_layer_that_a_flux_drives(height):
    walls = [*STRIP, Neumann("left", 1000.0)]
    problem = Problem(Grid([0, 1], [0, height]), 1e-6, 0.0, c=1.0, boundary=walls)
    points = UNIT ** [4, 1] * [1, height]
    result = checked(problem, points, np.exp(-1000 * points[:, 0]), value_tol=0.1, max_dofs=4000)
    assert not result.converged and "near (0" in str(result)


def test_a_narrow_dip_in_the_coefficient():
    def a(x, exp):
        return 1 - 0.999 * exp(-(((x - 0.37) / 0.005) ** 2))

    x = np.linspace(0, 1, 200_001)
    u = cumulative_trapezoid(cumulative_trapezoid(-1 / a(x, np.exp), x, initial=0), x, initial=0)
    problem = Problem(Grid([0, 1], [0, 0.01]), lambda x: a(x[0], ufl.exp), -1.0, boundary=STRIP)
    exact = np.interp(UNIT[:, 0], x, u - x * u[-1])
    assert not checked(problem, UNIT * [1, 0.01], exact, value_tol=5e-2, max_dofs=3000).converged


def test_a_control_that_is_best_in_a_small_region():
    def f(x):
        return 1e4 * (((x[0] - 0.37) ** 2 + (x[1] - 0.41) ** 2) / 0.02**2 - 1)

    goals = {"value_tol": 1e-2, "at": (0.37, 0.41)}
    linear = nondiv.adapt(Problem(grid(2, low=0), 1.0, lambda x: ufl.min_value(f(x), 0)), **goals)
    problem = nondiv.BellmanProblem(
        grid(2, low=0), [nondiv.Control(1.0, each) for each in (0.0, f)]
    )
    value = linear.solution.evaluate(goals["at"])
    assert value > 3.9 and checked(problem, goals["at"], value, 1e-2, **goals).converged


def test_an_inlet_beside_an_outlet():
    def h(x):
        return ufl.conditional(abs(x[0] - 0.3) < 0.02, -50 * ufl.sign(x[0] - 0.3), 0)

    n, x = np.pi * np.arange(1, 50_001), np.linspace(0.27, 0.33, 13)
    modes = 100 * (np.cos(0.28 * n) - 2 * np.cos(0.3 * n) + np.cos(0.32 * n)) * np.tanh(n) / n**2
    problem = Problem(grid(2, low=0), 1.0, 0.0, boundary=[Neumann("bottom", h)])
    assert checked(
        problem, np.c_[x, 0 * x], np.sin(np.outer(x, n)) @ modes, value_tol=2e-2
    ).converged


def test_a_narrow_source_in_three_dimensions():
    # Its mass is tiny, and u is 1 at its centre to within 1e-3.
    problem = Problem(
        grid(1, 3),
        1.0,
        lambda x: (
            -2e6
            * ufl.exp(
                -1e6
                * ufl.dot(x - ufl.as_vector([0.3, 0.2, 0.1]), x - ufl.as_vector([0.3, 0.2, 0.1]))
            )
        ),
    )
    assert not checked(problem, (0.3, 0.2, 0.1), 1.0, 1e-2, value_tol=0.1, max_dofs=1000).converged


@pytest.mark.parametrize(
    "options", [{"ksp_atol": 1e-6, "pc_type": "jacobi"}, {"pc_type": "cholesky"}]
)
def test_a_users_linear_solver(options):
    problem = Problem(
        grid(2, low=0),
        lambda x: [[2 + x[0], 0.5], [0.5, 1 + x[1]]],
        exact=lambda x: ufl.sin(3 * x[0]) * ufl.exp(x[1]),
    )
    exact = np.sin(3 * UNIT[:, 0]) * np.exp(UNIT[:, 1])
    assert checked(problem, UNIT, exact, value_tol=1e-6, petsc_options=options).converged


def test_an_amplification_that_the_first_meshes_miss():
    # On those, u seems to be one to within 1e-4.
    walls = [Neumann(["top", "bottom", "left"])]
    problem = Problem(grid(1, low=0), 1.0, -1e-6, b=[-20, 0], g=1.0, boundary=walls)
    x = UNIT[:, 0]
    exact = 1 + 1e-6 * ((np.exp(20) - np.exp(20 * x)) / 400 - (1 - x) / 20)
    result = checked(problem, UNIT, exact, value_tol=1e-2)
    assert result.converged and result.history[0].value_estimate < 1e-2


def test_a_trap_against_a_wall_that_coarse_meshes_let_leak():
    # The drift presses the diffusion into a corner of the small room, where u is about 7500.
    # Coarse meshes agree on 4708, the value in the large one.
    problem = problems.problem(problems.draw(371))
    result = nondiv.adapt(problem, value_tol=750, max_dofs=80_000)
    assert result.converged and result.solution.evaluate([1.2, -0.25]) == pytest.approx(
        7500, abs=750
    )


def test_an_estimate_as_large_as_u_meets_no_tolerance():
    # Anisotropy turns the walls of a narrow neck into a ratchet. The first mesh has −0.46 ± 3.1
    # where NGSolve has 226.35.
    result = nondiv.adapt(problems.problem(problems.draw(412)), value_tol=22, at=(1.3, 0))
    assert result.converged and result.solution.evaluate((1.3, 0)) == pytest.approx(226.35, abs=22)


def test_a_small_well_that_coarse_meshes_let_leak():
    # The potential −12·exp(−r²/0.01) holds the diffusion about e¹² times as long as a flat one.
    def b(x):
        return -2400 * x * ufl.exp(-100 * ufl.dot(x, x))

    r = np.linspace(0, 1, 100_001)
    density = np.exp(12 * np.exp(-100 * r**2))
    slope = cumulative_trapezoid(r * density, r) / (r * density)[1:]
    exact = np.trapezoid(slope, r[1:])
    problem = Problem(nondiv.Disk(), 1.0, -1.0, b=b)
    assert checked(problem, (0, 0), exact, value_tol=0.05 * exact).converged


@pytest.mark.parametrize("interfaces", [None, ()], ids=["fitted", "unfitted"])
def test_a_narrow_source(interfaces):
    def f(x):
        return ufl.conditional(ufl.dot(x, x) < 1e-4, -2e4, 0)

    points = np.vstack([UNIT - 0.5, (UNIT - 0.5) / 30])
    r = np.hypot(*points.T)
    exact = np.where(r < 0.01, (1 - 1e4 * r**2) / 2 + np.log(100), -np.log(r))
    problem = Problem(nondiv.Disk(), 1.0, f, interfaces=interfaces)
    assert checked(problem, points, exact, value_tol=0.05).converged


def test_a_jump_that_only_samples_show():
    problem = Problem(
        grid(1, low=0), Pointwise(lambda x: np.where(x[0] < 0.3, 1.0, 5.0)), -1.0, boundary=STRIP
    )
    x = UNIT[:, 0]
    exact = np.where(x < 0.3, 0.304 * x - x**2 / 2, 0.136 * (1 - x) - (1 - x) ** 2 / 10)
    assert checked(problem, UNIT, exact, value_tol=1e-3).converged


def test_a_narrow_inflow():
    def h(x):
        return ufl.conditional(abs(x[0] - 0.31) < 0.001, 500, 0)

    walls = [Neumann(["left", "right"]), Neumann("top", h)]
    n = np.pi * np.arange(1, 40)
    modes = np.cos(0.31 * n) * np.sinc(0.001 * n / np.pi) * np.cos(0.4 * n) * np.sinh(n / 2)
    exact = 0.5 + 2 * np.sum(modes / (n * np.cosh(n)))
    problem = Problem(grid(1, low=0), 1.0, 0.0, boundary=walls)
    assert checked(problem, (0.4, 0.5), exact, value_tol=1e-2, at=(0.4, 0.5)).converged


@pytest.mark.parametrize(
    ("domain", "k", "tol"), [(nondiv.Disk, 1e-3, 1e-3), (nondiv.Ball, 0.01, 0.1)]
)
def test_a_weak_curved_wall_amplifies_the_error_of_its_shape(domain, k, tol):
    problem = Problem(domain(), 1.0, -1.0, boundary=[Robin(lambda x: x[0] < 2, k)])
    dim = problem.domain.dim
    assert checked(problem, np.zeros(dim), (1 / k + 0.5) / dim, value_tol=tol).converged


@pytest.mark.serial
def test_an_edge_between_a_dirichlet_and_a_reflecting_face():
    def wall(x):
        return (x[0] == 0) & (x[1] < 0)

    plane = nondiv.adapt(
        Problem(Polygon(L_SHAPE), 1.0, -1.0, boundary=[Neumann(wall)]), value_tol=1e-3
    )
    box = Grid([-1, 0, 1], [-1, 0, 1], [0, 1])
    cells = box.region.first_mesh.corners
    cells = cells[(cells.mean(axis=1)[:, :2] * [1, -1] < 0).any(axis=1)]
    points, numbers = np.unique(cells.reshape(-1, 3), axis=0, return_inverse=True)
    prism = mesh_from_arrays(box.comm, points, numbers.reshape(-1, 4))
    problem = Problem(prism, 1.0, -1.0, boundary=[Neumann(lambda x: wall(x) | (x[2] % 1 == 0))])
    near = np.column_stack([-(UNIT**4), UNIT[::-1, 0]])
    exact = plane.solution.evaluate(near[:, :2])
    assert not checked(problem, near, exact, 1e-3, value_tol=1e-2, max_dofs=8000).converged


def test_many_points_and_points_on_the_boundary():
    problem = Problem(grid(2), 1.0, 0.0, g=lambda x: ufl.exp(3 * x[0]) * ufl.sin(3 * x[1]))
    points = np.vstack([UNIT[:40], [(1, 0.3), (-1, -1)]])
    exact = np.exp(3 * points[:, 0]) * np.sin(3 * points[:, 1])
    assert checked(problem, points, exact, value_tol=1e-5, at=points).converged


def test_a_tolerance_below_rounding_ends_early():
    result = nondiv.adapt(Problem(grid(1), 1.0, exact=lambda x: ufl.sin(x[0])), value_tol=1e-17)
    assert result.reason == "precision" and result.solution.ndof < 50_000


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ([], "at is empty"),
        ([1, 2, 3], "shape"),
        ([(0, 0), (3, 0)], "number 1, lies outside"),
        ("a", "array"),
    ],
)
@pytest.mark.parametrize("method", [None, nondiv.Gradient()], ids=str)
def test_bad_input(at, message, method):
    for goal in ("tol", "value_tol"):
        with pytest.raises(nondiv.InputError, match=message):
            nondiv.adapt(Problem(grid(2), 1.0, 1.0), method, at=at, **{goal: 1e-3})
