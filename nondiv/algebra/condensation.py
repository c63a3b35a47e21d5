"""Static condensation: the unknowns inside each cell, i, are eliminated before assembly.

    (K_bb − K_bi K_ii⁻¹ K_ib) x_b = F_b − K_bi K_ii⁻¹ F_i,      x_i = K_ii⁻¹(F_i − K_ib x_b).

x_b lies in a space of its own, on the skeleton of the mesh.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import basix.ufl
import numpy as np
from dolfinx import fem, la

from nondiv.algebra.assembly import owned_nodes
from nondiv.algebra.linear_problem import LinearProblem, Unknown
from nondiv.algebra.solver import Inverse
from nondiv.support.errors import SolverError
from nondiv.support.parallel import allreduce
from nondiv.support.types import Element

_GROWTH = 1e3  # Of a cell's diagonal. It is the factor by which rounding errors grow.


class SmallPivotError(SolverError):
    """Some K_ii is nearly singular, which the whole matrix need not be."""


@cache
def skeleton_element(element: Element) -> Element | None:
    """A Lagrange element without its nodes inside the cell, which Basix lists last; or None if it
    has no such nodes."""
    base, dim = element.basix_element, element.cell.topological_dimension
    if not (inside := base.num_entity_dofs[dim][0]):
        return None
    points, weights = list(base.x), list(base.M)
    points[dim], weights[dim] = [np.empty((0, dim))], [np.empty((0, 1, 0, 1))]
    span = np.array(base.coefficient_matrix[:-inside])
    kind = base.map_type, base.sobolev_space
    return basix.ufl.custom_element(
        base.cell_type, [], span, points, weights, 0, *kind, False, -1, base.degree
    )


class Condensation:
    """Of a problem with one unknown and `CellMatrices`. Everything is collective.

    Args:
        skeleton: The same unknown in its `skeleton_element`.

    Attributes:
        skeleton: Its function, which starts from the unknown's guess.
        load, border: Those of the whole problem; empty if it has none.
    """

    def __init__(self, whole: LinearProblem, skeleton: Unknown) -> None:
        self._whole, self._unknown, self.skeleton = whole, skeleton, skeleton.function
        guess = whole.unknowns[0].function
        large, small = guess.function_space, self.skeleton.function_space
        self._width, count = small.dofmap.bs, small.dofmap.list.shape[1]
        self._inner = _coefficients(owned_nodes(large)[:, count:], self._width)
        self._outer = _coefficients(owned_nodes(small), self._width)
        in_whole = np.zeros((len(self.skeleton.x.array) // self._width, 1), dtype=np.int32)
        in_whole[small.dofmap.list, 0] = large.dofmap.list[:, :count]
        self._in_whole = _coefficients(in_whole, self._width).ravel()
        self.skeleton.x.array[:] = guess.x.array[self._in_whole]
        cells, inner = self._inner.shape
        self._inverses = np.empty((cells, inner, inner))
        # K_ii⁻¹K_ib, and the same for the transpose unless that is the same.
        self._extensions = np.empty((2 - whole.symmetric, cells, inner, self._outer.shape[1]))
        self.load, self.border = (
            np.empty(0) if each is None else each() for each in (whole.load.get(0), whole.border)
        )

    def problem(self) -> LinearProblem:
        """That for x_b. Its assembly, which may raise `SmallPivotError`, must come before the other
        methods are called."""
        whole = self._whole
        return replace(
            whole,
            unknowns=[self._unknown],
            matrix={(0, 0): self._schur_complements},
            load={i: lambda: self.condensed(self.load) for i in whole.load},
            border=whole.border and (lambda: self.condensed(self.border)),
        )

    def condensed(self, load: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """F_b − K_bi K_ii⁻¹ F_i, or the same for the transpose."""
        extensions = self._extensions[0 if adjoint else -1]
        parts = np.einsum("cib,ci->cb", extensions, load[self._inner])
        sums = la.vector(self.skeleton.function_space.dofmap.index_map, self._width)
        np.add.at(sums.array, self._outer.ravel(), parts.ravel())
        sums.scatter_reverse(la.InsertMode.add)
        return load[self._in_whole] - sums.array

    def inner_response(self, load: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """K_ii⁻¹F_i as nodal values, or the same for the transpose."""
        result, indices = np.zeros(len(load)), "cji,cj->ci" if adjoint else "cij,cj->ci"
        result[self._inner] = np.einsum(indices, self._inverses, load[self._inner])
        return result

    def expanded(self, load: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """x_b from the `skeleton` function, and x_i for this load; right at the owned nodes."""
        result, known = self.inner_response(load, adjoint), self.skeleton.x.array
        extensions = self._extensions[-1 if adjoint else 0]
        result[self._inner] -= np.einsum("cib,cb->ci", extensions, known[self._outer])
        result[self._in_whole] = known
        return result

    def _schur_complements(self) -> Iterator[np.ndarray]:
        width, start = self._width, 0
        outer, inner = self._outer.shape[1] // width, self._inner.shape[1] // width
        b, i = slice(outer), slice(outer, None)
        for some in self._whole.matrix[0, 0]():
            K = some.reshape(width, width, -1, outer + inner, outer + inner)
            count, K_bb, K_bi = K.shape[2], K[..., b, b], _by_cell(K[..., b, i])
            cells = slice(start, start := start + count)
            self._inverses[cells] = inverses = _inverses(_by_cell(K[..., i, i]))
            self._extensions[0, cells] = extensions = inverses @ _by_cell(K[..., i, b])
            if not self._whole.symmetric:
                self._extensions[1, cells] = (K_bi @ inverses).swapaxes(1, 2)
            update = K_bi @ extensions
            diagonals = np.einsum("cjj->cj", update), np.einsum("wwcjj->cwj", K_bb)
            change, size = (np.abs(each).reshape(count, -1).max(axis=1) for each in diagonals)
            if not np.all(change <= _GROWTH * size):
                raise SmallPivotError("A cell's matrix is nearly singular.")
            update = update.reshape(count, width, outer, width, outer)
            schur = np.subtract(K_bb, update.transpose(1, 3, 0, 2, 4), order="C")
            yield schur.reshape(width, width, count, -1)


class CondensedInverse:
    """Acts like the `Inverse` of the whole matrix, through that of the condensed one."""

    def __init__(self, condensation: Condensation, inverse: Inverse) -> None:
        self._condensation, self._inverse = condensation, inverse

    def __call__(
        self, load: np.ndarray, function: fem.Function, share: float, adjoint: bool
    ) -> None:
        self._inverse(*self._condensed(load, adjoint), share, adjoint)
        self._add(load, function, adjoint)

    def bordered(
        self, load: np.ndarray, function: fem.Function, share: float, adjoint: bool, total: float
    ) -> float:
        """`total` must be zero, except for the `adjoint`."""
        m = self._condensation.border
        if adjoint:  # Its row is m, which reaches inside the cells. Its column does not.
            inside = m @ self._condensation.inner_response(load, adjoint)
            total -= float(allreduce(function.function_space.mesh.comm, inside))
        s = self._inverse.bordered(*self._condensed(load, adjoint), share, adjoint, total)
        self._add(load if adjoint else load - s * m, function, adjoint)
        return s

    def _condensed(self, load: np.ndarray, adjoint: bool) -> tuple[np.ndarray, fem.Function]:
        """The load, and a function for the response."""
        self._condensation.skeleton.x.array[:] = 0.0
        return self._condensation.condensed(load, adjoint), self._condensation.skeleton

    def _add(self, load: np.ndarray, function: fem.Function, adjoint: bool) -> None:
        function.x.array[:] += self._condensation.expanded(load, adjoint)
        function.x.scatter_forward()


def _coefficients(nodes: np.ndarray, width: int) -> np.ndarray:
    """Those at each row's nodes, one component after the other."""
    numbers = width * nodes[:, None] + np.arange(width)[:, None]
    return numbers.reshape(len(nodes), width * nodes.shape[1])


def _by_cell(blocks: np.ndarray) -> np.ndarray:
    """One matrix for each cell, from (components, components, cells, nodes, nodes)."""
    width, _, count, rows, columns = blocks.shape
    return blocks.transpose(2, 0, 3, 1, 4).reshape(count, width * rows, width * columns)


def _inverses(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        raise SmallPivotError("A cell's matrix is singular.") from None
