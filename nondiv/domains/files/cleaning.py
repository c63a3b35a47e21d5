"""From the blocks of cells in a mesh file to one canonical set of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nondiv.meshes.quadrilaterals import split_quadrilaterals
from nondiv.support.errors import DomainError, place

_FLATNESS = 1e-9
# By meshio's name without its node count: the dimension and the number of corners.
_SHAPES = {
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "VTK_LAGRANGE_TRIANGLE": (2, 3),
    "VTK_LAGRANGE_QUADRILATERAL": (2, 4),
    "VTK_LAGRANGE_TETRAHEDRON": (3, 4),
}
_POINTS_AND_LINES = ("vertex", "line", "VTK_LAGRANGE_CURVE")
_OTHER_SOLIDS = {"hexahedron": "hexahedra", "wedge": "prisms", "pyramid": "pyramids"}
# The numbers of corners and of nodes of the plane cells with one node on each edge.
_SECOND_ORDER = {(3, 6), (4, 8), (4, 9)}

NO_CELLS = (
    "it has no 2D or 3D cells; Gmsh saves only physical groups if there are any, so put the "
    "surface or volume in one, mesh it (gmsh -2 or -3) and save again"
)


@dataclass(frozen=True)
class MeshArrays:
    """A mesh of triangles or tetrahedra, in an order that does not depend on how it was saved.

    `points` (n, d) are the vertices, sorted lexicographically; coincident ones are not merged.
    `cells` (m, d + 1) is sorted within and between rows.
    `tags` (m,) is None if no cell has a tag. A cell in no physical group has the tag 0, and a
    cell in several has the tag of the group with the fewest cells.
    `edge_nodes` (k, 3, 2) holds [end, end, mid-edge node] for each edge of the file's cells if
    these are plane and of second order, and is None otherwise.
    """

    points: NDArray[np.float64]
    cells: NDArray[np.int64]
    tags: NDArray[np.int32] | None = None
    edge_nodes: NDArray[np.float64] | None = None


@dataclass(frozen=True)
class CellGroup:
    """Cells of one kind (by meshio's name), corners first, and their tags (0 for none)."""

    kind: str
    nodes: NDArray[np.int64]
    tags: NDArray[np.int32]


def clean(coordinates: NDArray[np.float64], blocks: Sequence[CellGroup]) -> MeshArrays:
    """The canonical arrays. A DomainError gives cause and remedy; the caller names the file."""
    dimension, blocks = _top_dimensional(blocks)
    used = _used_nodes(blocks, len(coordinates))
    _require_finite(coordinates[used])
    if dimension == 2:
        _require_flat(coordinates[used])
    if coordinates.shape[1] < dimension:
        raise DomainError("its nodes have too few coordinates for its cells; export it again")
    nodes = np.zeros((len(coordinates), dimension))
    nodes[used] = _as_in_text(coordinates[used, :dimension])

    simplices, tags = zip(*(_simplices(block, nodes) for block in blocks))
    points, numbers = _sorted_vertices(nodes, np.concatenate(simplices))
    cells, cell_tags = _distinct_cells(numbers[np.concatenate(simplices)], np.concatenate(tags))
    edge_nodes = _edge_nodes(blocks, nodes, numbers) if dimension == 2 else None
    return MeshArrays(points, cells, cell_tags if cell_tags.any() else None, edge_nodes)


def refuse_other_solids(kind: str) -> None:
    """Raise if the kind is a hexahedron, a prism or a pyramid, of any order."""
    for name, plural in _OTHER_SOLIDS.items():
        if name in kind.lower():
            raise DomainError(
                f"it has {plural}, but a 3D mesh must consist of tetrahedra; "
                "mesh the volume again without Recombine"
            )


def _shape(block: CellGroup) -> tuple[int, int]:
    """The dimension and the number of corners of the block's cells."""
    refuse_other_solids(block.kind)
    family = block.kind.rstrip("0123456789")
    if family == "polygon" and block.nodes.shape[1] in (3, 4):
        return 2, block.nodes.shape[1]
    if family not in _SHAPES:
        raise DomainError(
            f"it has cells of type {family}; mesh with triangles, quadrilaterals or tetrahedra"
        )
    return _SHAPES[family]


def _top_dimensional(blocks: Sequence[CellGroup]) -> tuple[int, list[CellGroup]]:
    blocks = [b for b in blocks if len(b.nodes) and not b.kind.startswith(_POINTS_AND_LINES)]
    if not blocks:
        raise DomainError(NO_CELLS)
    dimension = max(_shape(block)[0] for block in blocks)
    return dimension, [block for block in blocks if _shape(block)[0] == dimension]


def _used_nodes(blocks: Sequence[CellGroup], count: int) -> NDArray[np.int64]:
    nodes = np.concatenate([block.nodes.ravel() for block in blocks])
    if nodes.min() < 0 or nodes.max() >= count:
        raise DomainError("a cell refers to a node that is not in the file; export it again")
    return np.flatnonzero(np.bincount(nodes))


def _require_finite(points: NDArray[np.float64]) -> None:
    faulty = ~np.isfinite(points).all(axis=1)
    if faulty.any():
        raise DomainError(
            f"a node has the non-finite coordinates {place(points[faulty][0])}; "
            "check the geometry and mesh it again"
        )


def _require_flat(points: NDArray[np.float64]) -> None:
    if points.shape[1] < 3:
        return
    z = points[:, 2]
    round_off = 16 * np.spacing(np.abs(z).max())
    if np.ptp(z) > _FLATNESS * np.ptp(points, axis=0).max() + round_off:
        raise DomainError(
            f"it is a surface in space, with nodes at {place(points[z.argmin()])} and "
            f"{place(points[z.argmax()])}; draw a 2D domain in a plane z = constant, or for a "
            "3D domain mesh the volume (gmsh -3) and put it in a physical group"
        )


def _as_in_text(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Round to the 16 digits of Gmsh's text files.

    Otherwise the last bit, and with it the order of the points, differs between a text file
    and a binary file of the same mesh.
    """
    text = ("%.16g " * values.size) % tuple(values.ravel().tolist())
    return np.fromstring(text, sep=" ").reshape(values.shape) + 0.0  # and -0.0 becomes 0.0


def _simplices(
    block: CellGroup, nodes: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    dimension, corner_count = _shape(block)
    corners = block.nodes[:, :corner_count]
    if corner_count == dimension + 1:
        return corners, block.tags
    halves = split_quadrilaterals(nodes[corners]).reshape(-1, 6)
    return np.take_along_axis(corners, halves, axis=1).reshape(-1, 3), np.repeat(block.tags, 2)


def _sorted_vertices(
    nodes: NDArray[np.float64], cells: NDArray[np.int64]
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The cells' vertices in lexicographic order, and each node's place among them."""
    vertices = np.flatnonzero(np.bincount(cells.ravel()))
    vertices = vertices[np.lexsort(nodes[vertices].T[::-1])]
    numbers = np.full(len(nodes), -1, dtype=np.int64)
    numbers[vertices] = np.arange(len(vertices))
    return nodes[vertices], numbers


def _distinct_cells(
    cells: NDArray[np.int64], tags: NDArray[np.int32]
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """Each cell once, in order, with the tag of its smallest group."""
    cells = np.sort(cells, axis=1)
    # A group of the whole domain must not hide the groups of its parts.
    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort(np.vstack([tags, sizes[group], tags == 0, cells.T[::-1]]))
    cells, tags = cells[order], tags[order]
    first = np.append(True, (cells[1:] != cells[:-1]).any(axis=1))
    return cells[first], tags[first]


def _edge_nodes(
    blocks: Sequence[CellGroup], nodes: NDArray[np.float64], numbers: NDArray[np.int64]
) -> NDArray[np.float64] | None:
    if any((_shape(block)[1], block.nodes.shape[1]) not in _SECOND_ORDER for block in blocks):
        return None
    edges = np.concatenate([_second_order_edges(block) for block in blocks])
    backwards = numbers[edges[:, 0]] > numbers[edges[:, 1]]
    edges[backwards] = edges[backwards][:, [1, 0, 2]]
    _, first = np.unique(numbers[edges[:, :2]], axis=0, return_index=True)
    return nodes[edges[first]]


def _second_order_edges(block: CellGroup) -> NDArray[np.int64]:
    """The nodes [end, end, middle] of every edge of every cell."""
    count = _shape(block)[1]
    local = [[corner, (corner + 1) % count, count + corner] for corner in range(count)]
    return block.nodes[:, local].reshape(-1, 3)
