"""A distributed matrix from the matrices of the cells."""

from collections.abc import Callable, Iterable

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from nondiv.algebra.constraints import Constraint, distributed_matrix, global_numbers
from nondiv.algebra.sparsity import Sparsity
from nondiv.support.parallel import Comm, collective_errors, route_to_owners

type CellMatrices = Callable[[], Iterable[np.ndarray]]
"""Gives those of the owned cells in order, a few at a time: (cells, rows × columns). Between spaces
with components, two axes for those come first."""

type NodalLoad = Callable[[], np.ndarray]
"""Gives a linear form at each owned basis function. A `System` calls it once, after the matrices
are read. It may be collective."""


def owned_nodes(space: fem.FunctionSpace) -> np.ndarray:
    """Those of each owned cell."""
    topology = space.mesh.topology
    return space.dofmap.list[: topology.index_map(topology.dim).size_local]


def _numbers(space: fem.FunctionSpace, constraint: Constraint) -> np.ndarray:
    """The row and column of each owned and ghost node."""
    return global_numbers(space) if constraint.sources is None else constraint.sources


def _stacked(nodes: np.ndarray, cell_matrices: CellMatrices, zeros: int) -> np.ndarray:
    """All their entries, and then so many zeros."""
    values, start = np.empty(nodes.size * nodes.shape[1] + zeros), 0
    for some in cell_matrices():
        values[start : start + some.size] = some.ravel()
        start += some.size
    values[start:] = 0.0
    return values


def assemble_cell_matrices(
    test: tuple[fem.FunctionSpace, Constraint],
    trial: tuple[fem.FunctionSpace, Constraint],
    cell_matrices: CellMatrices,
) -> PETSc.Mat:
    """Their sum, for the test and the trial space with their constraints. Collective."""
    comm, (own, other) = test[0].mesh.comm, (each[0].dofmap for each in (test, trial))
    owned, first = own.index_map.size_local, own.index_map.local_range[0]
    numbers, rows = _numbers(*test), owned_nodes(test[0])
    columns, used = owned_nodes(trial[0]), global_numbers(trial[0])
    if test[1].sources is not None or comm.size > 1:
        # Rows for the owned nodes, and after them for each of the other ranks' that is in use.
        foreign = (numbers < first) | (numbers >= first + owned)
        others, inverse = np.unique(numbers[foreign], return_inverse=True)
        places = (numbers - first).astype(rows.dtype)
        places[foreign] = owned + inverse
        numbers, rows = np.concatenate([first + np.arange(owned), others]), places[rows]
        used = np.union1d(used, _numbers(*trial))
        columns = np.searchsorted(used, _numbers(*trial)).astype(rows.dtype)[columns]
    # Scaling needs the diagonal, also of the nodes that copy others or lie in no owned cell.
    in_cells = np.bincount(rows.ravel(), minlength=owned)[:owned] > 0
    square = test[0] is trial[0]
    lone = np.flatnonzero(~in_cells & square)
    diagonal = lone, np.searchsorted(used, first + lone)
    with collective_errors(comm):
        sparsity = Sparsity(rows, columns, len(numbers), used.astype(PETSc.IntType), diagonal)
        start = 0
        local = sparsity.zeros(other.index_map.size_global, own.bs, other.bs)
        for some in cell_matrices():
            blocks = some.reshape(own.bs, other.bs, *some.shape[-2:])
            sparsity.add(local, slice(start, start := start + blocks.shape[2]), blocks)
        del sparsity
    if comm.size > 1:
        local = _with_ghost_rows_sent(comm, local, numbers[owned:], own.bs)
        if square and not local.diagonal(own.bs * first).all():  # SciPy's sum has dropped zeros.
            local += 1e-300 * sparse.eye_array(*local.shape, k=own.bs * first, format="csr")
    return distributed_matrix(comm, local, other.bs * other.index_map.size_local, own.bs, other.bs)


def _with_ghost_rows_sent(
    comm: Comm, local: sparse.csr_array, ghosts: np.ndarray, height: int
) -> sparse.csr_array:
    """The owned rows, with what the other ranks hold of them. Those of the `ghosts` come last."""
    owned = local.shape[0] - height * len(ghosts)
    sent = local[owned:].tocoo()
    node, component = np.divmod(sent.row, height)
    route, rows = route_to_owners(comm, owned, height * ghosts[node] + component)
    columns, values = route.send(sent.col.astype(int)), route.send(sent.data)
    local.resize(owned, local.shape[1])
    return local + sparse.csr_array((values, (rows, columns)), local.shape)


def preallocated_matrix(space: fem.FunctionSpace, constraint: Constraint) -> PETSc.Mat:
    """For `fill`. It takes three times as long to make as one assembly, and more memory; but each
    filling then takes a tenth. Collective."""
    nodes = _numbers(space, constraint).astype(PETSc.IntType)[owned_nodes(space)]
    diagonal = np.arange(*space.dofmap.index_map.local_range, dtype=PETSc.IntType)  # For copies.
    sizes, width = (space.dofmap.index_map.size_local, None), nodes.shape[1]
    matrix = PETSc.Mat().create(space.mesh.comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    rows, columns = np.repeat(nodes, width), np.tile(nodes, width).ravel()
    matrix.setPreallocationCOO(np.append(rows, diagonal), np.append(columns, diagonal))
    return matrix


def fill(matrix: PETSc.Mat, space: fem.FunctionSpace, cell_matrices: CellMatrices) -> None:
    """Make a `preallocated_matrix` the sum of these. Collective."""
    matrix.setValuesCOO(_stacked(owned_nodes(space), cell_matrices, matrix.local_size[0]))
