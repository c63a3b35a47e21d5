"""A ball."""

import itertools
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from nondiv.domains.domain import Domain
from nondiv.domains.region import region_of
from nondiv.meshes.build import mesh_from_arrays
from nondiv.meshes.surfaces import Sphere
from nondiv.support import checks
from nondiv.support.errors import DomainError
from nondiv.support.parallel import Comm


def _unit_ball() -> tuple[np.ndarray, np.ndarray]:
    """The image of 4³ cubes, each in six tetrahedra round its outward diagonal."""
    steps = np.vstack([np.zeros(3), np.eye(3)])
    paths = np.cumsum(steps[[(0, *order) for order in itertools.permutations((1, 2, 3))]], axis=1)
    cubes = np.array(list(itertools.product((0, 1), repeat=3)))
    corners = (cubes[:, None, None] + paths) * (1 - 2 * cubes)[:, None, None, None] + 0.0
    lattice, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    radii = np.abs(lattice).max(axis=1) / 2
    points = lattice * (radii / np.maximum(np.linalg.norm(lattice, axis=1), 1))[:, None]
    return points, cells.reshape(-1, 4)


class Ball(Domain):
    """A ball, meshed with curved tetrahedra that follow the sphere under refinement. Collective.

    The three coordinate planes through its `center` consist of the cells' sides. `comm` is the MPI
    communicator. It raises `InputError` unless the `radius` is positive.
    """

    def __init__(
        self,
        radius: float = 1.0,
        center: ArrayLike = (0.0, 0.0, 0.0),
        *,
        comm: Comm = MPI.COMM_WORLD,
    ) -> None:
        self.radius = checks.positive("radius", radius)
        self.center = checks.coordinates("center", center)
        if self.center.shape != (3,):
            raise DomainError("center must be a point (x, y, z).")
        points, cells = _unit_ball()
        mesh = mesh_from_arrays(comm, self.center + self.radius * points, cells)
        region = region_of(mesh, "all", precision=1e-15)
        curved = np.ones(len(region.boundary.facets), dtype=bool)
        sphere = Sphere(curved, self.center, self.radius)
        boundary = replace(region.boundary, surface=sphere, reentrant=np.empty((0, 3)))
        self.region = replace(region, first_mesh=replace(region.first_mesh, boundary=boundary))
