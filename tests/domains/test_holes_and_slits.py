"""Domains that are not one convex piece."""

import math

import numpy as np
import pytest
from dolfinx import fem
from shapes import Galerkin, assert_located, lopsided, poisson, volume
from support import COMM, gmsh_file, triangles

import nondiv
from nondiv.evaluation.nodes import vertex_parents
from nondiv.meshes.coordinate_hashes import cell_keys
from nondiv.support.parallel import allgather
from nondiv.support.tensors import angle

SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
HOLE = np.array(SQUARE) / 3
SLIT = [(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, 0), (0.5, 0), (-1, 0)]
POLYGONS = {
    "hole": (SQUARE, [HOLE], 32 / 9),
    "close holes": (SQUARE, [HOLE, HOLE / 3 + [0.45, 0]], 32 / 9 - 4 / 81),
    "slit": (SLIT, [], 4),
    "slanted slit with a stop": ([*SQUARE, (-1, 0.1), (0.5, 0.4), (-0.5, 0.2), (-1, 0.1)], [], 4),
    "forked slit": ([*SLIT[:6], (0.7, 0.3), (0.5, 0), (0.7, -0.3), *SLIT[5:]], [], 4),
    "slit inside": (SQUARE, [[(-0.5, -0.3), (0.4, 0.1)]], 4),
    "slit to a hole": ([*SQUARE, (-1, -1), *HOLE[[0, 3, 2, 1, 0]]], [], 32 / 9),
}


def assert_not_convex(domain):
    with pytest.raises(nondiv.DomainError, match="not convex"):
        nondiv.Problem(domain, np.eye(domain.dim), 1.0, strict=True)


def cracked(folder, shape, size, **options):
    def after(model):
        from gmsh_meshes import open_crack

        open_crack(model)

    return nondiv.read_mesh(gmsh_file(folder / "a.msh", shape, size, after=after, **options))


@pytest.mark.parametrize("case", POLYGONS)
def test_polygons_are_meshed_whole_and_fairly(case):
    vertices, holes, area = POLYGONS[case]
    domain = nondiv.Polygon(vertices, holes=holes)
    assert_not_convex(domain)
    corners = domain.region.first_mesh.corners
    angles = angle(np.roll(corners, 1, axis=1) - corners, np.roll(corners, 2, axis=1) - corners)
    assert np.abs(angles).min(initial=1) > math.radians(24.9)
    fine = lopsided(domain, 2)
    assert volume(fine) == pytest.approx(area)
    assert_located(fine)
    backwards = nondiv.Polygon(vertices[::-1], holes=[hole[::-1] for hole in holes[::-1]])
    assert (backwards.region.boundary.origin == domain.region.boundary.origin).all()


@pytest.mark.parametrize(
    ("vertices", "holes", "message"),
    [
        (SQUARE, [HOLE + 0.9], r"holes\[0\] crosses the polygon's boundary"),
        (SQUARE, [[(0, 0), (1, 0), (0, 0.5)]], r"touches the polygon's boundary at \(1, 0\)"),
        (SQUARE, [HOLE, HOLE + 5], r"holes\[1\] lies outside"),
        (SQUARE, [HOLE, HOLE + 0.1], r"holes\[0\] crosses holes\[1\]"),
        (SQUARE, [HOLE, HOLE], r"holes\[0\] touches holes\[1\]"),
        (SQUARE, [HOLE, HOLE / 2], r"holes\[1\] lies inside holes\[0\]"),
        (SQUARE, [HOLE[[0, 2, 1, 3]]], r"holes\[0\] crosses or touches itself"),
        (SQUARE, [[(0, 0), (0, 0)]], r"holes\[0\] is degenerate"),
        (SQUARE, HOLE, "a list of lists"),
        (SQUARE, None, "a list of lists"),
        ([*SQUARE, (-1, 0), (-2, 0), (-1, 0)], [], "A slit must run into the domain"),
        ([*SQUARE, (-1, 0), (1, 0), (-1, 0)], [], "cuts the polygon apart"),
        ([*SQUARE, (-1, 0), (2, 0), (-1, 0)], [], "crosses or touches itself"),
        ([*SQUARE, (0, -1), (-1, 0)], [], "crosses or touches itself"),
    ],
)
def test_faulty_polygons_are_refused(vertices, holes, message):
    with pytest.raises(nondiv.DomainError, match=message):
        nondiv.Polygon(vertices, holes=holes)


@pytest.mark.parametrize(
    ("vertices", "key"),
    [
        ([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], -6794939153581298866),
        ([(0, 0), (3, 0.2), (3.2, 0.5), (1, 1), (-0.2, 0.4)], 7471908068989023151),
    ],
)
def test_simple_polygons_keep_the_meshes_of_stored_runs(vertices, key):
    corners = allgather(COMM, nondiv.Polygon(vertices).region.first_mesh.corners)
    assert cell_keys(corners.round(9)).sum() == key


def test_poisson_round_a_hole():
    frame = nondiv.Polygon(1.5 * (np.array(SQUARE) + 1), holes=[1.5 * (HOLE + 1)])
    solution = nondiv.solve(poisson(frame.refined(4), -1.0), Galerkin())
    assert solution.evaluate([0.5, 0.5]) == pytest.approx(0.13424141, rel=5e-3)
    with pytest.raises(nondiv.InputError, match="outside"):
        solution.evaluate([1.5, 1.5])


@pytest.mark.parametrize(
    ("shape", "order", "length"),
    [
        ("crack-2d", 1, 1.5),
        ("crack-2d-inside", 2, 1),
        ("crack-3d", 1, 1.5),
        ("crack-3d-inside", 1, 1),
    ],
)
def test_cracks_from_gmsh_have_two_sides(folder, caplog, shape, order, length):
    domain = cracked(folder, shape, 0.6, order=order)
    assert ("has a slit" in caplog.text) == (COMM.rank == 0)
    assert_not_convex(domain)
    assert_located(lopsided(domain, 1))
    facets, normals = domain.region.boundary.facets, domain.region.boundary.normals
    on_crack = np.abs(facets[..., 1]).max(axis=1) < 1e-9
    for side in (-1, 1):
        sides = np.diff(facets[on_crack & (side * normals[:, 1] > 0)], axis=1)[..., ::2]
        assert np.abs(np.linalg.det(sides)).sum() / (domain.dim - 1) == pytest.approx(length)


def test_a_vertex_descends_from_its_own_side_of_a_slit():
    cells = lopsided(nondiv.Polygon(SLIT).refined(1), 2).cells()
    space = fem.functionspace(cells.mesh, ("Lagrange", 1))
    parents = allgather(COMM, vertex_parents(space, cells)[0])
    nodes = space.dofmap.list[: cells.count]
    numbers = space.dofmap.index_map.local_to_global(nodes.ravel())
    centres = allgather(COMM, np.repeat(cells.corners.mean(axis=1), 3, axis=0))
    numbers, points = allgather(COMM, numbers), np.zeros((len(parents), 2))
    points[numbers] = allgather(COMM, cells.corners.reshape(-1, 2))
    above = np.bincount(numbers, centres[:, 1]) > 0
    on_slit = (points[:, 1] == 0) & (points[:, 0] < 0.5)
    child, which = np.nonzero((parents >= 0) & on_slit[parents])
    assert len(child) > 20 and (above[child] == above[parents[child, which]]).all()


def test_a_run_on_a_slit_resumes(folder):
    problem = poisson(nondiv.Polygon(SLIT), -1.0)
    options = {"out": folder, "figures": False, "resume": True}
    nondiv.run(problem, Galerkin(), max_dofs=150, **options)
    resumed = nondiv.run(problem, Galerkin(), max_dofs=400, **options).solution
    whole = nondiv.adapt(problem, Galerkin(), max_dofs=400).solution
    assert resumed.ndof == whole.ndof and resumed.estimator == pytest.approx(whole.estimator)
    assert resumed.evaluate([[0, 0], [0, 1e-9], [0, -1e-9]]) == pytest.approx(0, abs=1e-8)


def test_separate_pieces_are_not_convex(folder):
    points = [(0.0, 0), (1, 0), (0, 1), (2, 0), (3, 0), (2, 1)]
    assert_not_convex(nondiv.Domain(triangles(points, [(0, 1, 2), (3, 4, 5)])))
    assert_not_convex(nondiv.read_mesh(gmsh_file(folder / "a.msh", "two-cubes", 1.0)))


def test_touching_and_overlapping_cells_are_no_slit(folder):
    with pytest.raises(nondiv.DomainError, match="Cells touch or overlap"):
        nondiv.read_mesh(gmsh_file(folder / "a.msh", "overlapping", 0.3))
    hanging = [(0.0, 0), (2, 0), (1, 0), (1, 1), (1, -1), (-1, 0), (3, 0)]
    cells = [(0, 1, 4), (0, 2, 3), (2, 1, 3), (5, 0, 3), (5, 0, 4), (1, 6, 3), (1, 6, 4)]
    with pytest.raises(nondiv.DomainError, match="hanging node"):
        nondiv.Domain(triangles(hanging, cells))


@pytest.mark.parametrize(("size", "order"), [(0.25, 1), (0.6, 2)])
def test_an_annulus_is_recovered(folder, size, order):
    domain = nondiv.read_mesh(gmsh_file(folder / "a.msh", "annulus", size, order=order))
    assert_not_convex(domain)
    assert len(domain.region.boundary.corners) == 0
    assert_located(lopsided(domain, 3))
    fine = domain.refined(1 + order)
    radii = np.linalg.norm(fine.region.first_mesh.cells().exterior_facet_corners[1], axis=2)
    assert np.abs(radii - 0.75) == pytest.approx(0.25, abs=1e-12)
    solution = nondiv.solve(poisson(fine, {1: -1.0}), Galerkin())
    turn = np.exp(1j * np.linspace(0, 6, 200))
    for r in (0.5, 0.7, 1.0):
        exact = (1 - r**2) / 4 + 3 / 16 * math.log2(r)
        points = r * np.column_stack([turn.real, turn.imag])
        assert solution.evaluate(points) == pytest.approx(exact, abs=5e-5)
    for point in ([0, 0], [0.3, 0.399], [0.6, 0.801]):
        with pytest.raises(nondiv.InputError, match="outside"):
            solution.evaluate(point)


def test_a_boundary_layer_gives_way_to_a_concave_arc():
    radii, count = np.array([1, 1.005, 1.01, 1.02, 1.05, 1.2, 2]), 16
    turn = np.arange(count) * 2 * np.pi / count
    points = (radii[:, None, None] * np.column_stack([np.cos(turn), np.sin(turn)])).reshape(-1, 2)
    i = np.arange(len(points) - count)
    j = i - i % count + (i + 1) % count
    cells = np.transpose(np.hstack([[i, j, j + count], [i, j + count, i + count]]))
    fine = nondiv.Domain(triangles(points, cells)).refined(3).region.first_mesh
    assert_located(fine)
    assert volume(fine) == pytest.approx(3 * math.pi, rel=2e-4)


def test_a_notch_between_coarse_arcs_is_not_convex(folder):
    def two_disks(occ):
        occ.fuse(*([(2, occ.addDisk(x, 0, 0, 1, 1))] for x in (-0.3, 0.3)))

    domain = nondiv.read_mesh(gmsh_file(folder / "a.msh", two_disks, 1.0, order=2))
    assert np.abs(domain.region.boundary.reentrant[:, 0]) == pytest.approx([0, 0])
