"""The conditions on ∇u in the weighted form, as a penalty."""

from dataclasses import dataclass

import numpy as np

from nondiv.algebra.linear_problem import FacetTerms
from nondiv.equations.boundary_parts import BoundaryConditions, natural_terms
from nondiv.estimators.approximation import Pair
from nondiv.evaluation.exterior_facets import ExteriorFacets, FacetBlock
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.meshes.simplex_geometry import simplex
from nondiv.methods.weighted.weights import Weights
from nondiv.support.parallel import collective_errors
from nondiv.support.tensors import dot
from nondiv.support.types import Values


@dataclass(frozen=True)
class _Facets:
    """B = direction·w + ku − h at the points of a block, and the weights of (B, B′)."""

    block: FacetBlock
    direction: np.ndarray
    k: Values
    h: Values
    weights: np.ndarray


class BoundaryPenalty:
    """penalty_factor·(k²ρ²/h)(B, B′) on the facets with a condition B = 0 on ∇u. Collective."""

    def __init__(
        self,
        bcs: BoundaryConditions,
        exterior: ExteriorFacets,
        weights: Weights,
        degree: int,
        penalty_factor: float,
    ) -> None:
        cells, self._exterior = exterior.cells, exterior
        self._facets: list[_Facets] = []
        for bc, chosen in bcs.on(exterior, dirichlet=False):
            evaluate = bc.fields.on(cells)
            with collective_errors(cells.comm):
                for block in exterior.blocks(
                    chosen, quadrature(simplex(cells.dim - 1), 2 * degree + 2)
                ):
                    direction, k, h = natural_terms(evaluate(block), block)
                    (rho,), (omega,) = block.values(weights.rho), block.values(weights.omega)
                    # A large k makes the condition one on u, whose weight is 1/h.
                    scale = (degree * rho) ** 2 / (1 + (k * rho) ** 2) / exterior.sizes[block.rows]
                    self._facets.append(
                        _Facets(
                            block, direction, k, h, penalty_factor * omega * scale * block.measure
                        )
                    )

    def terms(self, pair: Pair) -> list[FacetTerms]:
        """For the unknowns w and u, in this order."""
        result = []
        for facets in self._facets:
            root, basis = np.sqrt(facets.weights), facets.block.basis(pair.u)
            on_w = np.einsum("apf,pb->fpba", root * facets.direction, basis)
            on_u = np.einsum("pf,pb->fpb", root * facets.k, basis)
            rows = [on_w.reshape(*on_u.shape[:2], -1), on_u]
            result.append(FacetTerms(facets.block.index, rows, (root * facets.h).T))
        return result

    def indicators(self, pair: Pair) -> np.ndarray:
        """Each cell's share of the penalty."""
        result = np.zeros(self._exterior.cells.count)
        for facets in self._facets:
            block = facets.block
            B = dot(facets.direction, block.values(pair.w)) + facets.k * block.values(pair.u)[0]
            np.add.at(result, block.index, np.sum(facets.weights * (B - facets.h) ** 2, axis=0))
        return result
