"""What the loops know of a built-in method."""

from abc import ABC, abstractmethod

import numpy as np

from nondiv.algebra.linear import Accuracy, LinearSolver
from nondiv.equations.cordes import Cordes
from nondiv.equations.equation import Equation
from nondiv.equations.sampling import Choice, Sampler
from nondiv.meshes.cells import Cells
from nondiv.meshes.levelsets import too_coarse
from nondiv.meshes.partition import Layout, Partition, splittable
from nondiv.meshes.triangulation import Triangulation
from nondiv.methods.parts.forms import Forms
from nondiv.methods.parts.pair import Approximation, Pair
from nondiv.points.blocks import Block
from nondiv.points.rules import plain
from nondiv.support import checks
from nondiv.support.errors import InputError, place
from nondiv.support.parallel import replicate, together, total
from nondiv.support.types import Values, Vector

MAX_DEGREE = 6
_RESOLVING_STEPS = 32
_RESOLVING_CELLS = 20_000


class Scheme(ABC):
    """Base of the built-in methods, which are frozen dataclasses."""

    formulation: str | None
    scaled: bool

    def _check(self, least_degree: int | None = None) -> None:
        if self.formulation not in (None, "ls", "ns"):
            raise InputError(f'formulation must be "ls" or "ns", not {self.formulation!r}.')
        if least_degree is not None:
            name = f"The degree of {type(self).__name__}"
            degree = checks.integer(name, vars(self)["degree"], least_degree, MAX_DEGREE)
            object.__setattr__(self, "degree", degree)
        checks.positive("λ (lam)", getattr(self, "lam", 1.0))
        if self.formulation == "ns" and not self.scaled:
            raise InputError("scaled=False applies to the LS form; NS is always multiplied by γ.")

    def constants(self, equation: Equation, cordes: Cordes | None = None) -> Cordes:
        """The constants for this method's formulation."""
        if not equation.linear and (self.formulation == "ls" or not self.scaled):
            raise InputError(
                "A Bellman problem needs the NS form: that is strongly monotone, whereas the LS "
                "functional of a sup is not convex, so its iteration may stop at a non-solution. "
                'Leave formulation out, or use "ns".'
            )
        formulation = self.formulation or ("ls" if equation.linear else "ns")
        return (cordes or equation.cordes).using(formulation, getattr(self, "lam", 1.0))

    @abstractmethod
    def first_mesh(self, equation: Equation) -> Partition:
        """The first mesh; or an error if the method does not take this problem."""

    @abstractmethod
    def layout(self, equation: Equation, partition: Partition) -> Layout:
        """The mesh to solve on."""

    @abstractmethod
    def discretise(self, equation: Equation, cells: Cells) -> "Discretisation":
        """The spaces on that mesh."""


class SimplexScheme(Scheme):
    """A method on triangles or tetrahedra."""

    needs_ghosts = False

    def first_mesh(self, equation: Equation) -> Partition:
        """The domain's mesh, refined until each interface is nearly straight in each cell."""
        mesh = equation.region.start
        comm, limit = mesh.comm, _RESOLVING_CELLS + 2 * total(mesh.comm, mesh.count)
        for step in range(_RESOLVING_STEPS if equation.level_sets else 0):
            with together(comm):
                coarse = np.any(
                    [too_coarse(f, mesh.corners, step > 4) for f in equation.level_sets], axis=0
                )
            coarse &= splittable(mesh.corners, equation.region.boundary.diameter)
            if not total(comm, np.count_nonzero(coarse)):
                break
            if total(comm, mesh.count + 4 * np.count_nonzero(coarse)) > limit:
                where = place(min(replicate(comm, mesh.corners[coarse][:1, 0]).tolist()))
                raise InputError(
                    f"{limit} cells do not resolve the interfaces near {where}. Give each curve, "
                    "and each side of a thin strip, its own smooth level set; or refine the mesh."
                )
            mesh = mesh.refine(coarse)
        return mesh

    def layout(self, equation: Equation, partition: Partition) -> Layout:
        assert isinstance(partition, Triangulation)
        sets = equation.level_sets
        return partition.layout(
            sets, ghosts=self.needs_ghosts, pin=bool(equation.coefficients.fields.functions)
        )


class Discretisation(ABC):
    """A method's spaces and forms on one mesh. Everything is collective.

    Attributes:
        order: The order of convergence of the Hessian.
        degree: The polynomial degree of the discrete Hessian.
        pair: The current iterate.
    """

    ndof: int
    pair: Pair

    def __init__(
        self, method: Scheme, equation: Equation, cells: Cells, order: int, degree: int
    ) -> None:
        self.method, self.equation, self.cells = method, equation, cells
        self.order, self.degree = order, degree
        self.cordes = method.constants(equation)
        self.coupled = equation.cordes.alpha > 0
        self._forms: Forms | None = None

    @property
    def forms(self) -> Forms:
        if self._forms is None:
            # Exact for the matrix where A is constant, and one order more than the load needs.
            rule = plain(self.cells.type, max(2 * self.degree, 2 * self.order))
            self._forms = Forms(self.cells, rule, self.cordes, self.coupled)
        return self._forms

    def factor(self, choice: Choice) -> Values:
        """What the equation is multiplied by."""
        return choice.gamma if self.method.scaled else self.cordes.gamma_max

    def load(self, sampler: Sampler, guided: bool) -> None:
        """Put the data into the forms; if `guided`, with the controls for the current iterate."""
        forms = self.forms

        def sample(block: Block) -> Vector:
            return self.entries(
                sampler(block, self.pair.jet(block, self.coupled) if guided else None)
            )

        with together(self.cells.comm):
            forms.set_data(sample)
        if self.equation.piecewise_constant and not self.cells.curved:
            forms.use_cellwise_matrix(plain(self.cells.type, 2 * self.degree))

    def entries(self, choice: Choice) -> Vector:
        factor = self.factor(choice)
        return [factor * entry for entry in choice.terms.entries()]

    @abstractmethod
    def prepare(self, previous: Pair | None) -> None:
        """Set the first iterate: the previous level's solution, with the boundary data."""

    @abstractmethod
    def solve(self, solver: LinearSolver, accuracy: Accuracy) -> None:
        """Solve the linear problem with the data that `forms` holds."""

    @abstractmethod
    def finish(self, solver: LinearSolver, accuracy: Accuracy) -> Approximation:
        """Complete the solution, and give what is needed to certify it."""
