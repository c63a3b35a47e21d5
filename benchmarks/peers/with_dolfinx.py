"""A plain DOLFINx script with MUMPS's Cholesky factorisation, in its default ordering."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem

from benchmarks import peers

_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def _solve(a: Any, L: Any, conditions: list[Any]) -> fem.Function:
    options = _MUMPS | {"ksp_error_if_not_converged": True}
    return LinearProblem(
        a, L, bcs=conditions, petsc_options=options, petsc_options_prefix="peer"
    ).solve()


def _probe(u: fem.Function) -> float:
    square, point = u.function_space.mesh, np.array([[*peers.PROBE, 0.0]])
    boxes = geometry.compute_collisions_points(geometry.bb_tree(square, 2), point)
    return u.eval(point, geometry.compute_colliding_cells(square, boxes, point).array[:1])[0]


def job(n: int, mixed: bool) -> dict[str, Any]:
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n])
    x, dx = ufl.SpatialCoordinate(square), ufl.dx(degree=4)
    s, f = ufl.sign(x[0] * x[1]), peers.load(x[0], x[1], ufl.sign, ufl.exp)
    A = ufl.as_matrix([[2, s], [s, 2]])

    def operator(w: Any) -> Any:
        return ufl.inner(A, ufl.grad(w))

    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    if mixed:
        element = basix.ufl.mixed_element([element, basix.ufl.element("Lagrange", "triangle", 1)])
    space = fem.functionspace(square, element)
    W = space.sub(0) if mixed else space
    conditions = []
    for axis in (0, 1):
        sides = mesh.locate_entities_boundary(
            square, 1, lambda p, i=axis: abs(p[1 - i]) > 1 - 1e-12
        )
        conditions.append(
            fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(axis), 1, sides), W.sub(axis))
        )
    w, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    coupling = 0
    if mixed:
        (w, p), (z, q) = ufl.split(w), ufl.split(z)
        coupling = ufl.rot(w) * q + ufl.rot(z) * p
        corner = mesh.locate_entities_boundary(square, 0, lambda p: p[0] + p[1] > 2 - 1e-12)
        conditions.append(
            fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(1), 0, corner), space.sub(1))
        )
    a = operator(w) * operator(z) + peers.SIGMA_SQUARED * ufl.rot(w) * ufl.rot(z) + coupling
    solution = _solve(a * ufl.dx(degree=2), f * operator(z) * dx, conditions)
    w = ufl.split(solution)[0] if mixed else solution

    V = fem.functionspace(square, ("Lagrange", 2))
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(w, ufl.grad(v)) * ufl.dx
    u = _solve(a, L, [fem.dirichletbc(0.0, rim, V)])
    squares = [
        fem.assemble_scalar(fem.form(e**2 * ufl.dx(degree=6)))
        for e in (operator(w) - f, ufl.rot(w))
    ]
    return peers.answer(*squares, lambda: _probe(u))
