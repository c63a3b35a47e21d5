"""The ball, and 3D meshes of higher order."""

import logging
import math

import numpy as np
import pytest
from dolfinx import fem
from shapes import Galerkin, assert_located, lopsided, poisson, volume
from support import COMM, gmsh_file

import nondiv
from nondiv.evaluation.nodes import boundary_normals
from nondiv.support.tensors import unit

DIRECTIONS = unit(np.random.default_rng(0).normal(size=(200, 3)))


def outer_nodes(triangulation):
    """Those of each boundary facet of the mesh of a solve."""
    cells = triangulation.level_mesh().cells
    owners, local = cells.exterior_facets
    element = cells.mesh.ufl_domain().ufl_coordinate_element().basix_element
    closure = np.array(element.entity_closure_dofs[2])[local]
    return cells.points.T[cells.nodes[owners[:, None], closure]]


def test_the_nodes_of_a_ball_stay_on_its_sphere():
    ball = nondiv.Ball(2, (-1, 0, 0.5))
    assert ball.curved and len(ball.region.boundary.reentrant) == 0
    fine = lopsided(ball, 1)
    assert np.linalg.norm(outer_nodes(fine) - ball.center, axis=2) == pytest.approx(2, abs=1e-14)
    assert volume(fine) == pytest.approx(32 / 3 * math.pi, rel=5e-4)
    assert_located(fine, slack=0.2)
    with pytest.raises(nondiv.DomainError, match=r"center must be a point \(x, y, z\)"):
        nondiv.Ball(1, (0, 0))


def test_poisson_in_a_ball_up_to_its_sphere():
    ball = nondiv.Ball()
    f = fem.Function(fem.functionspace(ball.mesh, ("Lagrange", 1)))
    f.x.array[:] = 1.0
    solution = nondiv.solve(poisson(ball, f), Galerkin())
    assert solution.evaluate([0, 0, 0]) == pytest.approx(-1 / 6, abs=1e-3)
    assert solution.evaluate(DIRECTIONS) == pytest.approx(0, abs=1e-3)
    with pytest.raises(nondiv.InputError, match="outside"):
        solution.evaluate(1.001 * DIRECTIONS[0])


def test_a_cylinder_keeps_its_quadratic_surface(folder):
    path = gmsh_file(folder / "a.msh", "cylinder", 0.7, order=2)
    domain = nondiv.read_mesh(path)
    assert domain.curved and len(domain.region.boundary.reentrant) == 0
    assert not nondiv.read_mesh(path, corners="all").curved
    fine = lopsided(domain, 2)
    assert volume(fine) == pytest.approx(volume(domain.region.first_mesh), rel=1e-12)
    assert_located(fine, slack=0.3)
    nodes = outer_nodes(fine)
    on_cap = (np.abs(np.abs(nodes[..., 2]) - 1) < 1e-14).all(axis=1)
    assert np.linalg.norm(nodes[~on_cap, :, :2], axis=2) == pytest.approx(1, abs=0.01)
    solution = nondiv.solve(poisson(domain, {1: 1.0}), Galerkin())
    assert solution.evaluate([0, 0, 0]) == pytest.approx(-0.2007, abs=3e-3)
    rim = np.concatenate(COMM.allgather(nodes[::20].reshape(-1, 3)))
    assert solution.evaluate(rim) == pytest.approx(0, abs=1e-9)


def test_normals_jump_only_at_ridges(folder):
    domain = nondiv.read_mesh(gmsh_file(folder / "a.msh", "cylinder", 0.7, order=2)).refined()
    cells = domain.region.first_mesh.level_mesh().cells
    space = fem.functionspace(cells.mesh, ("Lagrange", 2))
    outer, normals = boundary_normals(space, cells, domain.region.boundary)
    x, y, z = space.tabulate_dof_coordinates()[outer].T
    side, cap = np.hypot(x, y) > 0.99, np.abs(z) > 1 - 1e-9
    expected = np.column_stack([x * side, y * side, z * cap]) * (side != cap)[:, None]
    assert normals[outer] == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize(
    ("shape", "size", "order", "convex", "share"),
    [("ball", 0.6, 3, True, 1), ("shell", 0.4, 2, False, 7 / 8)],
)
def test_refinement_follows_curved_faces(folder, shape, size, order, convex, share):
    domain = nondiv.read_mesh(gmsh_file(folder / "a.msh", shape, size, order=order))
    assert (len(domain.region.boundary.reentrant) == 0) == convex
    assert volume(lopsided(domain, 1)) == pytest.approx(4 / 3 * math.pi * share, rel=3e-3)


def test_a_faceted_body_is_a_polyhedron(folder, caplog):
    with caplog.at_level(logging.INFO, "nondiv"):
        domain = nondiv.read_mesh(gmsh_file(folder / "a.msh", "shell", 0.5))
    assert not domain.curved and len(domain.region.boundary.reentrant)
    assert [record.levelname for record in caplog.records] == ["INFO"] * (COMM.rank == 0)
