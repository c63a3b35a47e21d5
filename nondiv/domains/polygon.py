"""A polygon given by its vertices."""

from collections.abc import Iterable

from mpi4py import MPI

from numpy.typing import ArrayLike

from nondiv.domains.domain import Domain
from nondiv.domains.polygons.constrained import triangulate_constrained
from nondiv.domains.polygons.outlines import hole_loops, outer_loop, walked_twice
from nondiv.domains.polygons.simple import triangulate_simple
from nondiv.domains.region import region_of
from nondiv.meshes.build import mesh_from_arrays
from nondiv.support.parallel import Comm


class Polygon(Domain):
    """The polygon with the given vertices, in order round the boundary either way. Collective.

    Every vertex, also one on a straight side, becomes a vertex of the mesh. Where the boundary
    runs into the domain and back along the same line, it leaves a slit.

    Args:
        vertices: Up to 1000 points (x, y).
        holes: A list of vertices for each hole. Two vertices give a slit.
        comm: The MPI communicator.

    Raises:
        DomainError: An outline is degenerate, or crosses or touches itself or another.
    """

    def __init__(
        self, vertices: ArrayLike, *, holes: Iterable[ArrayLike] = (), comm: Comm = MPI.COMM_WORLD
    ) -> None:
        self.vertices = outer_loop(vertices)
        self.holes = hole_loops(holes, self.vertices)
        if self.holes or walked_twice(self.vertices).any():
            points, cells = triangulate_constrained([self.vertices, *self.holes])
        else:
            points, cells = triangulate_simple(self.vertices)
        self.region = region_of(mesh_from_arrays(comm, points, cells), "all", precision=1e-14)
