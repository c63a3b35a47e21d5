"""The conditions on ∇u in the weighted form, as a penalty."""

from dataclasses import dataclass

import numpy as np

from nondiv.algebra.equations import Squares
from nondiv.equations.walls import Walls, natural_terms
from nondiv.methods.parts.pair import Pair
from nondiv.methods.parts.weights import Weights
from nondiv.points.rim import FacetBlock, Rim
from nondiv.points.rules import plain, simplex
from nondiv.support.parallel import together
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


class Penalty:
    """firmness·(k²ρ²/h)(B, B′) on the facets with a condition B = 0 on ∇u. Collective."""

    def __init__(
        self, walls: Walls, rim: Rim, weights: Weights, degree: int, firmness: float
    ) -> None:
        cells, self._rim = rim.cells, rim
        self._facets: list[_Facets] = []
        for wall, chosen in walls.on(rim, dirichlet=False):
            evaluate = wall.fields.on(cells)
            with together(cells.comm):
                for block in rim.blocks(chosen, plain(simplex(cells.dim - 1), 2 * degree + 2)):
                    direction, k, h = natural_terms(evaluate(block), block)
                    (rho,), (omega,) = block.values(weights.rho), block.values(weights.omega)
                    # A large k makes the condition one on u, whose weight is 1/h.
                    scale = (degree * rho) ** 2 / (1 + (k * rho) ** 2) / rim.sizes[block.rows]
                    self._facets.append(
                        _Facets(block, direction, k, h, firmness * omega * scale * block.measure)
                    )

    def terms(self, pair: Pair) -> list[Squares]:
        """For the unknowns w and u, in this order."""
        result = []
        for facets in self._facets:
            root, basis = np.sqrt(facets.weights), facets.block.basis(pair.u)
            on_w = np.einsum("apf,pb->fpba", root * facets.direction, basis)
            on_u = np.einsum("pf,pb->fpb", root * facets.k, basis)
            rows = [on_w.reshape(*on_u.shape[:2], -1), on_u]
            result.append(Squares(facets.block.index, rows, (root * facets.h).T))
        return result

    def squares(self, pair: Pair) -> np.ndarray:
        """Each cell's share of the penalty."""
        result = np.zeros(self._rim.cells.count)
        for facets in self._facets:
            block = facets.block
            B = dot(facets.direction, block.values(pair.w)) + facets.k * block.values(pair.u)[0]
            np.add.at(result, block.index, np.sum(facets.weights * (B - facets.h) ** 2, axis=0))
        return result
