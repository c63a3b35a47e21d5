"""The nodes of Lagrange-like spaces: where they lie, and the boundary's normal at them."""

from functools import cache

import numpy as np
from dolfinx import fem, la
from scipy.spatial import KDTree

from nondiv.evaluation.blocks import Block
from nondiv.evaluation.quadrature_rules import Rule, at_points
from nondiv.meshes.boundary import Boundary
from nondiv.meshes.cells import Cells, corners_of
from nondiv.support.tensors import unit
from nondiv.support.types import Element, Mask, Points


@cache
def node_rule(element: Element) -> Rule:
    """The points at which a UFL element takes its values."""
    return at_points(element.basix_element.points)


def node_points(space: fem.FunctionSpace, cells: Cells, index: np.ndarray) -> np.ndarray:
    """The interpolation points of the given cells, (cells, points, d)."""
    return np.array(Block(cells, index, node_rule(space.ufl_element())).x).T


def sum_at_nodes(space: fem.FunctionSpace, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sums of the rows `values` at each owned and ghost node, over all ranks. Collective."""
    vector = la.vector(space.dofmap.index_map, values.shape[1])
    sums = vector.array.reshape(-1, values.shape[1])
    for column in range(values.shape[1]):
        sums[:, column] = np.bincount(nodes, values[:, column], len(sums))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return sums.copy()


def distances(points: Points, targets: Points) -> np.ndarray:
    """From each of the points (..., d) to the nearest of the targets."""
    if len(targets) == 0:
        return np.full(points.shape[:-1], np.inf)
    return KDTree(targets, balanced_tree=False, compact_nodes=False).query(points)[0]


def vertex_points(vertices: fem.FunctionSpace, cells: Cells) -> Points:
    """The owned and ghost nodes of a P1 space."""
    numbering = vertices.dofmap.index_map
    points = np.empty((numbering.size_local + numbering.num_ghosts, cells.dim))
    points[vertices.dofmap.list] = corners_of(cells.mesh, slice(None))
    return points


def vertex_parents(vertices: fem.FunctionSpace, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """`Ancestry.parents` for the owned nodes of a P1 space. Collective."""
    nodes, numbering = vertices.dofmap.list[: cells.count], vertices.dofmap.index_map
    numbers = np.concatenate([np.arange(*numbering.local_range), numbering.ghosts])
    points = vertex_points(vertices, cells)
    parents, weights = cells.ancestry.parents(cells.comm, points, numbers, nodes, cells.origin)
    return parents[: numbering.size_local], weights[: numbering.size_local]


def _facet_nodes(space: fem.FunctionSpace, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """For each boundary facet, its cell as a column, and the cell's nodes that lie on it."""
    owners, local = cells.exterior_facets
    closure = np.array(space.ufl_element().basix_element.entity_closure_dofs[cells.dim - 1])
    return owners[:, None], closure[local]


def on_boundary(space: fem.FunctionSpace, cells: Cells, facets: Mask | None = None) -> Mask:
    """Whether each owned and ghost node lies on the exterior facets, or on these. Collective."""
    nodes = space.dofmap.list[_facet_nodes(space, cells)]
    nodes = (nodes if facets is None else nodes[facets]).ravel()
    return sum_at_nodes(space, nodes, np.ones((len(nodes), 1)))[:, 0] > 0


def boundary_layer(cells: Cells, vertices: fem.FunctionSpace | None = None) -> np.ndarray:
    """The owned simplices with a vertex on the boundary; `vertices` is a P1 space. Collective."""
    vertices = vertices or fem.functionspace(cells.mesh, ("Lagrange", 1))
    outer = on_boundary(vertices, cells)
    return np.flatnonzero(outer[vertices.dofmap.list[: cells.count]].any(axis=1))


def boundary_normals(
    space: fem.FunctionSpace, cells: Cells, boundary: Boundary
) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes lie on the boundary, and the normal at each: zero inside the domain, and zero
    on corners and ridges, where there are several. Collective."""
    owners, closure = _facet_nodes(space, cells)
    index = cells.exterior_facet_ancestors(boundary)
    points = np.take_along_axis(node_points(space, cells, owners[:, 0]), closure[..., None], axis=1)
    normals = boundary.normal_at(np.repeat(index, closure.shape[1]), points.reshape(-1, cells.dim))
    nodes = space.dofmap.list[owners, closure].ravel()
    sums = sum_at_nodes(space, nodes, np.column_stack([normals, np.ones(len(nodes))]))
    outer, means = sums[:, -1] > 0, sums[:, :-1] / np.maximum(sums[:, -1:], 1)
    spread = sum_at_nodes(space, nodes, np.abs(normals - means[nodes])).max(axis=1)
    smooth = outer & (spread < (1e-6 if boundary.curved else 2e-14))
    result = np.zeros_like(means)
    result[smooth] = unit(means[smooth])
    return outer, result
