"""A domain as users hold it."""

import copy
from dataclasses import replace
from typing import Self

from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry

from nondiv.domains.boundary.in_2d import Corners
from nondiv.domains.labels import labels_of
from nondiv.domains.region import Region, edge_nodes_of, region_of
from nondiv.domains.validity import check_mesh
from nondiv.support import checks
from nondiv.support.errors import DomainError
from nondiv.support.parallel import Comm, allgather


def _check_tags(name: str, tags: MeshTags, mesh: Mesh, dim: int) -> None:
    fits = isinstance(tags, MeshTags) and tags.dim == dim
    if not fits or tags.topology is not mesh.topology._cpp_object:  # noqa: SLF001
        raise DomainError(f"{name}_tags must be MeshTags on the {name}s of this mesh.")


class Domain:
    """A domain given by a DOLFINx mesh. Collective.

    Args:
        mesh: Intervals, triangles, quadrilaterals or tetrahedra.
        cell_tags: Tags for data such as `A={1: ..., 2: ...}`.
        facet_tags: Tags by which boundary conditions choose their parts.
        corners: In 2D, which boundary vertices are corners; the boundary is smooth at the others.
            "auto" decides and logs the decision, "all" takes the mesh as a polygon, and a list
            of points names them. In 3D, "all" takes a mesh of higher order as a polyhedron.

    Raises:
        DomainError: The mesh has other cells, or degenerate or overlapping ones.
    """

    region: Region

    def __init__(
        self,
        mesh: Mesh,
        *,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        corners: Corners = "auto",
    ) -> None:
        check_mesh(mesh)
        region = region_of(mesh, corners, edge_nodes_of(mesh))
        if cell_tags is not None:
            _check_tags("cell", cell_tags, mesh, region.dim)
            region = region.tagged(cell_tags.indices, cell_tags.values)
        if facet_tags is not None:
            _check_tags("facet", facet_tags, mesh, region.dim - 1)
            mesh.topology.create_connectivity(region.dim - 1, region.dim)
            nodes = entities_to_geometry(mesh, region.dim - 1, facet_tags.indices)[:, : region.dim]
            own = mesh.geometry.x[nodes, : region.dim], facet_tags.values
            facets, tags = (allgather(region.comm, rows) for rows in own)
            region = replace(region, labels=labels_of(region.boundary, facets, tags, {}))
        self.region = region

    @property
    def mesh(self) -> Mesh:
        """The mesh on which to define a `fem.Function` or a UFL expression as a datum."""
        return self.region.mesh

    @property
    def comm(self) -> Comm:
        """The MPI communicator."""
        return self.region.comm

    @property
    def dim(self) -> int:
        """1, 2 or 3."""
        return self.region.dim

    @property
    def curved(self) -> bool:
        """Whether part of the boundary is a smooth arc or a curved face."""
        return self.region.boundary.curved

    def refined(self, times: int = 1) -> Self:
        """The same domain, to be solved on a mesh refined uniformly `times` times. Collective."""
        finer = copy.copy(self)
        finer.region = self.region.refined(checks.integer("times", times, 0, 40))
        return finer


type DomainLike = Domain | Mesh


def as_domain(domain: DomainLike) -> Domain:
    """The argument `domain`, which may be a bare DOLFINx mesh."""
    return domain if isinstance(domain, Domain) else Domain(domain)
