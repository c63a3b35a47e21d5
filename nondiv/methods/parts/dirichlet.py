"""The Dirichlet data at the nodes of a mesh, for the methods that need no smooth formula for g."""

from functools import cached_property
from itertools import zip_longest

import numpy as np
from dolfinx import fem

from nondiv.data.exploring import Exploration
from nondiv.data.jumps import jumps_at
from nondiv.data.sources import Clock
from nondiv.equations.walls import Walls
from nondiv.methods.parts.pair import Pair
from nondiv.points.blocks import PieceBlock
from nondiv.points.nodes import accumulate, distances
from nondiv.points.rim import Rim, snapped
from nondiv.points.rules import lattice
from nondiv.support.parallel import largest, replicate, together
from nondiv.support.types import Mask

_INSET = 1e-5  # Of the nodes, towards each facet's own side of a jump.
BESIDE_JUMPS = 0.01  # Of the domain.
JUMP_REACH = 0.1  # Of the domain: so far from a jump, errors in ∇u count for less.


class BoundaryValues:
    """The Dirichlet data on one mesh. Collective.

    Attributes:
        nodal: At each node of the space on a Dirichlet part; the mean where g jumps.
        jumps: Points at which it does.
    """

    def __init__(self, walls: Walls, rim: Rim, space: fem.FunctionSpace) -> None:
        cells, self._rim, self._space, rough = rim.cells, rim, space, walls.extension is None
        self._parts, self._nodes = [], []
        for wall, chosen in walls.on(rim, dirichlet=True):
            evaluate = wall.fields.on(cells)
            explored = Exploration(wall.lookout, cells, rim.pieces(chosen), rim.boundary.diameter)
            self._parts.append((evaluate, explored, wall.fields))
            sources = [s for s in wall.fields.functions if not isinstance(s, Clock)]
            inset = _INSET if rough and (wall.lookout.switches or sources) else 0.0
            far = (block for block, _ in rim.nodes(space, chosen, 2 * inset)) if inset else ()
            pairs = zip_longest(rim.nodes(space, chosen, inset), far)
            self._nodes += [(evaluate, near, nodes, further) for (near, nodes), further in pairs]
        table, jumps = self.read(), [np.empty((0, cells.dim))]
        nodes, values = table[:, 0].astype(int), table[:, 1]
        span = largest(cells.comm, values, -np.inf) + largest(cells.comm, -values, -np.inf)
        if rough and span > 0:
            jumps.append(table[np.abs(values - self.nodal[nodes]) > 1e-3 * span, 2:])
            for _, explored, fields in self._parts:
                if all(isinstance(source, Clock) for source in fields.functions):
                    segments = np.array(PieceBlock(cells, explored.crossings, lattice(1, 1)).x).T
                    jumps.append(jumps_at(fields.stacked, segments, np.array([1e3 * span])))
        self.jumps = replicate(cells.comm, np.vstack(jumps))

    def read(self) -> np.ndarray:
        """Set `nodal`, and give the rows (node, value, point) of each facet's own values."""
        cells = self._rim.cells
        rows = [np.empty((0, 2 + cells.dim))]
        with together(cells.comm):
            for evaluate, block, nodes, further in self._nodes:
                (g,) = evaluate(block)
                g = 2 * g - evaluate(further)[0] if further else g  # Back to the node itself.
                columns = np.broadcast_arrays(nodes, g, *block.x)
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

    @cached_property
    def from_jumps(self) -> np.ndarray:
        """The distance of each cell's farthest vertex, in units of the domain."""
        rim = self._rim
        return distances(rim.cells.corners, self.jumps).max(axis=1) / rim.boundary.diameter

    @property
    def resolvable(self) -> Mask:
        """The cells that are not at a jump of g, where no continuous function is close to u."""
        return self.from_jumps >= BESIDE_JUMPS
