"""The best controls of a Bellman equation in time, which are sought many times with the same
data."""

from typing import NamedTuple

import numpy as np

from nondiv.equations.hypotheses import check_elliptic
from nondiv.equations.operators import Jet, Terms
from nondiv.equations.sampling import Sampler
from nondiv.estimators.approximation import Pair
from nondiv.evaluation.blocks import Block, tabulated
from nondiv.methods.galerkin.form import GalerkinForm
from nondiv.support.parallel import collective_errors
from nondiv.support.types import Values, Vector

_MOST_CONTROLS = 16  # The table of more would take more memory than the factorisation.


class _Table(NamedTuple):
    """For one block. An array has the controls along its first axis, which has one entry if they
    all agree.

    Attributes:
        entries: The `Terms.entries`.
        operator: L on the reference cell.
    """

    entries: list[np.ndarray]
    operator: dict[int, np.ndarray]


def _stacked(options: list[Values], block: Block) -> np.ndarray:
    if all(np.array_equal(each, options[0]) for each in options[1:]):
        options = options[:1]
    return np.array([np.broadcast_to(each, block.shape) for each in options])


def _tabulate(block: Block, controls: list[Terms]) -> _Table:
    operators = [block.pull_back(t.A, t.b) | ({} if t.c is None else {0: -t.c}) for t in controls]
    entries = [_stacked(list(each), block) for each in zip(*(t.entries() for t in controls))]
    return _Table(entries, {i: _stacked([L[i] for L in operators], block) for i in operators[0]})


class ControlTable:
    """The data of a few controls at the form's points; many are sampled anew each time. The methods
    take the nodal values of the form's u on a block. Creating it is collective."""

    def __init__(self, form: GalerkinForm, sampler: Sampler) -> None:
        self._form, self._sampler, controls = form, sampler, form.equation.controls
        assert controls is not None
        self._sign, self._tables = controls.sign, dict[Block, _Table]()
        if not controls.maximiser and len(controls.labels) <= _MOST_CONTROLS:
            with collective_errors(form.cells.comm):
                for block in form.blocks:
                    operators = sampler.operators(block)
                    for terms in operators:
                        check_elliptic(terms, block, form.equation.hypotheses.strict)
                    self._tables[block] = _tabulate(block, operators)

    def residual(self, block: Block, u: np.ndarray) -> np.ndarray:
        """The sup or inf of Lu − f."""
        if block not in self._tables:
            terms, jet = self._sampled(block)
            return terms.residual(jet)
        shared, own = self._parts(block, u)
        return shared + (own.max(axis=0) if self._sign > 0 else own.min(axis=0))

    def entries(self, block: Block, u: np.ndarray) -> Vector:
        """The `Terms.entries` of the controls that attain it."""
        if block not in self._tables:
            return self._sampled(block)[0].entries()
        best = (self._sign * self._parts(block, u)[1]).argmax(axis=0)[None]
        return [
            (np.take_along_axis(each, best, 0) if len(each) > 1 else each)[0]
            for each in self._tables[block].entries
        ]

    def _sampled(self, block: Block) -> tuple[Terms, Jet]:
        jet = Pair(self._form.pair.u).jet(block, self._form.coupled)
        return self._sampler(block, jet).terms, jet

    def _parts(self, block: Block, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of Lu − f: what all controls share, and each one's rest."""
        basis, table = tabulated(self._form.pair.u.ufl_element(), block.rule), self._tables[block]
        steps, parts = u - u[:1], {1: np.zeros((1, *block.shape))}
        terms = [a * (basis[i] @ (steps if i else u)) for i, a in table.operator.items()]
        for term in [*terms, -table.entries[-1]]:
            parts[len(term)] = np.add(term, parts.get(len(term), 0.0), out=term)
        shared = parts.pop(1)[0]
        return shared, next(iter(parts.values()), np.zeros((1, *block.shape)))
