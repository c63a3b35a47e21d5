"""Adaptive NGSolve scripts: static condensation, sparse Cholesky and Dörfler marking."""

import math
from typing import Any

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve.meshes import MakeStructured2DMesh

from benchmarks import peers

_THETA = 0.6


def _solved(space: ng.FESpace, matrix_form: ng.CF, load_form: Any) -> ng.GridFunction:
    form = ng.BilinearForm(matrix_form.Compile() * ng.dx, symmetric=True, condense=True).Assemble()
    identity, answer = ng.IdentityMatrix(space.ndof), ng.GridFunction(space)
    outer = form.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    up, down = identity + form.harmonic_extension, identity + form.harmonic_extension_trans
    answer.vec.data = (up @ outer @ down + form.inner_solve) * ng.LinearForm(
        load_form
    ).Assemble().vec
    return answer


def _by_cell(density: ng.CF, mesh: ng.Mesh, order: int) -> np.ndarray:
    return np.array(ng.Integrate(density.Compile(), mesh, order=order, element_wise=True))


def _refine(mesh: ng.Mesh, squares: np.ndarray) -> None:
    cut = np.quantile(squares, 1 - _THETA, weights=squares, method="inverted_cdf")
    mesh.ngmesh.Elements2D().NumPy()["refine"] = squares >= cut
    mesh.Refine()


def _singular_load(s: ng.CF) -> ng.CF:
    """A:D²u for Experiment 2, with u = R(r)Θ(θ) differentiated by hand."""
    r, angle = ng.sqrt(ng.x**2 + ng.y**2), (ng.atan2(-ng.y, -ng.x) + math.pi) * 2 / 3
    q, sine, cosine = (
        ng.IfPos(1 - r, 1 - r, 0),
        ng.IfPos(ng.sin(angle), ng.sin(angle), 0),
        ng.cos(angle),
    )
    common = ng.exp(-ng.log(r) / 3) * ng.sqrt(q * sine)
    R, dR = q * q, 5 / 3 * q * q - 2.5 * r * q
    ddR = 10 / 9 * q * q - 25 / 3 * r * q + 3.75 * r * r
    T, dT, ddT = sine * sine, 5 / 3 * sine * cosine, 5 / 3 * cosine * cosine - 10 / 9 * sine * sine
    radial, around, mixed = ddR * T, dR * T + R * ddT, (dR - R) * dT
    cross = (ng.x * ng.y * (radial - around) + (ng.x * ng.x - ng.y * ng.y) * mixed) / (r * r)
    return common * (2 * (radial + around) + 2 * s * cross)


def checkerboard(singular: bool, degree: int, tol: float) -> dict[str, Any]:
    """The paper's stabilised LS form, until the bound is below `tol`; then u."""
    ng.SetNumThreads(1)
    mesh = MakeStructured2DMesh(
        quads=False, nx=2, ny=2, flip_triangles=True, mapping=lambda x, y: (2 * x - 1, 2 * y - 1)
    )
    s, levels = ng.IfPos(ng.x * ng.y, 1, -1), 0
    f = _singular_load(s) if singular else ng.CF(1)

    def parts(w: ng.CF) -> tuple[ng.CF, ng.CF]:
        D = ng.Grad(w)
        return ng.InnerProduct(ng.CF((2, s, s, 2), dims=(2, 2)), D), D[1, 0] - D[0, 1]

    while True:
        space = ng.VectorH1(mesh, order=degree, dirichletx="top|bottom", dirichlety="left|right")
        (L, rot), (test_L, test_rot) = map(parts, space.TnT())
        stiffness = L * test_L + peers.SIGMA_SQUARED * rot * test_rot
        w, levels = _solved(space, stiffness, (f * test_L).Compile() * ng.dx), levels + 1
        L, rot = parts(w)
        residuals, rots = (_by_cell(t * t, mesh, 2 * degree) for t in (L - f, rot))
        if peers.answer(residuals.sum(), rots.sum(), float)["bound"] <= tol:
            break
        _refine(mesh, residuals + peers.SIGMA_SQUARED * rots)
    values = ng.H1(mesh, order=degree, dirichlet=".*")
    trial, test = map(ng.grad, values.TnT())
    u = _solved(values, trial * test, w * test * ng.dx)
    answer = peers.answer(residuals.sum(), rots.sum(), lambda: u(mesh(*peers.PROBE)))
    return answer | {"ndof": space.ndof, "levels": levels}


def galerkin(degree: int, tol: float) -> dict[str, Any]:
    """−Δu = 1 on the L, until a recovered flux puts the largest error of u at about `tol`."""
    ng.SetNumThreads(1)
    outline = SplineGeometry()
    ends = [outline.AppendPoint(*corner) for corner in peers.L_SHAPE]
    for start, end in zip(ends, ends[1:] + ends[:1]):
        outline.Append(["line", start, end])
    mesh, levels = ng.Mesh(outline.GenerateMesh(maxh=1)), 0
    while True:
        space = ng.H1(mesh, order=degree, dirichlet=".*")
        trial, test = space.TnT()
        u, levels = _solved(space, ng.grad(trial) * ng.grad(test), test * ng.dx), levels + 1
        flux = ng.GridFunction(ng.HDiv(mesh, order=degree - 1))
        flux.Set(ng.grad(u))
        squares = _by_cell((flux - ng.grad(u)) * (flux - ng.grad(u)), mesh, 2 * degree)
        estimate = math.sqrt(squares.max()) + squares.sum()
        if estimate <= tol:
            break
        _refine(mesh, squares)
    answer = {"bound": estimate, "value": lambda: u(mesh(*peers.PROBE))}
    return answer | {"ndof": space.ndof, "levels": levels}
