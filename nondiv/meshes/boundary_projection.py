"""Moving the vertices of a refined mesh onto a curved boundary, without folding cells."""

import itertools
import logging

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from nondiv.meshes.boundary import Boundary
from nondiv.meshes.cells import Cells
from nondiv.meshes.simplex_geometry import facet_vertices, signed_volumes
from nondiv.support.errors import format_first
from nondiv.support.parallel import Comm, Directory, allgather, anywhere, log

_KEPT_VOLUME = 0.4  # Of a cell. Below it, inner vertices give way, which keeps shapes fair;
_LEAST_VOLUME = 0.1  # and below this, near a fold, boundary vertices lag.
# Of cells round a flattened one, at most. Every rank solves for all of them.
_RINGS = {2: 20, 3: 5}


def project_to_boundary(
    cells: Cells, boundary: Boundary, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """The places of this rank's nodes, each of which is halfway from `start` to `end`. Collective.

    A vertex that is not new has its own place as both.
    """
    points = (start + end) / 2
    owners, local = cells.exterior_facets
    nodes = cells.nodes[owners[:, None], facet_vertices(cells.dim)[local]].ravel()
    index = np.repeat(cells.exterior_facet_ancestors(boundary), cells.dim)
    numbers = cells.mesh.geometry.index_map().local_to_global(
        np.arange(len(points), dtype=np.int32)
    )
    targets = boundary.halfway(index, start[nodes], end[nodes])
    outer, targets = Directory(cells.comm, numbers[nodes], targets, index).find(numbers)
    # Vertices that are on the boundary already keep their exact coordinates.
    far = np.linalg.norm(targets - points, axis=1) > 1e-14 * np.abs(boundary.facets).max()
    targets = np.where((outer & far)[:, None], targets, points)
    if cells.dim == 2 and len(boundary.reentrant) == 0:  # Its cells only grow.
        return targets
    return _without_folds(cells, numbers, outer, points, targets)


def _harmonic(
    comm: Comm, numbers: np.ndarray, corners: np.ndarray, moves: np.ndarray, free: np.ndarray
) -> Directory:
    """The moves of the free vertices that least strain these cells, with small cells as the
    stiffest. All arrays are (cells, vertices, ...). Collective; every rank solves."""
    numbers, corners, moves, free = (allgather(comm, a) for a in (numbers, corners, moves, free))
    distinct, first, cells = np.unique(numbers, return_index=True, return_inverse=True)
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    entries = slopes.transpose(0, 2, 1) @ slopes
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
    stiffness = coo_array((entries.ravel(), (rows.ravel(), columns.ravel()))).tocsr()
    free, moves = free.ravel()[first], np.concatenate(moves)[first]
    found = splu(stiffness[free][:, free].tocsc()).solve(-stiffness[free][:, ~free] @ moves[~free])
    mine = slice(comm.rank, None, comm.size)
    return Directory(comm, distinct[free][mine], found[mine])


def _without_folds(
    cells: Cells, numbers: np.ndarray, outer: np.ndarray, points: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The inner vertices round a cell that would be flattened give way. Where that does not help,
    its vertices lag behind until a later refinement."""
    comm, nodes = cells.comm, cells.nodes[: cells.count]
    volumes, zone = signed_volumes(points[nodes]), np.zeros(len(points), dtype=bool)

    def flattened(share: float) -> np.ndarray:
        return signed_volumes(targets[nodes]) / volumes < share

    def vertices_of(chosen: np.ndarray) -> np.ndarray:
        listed = numbers[nodes[chosen]].ravel()
        return Directory(comm, listed, listed).find(numbers)[0]

    for _ in range(_RINGS[cells.dim]):
        tight = flattened(_KEPT_VOLUME) & ~outer[nodes].all(axis=1)
        if not anywhere(comm, tight):
            break
        stuck = vertices_of(tight & zone[nodes].all(axis=1))
        zone |= vertices_of(tight | stuck[nodes].any(axis=1))
        free = zone & ~outer
        near = nodes[free[nodes].any(axis=1)]
        moves = _harmonic(comm, numbers[near], points[near], (targets - points)[near], free[near])
        targets = np.where(free[:, None], points + moves[numbers], targets)
    for attempt in itertools.count():
        tight = flattened(_LEAST_VOLUME)
        if not anywhere(comm, tight):
            break
        if attempt == 0:
            where = format_first(allgather(comm, points[nodes[tight]].mean(axis=1)))
            message = f"Cells near {where} are too flat to follow the curved boundary fully yet."
            log(comm, logging.WARNING, message)
        targets = np.where(vertices_of(tight)[:, None], points, targets)
    return targets
