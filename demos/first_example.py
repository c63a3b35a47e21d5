"""A:D²u = 1 on a square, with a coefficient that jumps across both axes."""

import ufl

import nondiv


def A(x: ufl.SpatialCoordinate) -> ufl.classes.Expr:
    s = ufl.sign(x[0] * x[1])
    return ufl.as_matrix([[2, s], [s, 2]])


problem = nondiv.Problem(nondiv.Grid([-1, 0, 1], [-1, 0, 1]), A=A, f=1.0)
result = nondiv.adapt(problem, tol=1e-2, callback=nondiv.Table())
centre = result.solution.evaluate([0.0, 0.0])
nondiv.echo(result, f"u(0, 0) = {centre:.5f}")
