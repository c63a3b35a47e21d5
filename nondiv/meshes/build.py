"""Distributed DOLFINx meshes from arrays, partitioned along a space-filling curve.

A graph partitioner is slower, and fails on meshes with fewer cells than ranks.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx.mesh import CellType, Mesh, build_dual_graph, create_mesh

from nondiv.meshes.simplex_geometry import simplex
from nondiv.support import communicators
from nondiv.support.parallel import (
    Comm,
    Directory,
    allreduce,
    global_bisection,
    global_numbering,
    global_offset,
)


def balanced_ranks(comm: Comm, centres: np.ndarray) -> np.ndarray:
    """A rank for each cell, in equal runs along Morton's curve through `centres`. Collective."""
    if comm.size == 1:
        return np.zeros(len(centres), dtype=np.int32)
    keys = _morton(comm, centres)
    ordered = np.sort(keys)
    wanted = np.arange(1, comm.size) * int(allreduce(comm, len(keys))) // comm.size
    splitters = global_bisection(comm, ordered.searchsorted, wanted)
    return np.searchsorted(splitters, keys, side="right").astype(np.int32)


def _morton(comm: Comm, centres: np.ndarray) -> np.ndarray:
    low = allreduce(comm, centres.min(axis=0, initial=np.inf), MPI.MIN)
    high = allreduce(comm, centres.max(axis=0, initial=-np.inf), MPI.MAX)
    dim = centres.shape[1]
    bits = 62 // dim
    lattice = ((centres - low) / (np.max(high - low) or 1.0) * (2**bits - 1)).astype(np.int64)
    byte = np.arange(256)
    spread = sum(((byte >> bit) & 1) << (dim * bit) for bit in range(8))
    keys = np.zeros(len(centres), dtype=np.int64)
    for axis in range(dim):
        for start in range(0, bits, 8):
            keys |= np.take(spread, (lattice[:, axis] >> start) & 255) << (dim * start + axis)
    return keys


def _with_ghosts(
    comm: Comm, cell: str, vertices: np.ndarray, ranks: np.ndarray
) -> graph.AdjacencyList:
    """Each cell's owner, followed by the owners of its neighbours."""
    dual = build_dual_graph(comm, [CellType[cell]], [vertices.ravel()], 2)
    own = np.arange(len(ranks))
    neighbours = Directory(comm, own + global_offset(comm, len(ranks)), ranks)[dual.array]
    cells = np.concatenate([own, np.repeat(own, np.diff(dual.offsets))])
    targets = np.concatenate([ranks, neighbours])
    first = np.unique(cells * comm.size + targets, return_index=True)[1]
    first = first[np.lexsort((first, cells[first]))]
    starts = np.searchsorted(cells[first], np.arange(len(ranks) + 1))
    return graph.adjacencylist(targets[first].astype(np.int32), starts.astype(np.int32))


def _domain(cell: str, degree: int, dim: int) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("Lagrange", cell, degree, shape=(dim,)))


def build_mesh(
    comm: Comm,
    cell: str,
    nodes: np.ndarray,
    points: np.ndarray,
    ranks: np.ndarray | None = None,
    *,
    ghosts: bool = False,
    degree: int = 1,
) -> Mesh:
    """A mesh from this rank's cells and its consecutive block of the points. Collective.

    Cell i goes to `ranks[i]`; by default it stays here.
    """
    communicators.require(comm)
    dim = points.shape[1]
    nodes = np.ascontiguousarray(nodes, dtype=np.int64)
    domain = _domain(cell, degree, dim)
    if comm.size == 1:
        return create_mesh(comm, nodes, domain, points)
    owners = np.full(len(nodes), comm.rank) if ranks is None else ranks
    owners = owners.astype(np.int32)
    if ghosts:
        destinations = _with_ghosts(comm, cell, nodes[:, : dim + 1], owners)
    else:
        destinations = graph.adjacencylist(owners, np.arange(len(nodes) + 1, dtype=np.int32))
    return create_mesh(comm, nodes, domain, points, lambda *_: destinations._cpp_object)  # noqa: SLF001


def build_in_order(comm: Comm, nodes: np.ndarray, points: np.ndarray, ranks: np.ndarray) -> Mesh:
    """Like `build_mesh`, for straight simplices that come in a good order and use all the points.
    One rank keeps that order: finding another takes DOLFINx five times as long as the rest."""
    dim = points.shape[1]
    name, flat = simplex(dim).name, nodes.astype(np.int64).ravel()
    if comm.size > 1:
        return build_mesh(comm, name, nodes, points, ranks)
    communicators.require(comm)
    cell, order = CellType[name], range(len(nodes))
    topology = cpp.mesh.create_topology(comm, [cell], [flat.tolist()], [order], [[]], [], 1)
    elements = [fem.coordinate_element(cell, 1)._cpp_object]  # noqa: SLF001
    numbers = np.arange(len(points))
    geometry = cpp.mesh.create_geometry(topology, elements, numbers, flat, points.ravel(), dim)
    return Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), _domain(name, 1, dim))


def mesh_from_cells(
    comm: Comm,
    keys: np.ndarray,
    nodes: np.ndarray,
    ranks: np.ndarray | None = None,
    *,
    ghosts: bool = False,
    degree: int = 1,
) -> Mesh:
    """A simplex mesh from cells that list their nodes' keys and coordinates. Collective."""
    dim = nodes.shape[2]
    distinct, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    numbers, points = global_numbering(comm, distinct, nodes.reshape(-1, dim)[first])
    cells = numbers[inverse].reshape(keys.shape)
    return build_mesh(comm, simplex(dim).name, cells, points, ranks, ghosts=ghosts, degree=degree)


def mesh_from_arrays(comm: Comm, points: np.ndarray, cells: np.ndarray) -> Mesh:
    """A balanced simplex mesh from arrays that every rank holds. Collective."""
    mine = np.array_split(cells, comm.size)[comm.rank]
    ranks = balanced_ranks(comm, points[mine].mean(axis=1))
    block = np.array_split(points, comm.size)[comm.rank]
    return build_mesh(comm, simplex(points.shape[1]).name, mine, block, ranks)


def vertex_keys(mesh: Mesh, count: int) -> np.ndarray:
    """The global numbers of the vertices of the first `count` cells."""
    local = mesh.geometry.dofmaps[0][:count, : len(basix.geometry(mesh.basix_cell()))]
    return mesh.geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)


def input_index(mesh: Mesh, count: int) -> np.ndarray:
    """For a mesh whose cells stayed on their ranks: where each owned cell stood in the input."""
    start = mesh.topology.index_map(mesh.topology.dim).local_range[0]
    return mesh.topology.original_cell_index[:count] - start
