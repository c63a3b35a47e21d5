"""Dirichlet data: g has the boundary values of x² − y², which is then the solution."""

import sys

import ufl

import nondiv

max_dofs = int(float(sys.argv[1])) if len(sys.argv) > 1 else 100_000

problem = nondiv.Problem(
    nondiv.Grid([0, 0.5, 1], [0, 0.5, 1]),
    A=[[2, 1], [1, 2]],
    f=0.0,
    g=lambda x: x[0] ** 2 - x[1] ** 2 + ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]),
)
result = nondiv.adapt(problem, tol=1e-3, max_dofs=max_dofs, callback=nondiv.Table())
value = result.solution.evaluate([0.5, 0.25])
nondiv.echo(result, f"u(0.5, 0.25) = {value:.6f}")
