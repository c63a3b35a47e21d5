"""A distributed matrix from the matrices of the cells."""

from collections.abc import Callable, Iterable

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from nondiv.algebra.constraints import distributed_matrix
from nondiv.support.parallel import Exchange

type CellMatrices = Callable[[], Iterable[np.ndarray]]
"""Gives those of the owned cells in order, a few at a time: (cells, rows × columns)."""


def _summed(space: fem.FunctionSpace, count: int, cell_matrices: CellMatrices) -> sparse.csr_array:
    """Over this rank's cells, in local numbers."""
    numbering, width = space.dofmap.index_map, space.dofmap.list.shape[1]
    nodes, size = space.dofmap.list[:count], numbering.size_local + numbering.num_ghosts
    values, start = np.empty((count, width * width)), 0
    for some in cell_matrices():
        values[start : start + len(some)] = some
        start += len(some)
    # A product adds up the cells' rows faster than sorting their entries does.
    steps = np.arange(nodes.size + 1, dtype=np.int32 if values.size < 2**31 else np.int64)
    rows = values.ravel(), np.tile(nodes, width).ravel(), width * steps
    adding = sparse.csc_array((np.ones(nodes.size), nodes.ravel(), steps), (size, nodes.size))
    return adding.tocsr() @ sparse.csr_array(rows, (nodes.size, size))


def assemble_cell_matrices(space: fem.FunctionSpace, cell_matrices: CellMatrices) -> PETSc.Mat:
    """For a scalar space. Collective."""
    comm, numbering, topology = space.mesh.comm, space.dofmap.index_map, space.mesh.topology
    local = _summed(space, topology.index_map(topology.dim).size_local, cell_matrices)
    owned, (first, last) = numbering.size_local, numbering.local_range
    if comm.size > 1:
        numbers = np.concatenate([np.arange(first, last), numbering.ghosts])
        shape = len(numbers), numbering.size_global
        local = sparse.csr_array((local.data, numbers[local.indices], local.indptr), shape)
        ghosts = local[owned:].tocoo()
        route = Exchange(comm, numbering.owners[ghosts.row])
        places = (
            route.send(numbering.ghosts[ghosts.row]) - first,
            route.send(ghosts.col.astype(int)),
        )
        local = local[:owned] + sparse.csr_array(
            (route.send(ghosts.data), places), (owned, shape[1])
        )
    if not local.diagonal(first).all():  # SciPy drops zeros, and scaling needs the diagonal's.
        local = local + 1e-300 * sparse.eye_array(*local.shape, k=first, format="csr")
    return distributed_matrix(comm, local, owned)
