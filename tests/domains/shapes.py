"""What the tests of non-convex and curved domains share."""

from dataclasses import dataclass

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import COMM

import nondiv
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.meshes.simplex_geometry import area_normals, facet_vertices, signed_volumes
from nondiv.support.tensors import unit


@dataclass(frozen=True)
class Galerkin:
    """Its u is right on any domain, if A is constant."""

    degree: int = 2

    def space(self, mesh):
        return fem.functionspace(mesh, ("Lagrange", self.degree))

    def solve(self, space, data):
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        system = LinearProblem(
            ufl.dot(data.A * ufl.grad(u), ufl.grad(v)) * data.dx,
            -data.f * v * data.dx,
            bcs=[data.dirichlet(space)],
            petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
            petsc_options_prefix="galerkin_",
        )
        return system.solve(), None


def poisson(domain, f):
    return nondiv.Problem(domain, np.eye(domain.dim), f, strict=False)


def volume(triangulation):
    """Of the mesh of a solve, whose cells must not be folded."""
    cells, sums = triangulation.level_mesh().cells, 0.0
    for block in blocks(cells, quadrature(cells.type, 3)):
        assert (block.determinant / signed_volumes(cells.corners[block.index]) > 0).all()
        sums += block.integrate(np.ones(block.shape)).sum()
    return COMM.allreduce(sums)


def lopsided(domain, times):
    """The first mesh, refined at the origin's side of a plane."""
    mesh = domain.region.first_mesh
    for _ in range(times):
        mesh = mesh.refine(mesh.corners.mean(axis=1) @ [1, 0.7, 0.3][: domain.dim] < -0.41)
    return mesh


def assert_located(triangulation, slack=1e-9):
    """Each boundary facet lies on the one that `locate` finds, and faces the same way."""
    cells, boundary = triangulation.cells(), triangulation.boundary
    (owners, local), index = cells.exterior_facets, cells.exterior_facet_ancestors(boundary)
    facets = cells.corners[owners[:, None], facet_vertices(cells.dim)[local]]
    for vertices in facets.transpose(1, 0, 2):
        assert boundary.project(index, vertices) == pytest.approx(vertices, abs=1e-12)
    normals = unit(area_normals(facets))
    normals *= np.sign(np.sum(normals * (facets[:, 0] - cells.corners[owners, local]), 1))[:, None]
    assert boundary.normal_at(index, facets.mean(axis=1)) == pytest.approx(normals, abs=slack)
