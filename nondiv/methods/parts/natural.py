"""The boundary conditions of the weighted form: g at the nodes, and the others as a penalty."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from nondiv.algebra.system import Squares
from nondiv.data.exploring import Exploration
from nondiv.data.jumps import jumps_at
from nondiv.data.sources import Clock
from nondiv.equations.walls import Wall, Walls, natural_terms
from nondiv.methods.parts.pair import Pair
from nondiv.methods.parts.weights import Weights
from nondiv.points.blocks import PieceBlock
from nondiv.points.nodes import accumulate
from nondiv.points.rim import FacetBlock, Rim, snapped
from nondiv.points.rules import lattice, plain, simplex
from nondiv.support.parallel import largest, together
from nondiv.support.tensors import dot
from nondiv.support.types import Mask, Values

_INSET = 1e-5  # Of the nodes, towards each facet's own side of a jump.


def _chosen(walls: Walls, rim: Rim, dirichlet: bool) -> Iterator[tuple[Wall, Mask]]:
    for i, wall in enumerate(walls.parts):
        if wall.dirichlet == dirichlet and i in walls.part:
            yield wall, walls.part[rim.ancestors] == i


class BoundaryValues:
    """The Dirichlet data on one mesh. Collective.

    Attributes:
        nodal: At each node of the space on a Dirichlet part; the mean where g jumps.
        jumps: Points at which it does.
    """

    def __init__(self, walls: Walls, rim: Rim, space: fem.FunctionSpace) -> None:
        cells, self._rim, self._space, rough = rim.cells, rim, space, walls.extension is None
        self._parts, self._nodes = [], []
        for wall, chosen in _chosen(walls, rim, dirichlet=True):
            evaluate = wall.fields.on(cells)
            explored = Exploration(wall.lookout, cells, rim.pieces(chosen), rim.boundary.diameter)
            self._parts.append((evaluate, explored, wall.fields))
            sources = [s for s in wall.fields.functions if not isinstance(s, Clock)]
            inset = _INSET if rough and (wall.lookout.switches or sources) else 0.0
            self._nodes += [(evaluate, *pair) for pair in rim.nodes(space, chosen, inset)]
        table, jumps = self.read(), [np.empty((0, cells.dim))]
        nodes, values = table[:, 0].astype(int), table[:, 1]
        span = largest(cells.comm, values, -np.inf) + largest(cells.comm, -values, -np.inf)
        if rough and span > 0:
            jumps.append(table[np.abs(values - self.nodal[nodes]) > 1e-3 * span, 2:])
            for _, explored, fields in self._parts:
                if all(isinstance(source, Clock) for source in fields.functions):
                    segments = np.array(PieceBlock(cells, explored.crossings, lattice(1, 1)).x).T
                    jumps.append(jumps_at(fields.stacked, segments, np.array([1e3 * span])))
        self.jumps = np.vstack(jumps)

    def read(self) -> np.ndarray:
        """Set `nodal`, and give the rows (node, value, point) of each facet's own values."""
        cells = self._rim.cells
        rows = [np.empty((0, 2 + cells.dim))]
        with together(cells.comm):
            for evaluate, block, nodes in self._nodes:
                columns = np.broadcast_arrays(nodes, *evaluate(block), *block.x)
                rows.append(np.reshape(columns, (len(columns), -1)).T)
        table = np.vstack(rows)
        counted = np.column_stack([table[:, 1], np.ones(len(table))])
        sums = accumulate(self._space, table[:, 0].astype(int), counted)
        self.nodal = sums[:, 0] / np.maximum(sums[:, 1], 1)
        return table

    def gaps(self, pair: Pair) -> np.ndarray:
        """For each cell, the largest |u − g| on its Dirichlet facets, as they truly lie."""
        rim, gaps = self._rim, np.zeros(self._rim.cells.count)
        with together(rim.cells.comm):
            for evaluate, explored, fields in self._parts:
                for block in explored.blocks(4) if fields.program.inputs else ():
                    gap = np.abs(evaluate(snapped(block))[0] - block.values(pair.u)[0])
                    np.maximum.at(gaps, block.index, gap.max(axis=0))
        return gaps


@dataclass(frozen=True)
class _Facets:
    """B = direction·w + ku − h at the points of a block, and the weights of (B, B′)."""

    block: FacetBlock
    direction: np.ndarray
    k: Values
    h: Values
    weights: np.ndarray


class Penalty:
    """firmness·(k²ρ²/h)(B, B′) on the facets with a condition B = 0 on ∇u. Collective."""

    def __init__(
        self, walls: Walls, rim: Rim, weights: Weights, degree: int, firmness: float
    ) -> None:
        cells, self._rim = rim.cells, rim
        self._facets: list[_Facets] = []
        for wall, chosen in _chosen(walls, rim, dirichlet=False):
            evaluate = wall.fields.on(cells)
            with together(cells.comm):
                for block in rim.blocks(chosen, plain(simplex(cells.dim - 1), 2 * degree + 2)):
                    direction, k, h = natural_terms(evaluate(block), block)
                    (rho,), (omega,) = block.values(weights.rho), block.values(weights.omega)
                    # A large k makes the condition one on u, whose weight is 1/h.
                    scale = (degree * rho) ** 2 / (1 + (k * rho) ** 2) / rim.sizes[block.rows]
                    self._facets.append(
                        _Facets(block, direction, k, h, firmness * omega * scale * block.measure)
                    )

    def terms(self, pair: Pair) -> list[Squares]:
        """For the unknowns w and u, in this order."""
        result = []
        for facets in self._facets:
            root, basis = np.sqrt(facets.weights), facets.block.basis(pair.u)
            on_w = np.einsum("apf,pb->fpba", root * facets.direction, basis)
            on_u = np.einsum("pf,pb->fpb", root * facets.k, basis)
            rows = [on_w.reshape(*on_u.shape[:2], -1), on_u]
            result.append(Squares(facets.block.index, rows, (root * facets.h).T))
        return result

    def squares(self, pair: Pair) -> np.ndarray:
        """Each cell's share of the penalty."""
        result = np.zeros(self._rim.cells.count)
        for facets in self._facets:
            block = facets.block
            B = dot(facets.direction, block.values(pair.w)) + facets.k * block.values(pair.u)[0]
            np.add.at(result, block.index, np.sum(facets.weights * (B - facets.h) ** 2, axis=0))
        return result
