"""What the loops know of a built-in method."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable

from nondiv.algebra.solver import Accuracy, LinearSolver
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.operators import Terms
from nondiv.equations.sampling import ActiveTerms, Sampler
from nondiv.evaluation.blocks import Block
from nondiv.evaluation.quadrature_rules import quadrature
from nondiv.meshes.background import SMALLEST_CELL, BackgroundMesh, LevelMesh
from nondiv.meshes.cells import Cells
from nondiv.meshes.triangulation import Triangulation
from nondiv.methods.common.interfaces import resolved_for_interfaces
from nondiv.methods.common.ls_ns_forms import LSNSForms
from nondiv.methods.common.pair import Approximation, Pair
from nondiv.support import checks
from nondiv.support.errors import InputError
from nondiv.support.parallel import collective_errors, log
from nondiv.support.types import Values, Vector

MAX_DEGREE = 6
FLAT_CORNER = 1.25  # Below this exponent, w = 0 at a corner costs dozens of levels.
_RESOLVING_CELLS = 20_000


class Scheme(ABC):
    """Base of the built-in methods, which are frozen dataclasses."""

    formulation: str | None
    scaled: bool
    formulations: tuple[str, ...] = ("ls", "ns")
    takes_neumann = False

    @property
    def has_adjoint(self) -> bool:
        """Whether its own estimate of the values can be trusted with a tolerance."""
        return False

    @property
    def smallest_cell(self) -> float:
        """See `splittable`."""
        return SMALLEST_CELL

    def _check(self, least_degree: int | None = None) -> None:
        if self.formulation not in (None, *self.formulations):
            listed = " or ".join(f'"{name}"' for name in self.formulations)
            raise InputError(f"formulation must be {listed}, not {self.formulation!r}.")
        if least_degree is not None:
            name = f"The degree of {type(self).__name__}"
            degree = checks.integer(name, vars(self)["degree"], least_degree, MAX_DEGREE)
            object.__setattr__(self, "degree", degree)
        checks.positive("λ (lam)", getattr(self, "lam", 1.0))
        if self.formulation not in (None, "ls") and not self.scaled:
            raise InputError(
                "scaled=False applies to the LS form alone; the others fix their scale."
            )

    def constants(self, equation: Equation, cordes: Cordes | None = None) -> Cordes:
        """The constants for this method's formulation."""
        if not equation.linear and (self.formulation in ("ls", "energy") or not self.scaled):
            raise InputError(
                "A Bellman problem needs the NS form: that is strongly monotone, whereas the LS "
                "functional of a sup is not convex, so its iteration may stop at a non-solution. "
                'Leave formulation out, or use "ns".'
            )
        if self.formulation == "energy" and (equation.cordes.alpha or not equation.has_energy):
            raise InputError('"energy" is for A:D²u = f in 2D, with Dirichlet conditions alone.')
        formulation = self.formulation or ("ls" if equation.linear else "ns")
        return (cordes or equation.cordes).using(formulation, getattr(self, "lam", 1.0))

    def check_boundary_data(self, equation: Equation) -> None:
        """Raise unless the equation has a smooth g, and conditions that this method can impose."""
        bcs, name = equation.bcs, type(self).__name__
        if not bcs.dirichlet.all() and not (self.takes_neumann and equation.caveat is None):
            reason = f", since {equation.caveat}" * self.takes_neumann
            raise InputError(
                f"{name} cannot take these boundary conditions{reason}. Galerkin and Weighted "
                "take all, and Gradient takes Neumann sides of a convex polytope."
            )
        if bcs.why_no_extension:
            raise InputError(
                f"{name} cannot take these boundary data: {bcs.why_no_extension}. Use Galerkin."
            )
        self.constants(equation)

    def check_problem(self, equation: Equation) -> None:
        """Refuse or warn if the method does not suit the equation."""
        self.check_boundary_data(equation)
        cordes, fault = equation.cordes, None
        if len(equation.region.boundary.reentrant):
            fault = "may converge to a wrong u, since the domain is not convex"
        elif not equation.hypotheses.holds(cordes):
            fault = "may be far off on all but the finest meshes, since the Cordes condition fails"
        elif equation.corner_exponent < FLAT_CORNER:
            fault = "resolves u very slowly, since a corner is nearly flat in the metric of A"
        if fault:
            message = f"{type(self).__name__} {fault}. Use Galerkin, or name no method."
            log(equation.region.comm, logging.WARNING, message)

    @abstractmethod
    def first_mesh(self, equation: Equation) -> BackgroundMesh:
        """The first mesh; or an error if the method does not take this problem."""

    @abstractmethod
    def level_mesh(self, equation: Equation, background: BackgroundMesh) -> LevelMesh:
        """The mesh to solve on."""

    @abstractmethod
    def discretise(self, equation: Equation, cells: Cells) -> "Discretisation":
        """The spaces on that mesh."""


class SimplexScheme(Scheme):
    """A method on triangles or tetrahedra."""

    needs_ghosts = False

    def first_mesh(self, equation: Equation) -> BackgroundMesh:
        return resolved_for_interfaces(equation, _RESOLVING_CELLS)

    def level_mesh(self, equation: Equation, background: BackgroundMesh) -> LevelMesh:
        assert isinstance(background, Triangulation)
        sets = equation.level_sets
        return background.level_mesh(
            sets, ghosts=self.needs_ghosts, pin=bool(equation.coefficients.fields.functions)
        )


class Discretisation(ABC):
    """A method's spaces and forms on one mesh. Everything is collective.

    Attributes:
        order: The order of convergence of the Hessian.
        degree: The polynomial degree of the discrete Hessian.
        pair: The current iterate.
        principal: Whether γ is that of A alone.
        companion: Another on the same mesh, through whose solution this one's is certified.
    """

    ndof: int
    pair: Pair
    principal = False
    policy_defect = 1e-3  # Of the residual, which the bound measures with the best control anyway.
    companion: "Discretisation | None" = None

    def __init__(
        self, method: Scheme, equation: Equation, cells: Cells, order: int, degree: int
    ) -> None:
        self.method, self.equation, self.cells = method, equation, cells
        self.order, self.degree = order, degree
        self.cordes = method.constants(equation)
        self.coupled = equation.cordes.alpha > 0
        self.by_determinant = self.cordes.formulation == "energy"
        self._forms: LSNSForms | None = None

    @property
    def multigrid_difficulty(self) -> float:
        """See `LinearProblem`. Without the paper's σ, anisotropy shows in the matrix."""
        anisotropy = max(1.0, self.cordes.condition / 3) ** 0.5
        return anisotropy * max(1.0, self.order / 3) if self.by_determinant else 1.0

    @property
    def scale(self) -> float:
        """From η to the energy of the linear system."""
        return 1.0 if self.principal else self.cordes.scale

    def weight(self, block: Block) -> Values:
        """Of the equation's residual."""
        return 1.0

    @property
    def forms(self) -> LSNSForms:
        if self._forms is None:
            # Exact for the matrix where A is constant, and one order more than the load needs.
            rule = quadrature(self.cells.type, max(2 * self.degree, 2 * self.order))
            self._forms = LSNSForms(self.cells, rule, self.cordes, self.coupled)
        return self._forms

    def factor(self, active: ActiveTerms) -> Values:
        """What the equation is multiplied by."""
        if self.by_determinant:
            return active.terms.determinant**-0.5
        return active.gamma if self.method.scaled else self.cordes.gamma_max

    def bounded_gamma(self, active: ActiveTerms) -> Values:
        """γ, but capped if A degenerates, since it is unbounded where A vanishes."""
        if abs(self.equation.cordes.principal_epsilon) < 1e-6:
            return 1 / (1 / active.gamma + 1e-4 * self.cordes.A_max)
        return active.gamma

    def load(self, sampler: Sampler, guided: bool) -> None:
        """Put the data into the forms; if `guided`, with the controls for the current iterate."""

        def sample(block: Block) -> Vector:
            return self.entries(
                sampler(block, self.pair.jet(block, self.coupled) if guided else None)
            )

        self.set_data(sample)
        if self.equation.piecewise_constant and not (self.cells.curved or self.principal):
            self.forms.use_cellwise_matrix(quadrature(self.cells.type, 2 * self.degree))

    def set_data(self, sample: Callable[[Block], Vector]) -> None:
        """Put the `entries` that `sample` gives for each block into the forms."""
        forms = self.forms
        with collective_errors(self.cells.comm):
            forms.set_data(sample)

    def data(self, block: Block) -> Terms:
        """Those that were last put in, for a block that `set_data` gives to its `sample`."""
        return self.forms.data(block)

    def freeze_facet_term(self) -> None:  # noqa: B027
        """Policy iteration has slowed down; stop changing what need not follow the controls."""

    def close(self) -> None:  # noqa: B027
        """Free what the estimate needed of the linear solver."""

    def entries(self, active: ActiveTerms) -> Vector:
        factor = self.factor(active)
        return [factor * entry for entry in active.terms.entries()]

    @abstractmethod
    def prepare(self, previous: Pair | None) -> None:
        """Set the first iterate: the previous level's solution, with the boundary data."""

    @abstractmethod
    def solve(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        """Solve the linear problem with the data that `forms` holds."""

    @abstractmethod
    def finish(self, solver: LinearSolver, accuracy: Accuracy) -> Approximation:
        """Give what is needed to certify the solution; `accuracy` is for a solve from zero."""
