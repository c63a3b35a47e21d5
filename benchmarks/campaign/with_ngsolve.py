"""u for a constant A, by hp Galerkin in NGSolve, in coordinates in which A is the identity."""

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from scipy.spatial import KDTree

from benchmarks.campaign.problems import Case


def _mesh(case: Case, to_metric: np.ndarray, size: float, layers: int) -> ng.Mesh:
    outline, corners = SplineGeometry(), [side.start for side in case.sides]
    mapped, vertices = np.array(corners) @ to_metric.T, {}
    # The layers of one vertex must stay clear of the other vertices, as at the mouth of a neck.
    for corner, x, gap in zip(corners, mapped, KDTree(mapped).query(mapped, 2)[0][:, 1]):
        vertices[tuple(corner)] = outline.AppendPoint(*x, maxh=2 * size * gap, hpref=1)
    for i, side in enumerate(case.sides):
        outline.Append(["line", *(vertices[tuple(x)] for x in (side.start, side.end))], bc=f"s{i}")
    area = np.prod(np.ptp(case.loops[0], axis=0)) * np.linalg.det(to_metric)
    mesh = ng.Mesh(outline.GenerateMesh(maxh=size * np.sqrt(area), grading=0.5))
    mesh.RefineHP(layers, 0.3)
    return mesh


def values(case: Case, points: np.ndarray, degree: int, size: float, layers: int) -> np.ndarray:
    """On cells of this relative size, with so many geometric layers at each vertex. NaN stands
    for a point that NGSolve does not find."""
    ng.SetNumThreads(1)
    eigenvalues, axes = np.linalg.eigh(case.A)
    to_metric = axes / np.sqrt(eigenvalues) @ axes.T
    mesh, back = _mesh(case, to_metric, size, layers), np.linalg.inv(to_metric)
    fixed = "|".join(f"s{i}" for i, side in enumerate(case.sides) if side.kind == "Dirichlet")
    space, y = ng.H1(mesh, order=degree, dirichlet=fixed), ng.CF((ng.x, ng.y))
    u, v = space.TnT()
    drift = ng.CF(tuple(to_metric @ (case.b + case.kappa * case.centre))) - case.kappa * y
    form = ng.BilinearForm(space, condense=True)
    form += (ng.grad(u) * ng.grad(v) - drift * ng.grad(u) * v + case.c * u * v).Compile() * ng.dx
    load = ng.LinearForm((1 + case.tilt * ng.CF(tuple(back[0])) * y) * v * ng.dx)
    for i, side in enumerate(case.sides):
        if side.kind != "Dirichlet":
            along, direction = to_metric @ (side.end - side.start), to_metric @ side.direction
            outward = direction @ [along[1], -along[0]] / np.linalg.norm(along)
            rest = ng.CF(tuple(direction)) * ng.grad(u).Trace() + side.k * u
            form += rest / outward * v * ng.ds(f"s{i}")
            load += side.h / outward * v * ng.ds(f"s{i}")
    form.Assemble()
    answer, identity = ng.GridFunction(space), ng.IdentityMatrix(space.ndof)
    if fixed:
        answer.Set(ng.CF(tuple(back @ case.slope)) * y, definedon=mesh.Boundaries(fixed))
    rhs = load.Assemble().vec
    residual = ((identity + form.harmonic_extension_trans) * rhs - form.mat * answer.vec).Evaluate()
    answer.vec.data += form.mat.Inverse(space.FreeDofs(True), inverse="umfpack") * residual
    answer.vec.data += form.harmonic_extension * answer.vec + form.inner_solve * rhs
    located, result = mesh(*(to_metric @ points.T).copy()), np.full(len(points), np.nan)
    result[located["nr"] >= 0] = answer(located[located["nr"] >= 0]).ravel()
    return result
