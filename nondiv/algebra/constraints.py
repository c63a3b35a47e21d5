"""The one constraint mechanism: a sparse matrix P from free unknowns to a space's coefficients."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from nondiv.support.parallel import Comm, offset


def distributed(
    comm: Comm, rows: sparse.csr_array, owned_columns: int, row_block: int = 1, block: int = 1
) -> PETSc.Mat:
    """The PETSc matrix of which this rank holds `rows`, with global column numbers."""
    rows.sort_indices()
    start = offset(comm, owned_columns)
    own = (rows.indices >= start) & (rows.indices < start + owned_columns)

    def part(chosen: np.ndarray, shift: int) -> tuple[np.ndarray, ...]:
        starts = np.concatenate([[0], np.cumsum(chosen)])[rows.indptr]
        columns = rows.indices[chosen] - shift
        return starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), rows.data[chosen]

    # PETSc adopts arrays in its own layout, which is much faster than inserting rows.
    arrays = part(own, start) if comm.size == 1 else (part(own, start), part(~own, 0))
    sizes = (rows.shape[0], None), (owned_columns, None)
    return PETSc.Mat().createAIJWithArrays(sizes, arrays, (row_block, block), comm)


def blocked(rows: sparse.csr_array, width: int) -> sparse.csr_array:
    """The same map for each of `width` interleaved components."""
    if width == 1:
        return rows
    repeated = rows[np.repeat(np.arange(rows.shape[0]), width)]
    component = np.repeat(np.tile(np.arange(width), rows.shape[0]), np.diff(repeated.indptr))
    entries = repeated.data, width * repeated.indices.astype(np.int64) + component, repeated.indptr
    return sparse.csr_array(entries, shape=(width * rows.shape[0], width * rows.shape[1]))


@dataclass(frozen=True)
class Constraint:
    """This rank's rows of P, with global column numbers.

    Attributes:
        owned: The number of columns on this rank.
        size: The number of free unknowns on all ranks.
        dropped: If P only drops coefficients, which of the owned ones. P is then the identity
            with those columns zero, and they become plain Dirichlet rows of the system.
    """

    rows: sparse.csr_array
    owned: int
    size: int
    dropped: np.ndarray | None = None


def nodal(
    space: fem.FunctionSpace, fixed: np.ndarray, along: np.ndarray | None = None
) -> Constraint:
    """Values vanish at the `fixed` nodes, but for multiples of the unit vectors `along` where
    these are not zero. PPᵀ is then the projection onto what is free. Collective."""
    comm, width = space.mesh.comm, space.dofmap.index_map_bs
    count = space.dofmap.index_map.size_local
    fixed = np.flatnonzero(fixed[:count])
    along = np.zeros((len(fixed), width)) if along is None else along[fixed]
    directions = np.count_nonzero(along, axis=1)
    aligned = comm.allreduce(bool((directions <= 1).all()), MPI.LAND)
    values, freedom = np.ones((count, width)), np.full(count, width)
    values[fixed], freedom[fixed] = (along != 0 if aligned else along), directions > 0
    owned = count * width if aligned else int(freedom.sum())
    if aligned:
        columns = np.arange(owned)
    else:
        columns = (np.cumsum(freedom) - freedom)[:, None] + np.arange(width)
        columns[fixed] = columns[fixed, :1]
    used = values.ravel() != 0
    starts = np.concatenate([[0], np.cumsum(used)])
    entries = values.ravel()[used], offset(comm, owned) + columns.ravel()[used], starts
    rows = sparse.csr_array(entries, shape=(count * width, comm.allreduce(owned)))
    return Constraint(rows, owned, comm.allreduce(int(freedom.sum())), ~used if aligned else None)


def unconstrained(space: fem.FunctionSpace) -> Constraint:
    return nodal(space, np.zeros(space.dofmap.index_map.size_local, dtype=bool))
