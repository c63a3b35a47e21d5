"""Cellwise integrals of rough functions, with finer rules in the cells that need them."""

from collections.abc import Callable, Sequence
from functools import cache

import basix
import numpy as np

from nondiv.meshes.cells import Cells
from nondiv.points.blocks import Block, blocks
from nondiv.points.rules import PROBE_INSET, Rule, composite, graded, plain, probed
from nondiv.support.parallel import together, total
from nondiv.support.types import Values

Integrands = Callable[[Block], tuple[Sequence[Values], np.ndarray]]
"""Gives the integrands on a block, and the function whose roughness decides on the rule."""

_FEW_CELLS = 200  # On so coarse a mesh data can hide between the points of a plain rule.
_ROUGH = 1e-3
_HIDDEN = 50.0
# ∫₀ᵗ s⁻ᵖ ds is t¹⁻ᵖ/(1 − p): so this many times a probe's share covers powers p up to 0.98.
_TAIL = 100.0
_RIM = 0.05  # The part of a cell that lies outside the points of the composite rule.


@cache
def _polynomials(cell: basix.CellType, degree: int, rule: Rule) -> np.ndarray:
    """An orthonormal basis of the polynomials' values at the rule's points."""
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, rule.points)
    basis, singular, _ = np.linalg.svd(table.T, full_matrices=False)
    return np.ascontiguousarray(basis[:, singular > 1e-9 * singular[0]])


class Integrals:
    """The integrals over each owned cell. Collective.

    The watched function should be near a polynomial of degree `order` + 1, and its square should
    be the first integrand. Where it is not near one, the cell is split into pieces. Where it
    deviates only at the probes next to the facets, or if `fitted`, the rule is graded instead.
    Cells of different `groups` never share a block.

    Attributes:
        values: (integrands, cells).
        doubt: The squared misfit of the polynomial in each cell.
        unseen: An allowance for a singularity of the first integrand on the cell's boundary.
    """

    def __init__(
        self,
        cells: Cells,
        integrands: Integrands,
        count: int,
        order: int,
        groups: Sequence[np.ndarray],
        fitted: bool,
    ) -> None:
        self._cells, self._integrands, self._order, self._groups = cells, integrands, order, groups
        self.values = np.zeros((count, cells.count))
        self.doubt, self._at_probes = np.zeros(cells.count), np.zeros(cells.count)
        self.unseen = np.zeros(cells.count)
        entities = enumerate(basix.topology(cells.type)[:-1])
        self._reach = np.concatenate(
            [len(e) * [PROBE_INSET ** (cells.dim - d)] for d, e in entities]
        )
        rough = np.ones(cells.count, dtype=bool)
        tensor = cells.type == basix.CellType.quadrilateral
        if cells.global_count > _FEW_CELLS:
            self._integrate(plain(cells.type, 2 * order + 2 + 2 * tensor), rough)
            rough = self._significant(self.doubt)
        # Rough functions gain from more pieces, not from a higher degree.
        degree = 2 * order + 2 * tensor
        if cells.global_count > _FEW_CELLS:
            degree = max(degree - 2, min(degree, 4))
        if not fitted:
            parts = (4 if cells.dim == 2 else 2) * (
                2 if cells.global_count <= _FEW_CELLS / 4 else 1
            )
            self._integrate(composite(cells.type, degree, parts), rough)
            rough &= self._significant(_RIM * self._at_probes)
            rough &= self._at_probes > _HIDDEN * self.doubt
        self._integrate(graded(cells.type, degree), rough)
        self.unseen[~rough] = 0.0  # Only beyond a graded rule does growth mean a singularity.

    def _significant(self, squares: np.ndarray) -> np.ndarray:
        mean = total(self._cells.comm, self.values[0].sum()) / self._cells.global_count
        return squares > _ROUGH * (self.values[0] + mean)

    def _integrate(self, rule: Rule, where: np.ndarray) -> None:
        cells = self._cells
        rule = probed(cells.type, rule)
        basis, inner = _polynomials(cells.type, self._order + 1, rule), len(rule.weights)
        with together(cells.comm):
            for group in self._groups:
                for block in blocks(cells, rule, group[where[group]]):
                    integrands, watched = self._integrands(block)
                    self.values[:, block.index] = [block.integrate(f) for f in integrands]
                    misfit = (watched - basis @ (basis.T @ watched)) ** 2
                    volume = block.integrate(1.0)
                    squares = watched**2
                    excess = np.maximum(squares[inner:] - squares[:inner].max(axis=0), 0.0)
                    self.unseen[block.index] = _TAIL * volume * (self._reach @ excess)
                    self._at_probes[block.index] = volume * misfit[inner:].max(axis=0)
                    # Few points leave the fit little freedom, so then the probes count too.
                    counted = inner if inner > 3 * basis.shape[1] else len(misfit)
                    self.doubt[block.index] = volume * misfit[:counted].mean(axis=0)
