"""Tetrahedra."""

import basix
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy.spatial.transform import Rotation
from support import (
    assert_certified,
    bound_ratios,
    gmsh_file,
    grid,
    integral,
    name,
    orders,
    turned_problem,
)

import nondiv
from nondiv.adaptivity.solve_level import solve_level
from nondiv.algebra.solver import LinearSolver
from nondiv.evaluation import quadrature_rules as rules
from nondiv.gallery import paper

A3 = [[3, 1, 0], [1, 3, 0.5], [0, 0.5, 2]]
METHODS = [nondiv.Gradient(2), nondiv.Mixed(1, "ns"), nondiv.InteriorPenalty(2)]


def wave(x):
    return ufl.exp(x[0] / 2) * ufl.sin(x[1] + x[2])


def test_gradient_matches_an_independent_trial():
    problems = [paper.cube(grid(n, 3)) for n in (4, 8, 16)]
    assert problems[0].cordes.epsilon == pytest.approx(2 / 3)
    levels = [nondiv.solve(problem, nondiv.Gradient(2)) for problem in problems]
    errors = [level.errors.hessian for level in levels]
    assert errors == pytest.approx([0.398, 0.1155, 0.03065], rel=0.01)
    # A plain DOLFINx script on create_box, with degree 10 for the error.
    assert errors[0] == pytest.approx(0.401633, rel=1e-4)
    assert levels[-1].error_bound / levels[-1].errors.hessian == pytest.approx(1.75, abs=0.02)
    assert 0 < levels[-1].iterations <= 14


@pytest.mark.parametrize(
    ("method", "order", "n"),
    [
        (nondiv.Gradient(1, "ns"), 1, 4),
        (nondiv.Mixed(1), 1, 4),
        (nondiv.Mixed(2, "ns"), 2, 3),
        (nondiv.InteriorPenalty(2, "ns"), 1, 3),
        (nondiv.InteriorPenalty(3), 2, 2),
    ],
    ids=name,
)
def test_orders_with_boundary_data(method, order, n):
    levels = [nondiv.solve(nondiv.Problem(grid(m, 3), A3, exact=wave), method) for m in (n, 2 * n)]
    assert orders(*levels)[0] == pytest.approx(order, abs=0.2)
    assert all(1 <= level.error_bound / level.errors.hessian < 4 for level in levels)


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_rotation_changes_nothing(method):
    rotation = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix()
    turned = turned_problem(grid(2, 3), paper.octants, paper.smooth_solution, rotation)
    plain, turned = (nondiv.solve(p, method) for p in (paper.cube(grid(2, 3)), turned))
    assert vars(turned.errors) == pytest.approx(vars(plain.errors), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=name)
def test_a_polyhedron_from_a_file_with_lower_order_terms(folder, method):
    domain = nondiv.read_mesh(gmsh_file(folder / "solid.msh", "polyhedron", 0.4))
    assert len(np.unique(domain.region.boundary.normals, axis=0)) == 4
    problem = nondiv.Problem(domain, A3, b=[1, 0, 0.5], c=4.0, exact=wave)
    assert bound_ratios(nondiv.adapt(problem, method, max_dofs=2000).history).min() >= 1
    files = [gmsh_file(folder / f"{size}.msh", "polyhedron", size) for size in (0.25, 0.13)]
    coarse, fine = (nondiv.solve(problem.on(nondiv.read_mesh(path)), method) for path in files)
    order = orders(coarse, fine)[0] * 3 / np.log2(fine.cells / coarse.cells)
    assert order > 0.9 * (2 if isinstance(method, nondiv.Gradient) else 1)


@pytest.mark.slow
def test_adaptivity_beats_uniform_refinement_at_a_singularity():
    problem, method = paper.cube_singular(), nondiv.Gradient(2)
    uniform = nondiv.adapt(problem, method, marking=nondiv.Uniform(), max_dofs=100_000).solution
    adaptive = nondiv.adapt(problem, method, max_dofs=uniform.ndof // 2)
    assert_certified(adaptive, rate=-0.4, most=2.2)
    assert adaptive.solution.errors.hessian < 0.7 * uniform.errors.hessian


def test_without_cordes_it_solves_with_no_bound():
    problem = nondiv.Problem(grid(2, 3), np.diag([1, 1, 9]), exact=wave, strict=False)
    levels = [nondiv.solve(problem.on(grid(n, 3)), nondiv.Gradient(2)) for n in (3, 6)]
    assert levels[1].error_bound is None and orders(*levels)[0] > 1.7


def mixed_level(n, degree):
    problem = paper.cube(grid(n, 3))
    return nondiv.Mixed(degree).discretise(
        problem.equation, problem.domain.region.first_mesh.cells()
    )


def test_the_multiplier_is_divergence_free_with_zero_normal_trace():
    level = mixed_level(2, 2)
    solve_level(level, LinearSolver(), None, 0.0)
    p, normal = level.multiplier, ufl.FacetNormal(level.cells.mesh)
    faults = integral(ufl.div(p) ** 2 * ufl.dx + ufl.dot(p, normal) ** 2 * ufl.ds)
    assert faults < 1e-22 * integral(ufl.dot(p, p) * ufl.dx)


@pytest.mark.serial
def test_the_inf_sup_constant_stays_away_from_zero():
    def dense(form):
        matrix = petsc.assemble_matrix(fem.form(form))
        matrix.assemble()
        return matrix.convert("dense").getDenseArray().copy()

    def constant(n):
        level = mixed_level(n, 1)
        W, Q = level._w.space, level._Q
        w, z, p, q = (
            kind(space) for space in (W, Q) for kind in (ufl.TrialFunction, ufl.TestFunction)
        )
        s = ufl.TestFunction(level._gauge.function_space)
        forms = (
            ufl.inner(ufl.grad(w), ufl.grad(z)),
            ufl.dot(ufl.curl(w), q),
            ufl.dot(p, q),
            ufl.div(p) * s,
        )
        K, B, M, D = (dense(form * ufl.dx) for form in forms)
        free, inner = ~level._w.constraint.dropped, ~level._free.dropped
        basis = scipy.linalg.null_space(D[:, inner])
        assert basis.shape[1] == level.ndof - free.sum()
        B = basis.T @ B[inner][:, free]
        schur = B @ np.linalg.solve(K[free][:, free], B.T)
        return scipy.linalg.eigvalsh(schur, basis.T @ M[inner][:, inner] @ basis)[0] ** 0.5

    constants = [constant(n) for n in (2, 3, 4)]
    assert min(constants) > 0.15 and constants[2] > 0.9 * constants[1]


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_rules_are_interior_positive_and_exact(cell):
    cell = basix.CellType[cell]
    for degree in range(1, 15):
        points, weights = basix.make_quadrature(cell, degree)
        exact = weights @ points[:, 0] ** degree
        both = (
            rules.quadrature(cell, degree),
            rules.composite(cell, degree, 3),
        )
        for rule, tolerance in zip(both, (1e-12, 1e-12)):
            far = (
                rule.points.max(axis=1) if cell.name == "quadrilateral" else rule.points.sum(axis=1)
            )
            assert rule.weights.min() > 0 and rule.points.min() > 0 and far.max() < 1
            assert rule.weights @ rule.points[:, 0] ** degree == pytest.approx(exact, rel=tolerance)
