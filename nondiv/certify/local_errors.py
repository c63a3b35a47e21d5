"""How large an error each cell's own residual causes within that cell."""

import numpy as np

from nondiv.certify.values import sizes_and_volumes
from nondiv.meshes.facets import edge_vertices
from nondiv.methods.galerkin import SEMI_DEFINITE, GalerkinLevel
from nondiv.points.integrands import cell_mean, joined
from nondiv.support.tensors import adjugate, flatten, quadratic_form


class CellMeans:
    """The means of γA and γc over each cell, with its size and volume."""

    def __init__(self, level: GalerkinLevel) -> None:
        self._cells, self._degree, dim = level.cells, level.order, level.cells.dim
        rows = []
        for block, terms in zip(level.blocks, level.terms):
            entries = [*flatten(terms.A), 0.0 if terms.c is None else terms.c]
            rows.append(np.broadcast_arrays(*map(cell_mean, entries), block.index)[:-1])
        means = joined(rows, dim * dim + 1)
        self._A, self._c = means[:-1].reshape(dim, dim, -1), np.maximum(means[-1], 0)
        self.diffusivity = np.trace(self._A) / dim
        self.sizes, self.volumes = sizes_and_volumes(level.cells)

    def local_errors(self, masses: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """local_T, from m_T and the size of the part of u of the highest degree."""
        cells, factor = self._cells, 4 * self._degree
        regular = SEMI_DEFINITE * self.diffusivity * np.eye(cells.dim)[..., None]
        cofactors, determinant = adjugate(self._A + regular)
        stiffness = factor * determinant ** (1 / cells.dim) * self.volumes ** (1 - 2 / cells.dim)
        # Along a cell that is long in the metric of A, a residual meets far less resistance.
        # Whether it lies that way shows in u itself, whose last term exceeds its error.
        edges = np.diff(cells.corners[:, edge_vertices(cells.dim)], axis=2)[:, :, 0].T
        longest = quadratic_form(cofactors, edges).max(axis=0) / determinant
        lengthwise = 8 * cells.dim * factor * self.volumes / longest
        across, along = (masses / (s + self._c * self.volumes) for s in (stiffness, lengthwise))
        return np.maximum(across, np.minimum(along, highest / 2))
