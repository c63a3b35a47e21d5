"""The method that is used when none is named."""

import logging
from dataclasses import dataclass, replace

from nondiv.data.sources import Sampled
from nondiv.equations.equation import Equation
from nondiv.meshes.cells import Cells
from nondiv.methods.gradient import Gradient
from nondiv.methods.parts.interfaces import resolved_for_interfaces
from nondiv.methods.parts.scheme import FLAT_CORNER, MAX_DEGREE, Discretisation, SimplexScheme
from nondiv.methods.weighted import Weighted
from nondiv.support.errors import InputError
from nondiv.support.parallel import log, total

# Corner exponents. Below the first, the paper's forms pollute u on any mesh that is not graded
# for them; below the second, `FLAT_CORNER`, even grading hardly helps.
_MILD_CORNER = 1.9
_RAISE_AT = (300, 5000)  # Reductions from which one more degree pays.
_ROOM = 30
_FEW_CELLS = 100
_FITTING_CELLS = 2000  # That fitting may add to the first mesh, besides doubling it.


@dataclass(frozen=True)
class Automatic(SimplexScheme):
    """What was chosen. A result folder stores it, so that the run resumes alike.

    Attributes:
        form: "gradient", "weighted", or "both": `Weighted`, certified through `Gradient`.
        fitted: Whether meshes follow the level sets that were found in the formulas.
    """

    form: str
    degree: int
    formulation: str | None
    fitted: bool

    scaled = True

    def admit(self, equation: Equation) -> None:
        if self.form != "weighted":
            self._gradient.refuse_others(equation)

    def discretise(self, equation: Equation, cells: Cells) -> Discretisation:
        if self.form == "gradient":
            return self._gradient.discretise(equation, cells)
        level = Weighted(self.degree).discretise(equation, cells)
        if self.form == "both":
            level.companion = self._gradient.discretise(equation, cells)
        return level

    def for_reduction(self, equation: Equation, factor: float, room: float) -> "Automatic":
        """With the degree that suits an estimate which has still to fall by this factor, while the
        unknowns may grow by the factor `room`. High degrees gain nothing where data are rough
        inside cells, or controls switch."""
        rough = equation.level_sets or equation.lookouts.narrow[0].switches or not equation.linear
        rough = rough or any(
            isinstance(key, Sampled) for key in equation.coefficients.fields.functions
        )
        if rough or equation.region.boundary.curved or equation.region.dim == 3 or room < _ROOM:
            return self
        return replace(self, degree=max(self.degree, 3 + sum(factor > step for step in _RAISE_AT)))

    @property
    def _gradient(self) -> Gradient:
        return Gradient(self.degree, self.formulation)


def _form(equation: Equation, for_values: bool) -> tuple[str, str]:
    """The form, and why."""
    region, cordes = equation.region, equation.cordes
    smooth = region.boundary.curved and region.dim == 2 and not len(region.boundary.reentrant)
    if equation.caveat and not (
        smooth and equation.walls.dirichlet.all() and equation.walls.extension
    ):
        return "weighted", equation.caveat
    if not cordes.holds and equation.judge.perturbed(cordes) is None:
        return "weighted", "the Cordes condition fails"
    exponent = equation.exponent
    if exponent >= (_MILD_CORNER if for_values else FLAT_CORNER):
        return "gradient", "the domain is convex, and the Cordes condition holds"
    return "weighted" if smooth else "both", f"u may behave like r^{exponent:.2f} at a corner"


def worth_fitting(equation: Equation) -> bool:
    """Whether a small first mesh resolves the level sets that were found. Collective."""
    if not equation.found_sets:
        return False
    try:
        resolved_for_interfaces(equation.fitted(), _FITTING_CELLS)
    except InputError:
        return False
    return True


def choose(equation: Equation, for_values: bool, once: bool) -> Automatic:
    """`for_values` says whether u is wanted on a mesh that is not adapted to its Hessian, and
    `once` whether that is the domain's own. Collective."""
    (form, reason), fitted = _form(equation, for_values), worth_fitting(equation)
    energy = form != "weighted" and equation.has_energy and not equation.cordes.alpha
    names = {
        "gradient": "Gradient",
        "weighted": "Weighted",
        "both": "Weighted, with Gradient's bound",
    }
    message = f"Chose {names[form]}{', with fitted meshes' * fitted}, since {reason}."
    log(equation.region.comm, logging.INFO, message)
    # A mesh of a few cells can give u only at a high degree, which then costs nothing.
    few = total(equation.region.comm, equation.region.start.count) <= _FEW_CELLS
    degree = MAX_DEGREE if once and few and form != "gradient" and equation.region.dim == 2 else 3
    return Automatic(form, degree, "energy" if energy else None, fitted)
