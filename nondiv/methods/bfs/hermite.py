"""C¹ bicubics on a quadtree: a discontinuous Hermite element, and the matrix that glues it.

Coefficient 4v + 2b + a of a cell, or of the tree, is ∂ₓᵃ∂ᵧᵇu at its vertex v. A cell's own
derivatives are taken on the reference square.
"""

from functools import cache

import basix
import basix.ufl
import numpy as np
from scipy import sparse

from nondiv.algebra.constraints import Constraint
from nondiv.meshes.quadtree import Rectangles
from nondiv.support.types import Element

_ORDER_X, _ORDER_Y = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])


@cache
def hermite_element() -> Element:
    """Its functionals are stated through values at 4 × 4 points, since DOLFINx does not map
    derivative degrees of freedom."""
    nodes = (1 + np.polynomial.legendre.leggauss(4)[0]) / 2
    # From values at the nodes to [end, derivative].
    monomials = np.array([[[1, 0, 0, 0], [0, 1, 0, 0]], [[1, 1, 1, 1], [0, 1, 2, 3]]])
    line = monomials @ np.linalg.inv(np.vander(nodes, increasing=True))
    functionals = np.einsum("jbq,iap->jibaqp", line, line).reshape(16, 1, 16, 1)
    points = np.column_stack([np.tile(nodes, 4), np.repeat(nodes, 4)])
    none_x, none_M = 4 * [np.empty((0, 2))], 4 * [np.empty((0, 1, 0, 1))]
    x, M = [none_x, none_x, [points]], [none_M, none_M, [np.ascontiguousarray(functionals)]]
    cell = basix.CellType.quadrilateral
    identity = basix.MapType.identity
    space = basix.SobolevSpace.L2
    return basix.ufl.custom_element(cell, [], np.eye(16), x, M, 0, identity, space, True, 3, 3)


def _hanging_rows(cells: Rectangles, vertices: np.ndarray) -> sparse.csr_array:
    """The coefficients at `vertices` in terms of those at vertices that do not hang."""
    tree = cells.tree.vertices
    masters = tree.masters[vertices]
    regular, hanging = np.flatnonzero(masters[:, 0] < 0), np.flatnonzero(masters[:, 0] >= 0)
    rows = [(4 * regular[:, None] + np.arange(4)).ravel()]
    columns = [(4 * vertices[regular, None] + np.arange(4)).ravel()]
    values = [np.ones(4 * len(regular))]
    ends = tree.position[masters[hanging]]
    length = np.diff(cells.tree.coordinates(ends), axis=1).sum(axis=(1, 2))
    along = np.where(ends[:, 0].imag == ends[:, 1].imag, 1, 2)
    for end, sign in enumerate((1, -1)):
        # A cubic's value and slope at the midpoint, from its value and slope at this end.
        weights = [
            [0.5 + 0 * length, sign * length / 8],
            [-sign * 1.5 / length, -0.25 + 0 * length],
        ]
        for across, i, j in np.ndindex(2, 2, 2):
            rows.append(4 * hanging + across * (3 - along) + i * along)
            columns.append(4 * masters[hanging, end] + across * (3 - along) + j * along)
            values.append(weights[i][j])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(4 * len(vertices), 4 * len(tree.position)))


def expansion(cells: Rectangles, dofs: np.ndarray) -> sparse.csr_array:
    """The matrix from the tree's coefficients to the owned cells', numbered by `dofs`."""
    vertices, local = np.unique(cells.tree.vertices.of_leaves[cells.leaves], return_inverse=True)
    width, height = (cells.corners[:, 3] - cells.corners[:, 0]).T[..., None, None]
    scale = np.broadcast_to(width**_ORDER_X * height**_ORDER_Y, (cells.count, 4, 4))
    columns = 4 * local.reshape(-1, 4, 1) + np.arange(4)
    entries = scale.ravel(), (dofs.ravel(), columns.ravel())
    scaling = sparse.csr_array(entries, shape=(dofs.size, 4 * len(vertices)))
    return scaling @ _hanging_rows(cells, vertices)


def prescribed(cells: Rectangles) -> np.ndarray:
    """Which of the tree's coefficients are u or its tangential derivative on the boundary."""
    vertical, horizontal = cells.tree.on_sides(cells.tree.vertices.position)
    return np.column_stack([vertical | horizontal, horizontal, vertical, np.zeros_like(vertical)])


def constraint(cells: Rectangles, expand: sparse.csr_array) -> Constraint:
    """P, from the tree's free coefficients to the cells'."""
    tree, rank = cells.tree.vertices, cells.comm.rank
    free = ~prescribed(cells) & (tree.masters[:, :1] < 0)
    owned = np.count_nonzero(free[tree.starts[rank] : tree.starts[rank + 1]])
    return Constraint(expand[:, np.flatnonzero(free)], int(owned), int(np.count_nonzero(free)))
