"""New meshes for a solution that moves. Each is refined from the first, so it can be coarser."""

import numpy as np

from nondiv.evaluation.locate import colliding_cells
from nondiv.meshes.background import BackgroundMesh
from nondiv.meshes.simplex_geometry import signed_volumes
from nondiv.meshes.triangulation import Triangulation
from nondiv.support.parallel import allgather, allreduce
from nondiv.support.types import Points


def wanted_splits(errors: np.ndarray, degree: int) -> np.ndarray:
    """How often to split each cell, or to merge it if negative, for its error to fall to ⅓."""
    return np.clip(np.ceil(np.log2(np.maximum(errors, 1e-300) * 3) / degree), -2, 1)


def saving(first: BackgroundMesh, splits: np.ndarray) -> float:
    """The share of the cells that a new mesh would save. Collective."""
    kept = (2.0 ** (first.corners.shape[2] * splits)).sum()
    kept, count, least = allreduce(first.comm, [kept, len(splits), first.count])
    return float(1 - max(kept, least) / count)


def remesh(first: BackgroundMesh, corners: Points, splits: np.ndarray | float) -> BackgroundMesh:
    """`first`, refined until it has the wanted volume at each given cell's centre. Collective."""
    comm, dim, mesh = first.comm, corners.shape[2], first
    wanted = allgather(comm, np.abs(signed_volumes(corners)) / 2.0 ** (dim * splits))
    centres = allgather(comm, corners.mean(axis=1))
    while True:
        assert isinstance(mesh, Triangulation)
        which, cells = colliding_cells(mesh.mesh, centres, 1e-12 * mesh.boundary.diameter)
        # Cells that only conformity has split must not force their parents to split in full.
        coarse = np.abs(signed_volumes(mesh.corners))[cells] > 0.6 * 2**dim * wanted[which]
        left = allreduce(comm, np.bincount(which[coarse], minlength=len(centres))) > 0
        if not left.any():
            return mesh
        mesh = mesh.refine(np.bincount(cells[coarse], minlength=mesh.count) > 0)
        centres, wanted = centres[left], wanted[left]
