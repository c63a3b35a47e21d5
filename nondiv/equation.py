"""What linear and Bellman problems share: the domain, the side conditions and the constants."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import ufl

from nondiv import checks
from nondiv.cordes import Cordes, Tally, best_alpha, check_elliptic, invariants
from nondiv.data.datum import components, expression
from nondiv.data.fields import Fields
from nondiv.data.interfaces import level_sets
from nondiv.data.smooth import Dirichlet, Smooth
from nondiv.errors import CordesError, DomainError, InputError, place
from nondiv.geometry.cells import Block, Cells
from nondiv.geometry.domain import as_domain
from nondiv.geometry.quadrature import composite, plain, probed
from nondiv.operators import Jet, Terms, flatten, upper
from nondiv.parallel import log, together

_SURVEY_POINTS = 20_000


@dataclass(frozen=True)
class Choice:
    """The data in force at some points, with their γ.

    `weight` is what the residual is multiplied by in the bound, and `control` names the choice.
    """

    terms: Terms
    gamma: Any
    weight: Any
    control: Any = None


class Equation:
    """Base of `Problem` and `BellmanProblem`."""

    linear = True
    sampled = False  # Whether finitely many controls stand in for a continuous set.
    _control_width = 0
    _sign = 1.0

    def __init__(
        self, domain: Any, g: Any, exact: Any, interfaces: Any, strict: bool, epsilon: float | None
    ) -> None:
        self.domain, self.strict = as_domain(domain), bool(strict)
        self._arguments = {"g": g, "exact": exact, "interfaces": interfaces}
        self._arguments |= {"strict": strict, "epsilon": epsilon}
        self._stated = None if epsilon is None else checks.positive("epsilon", epsilon, 1.0)
        self._cells = self.domain._start.cells()
        self._caveat = self._check_domain()
        self._exact = None if exact is None else Smooth("exact", exact, self.domain)
        name, value = ("exact", exact) if g is None and exact is not None else ("g", g)
        self._dirichlet = Dirichlet(name, 0.0 if value is None else value, self.domain, self._cells)
        self._level_sets = level_sets(interfaces, self.domain)

    def on(self, domain: Any) -> Self:
        """The same equation on another domain. Collective."""
        return type(self)(domain, **self._arguments)

    def _check_domain(self) -> str | None:
        """Why the bound does not apply on this domain, if it does not."""
        reentrant = self.domain._boundary.reentrant
        if len(reentrant) == 0:
            return "the boundary is curved" if self.domain.curved else None
        where = "corner" if self.domain.dim == 2 else "edge through"
        fault = f"The domain is not convex at the {where} {place(min(reentrant.tolist()))}"
        if self.strict:
            raise DomainError(f"{fault}. Use a convex one, or strict=False to solve with no bound.")
        message = f"{fault}: there is no error bound, and the result may not solve the equation."
        log(self.domain.comm, logging.WARNING, message)
        return "the domain is not convex"

    def _terms(self, A: Any, f: Any, b: Any, c: Any, label: str = "") -> Terms:
        """One operator and its right-hand side in UFL, with b and c always present."""
        domain, dim = self.domain, self.domain.dim
        matrix = expression(f"A{label}", A, domain, (dim, dim))
        axes = range(dim)
        terms = Terms(
            [
                [(matrix[i, j] + matrix[j, i]) / 2 if i != j else matrix[i, i] for j in axes]
                for i in axes
            ],
            components(ufl.zero(dim) if b is None else expression(f"b{label}", b, domain, (dim,))),
            expression(f"c{label}", 0.0 if c is None else c, domain),
            None,
        )
        if f is not None:
            return replace(terms, f=expression(f"f{label}", f, domain))
        if self._exact is None:
            raise InputError(f"f{label} is missing. Give f, or give exact to derive it from.")
        exact = self._exact
        return replace(
            terms, f=terms.apply(Jet(exact.hessian, exact.gradient, exact.gradient, exact.u))
        )

    def _fields_of(self, operators: Sequence[Terms], placeholders: Sequence[Any] = ()) -> Fields:
        names = ["A"] * len(upper(self.domain.dim)) + ["b"] * self.domain.dim + ["c", "f"]
        named = [pair for terms in operators for pair in zip(names, terms.entries())]
        return Fields(self.domain, named, placeholders)

    def _set_operators(self, operators: Sequence[Terms]) -> None:
        """Sample the operators on the initial mesh, choose α, and check the Cordes condition."""
        self._fields = self._fields_of(operators)
        named = zip(self._fields.names, self._fields.program.constants)
        self._lower_order = any(name in "bc" and value != 0 for name, value in named)
        cells, self._alpha, self._alpha_exists = self._cells, 0.0, True
        parts = int((_SURVEY_POINTS / len(operators) / 6 / cells.global_count) ** (1 / cells.dim))
        rule = (
            probed(cells.type, composite(cells.type, 2, min(parts, 16)))
            if parts
            else plain(cells.type, 1)
        )
        if self._lower_order:
            sampler, samples = Sampler(self, cells), [np.empty((4, 0))]
            with together(cells.comm):
                for block in cells.blocks(rule):
                    for terms in sampler.operators(block):
                        check_elliptic(terms, block)
                        samples.append(np.reshape(np.broadcast_arrays(*invariants(terms)), (4, -1)))
            self._alpha, self._alpha_exists = best_alpha(
                cells.comm, np.hstack(samples), cells.dim, self.domain._boundary.diameter
            )
        sampler = Sampler(self, cells)
        constant = self.linear and not (self._alpha or self._level_sets)
        with together(cells.comm):
            for block in cells.blocks(rule):
                for terms in sampler.operators(block):
                    sampler.tally.gamma(terms, block)
                    varying = [a for a in flatten(terms.A) if np.ndim(a)]
                    constant = constant and all((a == a[0]).all() for a in varying)
        self._piecewise_constant = cells.comm.allreduce(constant, MPI.LAND)
        self.cordes = self._judge(sampler.tally, None)
        del self._cells

    def _judge(self, tally: Tally, known: Cordes | None) -> Cordes:
        """The constants from these samples and the `known` ones. Collective."""
        cordes, where = tally.result(self.domain.comm)
        if self._stated is not None:
            if cordes.epsilon < self._stated - 1e-12:
                raise CordesError(
                    f"epsilon={self._stated:g} is too large: ε = {cordes.epsilon:.6g} at {where}. "
                    "State a lower bound, or leave it out."
                )
            cordes = replace(cordes, epsilon=self._stated)
        if not cordes.holds and (known is None or known.holds):
            fault = f"The Cordes condition fails at {where}, where ε = {cordes.epsilon:.4g}"
            if not self._alpha_exists:
                fault = (
                    f"No α satisfies the Cordes condition with these lower-order terms (ε = "
                    f"{cordes.epsilon:.4g} at {where}): c must be positive, and large against |b|²"
                )
            if self.strict:
                raise CordesError(f"{fault}. Use strict=False to solve with no error bound.")
            log(self.domain.comm, logging.WARNING, f"{fault}. There is no error bound.")
        if known is None:
            return cordes
        return Cordes(
            min(cordes.epsilon, known.epsilon),
            max(cordes.gamma_max, known.gamma_max),
            max(cordes.A_max, known.A_max),
            cordes.alpha,
        )

    def _sampler(self, cells: Cells) -> "Sampler":
        return Sampler(self, cells)

    @property
    def _on_mesh(self) -> bool:
        """Whether some datum lives on the cells of the domain's own mesh."""
        return bool(self._fields.functions)


class Sampler:
    """The equation's data on one mesh. Creating it is collective; sampling is not."""

    def __init__(self, equation: Equation, cells: Cells) -> None:
        self.equation, self._dim = equation, cells.dim
        self._evaluate = equation._fields.on(cells)
        self.tally = Tally(equation._alpha, not equation._alpha_exists)

    def operators(self, block: Block) -> list[Terms]:
        return self._split(self._evaluate(block))

    def __call__(self, block: Block, jet: Jet | None) -> Choice:
        """The data in force on the block, where the solution has this jet."""
        (terms,) = self.operators(block)
        gamma = self.tally.gamma(terms, block)
        return Choice(terms, gamma, gamma)

    def _split(self, values: list[Any]) -> list[Terms]:
        width = len(upper(self._dim)) + self._dim + 2
        operators = [
            Terms.from_entries(values[start : start + width], self._dim)
            for start in range(0, len(values), width)
        ]
        if self.equation._lower_order:
            return operators
        return [replace(terms, b=None, c=None) for terms in operators]
