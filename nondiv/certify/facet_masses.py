"""The residual of the Galerkin form on facets, also between the points that the form uses."""

import numpy as np

from nondiv.certify.masses import Masses, pointed
from nondiv.data.exploring import Exploration
from nondiv.equations.walls import Wall, natural_terms
from nondiv.meshes.facets import area_normals
from nondiv.methods.galerkin import GalerkinLevel
from nondiv.points.blocks import expansions
from nondiv.points.pieces import Pieces
from nondiv.points.rules import Rule, plain, simplex
from nondiv.support.parallel import together
from nondiv.support.tensors import dot
from nondiv.support.types import Mask


def _condition_means(level: GalerkinLevel, wall: Wall, pieces: Pieces, rule: Rule) -> np.ndarray:
    """For B = (ℓ·∇u + ku − h)/(ℓ·n), the means over each boundary facet of |B|, of B², and of B
    times each orthonormal polynomial: (facets, means). Collective."""
    rim, u, evaluate = level.rim, level.pair.u, wall.fields.on(level.cells)
    means = np.zeros((len(rim.owners), 2 + len(level.nodes)))
    with together(level.cells.comm):
        for block in rim.piece_blocks(pieces, rule):
            direction, k, h = natural_terms(evaluate(block), block)
            B = dot(direction, block.gradient(u)[0]) + k * block.values(u)[0] - h
            B /= dot(direction, block.normal)
            integrals = rule.weights @ np.array([abs(B), B**2, *block.orthonormal(level.order) * B])
            np.add.at(means, block.rows, (block.share * integrals).T / rule.weights.sum())
    return means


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


def facet_masses(
    level: GalerkinLevel, derivatives: list[np.ndarray], gaps: np.ndarray, volumes: np.ndarray
) -> Masses:
    """Of a_e[∂ₙu], from each cell's own ∂ₙu and its largest error on the boundary. Collective."""
    rim, cells, walls = level.rim, level.cells, level.equation.walls
    areas = np.linalg.norm(area_normals(rim.corners), axis=1) / (cells.dim - 1)
    weights, (mass, peak) = level.fluxes.on_boundary * areas, level.fluxes.jumps(derivatives)
    # An error on a Dirichlet facet is like a flux, of its size over the depth of the cell's centre.
    depths = cells.dim / (cells.dim + 1) * volumes[rim.owners] / areas
    fluxes = walls.dirichlet[rim.ancestors] * gaps[rim.owners] / depths
    fine, own = np.zeros((2, len(areas), 2 + len(level.nodes)))
    for wall, chosen in walls.on(rim, dirichlet=False):
        if wall.fields.program.inputs:
            pieces, finer = rim.pieces(chosen), plain(simplex(cells.dim - 1), 2 * level.order + 4)
            explored = Exploration(wall.lookout, cells, pieces, rim.boundary.diameter)
            fine += _condition_means(level, wall, explored.pieces, finer)
            own += _condition_means(level, wall, pieces, level.fluxes.rule)
        if rim.boundary.curved:
            fluxes += _missed_by_curving(level, wall, chosen)

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(rim.owners, weights * values, cells.count)

    peaks = np.divide(fine[:, 1], fine[:, 0], out=np.zeros(len(areas)), where=fine[:, 0] > 0)
    np.maximum.at(peak, rim.owners, peaks)
    narrow = pointed(fine[:, 0], peaks, np.ones(len(areas)), (cells.dim - 2) / 2)
    more, local = (by_cell(np.maximum(each - own[:, 0], 0)) for each in (fine[:, 0], narrow))
    moments = np.array(list(map(by_cell, (own - fine).T[2:]))) if fine.any() else None
    to_nodes = expansions(level.pair.u.ufl_element(), cells.type)[0].T
    missed = 0.0 if moments is None else to_nodes @ moments
    return Masses(mass + more, mass + local, peak, missed, by_cell(fluxes))
