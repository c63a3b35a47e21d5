"""Cells in which the drift may trap the diffusion, on a scale that the mesh cannot show.

A mesh that is too coarse there lets the diffusion leak out. The discrete adjoint is then small
where the true one is huge, and nothing that is computed from it can tell.
"""

import numpy as np

from nondiv.certify.cell_means import CellMeans
from nondiv.methods.galerkin import GalerkinLevel
from nondiv.points.integrands import joined
from nondiv.support.types import Mask

_LASTING = 0.01  # c, times the time that the drift takes to cross the domain.
_WEAKEST = 0.01  # Of the mean diffusion. Less counts as this much, or no cell would ever do.


def unresolved_traps(level: GalerkinLevel, means: CellMeans) -> Mask:
    """Where the drift pushes against a wall that does not absorb, or into a sink; and crosses a
    k-th of the cell faster than the diffusion does. A control's drift jumps, and is not judged."""
    cells, rim, dim = level.cells, level.rim, level.cells.dim
    if not (level.equation.cordes.drift_max and level.equation.linear):
        return np.zeros(cells.count, dtype=bool)
    rows: list[np.ndarray] = []
    for block, terms in zip(level.blocks, level.terms):
        assert terms.b is not None
        b = np.array([np.broadcast_to(entry, block.shape) for entry in terms.b])
        mean, points = b.mean(axis=1), block.rule.points
        slopes = np.linalg.pinv(points - points.mean(axis=0)) @ b
        divergence = sum(
            np.mean(block.push(each[:, None])[i], axis=0) for i, each in enumerate(slopes)
        )
        rows.append(
            np.array([*mean, np.linalg.norm(b - mean[:, None], axis=0).max(axis=0), divergence])
        )
    table = joined(rows, dim + 2)
    mean, (spread, divergence) = table[:dim], table[dim:]
    sink = (divergence < 0) & (spread > np.linalg.norm(mean, axis=0))
    traps = sink & (-divergence * means.sizes**2 > dim * level.order * means.diffusivity)

    normals = rim.boundary.normal_at(rim.ancestors, rim.corners.mean(axis=1))
    speed = np.sum(mean.T[rim.owners] * normals, axis=1)
    across = np.maximum(level.fluxes.on_boundary, _WEAKEST * means.diffusivity[rim.owners])
    pushed = speed * means.sizes[rim.owners] > level.order * across
    traps[rim.owners[pushed & ~level.equation.walls.dirichlet[rim.ancestors]]] = True
    # With a c that is not small, even a perfect trap holds little.
    return traps & (
        means.reaction * rim.boundary.diameter
        < _LASTING * level.equation.cordes.drift_max * means.diffusivity
    )
