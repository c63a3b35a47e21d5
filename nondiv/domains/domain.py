"""A domain as users hold it."""

import copy
from typing import Self

from dolfinx.mesh import Mesh, MeshTags

from nondiv.domains.boundary.in_2d import Corners
from nondiv.domains.region import Region, edge_nodes_of, region_of
from nondiv.domains.validity import check_mesh
from nondiv.support import checks
from nondiv.support.errors import DomainError
from nondiv.support.parallel import Comm


class Domain:
    """A domain given by a DOLFINx mesh. Collective.

    Args:
        mesh: Triangles, quadrilaterals or tetrahedra.
        cell_tags: Tags for data such as `A={1: ..., 2: ...}`.
        corners: In 2D, which boundary vertices are corners; the boundary is smooth at the others.
            "auto" decides and logs the decision, "all" takes the mesh as a polygon, and a list
            of points names them. In 3D, "all" takes a mesh of higher order as a polyhedron.

    Attributes:
        mesh: The mesh on which to define a `fem.Function` or a UFL expression as a datum.
    """

    region: Region

    def __init__(
        self, mesh: Mesh, *, cell_tags: MeshTags | None = None, corners: Corners = "auto"
    ) -> None:
        check_mesh(mesh)
        region = region_of(mesh, corners, edge_nodes_of(mesh))
        if cell_tags is not None:
            fits = isinstance(cell_tags, MeshTags) and cell_tags.dim == region.dim
            if not fits or cell_tags.topology is not mesh.topology._cpp_object:  # noqa: SLF001
                raise DomainError("cell_tags must be MeshTags on the cells of this mesh.")
            region = region.tagged(cell_tags.indices, cell_tags.values)
        self.region = region

    @property
    def mesh(self) -> Mesh:
        return self.region.mesh

    @property
    def comm(self) -> Comm:
        return self.region.comm

    @property
    def dim(self) -> int:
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
    return domain if isinstance(domain, Domain) else Domain(domain)
