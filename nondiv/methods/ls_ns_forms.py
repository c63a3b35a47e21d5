"""The paper's least-squares (LS) and nonsymmetric (NS) forms, which its methods share.

With the equation multiplied by γ, and S the stabilisation, they read

    LS:  (L(w,u) − f, L(z,v))    + ‖γ‖∞²σ² S((w,u),(z,v)) = 0
    NS:  (L(w,u) − f, div z − αv) +       σ² S((w,u),(z,v)) = 0.

"energy" is LS for the equation divided by √det A, with one as the weight of S.
"""

import itertools
from collections.abc import Callable, Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from nondiv.equations.cordes import Cordes
from nondiv.equations.operators import Jet, Terms, reference_operator, stabilisation, upper
from nondiv.evaluation.blocks import Block, blocks
from nondiv.evaluation.quadrature_rules import Rule
from nondiv.meshes.cells import Cells
from nondiv.meshes.shared_index_maps import cellwise_function
from nondiv.methods.common.spaces import ConstrainedFunction
from nondiv.support.parallel import everywhere
from nondiv.support.types import Expression, Vector


def gradient_jet(w: Expression) -> Jet:
    """The pair (w, 0)."""
    return Jet(ufl.grad(w), w, ufl.zero(*w.ufl_shape), ufl.zero())


def value_jet(u: Expression) -> Jet:
    """The pair (0, u)."""
    (dim,) = ufl.grad(u).ufl_shape
    return Jet(ufl.zero(dim, dim), ufl.zero(dim), ufl.grad(u), u)


def conforming_jet(u: Expression) -> Jet:
    """The pair (∇u, u)."""
    return Jet(ufl.grad(ufl.grad(u)), ufl.grad(u), ufl.grad(u), u)


class LSNSForms:
    """The forms on one mesh. The data enter as values at the quadrature points, so that one
    compiled kernel serves every problem, and a control chosen at a point is the one integrated."""

    def __init__(self, cells: Cells, rule: Rule, cordes: Cordes, lower_order: bool) -> None:
        self._cells, self.rule = cells, rule
        mesh, dim = cells.mesh, cells.dim
        self.dx = ufl.dx(domain=mesh, metadata=quadrature_metadata(rule))
        self._width = len(upper(dim)) + lower_order * (dim + 1) + 1
        element = basix.ufl.quadrature_element(
            cells.type, (self._width,), points=rule.points, weights=rule.weights
        )
        self._data = fem.Function(fem.functionspace(mesh, element))
        self.terms = Terms.from_entries(self._data, dim)
        self._matrix = self.terms, self.dx
        least_squares = cordes.formulation != "ns"
        self.weight = (cordes.sigma * (cordes.scale if least_squares else 1.0)) ** 2
        constants = fem.Constant(mesh, np.array([least_squares, self.weight, cordes.alpha], float))
        self._least_squares, self._weight = constants[0], constants[1]
        self._alpha = constants[2] if lower_order else None

    def set_data(self, sample: Callable[[Block], Vector]) -> None:
        """Fill in the `Terms.entries` that `sample` gives for each block."""
        values = self._data.x.array.reshape(-1, self._width)
        nodes = self._data.function_space.dofmap.list
        for block in blocks(self._cells, self.rule):
            rows = np.empty((*block.shape[::-1], self._width))
            for i, entry in enumerate(sample(block)):
                rows[..., i] = np.transpose(entry)
            values[nodes[block.index]] = rows

    def data(self, block: Block) -> Terms:
        """The data that were last filled in."""
        nodes = self._data.function_space.dofmap.list[block.index]
        return Terms.from_entries(
            self._data.x.array.reshape(-1, self._width)[nodes].T, self._cells.dim
        )

    def use_cellwise_matrix(self, rule: Rule) -> None:
        """If A is constant on each cell, assemble the matrix with this smaller rule, which is then
        exact. Collective; for affine cells, without lower-order terms."""
        cells, space = self._cells, self._data.function_space
        values = self._data.x.array.reshape(-1, self._width)[space.dofmap.list[: cells.count]]
        if everywhere(cells.comm, values[..., :-1] == values[:, :1, :-1]):
            data = cellwise_function(cells, values[:, 0])
            self._matrix = (
                Terms.from_entries(data, cells.dim),
                self.dx(metadata=quadrature_metadata(rule)),
            )

    def _test(self, terms: Terms, jet: Jet) -> Expression:
        # A constant switches between the formulations, so that they share a kernel.
        reference = reference_operator(jet, self._cells.dim, self._alpha)
        return self._least_squares * terms.apply(jet) + (1 - self._least_squares) * reference

    def bilinear(self, trial: Jet, test: Jet, stabilised: bool) -> ufl.Form:
        """The left-hand side; with the term in S if `stabilised`."""
        terms, dx = self._matrix
        integrand = terms.apply(trial) * self._test(terms, test)
        if stabilised:
            integrand += self._weight * stabilisation(trial, test, self._cells.dim, self._alpha)
        return integrand * dx

    def load(self, test: Jet) -> ufl.Form:
        """The right-hand side."""
        return self.terms.f * self._test(self.terms, test) * self.dx


def quadrature_metadata(rule: Rule) -> dict[str, object]:
    """The metadata of a UFL measure that uses `rule`."""
    return {
        "quadrature_rule": "custom",
        "quadrature_points": rule.points,
        "quadrature_weights": rule.weights,
    }


def block_forms(
    functions: Sequence[ConstrainedFunction], bilinear: Callable[[Jet, Jet], ufl.Form]
) -> tuple[dict[tuple[int, int], ufl.Form], list[Jet]]:
    """For w and perhaps u: the blocks of a form in a trial and a test jet; and the test jets."""
    spaces = [(each.space, jet) for each, jet in zip(functions, (gradient_jet, value_jet))]
    tests = [jet(ufl.TestFunction(space)) for space, jet in spaces]
    trials = [jet(ufl.TrialFunction(space)) for space, jet in spaces]
    indices = itertools.product(range(len(spaces)), repeat=2)
    return {(i, j): bilinear(trials[j], tests[i]) for i, j in indices}, tests
