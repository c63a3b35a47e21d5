"""The mesh and the steps to start with, from the data or from a checkpoint."""

import math
from dataclasses import replace

import numpy as np

from nondiv.equations.equation import Equation
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.locate import colliding_cells
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.meshes.cells import Cells
from nondiv.meshes.simplex_geometry import signed_volumes
from nondiv.meshes.triangulation import Triangulation
from nondiv.methods.common.scheme import Scheme
from nondiv.support.parallel import allreduce, collective_errors, global_max
from nondiv.support.types import Points

_FEW_CELLS = 130  # So many cost less than a level's overhead.
_FEATURE = 0.3  # Of the domain's width. Where u diffuses less far, the data decide its shape.
_TURN = 4.0  # Radians in a long step. The scheme still follows them, if badly.
_FADED = 10.0  # What has decayed by e to this power need not be followed.


def first_mesh(equation: Equation, method: Scheme, duration: float) -> Triangulation:
    """Its refinement seeks good shapes where u diffuses equally far each way. Collective."""
    mesh = method.first_mesh(equation)
    assert isinstance(mesh, Triangulation)
    cells, width = mesh.cells(), np.ptp(mesh.boundary.facets, axis=(0, 1)).min()
    operators, sums = equation.coefficients.on(cells), np.zeros((cells.dim, cells.dim))
    with collective_errors(cells.comm):
        for block in blocks(cells, quadrature(cells.type, 4)):
            for terms in operators(block):
                sums += [[block.integrate(entry).sum() for entry in row] for row in terms.A]
    volume = allreduce(cells.comm, cells.volumes.sum()) * len(equation.coefficients.operators)
    spread = 2 * duration * allreduce(cells.comm, sums) / volume
    values, axes = np.linalg.eigh(spread + (_FEATURE * width) ** 2 * np.eye(cells.dim))
    mesh = replace(mesh, metric=axes / np.sqrt(values / values[-1]) @ axes.T)
    while allreduce(mesh.comm, mesh.count) * 2**cells.dim <= _FEW_CELLS:
        mesh = mesh.refine(np.ones(mesh.count, dtype=bool))
    return mesh


def mesh_like(first: Triangulation, corners: Points) -> Triangulation:
    """`first`, refined until it is as fine as these cells, which all ranks give. Collective."""
    comm, dim, mesh = first.comm, corners.shape[2], first
    wanted, centres = np.abs(signed_volumes(corners)), corners.mean(axis=1)
    while True:
        which, cells = colliding_cells(mesh.mesh, centres, 1e-12 * mesh.boundary.diameter)
        # Cells that only conformity has split must not force their parents to split in full.
        coarse = np.abs(signed_volumes(mesh.corners))[cells] > 0.6 * 2**dim * wanted[which]
        left = allreduce(comm, np.bincount(which[coarse], minlength=len(centres))) > 0
        if not left.any():
            return mesh
        mesh = mesh.refine(np.bincount(cells[coarse], minlength=mesh.count) > 0)
        centres, wanted = centres[left], wanted[left]


def longest_step(equation: Equation, cells: Cells, duration: float) -> float:
    """One that follows each vortex of the drift, with the data as they are now. Far longer steps
    would smear u round it, and agree with each other. Collective."""
    if not equation.coefficients.only("b").inputs:
        return math.inf
    operators = equation.coefficients.on(cells)
    rule = quadrature(cells.type, 2)
    rates = [np.zeros(1)]
    fit = np.linalg.pinv(rule.points - rule.points.mean(axis=0))
    with collective_errors(cells.comm):
        for block in blocks(cells, rule):
            for terms in operators(block):
                slopes = [fit @ np.broadcast_to(entry, block.shape) for entry in terms.b or ()]
                gradient = np.mean([block.push(list(each[:, None])) for each in slopes], axis=2)
                values = np.linalg.eigvals(np.moveaxis(gradient, -1, 0))
                mixing = np.mean(terms.trace) / equation.region.boundary.diameter**2
                rates.append(
                    np.abs(values.imag)[(_FADED * mixing - values.real) * duration < _FADED]
                )
    return _TURN / (global_max(cells.comm, np.concatenate(rates)) + 1e-300)
