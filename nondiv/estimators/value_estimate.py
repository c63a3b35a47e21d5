"""What is known of max |u − u_h|; and a rough estimate of it, for the methods with no adjoint.

That has two parts. Where the mesh is too coarse for u, the error is about a cell's size times its
error in the gradient. And each residual pollutes the whole domain, by its product with the error
of a dual problem. That has the same corners and coefficients, and so about the same relative error.
"""

import math
from dataclasses import dataclass, field, replace

import basix
import numpy as np
from dolfinx import fem

from nondiv.evaluation.blocks import Block, blocks, orthonormal_expansion
from nondiv.evaluation.exterior_facets import ExteriorFacets
from nondiv.evaluation.quadrature_rules import polynomial_count, quadrature
from nondiv.meshes.cells import Cells
from nondiv.meshes.simplex_geometry import simplex
from nondiv.methods.common.pair import Pair
from nondiv.support.parallel import Comm, allreduce, global_max, normalised
from nondiv.support.tensors import dot
from nondiv.support.types import Points, Vector

_LOCAL = 2.0
_POLLUTION = 2.0
_UNRESOLVED = 0.1  # Of the range of u.


@dataclass(frozen=True)
class ValueEstimate:
    """The estimate; each cell's own error and its part in the pollution; and the scale of u.

    Attributes:
        from_adjoint: Whether it rests on an adjoint, and so knows what the equation amplifies.
        adjoint_error: If that is too coarse to be believed, each cell's part in its relative error.
        at_points: Whether it is for some points alone.
        rounding_limited: Whether it is due to rounding, so that no finer mesh lowers it.
        largest_local: The largest of `local` in the domain, and its place.
        jumps: The points at which g jumps. Nothing is claimed beside them.
    """

    value: float
    local: np.ndarray
    pollution: np.ndarray
    span: float
    from_adjoint: bool = False
    adjoint_error: np.ndarray | None = None
    at_points: bool = False
    rounding_limited: bool = False
    largest_local: tuple[float, list[float]] | None = None
    jumps: Points = field(default_factory=lambda: np.empty(0))

    @property
    def unresolved(self) -> bool:
        """Whether it is too large, against u, to be trusted itself."""
        return self.adjoint_error is not None or self.value > _UNRESOLVED * self.span > 0

    def within(self, tol: float) -> bool:
        return self.value <= tol and self.adjoint_error is None

    def effective_tolerance(self, tol: float, previous: float | None) -> float:
        """`tol`, or less. An estimate counts once it is small against u. One that has doubled
        since the `previous` level has found something new, and may not have found all of it."""
        ceiling = min(_UNRESOLVED * self.span, 2 * previous if previous else np.inf)
        return min(tol, max(ceiling, 1e-9 * max(self.span, tol)))  # Less is rounding.

    def scaled_to(self, value: float) -> "ValueEstimate":
        factor = value / self.value if self.value else 0.0
        local, pollution = factor * self.local, factor * self.pollution
        return replace(self, value=value, local=local, pollution=pollution)


def largest_with_place(cells: Cells, values: np.ndarray) -> tuple[float, list[float]]:
    """The largest of the cells' values on any rank, and that cell's centre. Collective."""
    first = np.argsort(values)[-1:]
    own = zip(values[first].tolist(), cells.corners[first].mean(axis=1).tolist())
    return cells.comm.allreduce(max(own, default=(0.0, [])), max)


def span_of(u: fem.Function) -> float:
    """max u − min u. Collective."""
    comm = u.function_space.mesh.comm
    return global_max(comm, u.x.array, -np.inf) + global_max(comm, -u.x.array, -np.inf)


def span_from_gradient(pair: Pair, cells: Cells, diameter: float) -> float:
    """About the same, by Poincaré's inequality, so that u need not be computed. Collective."""
    sums = np.zeros(2)
    for block in blocks(cells, quadrature(cells.type, 2)):
        slope = _slope(pair, block)
        sums += [block.integrate(each).sum() for each in (dot(slope, slope), np.ones(block.shape))]
    square, volume = allreduce(cells.comm, sums)
    return diameter / math.pi * math.sqrt(square / volume)


def _slope(pair: Pair, block: Block) -> Vector:
    return block.gradient(pair.u)[0] if pair.w is None else block.values(pair.w)


def estimate_values(
    comm: Comm, span: float, local: np.ndarray, squares: np.ndarray, relative: float
) -> ValueEstimate:
    """From each cell's local error and η_T², and the square of the relative error. Collective."""
    near, far = (
        _LOCAL * global_max(comm, local),
        _POLLUTION * span * relative / max(1 - relative, 0.01),
    )
    return ValueEstimate(near + far, _LOCAL * local, far * normalised(comm, squares), span)


def beyond_gradients(w: fem.Function, cells: Cells) -> np.ndarray:
    """In each cell, the root mean square of the part of w that the gradient of no u of the same
    degree can follow."""
    space = w.function_space
    nodal = w.x.array.reshape(-1, cells.dim)[space.dofmap.list[: cells.count]]
    element = space.ufl_element()
    expansion = orthonormal_expansion(element, cells.type)[0]
    highest = expansion[polynomial_count(element.embedded_subdegree - 1, cells.dim) :]
    return np.linalg.norm(highest @ nodal, axis=(1, 2)) / math.sqrt(basix.cell.volume(cells.type))


def curved_gaps(exterior: ExteriorFacets, pair: Pair) -> np.ndarray:
    """For each cell, by how much u changes between its curved facets and the true boundary."""
    gaps = np.zeros(exterior.cells.count)
    if exterior.boundary.curved:
        rule = quadrature(simplex(exterior.cells.dim - 1), 5)
        for block in exterior.blocks(np.ones(len(exterior.cell_indices), dtype=bool), rule):
            change = dot(_slope(pair, block), block.offsets)
            np.maximum.at(gaps, block.index, np.abs(change).max(axis=0))
    return gaps
