"""The load of a linear form whose matrix stands, while its boundary values may move."""

from functools import cached_property

import numpy as np

from nondiv.evaluation.cell_assembly import join_blocks
from nondiv.methods.galerkin.form import GalerkinForm
from nondiv.support.types import Mask


class KeptLoad:
    """The cells' vectors at the form's u, which is zero but at the `prescribed` nodes. A new g
    costs only the cells beside them."""

    def __init__(self, form: GalerkinForm, prescribed: Mask) -> None:
        self._form, self._prescribed = form, prescribed
        self._kept: tuple[np.ndarray, np.ndarray] | None = None

    def outdate(self) -> None:
        """After data other than g have changed."""
        self._kept = None

    def add_to(self, vectors: np.ndarray) -> None:
        """To these, (nodes, cells)."""
        form, u = self._form, self._form.pair.u.x.array
        if self._kept is None:
            self._kept = form.integrands.cell_vectors(*GalerkinForm.residuals(form)), u.copy()
        vectors += self._kept[0]
        if (step := u - self._kept[1]).any():
            cells, matrices = self._beside_boundary
            vectors[:, cells] -= np.einsum("cij,jc->ic", matrices, step[form.nodes[:, cells]])

    @cached_property
    def _beside_boundary(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells with a prescribed node, and their matrices."""
        form = self._form
        beside, width = self._prescribed[form.nodes].any(axis=0), len(form.nodes)
        some = form.integrands.on([np.flatnonzero(beside[block.index]) for block in form.blocks])
        matrices = join_blocks([each.ravel() for each in some.matrices()])
        return np.flatnonzero(beside), matrices.reshape(-1, width, width)
