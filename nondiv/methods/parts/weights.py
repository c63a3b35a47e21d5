"""The weights of the weighted form, as P1 functions. They need only be right within a factor."""

import numpy as np
from dolfinx import fem

from nondiv.equations.walls import Walls
from nondiv.methods.parts.dirichlet import JUMP_REACH
from nondiv.methods.parts.nodal import NodalSpaces
from nondiv.points.nodes import accumulate, distances
from nondiv.points.rim import Rim
from nondiv.support.parallel import replicate
from nondiv.support.tensors import unit
from nondiv.support.types import Points

_CORNER_POWER = 0.7  # Keeps out spurious solutions r^α with α < 0.3 at reflecting corners.
_FLAT = np.cos(np.radians(40))


class Weights:
    """Collective.

    Attributes:
        rho: The distance to where u may be singular, plus h/k; but at most 1/√(γc).
        omega: Falls from one to zero towards the jumps of g, where u is not in H¹.
    """

    def __init__(
        self, spaces: NodalSpaces, degree: int, jumps: Points, reaction: np.ndarray
    ) -> None:
        """`reaction` is γc in each cell."""
        cells, space, rim = spaces.cells, spaces.vertices, spaces.rim

        def distance_to(points: Points) -> np.ndarray:
            return distances(spaces.points, replicate(cells.comm, points))

        diameter, walls = rim.boundary.diameter, spaces.equation.walls
        size = np.linalg.norm(np.ptp(cells.corners, axis=1), axis=1)
        rows = np.repeat(np.column_stack([size, reaction, np.ones(cells.count)]), cells.dim + 1, 0)
        sums = accumulate(space, space.dofmap.list[: cells.count].ravel(), rows)
        floor, reaction = sums[:, 0] / sums[:, 2] / degree, sums[:, 1] / sums[:, 2]

        distance = distance_to(spaces.points[rim.holds(space, walls.dirichlet[rim.ancestors])])
        reach = diameter / 4
        corner = reach * ((distance_to(_open_corners(walls, rim)) + floor) / reach) ** _CORNER_POWER
        rho = np.minimum(np.minimum(distance + floor, corner), diameter / 2)
        self.rho, self.omega = fem.Function(space), fem.Function(space)
        self.rho.x.array[:] = rho / np.maximum(1.0, rho * np.sqrt(np.maximum(reaction, 0)))
        self.omega.x.array[:] = np.minimum(
            1.0, (distances(spaces.points, jumps) + floor) / (JUMP_REACH * diameter)
        )


def _open_corners(walls: Walls, rim: Rim) -> Points:
    """The vertices on ridges between natural conditions at which ∇u may be far from H¹: the
    re-entrant ones, the nearly flat ones, and those where the condition changes along a side."""
    ridges, natural = walls.ridges, ~walls.dirichlet
    smooth = ridges.cosines > 1 - (1e-3 if rim.boundary.curved else 1e-14)
    changes = walls.part[:, None] != walls.part[ridges.across]
    singular = np.where(smooth, changes, ~ridges.convex | (ridges.cosines > _FLAT))
    facet, ridge = np.nonzero((singular & natural[:, None] & natural[ridges.across])[rim.ancestors])
    ends, points = ridges.corners[rim.ancestors[facet], ridge], rim.corners[facet]
    if rim.cells.dim == 2:
        return ends[:, 0]
    # The refined facets' vertices that lie on the ancestor's edge, which may be curved.
    along, offsets = unit(ends[:, 1:] - ends[:, :1]), points - ends[:, :1]
    apart = np.linalg.norm(np.cross(offsets, along), axis=2)
    return points[apart < 0.2 * rim.sizes[facet, None]]
