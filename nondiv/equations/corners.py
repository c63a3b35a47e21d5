"""How singular the corners of a convex domain are for an equation."""

import numpy as np

from nondiv.equations.boundary_parts import BoundaryConditions
from nondiv.equations.coefficients import Coefficients
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.exterior_facets import ExteriorFacets
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.meshes.ridges import Ridges
from nondiv.support.errors import format_first
from nondiv.support.parallel import collective_errors, global_max
from nondiv.support.tensors import dot
from nondiv.support.types import Matrix


def least_corner_exponent(
    coefficients: Coefficients, ridges: Ridges, exterior: ExteriorFacets
) -> float:
    """The least λ for which u may behave like r^λ at a corner or an edge. It is π over the angle,
    once A has been made the identity; so it nears one where the corner looks flat. Collective."""
    operators, cosines = coefficients.on(exterior.cells), [-1.0]
    with collective_errors(exterior.cells.comm):
        for block in blocks(
            exterior.cells, quadrature(exterior.cells.type, 1), exterior.cell_indices
        ):
            facets = exterior.ancestors[len(cosines) - 1 :][: len(block.index)]
            first, second = ridges.normals[facets].transpose(2, 3, 1, 0)
            greatest = np.full(len(facets), -1.0)
            for terms in operators(block):

                def product(a: np.ndarray, b: np.ndarray, A: Matrix = terms.A) -> np.ndarray:
                    return dot(a, [dot(row, b) for row in A])

                lengths = np.sqrt(product(first, first) * product(second, second)) + 1e-300
                corner = ~ridges.smooth(exterior.boundary.curved)[facets].T
                cosine = np.where(corner, product(first, second) / lengths, -1.0)
                greatest = np.maximum(greatest, cosine.max(axis=0, initial=-1.0))
            cosines += greatest.tolist()
    angle = np.arccos(-min(global_max(exterior.cells.comm, np.array(cosines), -1.0), 1.0))
    return float(np.pi / angle) if angle else np.inf


def boundary_caveat(bcs: BoundaryConditions) -> str | None:
    """Why the bound's identity is of no use with these conditions, on a convex polytope."""
    if bcs.why_no_extension:
        return bcs.why_no_extension
    meets = bcs.dirichlet[:, None] != bcs.dirichlet[bcs.ridges.across]
    # Beyond a right angle, the solution of Δu = f is not in H² there.
    obtuse = meets & (bcs.ridges.cosines > 1e-12)
    if obtuse.any():
        where = format_first(bcs.ridges.corners[obtuse].mean(axis=1))
        return f"Dirichlet and Neumann parts meet at more than 90° at {where}"
    return None
