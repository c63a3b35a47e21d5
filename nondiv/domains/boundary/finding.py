"""Finding the boundary of a domain's own mesh."""

import logging

import numpy as np
from scipy.spatial import KDTree

from nondiv.domains.boundary.in_2d import Corners, boundary_in_2d
from nondiv.domains.boundary.in_3d import boundary_in_3d
from nondiv.domains.validity import check_cells
from nondiv.meshes.build import vertex_keys
from nondiv.meshes.cells import Cells
from nondiv.meshes.facets import area_normals, facet_vertices
from nondiv.meshes.true_boundary import Boundary
from nondiv.support.errors import DomainError, place
from nondiv.support.parallel import log, replicate, together

_MANY_FACES = 60


def _rounding(points: np.ndarray) -> float:
    """The relative precision with which coordinates were stored."""
    values = np.abs(points[points != 0])
    decade = 10.0 ** np.floor(np.log10(values))
    for digits in range(6, 13):
        if digits == 7 and (np.abs(values.astype(np.float32) / values - 1) < 1e-15).all():
            return 1.2e-7
        scaled = values / decade * 10.0 ** (digits - 1)
        if (np.abs(scaled - np.round(scaled)) < 1e-15 * 10.0**digits).all():
            return 10.0 ** (1 - digits) * decade.max() / values.max()
    return 1e-13


def _check_cracks(keys: np.ndarray, facets: np.ndarray) -> None:
    first = np.unique(keys.ravel(), return_index=True)[1]
    points = facets.reshape(keys.size, -1)[first]
    sizes = np.linalg.norm(facets[:, 1] - facets[:, 0], axis=1)
    twins = KDTree(points).query_pairs(1e-5 * sizes.min(), output_type="ndarray")
    if len(twins):
        raise DomainError(
            f"The mesh has duplicated nodes at {place(min(points[twins[:, 0]].tolist()))}, which "
            "leave a crack. Merge them (in Gmsh: Coherence, or fragment the parts)."
        )


def find_boundary(
    cells: Cells, corners: Corners, edge_nodes: np.ndarray | None, precision: float | None
) -> Boundary:
    """The boundary of a simplex mesh. Collective; every rank gets its boundary facets."""
    comm, mesh = cells.comm, cells.mesh
    with together(comm):
        check_cells(cells.corners)
    (owners, local), (_, facets) = cells.outer_sides, cells.outer_facets
    keys = vertex_keys(mesh, cells.count)[owners[:, None], facet_vertices(cells.dim)[local]]
    inward = np.sum(area_normals(facets) * (cells.corners[owners, local] - facets[:, 0]), 1) > 0
    facets[inward], keys[inward] = facets[inward, ::-1], keys[inward, ::-1]
    origin, keys, facets = (replicate(comm, rows) for rows in (cells.origin[owners], keys, facets))
    if len(keys) == 0:
        raise DomainError("The mesh has no cells, or no boundary.")
    _check_cracks(keys, facets)
    noise = 4 * (precision or _rounding(facets)) * np.abs(facets).max()

    if cells.dim == 3:
        if not isinstance(corners, str):
            raise DomainError("corners applies in 2D; a 3D mesh is always taken as a polyhedron.")
        boundary = boundary_in_3d(origin, keys, facets, noise)
        faces = len(np.unique(boundary.normals, axis=0))
        if faces > _MANY_FACES and len(boundary.reentrant):
            raise DomainError(
                f"The mesh has {faces} flat faces, and is not convex at "
                f"{place(min(boundary.reentrant.tolist()))}. If it stands for a curved body: in 3D "
                "only polyhedra are supported."
            )
        if faces > _MANY_FACES:
            message = (
                f"The mesh is taken as the polyhedron with its {faces} flat faces. If it stands "
                "for a curved body, results belong to the polyhedron and converge slowly."
            )
            log(comm, logging.WARNING, message)
        return boundary
    boundary = boundary_in_2d(origin, keys, facets, noise, corners, edge_nodes)
    if isinstance(corners, str) and corners == "auto":
        arcs = 0 if boundary.arcs is None else int(boundary.arcs.curved.sum())
        listed = "".join(f" {place(corner)}" for corner in boundary.corners[:12])
        message = (
            f"Boundary: {arcs} of {len(keys)} edges lie on smooth arcs; {len(boundary.corners)} "
            f'corners{listed}. To overrule this, give corners="all" or a list of corners.'
        )
        log(comm, logging.WARNING if arcs else logging.INFO, message)
    return boundary
