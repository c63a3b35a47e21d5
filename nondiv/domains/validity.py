"""Refusing meshes that cannot be solved on."""

import numpy as np
from dolfinx.mesh import Mesh

from nondiv.meshes.simplex_geometry import signed_volumes
from nondiv.support.errors import DomainError, format_point


def check_mesh(mesh: object) -> None:
    """Refuse what is no DOLFINx mesh of a kind that can be solved on."""
    if not isinstance(mesh, Mesh):
        raise DomainError(
            "The domain must be a Grid, a Polygon, a Disk, a Ball, read_mesh(path) or a DOLFINx "
            f"mesh, not {type(mesh).__name__}."
        )
    if mesh.topology.cell_name() not in ("interval", "triangle", "quadrilateral", "tetrahedron"):
        raise DomainError(
            f"The mesh has {mesh.topology.cell_name()} cells; use intervals, triangles, "
            "quadrilaterals or tetrahedra."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        if mesh.topology.dim == 1:
            raise DomainError("The mesh is a curve with several coordinates; an interval has one.")
        raise DomainError(
            "The mesh is a surface with three coordinates. For a plane mesh, read it with gdim=2 "
            "or with nondiv.read_mesh."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise DomainError("The mesh has single-precision coordinates; create it with float64.")


def check_cells(corners: np.ndarray) -> None:
    """Refuse simplices that have no area or volume."""
    if not np.isfinite(corners).all():
        raise DomainError("The mesh has coordinates that are not finite. Mesh it again.")
    dim, sizes = corners.shape[2], np.abs(corners[:, 1:] - corners[:, :1]).max(axis=(1, 2))
    flat = np.abs(signed_volumes(corners)) <= 1e-13 * sizes**dim
    if flat.any():
        raise DomainError(
            f"The cell at {format_point(corners[flat][0].mean(axis=0))} is degenerate: it has no "
            f"{('length', 'area', 'volume')[dim - 1]}. Mesh it again."
        )


def check_manifold(cells: np.ndarray) -> None:
    """DOLFINx cannot build a mesh in which three cells share a facet."""
    facets = np.vstack([np.delete(cells, i, axis=1) for i in range(cells.shape[1])])
    facets = facets[np.lexsort(facets.T)]
    if (facets[2:] == facets[:-2]).all(axis=1).any():
        raise DomainError("Cells overlap: three of them share one side. Mesh it again.")
