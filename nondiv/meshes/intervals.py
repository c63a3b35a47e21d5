"""Meshes of an interval, with a vertex at each zero of some level sets."""

from collections.abc import Sequence

import numpy as np

from nondiv.meshes.build import mesh_from_arrays
from nondiv.meshes.level_sets import LevelSet, zero_on_edges
from nondiv.meshes.triangulation import Triangulation
from nondiv.support.parallel import allgather, collective_errors

_SAMPLES = 20_000  # Over the interval. Two zeros between two samples are left to refinement.
_APART = 1e-11  # Of the coordinates. Nearer points are the same, but for rounding.


def with_vertices_at_zeros(mesh: Triangulation, level_sets: Sequence[LevelSet]) -> Triangulation:
    """Every rank holds all cells meanwhile. Collective."""
    ends = allgather(mesh.comm, np.sort(mesh.corners[..., 0]))
    origin = allgather(mesh.comm, mesh.origin)
    order = np.argsort(ends[:, 0])
    ends, origin, zeros = ends[order], origin[order], [np.empty(0)]
    samples = np.linspace(ends[:, 0], ends[:, 1], 2 + _SAMPLES // len(ends))[..., None]
    with collective_errors(mesh.comm):
        for level_set in level_sets:
            signs = np.sign(level_set(samples))
            crossed = signs[:-1] * signs[1:] < 0
            start, end = samples[:-1][crossed], samples[1:][crossed]
            zeros.append(start[:, 0] + zero_on_edges(level_set, start, end) * (end - start)[:, 0])
            beside = np.abs(signs[:-2]) + np.abs(signs[2:]) > 0
            zeros.append(samples[1:-1, :, 0][(signs[1:-1] == 0) & beside])
    old, new, apart = np.unique(ends), np.unique(np.concatenate(zeros)), _APART * np.abs(ends).max()
    new = new[np.diff(new, prepend=-np.inf) > apart]
    new = new[np.searchsorted(old, new - apart) == np.searchsorted(old, new + apart)]
    if len(new) == 0:
        return mesh
    points = np.union1d(old, new)
    parents = np.searchsorted(ends[:, 0], points[:-1], side="right") - 1
    left = np.flatnonzero(points[1:] <= ends[parents, 1])  # Not across a gap between two intervals.
    finer = mesh_from_arrays(mesh.comm, points[:, None], np.column_stack([left, left + 1]))
    return Triangulation(
        finer, origin[parents[left]][finer.topology.original_cell_index], mesh.boundary
    )
