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


def _owned_nodes(space: fem.FunctionSpace) -> np.ndarray:
    topology = space.mesh.topology
    return space.dofmap.list[: topology.index_map(topology.dim).size_local]


def _global_numbers(space: fem.FunctionSpace) -> np.ndarray:
    numbering = space.dofmap.index_map
    return np.concatenate([np.arange(*numbering.local_range), numbering.ghosts])


def _stacked(nodes: np.ndarray, cell_matrices: CellMatrices) -> np.ndarray:
    values, start = np.empty((len(nodes), nodes.shape[1] ** 2)), 0
    for some in cell_matrices():
        values[start : start + len(some)] = some
        start += len(some)
    return values


def _summed(space: fem.FunctionSpace, cell_matrices: CellMatrices) -> sparse.csr_array:
    """Over this rank's cells, in local numbers."""
    numbering, nodes = space.dofmap.index_map, _owned_nodes(space)
    width, size = nodes.shape[1], numbering.size_local + numbering.num_ghosts
    values = _stacked(nodes, cell_matrices)
    # A product adds up the cells' rows faster than sorting their entries does.
    steps = np.arange(nodes.size + 1, dtype=np.int32 if values.size < 2**31 else np.int64)
    rows = values.ravel(), np.tile(nodes, width).ravel(), width * steps
    adding = sparse.csc_array((np.ones(nodes.size), nodes.ravel(), steps), (size, nodes.size))
    return adding.tocsr() @ sparse.csr_array(rows, (nodes.size, size))


def assemble_cell_matrices(space: fem.FunctionSpace, cell_matrices: CellMatrices) -> PETSc.Mat:
    """For a scalar space. Collective."""
    comm, numbering = space.mesh.comm, space.dofmap.index_map
    local = _summed(space, cell_matrices)
    owned, first = numbering.size_local, numbering.local_range[0]
    if comm.size > 1:
        numbers = _global_numbers(space)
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


def preallocated_matrix(space: fem.FunctionSpace) -> PETSc.Mat:
    """For `fill`. It takes three times as long to make as one assembly, and more memory; but each
    filling then takes a tenth. Collective."""
    nodes = _global_numbers(space).astype(PETSc.IntType)[_owned_nodes(space)]
    sizes, width = (space.dofmap.index_map.size_local, None), nodes.shape[1]
    matrix = PETSc.Mat().create(space.mesh.comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(np.repeat(nodes, width), np.tile(nodes, width).ravel())
    return matrix


def fill(matrix: PETSc.Mat, space: fem.FunctionSpace, cell_matrices: CellMatrices) -> None:
    """Make a `preallocated_matrix` the sum of these. Collective."""
    matrix.setValuesCOO(_stacked(_owned_nodes(space), cell_matrices).ravel())
