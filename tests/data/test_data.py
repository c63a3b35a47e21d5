"""Lower-order terms, boundary data, and coefficients from data."""

import math
from functools import partial

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import A2, COMM, METHODS, assert_certified, gmsh_file, grid, name, wave

import nondiv
from nondiv.data.fields import Fields, Sources
from nondiv.data.interval_arithmetic import enclosures_of
from nondiv.evaluation.blocks import SubcellBlock
from nondiv.evaluation.quadrature_rules import lattice
from nondiv.evaluation.subcells import as_subcells
from nondiv.gallery import paper


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_lower_order_terms(method):
    problem = nondiv.Problem(
        grid(2), paper.checkerboard, b=lambda x: [x[1], 1], c=lambda x: 3 + x[0], exact=wave
    )
    assert_certified(nondiv.adapt(problem, method, max_dofs=4000), rate=-0.9, most=5)


def test_signs_of_the_lower_order_terms():
    def f(x):  # By hand, for u = x² + y.
        return 4 + (3 * 2 * x[0] - 1) - 5 * (x[0] ** 2 + x[1])

    problem = nondiv.Problem(grid(2), A2, f, b=[3, -1], c=5, g=lambda x: x[0] ** 2 + x[1])
    assert nondiv.solve(problem, nondiv.Gradient(2)).evaluate([0.3, 0.2]) == pytest.approx(0.29)


def test_alpha_maximises_epsilon():
    cordes = nondiv.Problem(grid(2), np.eye(2), 1.0, c=7.0).cordes
    assert (cordes.alpha, cordes.epsilon) == pytest.approx((7, 1), rel=1e-5)
    cordes = nondiv.Problem(grid(2), A2, 1.0, b=[2, 0], c=3.0).cordes
    alphas = np.geomspace(0.01, 100, 100_001)
    epsilons = (4 + 3 / alphas) ** 2 / (10 + 2 / alphas + 9 / alphas**2) - 2
    assert cordes.epsilon == pytest.approx(epsilons.max(), rel=1e-7)


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_drift_without_reaction_converges_without_a_bound(method):
    problem = nondiv.Problem(grid(2), A2, b=[3, 1], exact=wave, strict=False)
    result = nondiv.adapt(problem, method, max_dofs=3000)
    assert result.solution.error_bound is None
    first, last = result.history[1], result.history[-1]
    assert math.log(last.errors.hessian / first.errors.hessian, last.ndof / first.ndof) < -0.9


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_singular_boundary_data(method):
    assert_certified(nondiv.adapt(nondiv.gallery.radial(), method, max_dofs=4000), -0.92, 2.6)


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_the_solve_uses_only_boundary_values(method):
    def other(x):
        return wave(x) + 3 * (1 - x[0] ** 2) * (1 - x[1] ** 2) * ufl.exp(x[1])

    first, second = (
        nondiv.solve(nondiv.Problem(grid(4), A2, g=g, exact=wave), method) for g in (wave, other)
    )
    assert first.u.x.array == pytest.approx(second.u.x.array, abs=1e-11)
    assert second.error_bound >= second.errors.hessian > 0.05


def test_data_that_are_rough_inside_get_a_bound_once_the_layer_is_thin():
    def g(x):
        return x[0] + ufl.max_value(0.05 - ufl.dot(x, x), 0)

    problem = nondiv.Problem(grid(2), A2, g=g, exact=lambda x: x[0] + paper.smooth_solution(x))
    assert "g is not smooth" in nondiv.solve(problem, nondiv.Gradient(2)).caveat
    fine = nondiv.solve(problem.on(grid(2).refined(4)), nondiv.Gradient(2))
    assert fine.error_bound >= fine.errors.hessian


def layered(x):
    return ufl.conditional(x[0] < 0.5, ufl.as_matrix(A2), ufl.as_matrix([[30, -5], [-5, 10]]))


def load(x):
    return ufl.inner(layered(x), ufl.grad(ufl.grad(wave(x))))


def bounds(problem, method):
    result = nondiv.adapt(problem, method, max_dofs=3000)
    assert_certified(result, rate=-0.8)
    return [level.error_bound for level in result.history]


def test_coefficients_by_tag(folder):
    domain = nondiv.read_mesh(gmsh_file(folder / "two.msh", "two-materials", 0.4))
    tagged = nondiv.Problem(domain, {1: A2, 2: lambda x: [[30, -5], [-5, 10]]}, load, exact=wave)
    formula = nondiv.Problem(domain, layered, exact=wave)
    assert bounds(tagged, nondiv.Gradient(2)) == pytest.approx(bounds(formula, nondiv.Gradient(2)))
    with pytest.raises(nondiv.InputError, match=r"no value for the cell tag 2.*\[1, 2\]"):
        nondiv.Problem(domain, {1: A2}, 1.0)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_tags_on_a_dolfinx_mesh(cell):
    own = mesh.create_unit_square(COMM, 2, 2, mesh.CellType[cell])
    right = mesh.locate_entities(own, 2, lambda x: x[0] > 0.49)
    domain = nondiv.Domain(own, cell_tags=mesh.meshtags(own, 2, right, 7))
    tagged = nondiv.Problem(domain, {0: A2, 7: [[30, -5], [-5, 10]]}, load, exact=wave)
    formula = nondiv.Problem(domain, layered, exact=wave)
    assert bounds(tagged, nondiv.Gradient(2)) == pytest.approx(bounds(formula, nondiv.Gradient(2)))


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_functions_survive_refinement_exactly(method):
    domain = grid(2, low=0)
    matrix = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, (2, 2), True)))
    left = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    left.interpolate(lambda x: x[0] < 0.5)
    entries = matrix.x.array.reshape(-1, 3)
    entries[:] = np.where(left.x.array[:, None], [2, 1, 2], [30, -5, 10])
    bump = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    bump.interpolate(lambda x: 1 + x[0] * x[1])
    x = ufl.SpatialCoordinate(domain.mesh)
    A = matrix + (bump + bump.dx(0) * fem.Constant(domain.mesh, 2.0)) * ufl.Identity(2)
    formula = layered(x) + (1 + x[0] * x[1] + 2 * x[1]) * ufl.Identity(2)
    f = ufl.inner(formula, ufl.grad(ufl.grad(wave(x))))
    # What enclosures prove of ε depends on how a formula is written.
    from_data, direct = (
        nondiv.Problem(domain, coefficient, f, exact=wave, epsilon=0.5)
        for coefficient in (A, formula)
    )
    assert bounds(from_data, method) == pytest.approx(bounds(direct, method), rel=1e-8)


def test_a_formula_that_is_undefined_on_a_line_is_fine():
    def A(x):
        s = x[0] * x[1] / (abs(x[0]) * abs(x[1]))
        return [[2, s], [s, 2]]

    domain = nondiv.Polygon([(-1, -1), (1, -1), (1, 1), (-1, 1)])  # The axes halve its triangles.
    assert math.isfinite(nondiv.solve(nondiv.Problem(domain, A, 1.0)).error_bound)


def test_the_evaluator_agrees_with_ufl():
    domain = grid(1)
    x = ufl.SpatialCoordinate(domain.mesh)
    M = ufl.outer(x, x) + ufl.Identity(2)
    functions = [ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh, ufl.asin, ufl.acos]
    functions += [ufl.atan, ufl.exp, ufl.ln, ufl.sqrt, ufl.erf, abs, ufl.sign]
    expressions = [f(x[0] * x[1]) for f in functions] + [
        ufl.det(M) * ufl.inv(M)[0, 1] / ufl.tr(M * M.T),
        ufl.div(ufl.grad(ufl.dot(x, x) ** 0.8)),
        ufl.max_value(x[0], x[1]) ** 2.5 - ufl.min_value(x[0], 0.5) ** x[1],
        ufl.conditional(ufl.Or(x[0] > 0.5, ufl.Not(x[1] <= 0.5)), M, 2 * M)[1, 0],
        ufl.atan2(x[1], -x[0]) + ufl.bessel_J(1, x[0]),
        sum(x[0] ** 2 / n for n in range(1, 100)),
    ]
    points = np.random.default_rng(0).uniform(0.1, 0.9, (6, 2))
    values = Fields(domain.region, [("f", e) for e in expressions]).at(points.T)
    for expression, value in zip(expressions, values):
        assert value == pytest.approx([expression(tuple(point)) for point in points.tolist()])


def centre_value(domain, f=1.0, **data):
    solution = nondiv.solve(nondiv.Problem(domain, np.eye(2), f, **data), nondiv.Gradient())
    assert solution.error_bound is not None
    return solution.evaluate([0.5, 0.5])


POISSON = pytest.approx(-0.0736713, abs=2e-5)  # For Δu = 1 on the unit square.


def test_parts_of_a_mixed_function():
    domain = grid(8, low=0)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 1),
    ]
    w = fem.Function(fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts)))
    w.sub(0).interpolate(lambda x: np.array([1 + 0 * x[0], 5 * x[1]]))
    w.sub(1).interpolate(lambda x: 3 + 0 * x[0])
    for f in (w.sub(0)[0], w.sub(0).sub(0), w.sub(1) / 3, w.sub(0)[1].dx(1) / 5):
        assert centre_value(domain, f) == POISSON


@pytest.mark.parametrize("variant", ["legendre", "bernstein", "gl_centroid", "equispaced"])
@pytest.mark.parametrize("degree", [0, 3])
def test_every_variant_of_an_element(variant, degree):
    domain, variant = grid(8, low=0), basix.LagrangeVariant[variant]
    continuous = degree > 0 and variant.name in ("bernstein", "equispaced")
    element = basix.ufl.element("P", "triangle", degree, variant, discontinuous=not continuous)
    f, x = fem.Function(fem.functionspace(domain.mesh, element)), ufl.SpatialCoordinate(domain.mesh)
    f.interpolate(lambda x: 1 + degree * x[0] ** 2 * x[1])
    assert centre_value(domain, f - degree * x[0] ** 2 * x[1]) == POISSON


def test_lower_order_terms_that_are_formulas_for_zero():
    domain = grid(8, low=0)
    zero = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    assert centre_value(domain, b=zero) == POISSON
    assert centre_value(domain, c=lambda x: ufl.max_value(x[0] - 1, 0)) == POISSON


def test_a_long_sum():
    def f(x):
        return sum(1 / 1000 + (-1) ** k * (x[0] - k // 2) ** 2 for k in range(1000))

    assert centre_value(grid(8, low=0), f) == POISSON


@pytest.mark.parametrize("step", [ufl.tanh, lambda t: 2 / (1 + ufl.exp(-2 * t)) - 1])
def test_steep_boundary_data(step):
    problem = nondiv.Problem(
        grid(2, low=0), np.eye(2), 0.0, g=lambda x: step((x[0] - 0.37) / 0.001)
    )
    solution = nondiv.adapt(problem, nondiv.Gradient(), max_dofs=4000).solution
    assert solution.error_bound is not None
    assert solution.evaluate([[0.3, 0], [0.4, 1]]) == pytest.approx([-1, 1], abs=1e-3)


def test_max_ignores_a_nan_as_in_dolfinx():
    domain = grid(4, low=0)
    safe = centre_value(domain, lambda x: ufl.sqrt(ufl.max_value(x[0] - 0.5, 0)))
    assert centre_value(domain, lambda x: ufl.max_value(ufl.sqrt(x[0] - 0.5), 0)) == safe < 0


@pytest.mark.parametrize("seed", range(3))
def test_enclosures_hold_the_samples(seed):
    domain, random = grid(3, low=-1.3), np.random.default_rng(seed)
    x, cells = ufl.SpatialCoordinate(domain.mesh), domain.region.first_mesh.cells()
    a, b = (p * x[0] + q * x[1] ** 2 - r for p, q, r in random.normal(size=(2, 3)).tolist())
    unary = [ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh, ufl.asin, ufl.acos, ufl.atan]
    unary += [ufl.exp, ufl.ln, ufl.sqrt, ufl.erf, abs, ufl.sign]
    unary += [partial(f, 1) for f in (ufl.bessel_J, ufl.bessel_Y, ufl.bessel_I, ufl.bessel_K)]
    expressions = [f(3 * a) for f in unary] + [a**p for p in (2, 5, 6, -1, -2, 0.3, -1.7, b)]
    expressions += [a * b, a / b, ufl.atan2(a, b), ufl.max_value(a, b), ufl.min_value(a, b)]
    conditions = ufl.Or(a > 0, ufl.Not(b <= 0)), ufl.And(ufl.ne(a, b), a >= b)
    expressions += [ufl.conditional(c, a, b) for c in conditions]
    fields = Fields(domain.region, [("f", e) for e in expressions])
    pieces = as_subcells(cells, np.arange(cells.count)).halved()
    samples = fields.at(SubcellBlock(cells, pieces, lattice(2, 9, 1e-3)).x)
    for bounds, values in zip(
        enclosures_of(fields.program, Sources({}, cells).over(pieces)), samples
    ):
        assert not ((values < bounds.low - 1e-12) | (values > bounds.high + 1e-12)).any()
