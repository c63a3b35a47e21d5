"""The coefficients as the Galerkin form sees them in each cell, and how they resist a residual."""

import numpy as np

from nondiv.evaluation.cell_assembly import cell_mean, join_blocks
from nondiv.meshes.simplex_geometry import edge_vertices
from nondiv.methods.common.discretisation import SEMI_DEFINITE
from nondiv.methods.galerkin.form import GalerkinForm
from nondiv.methods.galerkin.rates import drift_rate
from nondiv.support.parallel import global_max
from nondiv.support.tensors import adjugate, dot, flatten, quadratic_form
from nondiv.support.types import Matrix, Values

_MILDEST = 2.5  # The most that local_T is divided by, for the regularity of a convex 3D domain.


class CellMeans:
    """The means of γA and γc over each cell. In time, `absorption` is added to the latter."""

    def __init__(self, form: GalerkinForm, absorption: np.ndarray | None = None) -> None:
        self._cells, self._degree, dim = form.cells, form.order, form.cells.dim
        rows = []
        for block, c, free in zip(form.blocks, form.reactions(), form.unconstrained):
            # In time, or without diffusion, the drift carries a local error off.
            if free.b is not None and (absorption is not None or form.equation.degenerate):
                rates = np.broadcast_to(drift_rate(block, free.b, form.order), block.shape)
                c = c + rates.min(axis=0, keepdims=True)
            entries = [*flatten(free.A), c]
            rows.append(np.broadcast_arrays(*map(cell_mean, entries), block.index)[:-1])
        means = join_blocks(rows, dim * dim + 1)
        A = means[:-1].reshape(dim, dim, -1)
        self.reaction = np.maximum(means[-1], 0) + (0.0 if absorption is None else absorption)
        self.diffusivity = np.trace(A) / dim
        if form.equation.degenerate:  # A may be zero.
            nominal = self.reaction * form.cells.sizes**2 + 1e-8 * global_max(
                form.cells.comm, self.diffusivity
            )
            self.diffusivity = np.where(
                self.diffusivity > 0, self.diffusivity, SEMI_DEFINITE * nominal + 1e-100
            )
        self._regular = SEMI_DEFINITE * self.diffusivity * np.eye(dim)[..., None]
        self._A = A + self._regular
        owners = form.exterior.cell_indices
        self._elliptic = np.ones(form.cells.count, dtype=bool)
        vanishes = form.facet_term.on_boundary < SEMI_DEFINITE * self.diffusivity[owners]
        self._elliptic[owners[vanishes]] = False
        # In 3D, local_T allows for edges at which u is like r^⅓. With a bound, none is worse than
        # the r^λ of the flattest one, and measured errors are smaller by about λ².
        regular = dim == 3 and not form.equation.why_no_bound(form.equation.cordes)
        self._regularity = min(form.equation.corner_exponent**2, _MILDEST) if regular else 1.0

    def diffusion_deficit(self, A: Matrix, index: np.ndarray) -> Values:
        """About how many times γA at points of these cells is below its mean, in some direction.
        It is zero at a side on which A degenerates, where the adjoint has no peak."""
        regular, mean = self._regular[..., index], self._A[..., index]
        cofactors, determinant = adjugate([list(map(np.add, *rows)) for rows in zip(A, regular)])
        ratio = dot(flatten(cofactors), list(mean.reshape(len(A) ** 2, -1))) / determinant
        return ratio / len(A) * self._elliptic[index]

    def diffused(self, mass: np.ndarray, peak: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The size, after this time under γA, of a function in each cell that has this mass and
        peak, and is orthogonal to the polynomials. Its waves have over 2k radians to a cell."""
        spread = np.sqrt((4 * np.pi * time) ** self._cells.dim * adjugate(self._A)[1])
        decay = np.exp(-((2 * self._degree) ** 2) * time / self._crossing_time)
        return decay * np.minimum(peak, mass / spread)

    @property
    def _crossing_time(self) -> np.ndarray:
        """The square of each cell's longest edge, in the metric of A."""
        cells, (cofactors, determinant) = self._cells, adjugate(self._A)
        edges = np.diff(cells.corners[:, edge_vertices(cells.dim)], axis=2)[:, :, 0].T
        return quadratic_form(cofactors, edges).max(axis=0) / determinant

    def local_errors(
        self, masses: np.ndarray, peaks: tuple[np.ndarray, np.ndarray], highest: np.ndarray
    ) -> np.ndarray:
        """local_T, from m_T; the peaks of |γ(Lu − f)| and of |[∂ₙu]|; and the size of the part of u
        of the highest degree."""
        cells, k, c = self._cells, self._degree, self.reaction
        determinant = adjugate(self._A)[1]
        across = masses / (
            4 * k * determinant ** (1 / cells.dim) * cells.volumes ** (1 - 2 / cells.dim)
        )
        across /= self._regularity
        # Along a cell that is long in the metric of A, a residual meets far less resistance.
        # Whether it lies that way shows in u itself, whose last term exceeds its error unless a
        # layer is thinner than the nodes are apart.
        longest = self._crossing_time
        along = masses * longest / (32 * cells.dim * k * cells.volumes)
        seen = highest / 2 * np.maximum(np.sqrt(c * longest) / k, 1.0)
        errors = np.maximum(across, np.minimum(along, seen))
        # Where c dominates, the maximum principle gives less; a jump makes a layer of width √(a/c).
        with np.errstate(all="ignore"):
            return np.fmin(errors, (peaks[0] / c + peaks[1] * np.sqrt(self.diffusivity / c)) / 2)
