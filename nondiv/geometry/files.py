"""A domain from a mesh file."""

import os
from typing import Any

from mpi4py import MPI

import numpy as np

from nondiv.errors import DomainError
from nondiv.geometry.build import mesh_from_arrays
from nondiv.geometry.domain import Domain
from nondiv.geometry.formats import read_arrays
from nondiv.geometry.survey import check_cells
from nondiv.parallel import Comm, together


def _check_manifold(cells: np.ndarray) -> None:
    """DOLFINx cannot build a mesh in which three cells share a facet."""
    facets = np.vstack([np.delete(cells, i, axis=1) for i in range(cells.shape[1])])
    facets = facets[np.lexsort(facets.T)]
    if (facets[2:] == facets[:-2]).all(axis=1).any():
        raise DomainError("Cells overlap: three of them share one side. Mesh it again.")


def read_mesh(
    path: str | os.PathLike[str], *, corners: Any = "auto", comm: Comm = MPI.COMM_WORLD
) -> Domain:
    """The domain in a Gmsh (2.2 or 4.1), XDMF or VTU file, with its cell tags. Collective.

    `corners` is as for `Domain`.
    """
    arrays = None
    with together(comm):
        if comm.rank == 0:
            arrays = read_arrays(path)
    arrays = comm.bcast(arrays)
    domain = Domain.__new__(Domain)
    try:
        check_cells(arrays.points[arrays.cells])
        _check_manifold(arrays.cells)
        domain._set_up(
            mesh_from_arrays(comm, arrays.points, arrays.cells), corners, arrays.edge_nodes
        )
    except DomainError as error:
        raise DomainError(f"{os.fspath(path)}: {error}") from None
    if arrays.tags is not None:
        mine = slice(comm.rank, None, comm.size)
        domain._tag_by_corners(arrays.points[arrays.cells[mine]], arrays.tags[mine])
    return domain
