"""NGSolve with its sparse Cholesky factorisation."""

from typing import Any

import ngsolve as ng
from ngsolve.meshes import MakeStructured2DMesh

from benchmarks import peers


def _dx(degree: int) -> ng.comp.DifferentialSymbol:
    rule = ng.IntegrationRule(ng.TRIG, degree)
    if degree == 2:  # NGSolve's own points lie on the edges, where A jumps.
        rule = ng.IntegrationRule([(1 / 6, 1 / 6), (2 / 3, 1 / 6), (1 / 6, 2 / 3)], 3 * [1 / 6])
    return ng.dx(intrules={ng.TRIG: rule})


def job(n: int, mixed: bool) -> dict[str, Any]:
    ng.SetNumThreads(1)
    mesh = MakeStructured2DMesh(
        quads=False, nx=n, ny=n, flip_triangles=True, mapping=lambda x, y: (2 * x - 1, 2 * y - 1)
    )

    def sign(t: ng.CF) -> ng.CF:
        return ng.IfPos(t, 1, -1)

    s, f = sign(ng.x * ng.y), peers.load(ng.x, ng.y, sign, ng.exp).Compile()
    A = ng.CF((2, s, s, 2), dims=(2, 2))

    def operator(w: ng.CF) -> ng.CF:
        return ng.InnerProduct(A, ng.Grad(w))

    def rot(w: ng.CF) -> ng.CF:
        return ng.Grad(w)[1, 0] - ng.Grad(w)[0, 1]

    W = ng.VectorH1(mesh, order=2, dirichletx="top|bottom", dirichlety="left|right")
    space = W * ng.H1(mesh, order=1) if mixed else W
    w, z = space.TnT()
    if mixed:
        (w, p), (z, q) = w, z
    integrand = operator(w) * operator(z) + peers.SIGMA_SQUARED * rot(w) * rot(z)
    if mixed:
        # The small mass term fixes the constant, and lets Cholesky factor the saddle point.
        integrand += rot(w) * q + rot(z) * p - 1e-9 * p * q
    a = ng.BilinearForm(integrand.Compile() * _dx(2), symmetric=True).Assemble()
    F = ng.LinearForm((f * operator(z)).Compile() * _dx(4)).Assemble()
    solution = ng.GridFunction(space)
    solution.vec.data = a.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * F.vec
    w = solution.components[0] if mixed else solution

    V = ng.H1(mesh, order=2, dirichlet=".*")
    u, v = V.TnT()
    a = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble()
    F = ng.LinearForm(w * ng.grad(v) * ng.dx).Assemble()
    u = ng.GridFunction(V)
    u.vec.data = a.mat.Inverse(V.FreeDofs(), inverse="sparsecholesky") * F.vec
    squares = ng.CF(((operator(w) - f) ** 2, rot(w) ** 2)).Compile()
    return peers.answer(*ng.Integrate(squares, mesh, order=6), lambda: u(mesh(*peers.PROBE)))
