"""Meshes of higher order, from files and from DOLFINx, keep their curved boundary."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM, gmsh_file

import nondiv
from nondiv.domains.region import edge_nodes_of


def centre_value(domain):
    problem = nondiv.Problem(domain.refined(3), np.eye(2), 1.0)
    return nondiv.solve(problem).evaluate([0, 0])


@pytest.mark.parametrize(("order", "incomplete"), [(3, 0), (3, 1), (4, 0), (5, 0)])
def test_poisson_on_an_octagon_with_curved_sides(folder, order, incomplete):
    options = {"Mesh.SecondOrderIncomplete": incomplete}
    domain = nondiv.read_mesh(
        gmsh_file(folder / "a.msh", "disk", 0.8, order=order, options=options)
    )
    assert centre_value(domain) == pytest.approx(-0.25, abs=1e-6)


def round_mesh(cell, degree, variant=basix.LagrangeVariant.equispaced):
    """The unit disk or ball, as the image of a square or a cube."""
    dim = 3 if cell == "tetrahedron" else 2
    create = mesh.create_box if dim == 3 else mesh.create_rectangle
    box = create(
        COMM,
        [[-1] * dim, [1] * dim],
        [2] * dim,
        mesh.CellType[cell],
        ghost_mode=mesh.GhostMode.none,
    )
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=(dim,))
    space = fem.functionspace(box, element)
    numbering = space.dofmap.index_map
    x = space.tabulate_dof_coordinates()[: numbering.size_local, :dim]
    x *= (np.abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-9))[:, None]
    # Each cell's nodes in the element's own order, whatever the orientation of its edges.
    corners = box.geometry.x[box.geometry.dofmaps[0], :dim]
    weights = basix.ufl.element("Lagrange", cell, 1).tabulate(0, element.basix_element.points)[0]
    everywhere = np.vstack(COMM.allgather(space.tabulate_dof_coordinates()[: len(x), :dim]))
    cells = np.linalg.norm((weights @ corners)[:, :, None] - everywhere, axis=3).argmin(axis=2)
    return mesh.create_mesh(COMM, cells, ufl.Mesh(element), x)


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_edge_nodes_of_dolfinx_meshes(cell, degree):
    edges = edge_nodes_of(round_mesh(cell, degree, basix.LagrangeVariant.gll_warped))
    assert edges.shape == ((72, 3, 3) if cell == "tetrahedron" else (8, 3, 2))
    np.testing.assert_allclose(np.linalg.norm(edges, axis=2), 1)
    first, second = np.linalg.norm(edges[:, :2] - edges[:, 2:], axis=2).T
    assert (first < 5 * second).all() and (second < 5 * first).all()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_poisson_on_a_dolfinx_disk_of_third_order(cell):
    assert centre_value(nondiv.Domain(round_mesh(cell, 3))) == pytest.approx(-0.25, abs=1e-6)


@pytest.mark.serial
def test_a_serendipity_geometry_is_evaluated():
    variants = {
        "lagrange_variant": basix.LagrangeVariant.legendre,
        "dpc_variant": basix.DPCVariant.legendre,
    }
    element = basix.ufl.element("serendipity", "quadrilateral", 2, shape=(2,), **variants)
    scalar = element.basix_element
    x, y = scalar.points.T
    coefficients = scalar.interpolation_matrix @ np.column_stack([x, y - (1 - y) * x * (1 - x)])
    square = mesh.create_mesh(COMM, np.arange(8)[None], ufl.Mesh(element), coefficients)
    expected = [[0, 0.5], [0.5, -0.25], [0.5, 1], [1, 0.5]]
    np.testing.assert_allclose(sorted(edge_nodes_of(square)[:, 2].round(9).tolist()), expected)
