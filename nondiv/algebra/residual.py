"""F − Kx for a system whose matrix stays, while its loads and functions change."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from nondiv.algebra.jit import compiled
from nondiv.algebra.linear_problem import FacetTerms
from nondiv.algebra.system import System


class Residual:
    """Of a `System` whose blocks and loads are UFL forms. Everything is collective."""

    def __init__(self, system: System) -> None:
        self._system = system

    def __call__(self, terms: Sequence[FacetTerms], rhs: PETSc.Vec) -> None:
        """Put it into a vector from `System.vectors`, for the present loads and functions."""
        unknowns, vectors = self._system.unknowns, list(map(fem.assemble_vector, self._forms))
        for each in terms:
            values = [u.function.x.array[u.coefficients(each.cells)] for u in unknowns]
            gap = each.data - sum(np.einsum("ctb,cb->ct", *pair) for pair in zip(each.rows, values))
            for i, vector in enumerate(vectors):
                each.add_load(vector, i, unknowns[i], gap)
        for vector in vectors:
            vector.scatter_reverse(la.InsertMode.add)
        parts = [self._system.reduced(vector.array, i).array for i, vector in enumerate(vectors)]
        rhs.array[:] = np.concatenate(parts)

    @cached_property
    def _forms(self) -> list[fem.Form]:
        problem, forms = self._system.problem, []
        for i in range(len(problem.unknowns)):
            load: ufl.Form = problem.load.get(i, 0)
            row = [(a, problem.unknowns[j]) for (n, j), a in problem.matrix.items() if n == i]
            residual = load - sum(ufl.action(a, x.function) for a, x in row)
            forms.append(compiled(residual, self._system.comm))
        return forms
