"""Where the Galerkin solution misses its boundary conditions between the points that it uses."""

import numpy as np

from nondiv.certify.values import curved_gaps
from nondiv.data.exploring import Exploration
from nondiv.equations.walls import Wall, natural_terms
from nondiv.meshes.facets import area_normals
from nondiv.methods.galerkin import GalerkinLevel
from nondiv.points.rules import plain, simplex
from nondiv.support.parallel import together
from nondiv.support.tensors import dot
from nondiv.support.types import Mask


def _missed_by_quadrature(level: GalerkinLevel, wall: Wall, chosen: Mask) -> np.ndarray:
    """On each boundary facet, the error of the form's rule in the mean of its condition."""
    cells, rim, u = level.cells, level.rim, level.pair.u
    evaluate, whole = wall.fields.on(cells), rim.pieces(chosen)
    explored = Exploration(wall.lookout, cells, whole, rim.boundary.diameter)
    finer, means = plain(simplex(cells.dim - 1), 2 * level.order + 4), np.zeros(len(chosen))
    with together(cells.comm):
        for sign, pieces, rule in ((1, explored.pieces, finer), (-1, whole, level.fluxes.rule)):
            for block in rim.piece_blocks(pieces, rule):
                direction, k, h = natural_terms(evaluate(block), block)
                condition = dot(direction, block.gradient(u)[0]) + k * block.values(u)[0] - h
                mean = (
                    rule.weights @ (condition / dot(direction, block.normal)) / rule.weights.sum()
                )
                np.add.at(means, block.rows, sign * block.share * mean)
    return np.abs(means)


def _missed_by_curving(level: GalerkinLevel, wall: Wall, chosen: Mask) -> np.ndarray:
    """On each boundary facet, how much its condition changes on the way to the true boundary."""
    rim, u, changes = level.rim, level.pair.u, np.zeros(len(chosen))
    evaluate = wall.fields.on(level.cells)
    with together(level.cells.comm):
        for block in rim.blocks(chosen, level.fluxes.rule):
            direction, k, _ = natural_terms(evaluate(block), block)
            rows = zip(block.hessian(u), block.gradient(u)[0])
            change = dot([dot(row, direction) + k * slope for row, slope in rows], block.offsets)
            changes[block.rows] = np.abs(change / dot(direction, block.normal)).mean(axis=0)
    return changes


def boundary_errors(level: GalerkinLevel, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell: the largest error of u on its boundary facets, and the mass of a source in the
    cell that does as much harm as the errors on those facets. Collective."""
    rim, cells, walls = level.rim, level.cells, level.equation.walls
    gaps = level.values.gaps(level.pair) + curved_gaps(rim, level.pair)
    areas = np.linalg.norm(area_normals(rim.corners), axis=1) / (cells.dim - 1)
    # An error on a Dirichlet facet is like a flux, of its size over the depth of the cell's centre.
    depths = cells.dim / (cells.dim + 1) * volumes[rim.owners] / areas
    fluxes = walls.dirichlet[rim.ancestors] * gaps[rim.owners] / depths
    for wall, chosen in walls.on(rim, dirichlet=False):
        if wall.fields.program.inputs:
            fluxes += _missed_by_quadrature(level, wall, chosen)
        if rim.boundary.curved:
            fluxes += _missed_by_curving(level, wall, chosen)
    return gaps, np.bincount(rim.owners, level.fluxes.on_boundary * areas * fluxes, cells.count)
