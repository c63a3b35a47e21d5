"""A domain: a distributed simplex mesh, its boundary, and tags on its cells."""

import copy
from typing import Any, Self

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, exterior_facet_indices

from nondiv import checks, memory
from nondiv.errors import DomainError
from nondiv.geometry.build import input_index, mesh_from_cells, vertex_keys
from nondiv.geometry.cells import Cells, corners_of, owned_count
from nondiv.geometry.keys import fingerprints
from nondiv.geometry.quadrilaterals import split_quadrilaterals
from nondiv.geometry.survey import survey
from nondiv.geometry.triangulation import Triangulation
from nondiv.parallel import Directory, replicate, total

BYTES_PER_CELL = 500


def _check(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise DomainError(
            "The domain must be a Grid, a Polygon, a Disk, read_mesh(path) or a DOLFINx mesh, "
            f"not {type(mesh).__name__}."
        )
    if mesh.topology.cell_name() not in ("triangle", "quadrilateral", "tetrahedron"):
        raise DomainError(
            f"The mesh has {mesh.topology.cell_name()} cells; use triangles, quadrilaterals or "
            "tetrahedra."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise DomainError(
            "The mesh is a surface with three coordinates. For a plane mesh, read it with gdim=2 "
            "or with nondiv.read_mesh."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise DomainError("The mesh has single-precision coordinates; create it with float64.")


def _straight_simplices(mesh: Mesh) -> Mesh:
    """The mesh itself where possible, else a copy with straight triangles or tetrahedra."""
    quadrilaterals = mesh.topology.cell_name() == "quadrilateral"
    if not quadrilaterals and mesh.geometry.cmaps[0].degree == 1:
        return mesh
    count = owned_count(mesh)
    keys, corners = vertex_keys(mesh, count), corners_of(mesh, slice(count))
    if quadrilaterals:
        cyclic = np.array([0, 1, 3, 2])
        halves = (np.arange(count)[:, None, None], cyclic[split_quadrilaterals(corners[:, cyclic])])
        keys, corners = keys[halves].reshape(-1, 3), corners[halves].reshape(-1, 3, 2)
    return mesh_from_cells(mesh.comm, keys, corners)


def _edge_nodes(mesh: Mesh) -> np.ndarray | None:
    """Both ends and the middle of each boundary edge of a 2D mesh of higher order."""
    if mesh.geometry.cmaps[0].degree == 1 or mesh.topology.dim != 2:
        return None
    mesh.topology.create_connectivity(1, 2)
    nodes = entities_to_geometry(mesh, 1, exterior_facet_indices(mesh.topology))
    return replicate(mesh.comm, mesh.geometry.x[nodes[:, [0, 1, 1 + nodes.shape[1] // 2]], :2])


class Domain:
    """A domain given by a DOLFINx mesh. Collective.

    Args:
        mesh: Triangles, quadrilaterals or tetrahedra.
        cell_tags: Tags for data such as `A={1: ..., 2: ...}`.
        corners: In 2D, which boundary vertices are corners; the boundary is smooth at the others.
            "auto" decides and logs the decision, "all" takes the mesh as a polygon, and a list
            of points names them.

    Attributes:
        mesh: The mesh on which to define a `fem.Function` or a UFL expression as a datum.
    """

    def __init__(
        self, mesh: Mesh, *, cell_tags: MeshTags | None = None, corners: Any = "auto"
    ) -> None:
        _check(mesh)
        self._set_up(mesh, corners, _edge_nodes(mesh))
        if cell_tags is not None:
            fits = isinstance(cell_tags, MeshTags) and cell_tags.dim == self.dim
            if not fits or cell_tags.topology is not mesh.topology._cpp_object:
                raise DomainError("cell_tags must be MeshTags on the cells of this mesh.")
            self._tag(cell_tags.indices, cell_tags.values)

    def _set_up(
        self,
        mesh: Mesh,
        corners: Any,
        edge_nodes: np.ndarray | None = None,
        precision: float | None = None,
    ) -> None:
        self.mesh, self.comm, self.dim = mesh, mesh.comm, int(mesh.topology.dim)
        self._refinements = 0
        self._tags: fem.Function | None = None
        simplices = _straight_simplices(mesh)
        cells = Cells(simplices, fingerprints(corners_of(simplices, slice(owned_count(simplices)))))
        if mesh.topology.cell_name() == "quadrilateral":
            whole = fingerprints(corners_of(mesh, slice(owned_count(mesh))))
            cells.origin = whole[input_index(simplices, cells.count) // 2]
        self._boundary = survey(cells, corners, edge_nodes, precision)
        self._start = Triangulation(simplices, cells.origin, self._boundary)

    def _tag(self, cells: np.ndarray, values: np.ndarray) -> None:
        self._tags = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self._tags.x.array[self._tags.function_space.dofmap.list[cells, 0]] = values

    def _tag_by_corners(self, corners: np.ndarray, values: np.ndarray) -> None:
        own = np.arange(owned_count(self.mesh))
        table = Directory(self.comm, fingerprints(corners), values)
        self._tag(own, table[fingerprints(corners_of(self.mesh, own))])

    @property
    def curved(self) -> bool:
        """Whether part of the boundary is a smooth arc."""
        return self._boundary.arcs is not None

    def refined(self, times: int = 1) -> Self:
        """The same domain, to be solved on a mesh refined uniformly `times` times. Collective."""
        times = checks.integer("times", times, 0, 40)
        cells = float(total(self.comm, self._start.count)) * 2.0 ** (self.dim * times)
        memory.require(self.comm, cells * BYTES_PER_CELL, f"A mesh of {cells:.3g} cells")
        finer = copy.copy(self)
        for _ in range(times):
            finer._start = finer._start.refine(np.ones(finer._start.count, dtype=bool))
        finer._refinements = self._refinements + times
        return finer


def as_domain(domain: Any) -> Domain:
    return domain if isinstance(domain, Domain) else Domain(domain)
