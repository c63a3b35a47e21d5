"""The boundary facets of a level's mesh, and points on them."""

from collections.abc import Iterator
from functools import cache, cached_property

import basix
import numpy as np
from dolfinx import fem

from nondiv.meshes.cells import Cells
from nondiv.meshes.facets import area_normals
from nondiv.meshes.true_boundary import Boundary
from nondiv.points.blocks import Block
from nondiv.points.nodes import accumulate
from nondiv.points.pieces import Pieces, pieces_of
from nondiv.points.rules import Rule, at_points
from nondiv.support.types import Element, Mask


@cache
def _on_facet(cell: basix.CellType, local: int, rule: Rule) -> Rule:
    """A rule for a facet, in the coordinates of the cell."""
    corners = basix.geometry(cell)[basix.topology(cell)[-2][local]]
    return Rule(corners[0] + rule.points @ (corners[1:] - corners[0]), rule.weights)


def snapped[B: Block](block: B) -> B:
    """With the exact coordinate on facets along the axes, so that x[1] >= 1 holds on such a one."""
    corners = block.cells.corners[block.index].T
    reach = 1e-15 * (np.abs(corners).max(axis=(0, 1)) + np.ptp(corners, axis=1).max(axis=0))
    for axis, values in zip(block.x, corners):
        for value in values:
            np.copyto(axis, value, where=np.abs(axis - value) <= reach)
    return block


class FacetBlock(Block):
    """Points on the same local facet of some simplices.

    Attributes:
        rows: Which facets of the `Rim` these are.
    """

    def __init__(self, rim: "Rim", rows: np.ndarray, local: int, rule: Rule) -> None:
        super().__init__(rim.cells, rim.owners[rows], rule)
        self.rows, self._rim, self._local = rows, rim, local

    @cached_property
    def normal(self) -> np.ndarray:
        """That of the true boundary: (d, points, facets)."""
        index, points = np.tile(self._rim.ancestors[self.rows], self.shape[0]), np.array(self.x)
        normals = self._rim.boundary.normal_at(index, points.reshape(len(points), -1).T)
        return normals.T.reshape(points.shape)

    @cached_property
    def measure(self) -> np.ndarray:
        """The weights for an integral over the facets, by Nanson's formula."""
        cell = self.cells.type
        corners = basix.geometry(cell)[basix.topology(cell)[-2][self._local]]
        area = np.linalg.norm(np.array(self._push(area_normals(corners[None])[0])), axis=0)
        return self.rule.weights[:, None] * np.abs(self.determinant) * area


class Rim:
    """This rank's boundary facets. Creating it is collective.

    Attributes:
        owners, local: Each facet's cell, and its number there.
        ancestors: Its facet of the domain's own boundary.
    """

    def __init__(self, cells: Cells, boundary: Boundary) -> None:
        self.cells, self.boundary = cells, boundary
        self.owners, self.local = cells.outer_sides
        self.corners = cells.outer_facets[1]
        self.ancestors = cells.outer_ancestors(boundary)
        self.sizes = np.linalg.norm(np.ptp(self.corners, axis=1), axis=1)

    def blocks(self, chosen: Mask, rule: Rule) -> Iterator[FacetBlock]:
        """The chosen facets, with a rule for a facet."""
        for local, rows in self._groups(chosen):
            yield snapped(FacetBlock(self, rows, local, _on_facet(self.cells.type, local, rule)))

    def nodes(
        self, space: fem.FunctionSpace, chosen: Mask, inset: float = 0.0
    ) -> Iterator[tuple[FacetBlock, np.ndarray]]:
        """The points of a nodal space on the chosen facets, drawn towards each facet's centre by
        `inset`; and their numbers, (points, facets)."""
        for local, rows in self._groups(chosen):
            closure, rule = _facet_nodes(space.ufl_element(), local, inset)
            block = snapped(FacetBlock(self, rows, local, rule))
            yield block, space.dofmap.list[block.index][:, closure].T

    def holds(self, space: fem.FunctionSpace, chosen: Mask) -> Mask:
        """Whether each owned and ghost node lies on a chosen facet. Collective."""
        closure = np.array(space.ufl_element().basix_element.entity_closure_dofs[-2])
        nodes = space.dofmap.list[self.owners[chosen, None], closure[self.local[chosen]]].ravel()
        return accumulate(space, nodes, np.ones((len(nodes), 1)))[:, 0] > 0

    def pieces(self, chosen: Mask) -> Pieces:
        return pieces_of(self.cells, self.owners[chosen], self.local[chosen])

    def _groups(self, chosen: Mask) -> Iterator[tuple[int, np.ndarray]]:
        for local in np.unique(self.local[chosen]).tolist():
            yield local, np.flatnonzero(chosen & (self.local == local))


@cache
def _facet_nodes(element: Element, local: int, inset: float) -> tuple[list[int], Rule]:
    closure = element.basix_element.entity_closure_dofs[-2][local]
    points = element.basix_element.points[closure]
    return closure, at_points(points + inset * (points.mean(axis=0) - points))
