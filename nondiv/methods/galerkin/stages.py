"""The stages of a time step, for the Galerkin form: γ(Lu − f − μ(u − ū)) takes the place of
γ(Lu − f). They are solved by Newton's method, with a matrix that is kept while it serves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from nondiv.algebra.kept_inverses import KeptInverses
from nondiv.algebra.linear_problem import LinearProblem
from nondiv.algebra.solver import Inverse, LinearSolver
from nondiv.equations.equation import Equation
from nondiv.equations.operators import Jet
from nondiv.equations.sampling import ActiveTerms, sampler_for
from nondiv.estimators.approximation import Pair
from nondiv.evaluation.blocks import Block, orthonormal_expansion
from nondiv.evaluation.cell_assembly import Integrand, cellwise_if_constant, join_blocks
from nondiv.evaluation.orthonormal import at_nodes
from nondiv.meshes.cells import Cells
from nondiv.methods.common.discretisation import Formulation
from nondiv.methods.common.stages import StageSolver
from nondiv.methods.galerkin.control_table import ControlTable
from nondiv.methods.galerkin.form import GalerkinForm
from nondiv.support.parallel import collective_errors, global_max
from nondiv.support.types import Values, Vector

_REUSE = 30.0  # A factorisation serves dozens of solves, so it pays up to larger sizes.
_ITERATIVE = 1e-8  # The accuracy of an iterative solve: a thousand stages add no visible error.
_SLOW = 0.5  # Of two corrections. An iteration that is slower gets a new matrix.
_NEGLIGIBLE = 0.2  # Of the accuracy. So small a correction ends even an iteration that may be slow.
_MOST_ITERATIONS = 20  # Five times what a stage takes that converges.
_FREE_MATRICES = 2  # After so many new ones in a stage, a_e is kept, or the policies could cycle.
_MORE_DOUBT = 0.1  # With each slow iteration; see `ControlTable.entries`. It costs some accuracy.
_IN_CELLS, _ON_FACETS = {*"Abcf"}, {"h", "k", "direction"}


@dataclass(frozen=True)
class _Evolving(Pair):
    """With ∂ₜu at each cell's nodes, (nodes, cells)."""

    rate: np.ndarray | None = None

    def jet(self, block: Block, full: bool) -> Jet:
        assert self.rate is not None
        rate = block.polynomials(self.u.ufl_element(), self.rate)
        return replace(super().jet(block, full), rate=rate)


class StageForm(GalerkinForm, StageSolver):
    """It holds the last stage's u and ∂ₜu in `pair`.

    Attributes:
        masses: For each block, γu times the form's test functions.
        fixed: Whether the matrix depends on μ alone.
    """

    masses: list[Integrand]

    def __init__(self, method: Formulation, degree: int, equation: Equation, cells: Cells) -> None:
        super().__init__(method, equation, cells, degree)
        self._rate = np.zeros(self.nodes.shape)
        self.pair = _Evolving(self.pair.u, None, self._rate)
        self._expand = orthonormal_expansion(self._element, cells.type)[0]
        self._solver, self.sampler = LinearSolver(), sampler_for(equation, cells, principal=True)
        self.sampler.weighted = False
        self._inverses = KeptInverses(self._solver)
        self.callback(self._inverses.close)
        self._time: float | None = None
        self._doubt = 0.0
        self._of_boundary_values: np.ndarray | None = None
        self.fixed = equation.linear and not equation.time_dependent & {*"Abck", "direction"}

    def factor(self, active: ActiveTerms) -> Values:
        """A γ that changed with the control would turn the oscillation of ∂ₜu − Lu into a
        source."""
        return super().factor(active) if self.equation.linear else 1.0

    def solve_stage(
        self, before: np.ndarray, time: float, shift: float, guess: np.ndarray
    ) -> np.ndarray:
        u, before = self.pair.u, at_nodes(before, self._element)
        self._start(None if self.fixed else guess, time)
        if self.fixed:
            if self._of_boundary_values is None:
                self._of_boundary_values = self.integrands.cell_vectors(*super().residuals())
            load = self._of_boundary_values + self._mass_vectors(
                shift * (before - u.x.array[self.nodes])
            )
            self._inverse(shift)(self.assembled(load), u, _ITERATIVE, False)
        else:
            self._iterate(before, shift)
        self.iterations, nodal = self._solver.iterations, u.x.array[self.nodes]
        self._rate[:] = shift * (nodal - before)
        return nodal.T @ self._expand.T

    def linearise_at(self, u: np.ndarray, time: float) -> None:
        """Take the operator of this time and this solution, for `solve_linearised`."""
        if self._time is None or not self.fixed:
            self._start(u, time)
            self._linearise()
            self._inverses.outdate()

    def solve_linearised(
        self, before: np.ndarray, shift: float, load: Values = 0.0, adjoint: bool = False
    ) -> np.ndarray:
        """A stage of the linear equation that errors solve, or of its adjoint. The `load` is given
        as each cell's vector."""
        load = load + self._mass_vectors(shift * at_nodes(before, self._element), adjoint)
        self._work.x.array[:] = 0.0
        self._inverse(shift)(self.assembled(load), self._work, _ITERATIVE, adjoint)
        return self._work.x.array[self.nodes].T @ self._expand.T

    def residuals(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """With ∂ₜu, and with the controls that are best now."""
        if self.equation.linear:
            inside, derivatives = super().residuals()
        else:
            pairs = zip(self.integrands.on_facets, self.blocks)
            derivatives = [term.residual(self.nodal_values(block)) for term, block in pairs]
            with collective_errors(self.cells.comm):
                inside = list(map(self._table.residual, self.blocks))
        for residual, mass, block in zip(inside, self.masses, self.blocks):
            residual -= mass.apply(self._rate[:, block.index])
        return inside, derivatives

    @property
    def averaged(self) -> Pair:
        return Pair(self.pair.u, self._averaged_gradient().function)

    def _iterate(self, before: np.ndarray, shift: float) -> None:
        u, last, renewed = self.pair.u, None, 0
        for done in range(1, _MOST_ITERATIONS + 1):
            old, self.policy_iterations = u.x.array.copy(), 0 if self.equation.linear else done
            self._rate[:] = shift * (old[self.nodes] - before)
            fresh = self._inverses.find(shift) is None
            if fresh and not self.equation.linear:
                self._linearise(keep_facet_term=renewed > _FREE_MATRICES)
            load = self.assembled(self.integrands.cell_vectors(*self.residuals()))
            self._inverse(shift)(load, u, _ITERATIVE, False)
            change = global_max(self.cells.comm, np.abs(u.x.array - old))
            slow = last is not None and change > _SLOW * last
            fast = fresh or last is not None and not slow
            if (
                fresh
                and self.equation.linear
                or change <= self.accuracy * (1 if fast else _NEGLIGIBLE)
            ):
                return
            last, renewed = None if slow else change, renewed + slow
            if slow:
                self._doubt = min(self._doubt + _MORE_DOUBT, 1.0)
                self._inverses.outdate()
        self.leftover += change if math.isfinite(change) else math.inf

    def _start(self, guess: np.ndarray | None, time: float) -> None:
        """Read the data that have changed, and give u the guess, or zero, and its boundary
        values."""
        equation, u, first = self.equation, self.pair.u, self._time is None
        changed = equation.time_dependent if time != self._time else set()
        equation.set_time(time)
        self._time = time
        if first:
            self.prepare(None)
        elif changed & {"g", "exact"}:
            self.dirichlet.read()
        if changed:
            self._of_boundary_values = None
        u.x.array[self.nodes] = 0.0 if guess is None else at_nodes(guess, self._element)
        u.x.scatter_forward()
        np.copyto(u.x.array, self.dirichlet.nodal, where=self._u.prescribed)
        if changed & _ON_FACETS:
            self.facet_term.read_conditions(equation.bcs)
        if not equation.linear and (first or changed & _IN_CELLS):
            self._table = ControlTable(self, self.sampler)
        if first or changed & _ON_FACETS or equation.linear and changed & _IN_CELLS:
            self._linearise(keep_facet_term=not (first or changed & {"A", *_ON_FACETS}))

    def _linearise(self, keep_facet_term: bool = False) -> None:
        """Put the data into the form, with the controls that are best for `pair`."""
        gammas: list[Values] = []

        def sample(block: Block) -> Vector:
            if not self.equation.linear:
                gammas.append(1.0)
                return self._table.entries(block, self._doubt * self.accuracy)
            active = self.sampler(block, None)
            gammas.append(cellwise_if_constant(self.factor(active)))
            return self.entries(active)

        self._frozen = keep_facet_term
        self.set_data(sample)
        terms = zip(self.integrands.in_cells, gammas)
        self.masses = [replace(term, P={0: gamma}, f=0.0) for term, gamma in terms]

    def _mass_vectors(self, nodal: np.ndarray, transposed: bool = False) -> np.ndarray:
        masses = [replace(m, P=m.Q, Q=m.P) for m in self.masses] if transposed else self.masses
        vectors = [m.vectors(m.apply(nodal[:, b.index])) for m, b in zip(masses, self.blocks)]
        return join_blocks(vectors, len(nodal))

    def _inverse(self, shift: float) -> Inverse:
        """Of the matrix μM − K, which may date from other data or controls."""
        if inverse := self._inverses.find(shift):
            return inverse

        def matrices() -> Iterator[np.ndarray]:
            shifted = [
                replace(term, P=term.P | {0: term.P.get(0, 0.0) - shift * mass.P[0]})
                for term, mass in zip(self.integrands.in_cells, self.masses)
            ]
            return replace(self.integrands, in_cells=shifted).matrices()

        symmetric, difficulty = self._symmetric, _REUSE * self.multigrid_difficulty
        problem = LinearProblem(
            [self._u.unknown()], {(0, 0): matrices}, {}, symmetric, (), difficulty, reused=True
        )
        return self._inverses.add(shift, problem)

    @cached_property
    def _work(self) -> fem.Function:
        return fem.Function(self._u.space)
