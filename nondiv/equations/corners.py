"""How singular the corners of a convex domain are for an equation."""

import numpy as np

from nondiv.equations.coefficients import Coefficients
from nondiv.equations.walls import Walls
from nondiv.meshes.ridges import Ridges
from nondiv.points.blocks import blocks
from nondiv.points.rim import Rim
from nondiv.points.rules import plain
from nondiv.support.errors import place
from nondiv.support.parallel import largest, together
from nondiv.support.tensors import dot
from nondiv.support.types import Matrix


def least_exponent(coefficients: Coefficients, ridges: Ridges, rim: Rim) -> float:
    """The least λ for which u may behave like r^λ at a corner or an edge. It is π over the angle,
    once A has been made the identity; so it nears one where the corner looks flat. Collective."""
    operators, cosines = coefficients.on(rim.cells), [-1.0]
    with together(rim.cells.comm):
        for block in blocks(rim.cells, plain(rim.cells.type, 1), rim.owners):
            facets = rim.ancestors[len(cosines) - 1 :][: len(block.index)]
            first, second = ridges.normals[facets].transpose(2, 3, 1, 0)
            greatest = np.full(len(facets), -1.0)
            for terms in operators(block):

                def product(a: np.ndarray, b: np.ndarray, A: Matrix = terms.A) -> np.ndarray:
                    return dot(a, [dot(row, b) for row in A])

                lengths = np.sqrt(product(first, first) * product(second, second)) + 1e-300
                corner = 1 - (1e-3 if rim.boundary.curved else 1e-14) > ridges.cosines[facets].T
                cosine = np.where(corner, product(first, second) / lengths, -1.0)
                greatest = np.maximum(greatest, cosine.max(axis=0))
            cosines += greatest.tolist()
    angle = np.arccos(-min(largest(rim.cells.comm, np.array(cosines), -1.0), 1.0))
    return float(np.pi / angle) if angle else np.inf


def walls_caveat(walls: Walls) -> str | None:
    """Why the bound's identity is of no use with these conditions, on a convex polytope."""
    if walls.obstacle:
        return walls.obstacle
    meets = walls.dirichlet[:, None] != walls.dirichlet[walls.ridges.across]
    # Beyond a right angle, the solution of Δu = f is not in H² there.
    obtuse = meets & (walls.ridges.cosines > 1e-12)
    if obtuse.any():
        where = place(min(walls.ridges.corners[obtuse].mean(axis=1).tolist()))
        return f"Dirichlet and Neumann parts meet at more than 90° at {where}"
    return None
