"""The one constraint mechanism: a sparse matrix P from free unknowns to a space's coefficients."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from nondiv.parallel import Comm, offset


def distributed(
    comm: Comm, rows: sparse.csr_array, owned_columns: int, block: int = 1
) -> PETSc.Mat:
    """The PETSc matrix of which this rank holds `rows`, with global column numbers."""
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = ((rows.shape[0], None), (owned_columns, None))
    return PETSc.Mat().createAIJ(sizes, bsize=(1, block), csr=csr, comm=comm)


@dataclass(frozen=True)
class Constraint:
    """This rank's rows of P, with global column numbers.

    Attributes:
        owned: The number of free unknowns on this rank.
        kept: If P only drops coefficients, the owned ones that it keeps.
    """

    rows: sparse.csr_array
    owned: int
    kept: np.ndarray | None = None

    @property
    def size(self) -> int:
        return int(self.rows.shape[1])


def nodal(
    space: fem.FunctionSpace, fixed: np.ndarray, along: np.ndarray | None = None
) -> Constraint:
    """Values vanish at the `fixed` nodes, but for multiples of the unit vectors `along` where
    these are not zero. P then has orthonormal columns. Collective."""
    comm, width = space.mesh.comm, space.dofmap.index_map_bs
    count = space.dofmap.index_map.size_local
    fixed = fixed[:count]
    along = np.zeros((count, width)) if along is None else along[:count]
    directions = np.count_nonzero(along, axis=1)
    aligned = comm.allreduce(bool((directions <= 1).all()), MPI.LAND)
    values = np.where(fixed[:, None], along != 0 if aligned else along, 1.0).ravel()
    freedom = np.where(fixed, directions > 0, width)
    owned = int(freedom.sum())
    first = offset(comm, owned) + np.cumsum(freedom) - freedom
    columns = (first[:, None] + ~fixed[:, None] * np.arange(width)).ravel()
    used = values != 0
    starts = np.concatenate([[0], np.cumsum(used)])
    shape = (count * width, comm.allreduce(owned))
    rows = sparse.csr_array((values[used], columns[used], starts), shape=shape)
    return Constraint(rows, owned, np.flatnonzero(used) if aligned else None)


def unconstrained(space: fem.FunctionSpace) -> Constraint:
    return nodal(space, np.zeros(space.dofmap.index_map.size_local, dtype=bool))
