"""Features that lie between sample points, or within the rounding of coordinates."""

import math

from mpi4py import MPI

import hessian_error
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from support import A2, COMM, grid, integral, triangles

import nondiv

FAR = np.array([500_000.0, 5_000_000.0])


@pytest.mark.parametrize(("ridge", "convex"), [(20, True), (-20, False)])
def test_short_coordinates_far_away_keep_their_corners(ridge, convex):
    points = np.array([(0, 0), (400, 0), (400, 400), (200, 400 + ridge), (0, 400), (200, 200)])
    domain = nondiv.Domain(triangles(points + FAR, [(i, (i + 1) % 5, 5) for i in range(5)]))
    assert len(domain.region.boundary.corners) == 5
    assert (len(domain.region.boundary.reentrant) == 0) == convex


@pytest.mark.parametrize("corners", [[FAR, FAR + 40], [[0, 0], [1000, 0.05]]])
def test_distant_and_thin_rectangles_have_four_corners(corners):
    assert (
        len(nondiv.Domain(mesh.create_rectangle(COMM, corners, [4, 2])).region.boundary.corners)
        == 4
    )


def test_a_single_precision_file_keeps_its_straight_sides(folder):
    angles = 0.3 + np.arange(5) * 2 * np.pi / 5
    fine = nondiv.Polygon(np.column_stack([np.cos(angles), np.sin(angles)]), comm=MPI.COMM_SELF)
    geometry = fine.refined(2).region.first_mesh.mesh.geometry
    if COMM.rank == 0:
        meshio.write_points_cells(
            folder / "a.vtu", geometry.x.astype(np.float32), [("triangle", geometry.dofmaps[0])]
        )
    assert len(nondiv.read_mesh(folder / "a.vtu").region.boundary.corners) == 5


def test_a_coarse_thin_ellipse_has_no_corner():
    t = 0.05 + np.arange(14) * 2 * np.pi / 14
    points = np.vstack([np.column_stack([np.cos(t), 0.2 * np.sin(t)]), [0, 0]])
    domain = nondiv.Domain(triangles(points, [(i, (i + 1) % 14, 14) for i in range(14)]))
    assert len(domain.region.boundary.corners) == 0
    solution = nondiv.solve(nondiv.Problem(domain.refined(3), A2, 1.0), nondiv.Gradient(2))
    assert integral(1 * ufl.dx(solution.mesh)) == pytest.approx(0.2 * math.pi, rel=1e-5)


@pytest.mark.parametrize("centre", [(0.31, 0.43), (0.5, 0.5), (0.25 + 2e-4, 0.25), (0.37, 0.5)])
@pytest.mark.parametrize("radius", [1e-4, 1e-6])
def test_a_tiny_declared_inclusion_is_found(centre, radius):
    def circle(x):
        return (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 - radius**2

    def f(x):
        return ufl.conditional(circle(x) < 0, 1 / radius, 0)

    problem = nondiv.Problem(grid(2, low=0), np.eye(2), f, interfaces=[circle])
    solution = nondiv.solve(problem, nondiv.Gradient(2))
    # For A = I the Hessian has the norm of f.
    norm = integral(ufl.inner(*2 * [ufl.grad(solution.gradient)]) * ufl.dx) ** 0.5
    assert math.hypot(norm, solution.error_bound) == pytest.approx(math.sqrt(math.pi), rel=0.03)


@pytest.mark.parametrize("power", [10**6, 10**8])
def test_the_narrow_peak_of_a_high_power_is_found(power):
    problem = nondiv.Problem(grid(2, low=0), np.eye(2), lambda x: ufl.cos(x[0] - 0.3137) ** power)
    solution = nondiv.solve(problem, nondiv.Gradient(2))
    norm = integral(ufl.inner(*2 * [ufl.grad(solution.gradient)]) * ufl.dx) ** 0.5
    of_f = (math.pi / power) ** 0.25
    assert math.hypot(norm, solution.error_bound) == pytest.approx(of_f, rel=0.01)


def test_the_blunt_corners_of_a_lens_are_kept():
    angles = 1.4 * np.linspace(-1, 1, 21)[:-1]
    arc = np.column_stack([np.sin(angles), np.cos(angles) - np.cos(1.4)])
    lens = triangles(np.vstack([arc, -arc, [0, 0]]), [(i, (i + 1) % 40, 40) for i in range(40)])
    corners = nondiv.Domain(lens).region.boundary.corners
    assert np.abs(corners) == pytest.approx(np.array(2 * [[math.sin(1.4), 0]]))


def test_kinks_cost_little_and_a_strip_is_refused():
    def start(interface):
        problem = nondiv.Problem(grid(2, low=0), A2, 1.0, interfaces=[interface])
        return nondiv.solve(problem, nondiv.Gradient(2))

    assert start(lambda x: ufl.max_value(abs(x[0] - 0.43), abs(x[1] - 0.52)) - 0.2).cells < 1500
    with pytest.raises(nondiv.InputError, match="each side of a thin strip"):
        start(lambda x: abs(x[0] - 0.3) - 1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("line", [0.5, 0.43])
@pytest.mark.parametrize("p", [1.51, 1.6, 1.75])
def test_a_load_that_is_barely_square_integrable(p, line):
    def exact(x):
        return abs(x[0] - line) ** p * ufl.sin(ufl.pi * x[1])

    def hessian(points):
        t, y = points[..., 0] - line, np.pi * points[..., 1]
        mixed = p * np.pi * np.abs(t) ** p / t * np.cos(y)
        along = np.abs(t) ** p * np.sin(y)
        return np.stack([p * (p - 1) * along / t**2, mixed, mixed, -(np.pi**2) * along], axis=-1)

    method = nondiv.Gradient(2)
    solution = nondiv.solve(nondiv.Problem(grid(4, low=0), np.eye(2), exact=exact), method)
    discrete, steps = hessian_error.Discrete(solution, method), np.geomspace(1e-9, 0.1, 13)
    heights = line + np.concatenate([-steps[::-1], steps])
    pieces, cells = hessian_error.slabs([1, 0], heights, discrete.simplices, discrete.cells)
    far = np.abs(pieces[..., 0].mean(axis=1) - line) > steps[0]
    within = (p * (p - 1)) ** 2 * steps[0] ** (2 * p - 3) / (2 * p - 3)
    error = math.sqrt(
        within + hessian_error.squared_error(discrete, hessian, pieces[far], cells[far])
    )
    assert solution.errors.hessian == pytest.approx(error, rel=5e-3 if p > 1.55 else 0.05)
    assert error < solution.error_bound < 1.3 * error


@pytest.mark.parametrize(
    ("domain", "g"),
    [
        (lambda: grid(2, low=0), lambda x: ufl.conditional(abs(x[0] - 0.3) < 5e-4, 1, 0)),
        (lambda: grid(2, low=0), lambda x: ufl.conditional(x[0] < 0.5, 1, 0)),
        (lambda: grid(2, low=0), lambda x: abs(x[0] - 0.5)),
        (lambda: grid(2, 3), lambda x: ufl.sign(x[2])),
        (nondiv.Disk, lambda x: ufl.atan2(x[1], x[0])),
    ],
)
def test_narrow_jumps_of_g_and_jumps_at_vertices_are_refused(domain, g):
    domain = domain()
    with pytest.raises(nondiv.InputError, match="no H² extension"):
        nondiv.Problem(domain, np.eye(domain.dim), 0.0, g=g, strict=True)


@pytest.mark.parametrize("g", [lambda x: abs(x[0]) + x[1], lambda x: ufl.dot(x, x) ** 0.6])
def test_data_that_are_rough_only_outside_are_taken(g):
    assert nondiv.solve(nondiv.Problem(grid(2, low=0), A2, 0.0, g=g)).error_bound is not None


def test_the_tolerance_waits_for_a_bound_that_will_come():
    problem = nondiv.Problem(
        grid(2), A2, 0.0, g=lambda x: 1 + ufl.max_value(0.05 - ufl.dot(x, x), 0)
    )
    result = nondiv.adapt(problem, nondiv.Gradient(2), tol=100)
    assert result.history[0].caveat and result.converged and result.solution.error_bound < 1e-9


def test_an_exact_solution_that_is_none_is_pointed_out(caplog):
    def kinked(x):
        return abs(x[0]) * (1 - x[0] ** 2) * (1 - x[1] ** 2)

    nondiv.solve(nondiv.Problem(grid(8), np.eye(2), exact=kinked))
    assert ("exceeds the bound" in caplog.text) == (COMM.rank == 0)


@pytest.mark.parametrize("method", [nondiv.Gradient(2), nondiv.BFS(), nondiv.InteriorPenalty(3)])
def test_policy_iteration_ends_when_only_rounding_is_left(method):
    controls = [nondiv.Control(np.diag(d), 0.0) for d in ([1, 2], [2, 1])]
    problem = nondiv.BellmanProblem(grid(8), controls, g=lambda x: 300 + x[0] + x[1])
    assert nondiv.solve(problem, method).evaluate([0.2, 0.3]) == pytest.approx(300.5)


def test_a_smooth_narrow_bump_in_g_is_taken():
    def g(x):
        return ufl.max_value(1 - ((x[0] - 0.1) / 0.03) ** 2, 0) ** 3

    assert nondiv.solve(nondiv.Problem(grid(2, low=0), A2, 0.0, g=g)).error_bound > 1
