"""A function that every rank can evaluate anywhere, on its own."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from nondiv.evaluation.blocks import Block
from nondiv.evaluation.locate import PointEvaluator, geometry_of
from nondiv.meshes.boundary import Boundary
from nondiv.meshes.build import build_mesh
from nondiv.meshes.cells import owned_count
from nondiv.support.parallel import allgather
from nondiv.support.types import Element, Points


@dataclass(frozen=True)
class CellPolynomials:
    """A scalar function cell by cell: (cells, nodes, d) of the geometry, and its coefficients."""

    nodes: Points
    coefficients: np.ndarray

    @classmethod
    def of(cls, function: fem.Function) -> "CellPolynomials":
        """All cells, on every rank. Collective."""
        space = function.function_space
        own = np.arange(owned_count(space.mesh))
        arrays = geometry_of(space.mesh, own)[1].T, function.x.array[space.dofmap.list[own]]
        return cls(*(allgather(space.mesh.comm, rows) for rows in arrays))


class ReplicatedFunction:
    """The polynomials of an element, on a serial mesh of cells that share nothing."""

    def __init__(self, polynomials: CellPolynomials, element: Element, boundary: Boundary) -> None:
        count, each, dim = polynomials.nodes.shape
        cell, numbers = element.cell_type.name, np.arange(count * each).reshape(count, each)
        degree = 2 if cell != "quadrilateral" and each > dim + 1 else 1
        points = np.ascontiguousarray(polynomials.nodes.reshape(-1, dim))
        mesh = build_mesh(MPI.COMM_SELF, cell, numbers, points, degree=degree)
        function = fem.Function(fem.functionspace(mesh, element))
        order = mesh.topology.original_cell_index
        function.x.array[function.function_space.dofmap.list] = polynomials.coefficients[order]
        self._evaluator = PointEvaluator(function, boundary)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """At points (d, n). Two meshes of a curved domain differ, so there cells are extended."""
        return self._evaluator(np.ascontiguousarray(x.T), extend=True)[:, 0]

    def on(self, block: Block) -> np.ndarray:
        """At the points of a block of any mesh."""
        return self(np.reshape(block.x, (len(block.x), -1))).reshape(block.shape)
