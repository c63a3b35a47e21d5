"""From points to cells and reference coordinates, and functions evaluated there."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from nondiv.meshes.boundary import Boundary
from nondiv.meshes.cells import corners_of, owned_count
from nondiv.support.errors import InputError, format_point
from nondiv.support.memory import chunks
from nondiv.support.parallel import allreduce
from nondiv.support.tensors import adjugate, dot
from nondiv.support.types import Coordinates, Matrix, Points

_NEIGHBOURS = {1: 4, 2: 12, 3: 48}  # Twice the cells at a vertex, so that they include the nearest.


def pull_back(
    element: basix.finite_element.FiniteElement, nodes: np.ndarray, x: Coordinates
) -> tuple[np.ndarray, Matrix]:
    """Reference coordinates (d, ...) of the points x in the cells with `nodes` (d, nodes, ...),
    and the inverse Jacobian there. `element` is the Basix element of the geometry."""
    dim = len(x)
    offsets = nodes - nodes[:, :1]
    target = [x[i] - nodes[i, 0] for i in range(dim)]
    if element.dim == dim + 1:
        cofactors, determinant = adjugate(offsets[:, 1:])
        inverse = [[entry / determinant for entry in row] for row in cofactors]
        return np.array([dot(row, target) for row in inverse]), inverse
    reference = np.full((dim, *target[0].shape), 1 / 3)
    for _ in range(8 if element.degree > 1 else 5):
        table = tabulate(element, reference, 1)
        cofactors, determinant = adjugate([[dot(s, axis) for s in table[1:]] for axis in offsets])
        inverse = [[entry / determinant for entry in row] for row in cofactors]
        gap = [target[i] - dot(table[0], offsets[i]) for i in range(dim)]
        reference = np.clip(reference + np.array([dot(row, gap) for row in inverse]), -1.0, 2.0)
    return reference, inverse


def tabulate(
    element: basix.finite_element.FiniteElement, reference: np.ndarray, derivatives: int = 0
) -> np.ndarray:
    """Basis functions at points (d, ...), as (derivative, function, ...)."""
    points = np.ascontiguousarray(reference.reshape(len(reference), -1).T)
    table = element.tabulate(derivatives, points)[..., 0].transpose(0, 2, 1)
    return table.reshape(*table.shape[:2], *reference.shape[1:])


def geometry_of(
    mesh: Mesh, cells: np.ndarray
) -> tuple[basix.finite_element.FiniteElement, np.ndarray]:
    """The Basix element of the geometry, and the cells' nodes (d, nodes, cells)."""
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]].T[: mesh.geometry.dim]
    return mesh.ufl_domain().ufl_coordinate_element().basix_element, nodes


def _gaps(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """About how far each point lies outside its cell, and its reference coordinates there."""
    element, nodes = geometry_of(mesh, cells)
    with np.errstate(all="ignore"):
        reference, inverse = pull_back(element, nodes, points.T)
        slopes: np.ndarray = np.array(inverse)
        gaps = list(-reference / np.linalg.norm(slopes, axis=1))
        if mesh.basix_cell() == basix.CellType.quadrilateral:
            gaps += list((reference - 1) / np.linalg.norm(slopes, axis=1))
        else:
            gaps += [(reference.sum(axis=0) - 1) / np.linalg.norm(slopes.sum(axis=0), axis=0)]
        if element.degree > 1:  # For a point outside, Newton's method may stop anywhere.
            offsets = nodes - nodes[:, :1]
            reached = np.sum(tabulate(element, reference) * offsets, axis=1)
            miss = np.linalg.norm(reached - (points.T - nodes[:, 0]), axis=0)
            gaps += [np.where(miss < 1e-6 * np.abs(offsets).max(axis=(0, 1)), -np.inf, np.inf)]
    return np.nan_to_num(np.max(gaps, axis=0), nan=np.inf, posinf=np.inf), reference


def _tree(mesh: Mesh, padding: float) -> geometry.BoundingBoxTree:
    owned = np.arange(owned_count(mesh), dtype=np.int32)
    return geometry.bb_tree(mesh, mesh.geometry.dim, padding=padding, entities=owned)


def _candidates(
    tree: geometry.BoundingBoxTree, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and a cell whose box holds it."""
    if tree.num_bboxes == 0:
        return np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32)
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    links = geometry.compute_collisions_points(tree, padded)
    return np.repeat(np.arange(len(points)), np.diff(links.offsets)), links.array


def colliding_cells(mesh: Mesh, points: Points, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and an owned cell that holds it."""
    which, cells = _candidates(_tree(mesh, tolerance), points)
    inside = _gaps(mesh, cells, points[which])[0] <= tolerance if len(cells) else slice(None)
    return which[inside], cells[inside]


def points_in_mesh(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Whether points that all ranks give alike lie in a cell. Collective."""
    which = colliding_cells(mesh, points, 1e-15 * np.abs(points).max(initial=0.0))[0]
    return allreduce(mesh.comm, np.bincount(which, minlength=len(points))) > 0


class PointOwnership(NamedTuple):
    """The points that this rank answers for: their numbers, cells, and reference coordinates."""

    rows: np.ndarray
    cells: np.ndarray
    reference: Points


def _best(
    mesh: Mesh, points: np.ndarray, which: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, PointOwnership]:
    """Of the candidate `cells[i]` for `points[which[i]]`: how far each point lies outside its
    best candidate, and where in it. Collective."""
    outside, best, reference = np.full(len(points), np.inf), which[:0], points[:0].T
    if len(cells):
        gap, reference = _gaps(mesh, cells, points[which])
        order = np.lexsort((gap, which))
        best = order[np.unique(which[order], return_index=True)[1]]
        outside[which[best]] = gap[best]
    least = allreduce(mesh.comm, outside, MPI.MIN)
    ranks = allreduce(
        mesh.comm, np.where(outside == least, mesh.comm.rank, mesh.comm.size), MPI.MIN
    )
    best = best[ranks[which[best]] == mesh.comm.rank]
    return least, PointOwnership(which[best], cells[best], reference.T[best])


def _near_curves(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, PointOwnership]:
    """`_best` among the cells near each point. Collective."""
    count = owned_count(mesh)
    near, cells = min(count, _NEIGHBOURS[mesh.geometry.dim]), np.empty(0, dtype=np.int32)
    if count:
        centres = corners_of(mesh, slice(count)).mean(axis=1)
        cells = KDTree(centres).query(points, near)[1].ravel()
    return _best(mesh, points, np.repeat(np.arange(len(points)), near), cells)


class PointEvaluator:
    """Evaluates a function at points that all ranks give alike. Collective."""

    def __init__(self, function: fem.Function, boundary: Boundary) -> None:
        self._function, self._boundary, self._space = function, boundary, function.function_space
        self._tolerance = 1e-10 * boundary.diameter + 1e-14 * np.abs(boundary.facets).max()
        self._tree = _tree(self._space.mesh, self._tolerance)

    def __call__(self, points: Points, extend: bool = False) -> np.ndarray:
        """(points, components). With `extend`, no point beyond a curved boundary is refused."""
        dofmap = self._space.dofmap
        nodal = self._function.x.array.reshape(-1, dofmap.index_map_bs)
        values = np.zeros((len(points), dofmap.index_map_bs))
        for rows, cells, basis in self.basis_at(points, extend):
            values[rows] = np.einsum("np,pnc->pc", basis, nodal[dofmap.list[cells]])
        return allreduce(self._space.mesh.comm, values)

    def basis_at(
        self, points: Points, extend: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The points that this rank answers for, a few at a time: their numbers, their cells, and
        the basis there, (functions, points)."""
        element = self._space.ufl_element().basix_element
        for some in chunks(len(points), _NEIGHBOURS[points.shape[1]]):
            for rows, cells, reference in self._located(points[some], some.start, extend):
                if len(rows):
                    yield some.start + rows, cells, tabulate(element, reference.T)[0]

    def _located(self, points: Points, start: int, extend: bool) -> list[PointOwnership]:
        mesh, boundary, tolerance = self._space.mesh, self._boundary, self._tolerance
        outside, first = _best(mesh, points, *_candidates(self._tree, points))
        lost = np.flatnonzero(outside > tolerance)
        found = [PointOwnership(*(column[outside[first.rows] <= tolerance] for column in first))]
        if len(lost) and boundary.curved:
            # Quadratic cells bulge out of their boxes, and fall slightly short of the boundary.
            # The nearest one is extended.
            outside, second = _near_curves(mesh, points[lost])
            found.append(PointOwnership(lost[second.rows], second.cells, second.reference))
            enclosed = boundary.encloses(points[lost], 1e-6 * boundary.diameter) | extend
            lost = lost[(outside > tolerance) & ~(enclosed & np.isfinite(outside))]
        if len(lost):
            raise InputError(
                f"The point {format_point(points[lost[0]])}, number {start + lost[0]}, lies "
                "outside the domain. Give points inside it or on its boundary."
            )
        return found
