"""Drift and reaction: A:D²u + b·∇u − cu = f. α is chosen automatically."""

import sys

import ufl

import nondiv

max_dofs = int(float(sys.argv[1])) if len(sys.argv) > 1 else 30_000

problem = nondiv.Problem(
    nondiv.Polygon([(0, 0), (2, 0), (1.5, 1), (0, 1)]),
    A=[[2, 1], [1, 2]],
    b=lambda x: [x[1], -x[0]],
    c=4.0,
    exact=lambda x: ufl.exp(x[0]) * ufl.sin(2 * x[1]),
)
nondiv.echo(problem.cordes)
result = nondiv.adapt(problem, max_dofs=max_dofs, callback=nondiv.Table())
