"""Hamilton–Jacobi–Bellman problems, and the choice of the optimal control at a point."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import basix.ufl
import numpy as np
import ufl

from nondiv import checks
from nondiv.data.datum import as_tensor, call, components
from nondiv.data.fields import Fields
from nondiv.equation import Choice, Equation, Sampler
from nondiv.errors import InputError, place
from nondiv.geometry.cells import Block, Cells
from nondiv.operators import Jet, Terms, flatten

_MAX_CONTROLS = 5000


@dataclass(frozen=True)
class Control:
    """One control: the data of A:D²u + b·∇u − cu − f, each given as for `Problem`."""

    A: Any
    f: Any
    b: Any = None
    c: Any = None


@dataclass(frozen=True)
class ControlSet:
    """A continuous set of controls.

    Args:
        control: The `Control` for a parameter, which is a number or a tuple of numbers.
        samples: Parameters. Without `maximiser`, the problem solved and certified is the one with
            these controls alone. With it, they serve to sample ε and γ and to check it.
        maximiser: A function (x, hessian, gradient, value) of UFL expressions that gives the
            parameter at which the sup (or inf) is attained; `control` then gets UFL too.
    """

    control: Callable[[Any], Control]
    samples: Iterable[Any]
    _: KW_ONLY
    maximiser: Callable[..., Any] | None = None


class BellmanProblem(Equation):
    """sup over controls of (A:D²u + b·∇u − cu − f) = 0, and u = g on the boundary. Collective.

    Args:
        controls: A list of `Control`, or a `ControlSet`.
        sense: "sup" or "inf".

    The other arguments are those of `Problem`. ε is taken over all controls.
    """

    linear = False

    def __init__(
        self,
        domain: Any,
        controls: Iterable[Control] | ControlSet,
        *,
        g: Any = None,
        exact: Any = None,
        sense: str = "sup",
        interfaces: Sequence[Any] = (),
        strict: bool = True,
        epsilon: float | None = None,
    ) -> None:
        if sense not in ("sup", "inf"):
            raise InputError(f'sense must be "sup" or "inf", not {sense!r}.')
        super().__init__(domain, g, exact, interfaces, strict, epsilon)
        self.sense, self._sign = sense, 1.0 if sense == "sup" else -1.0
        self._optimal: Fields | None = None
        self.sampled = isinstance(controls, ControlSet) and controls.maximiser is None
        listed = _listed(controls.samples if isinstance(controls, ControlSet) else controls)
        kept = replace(controls, samples=listed) if isinstance(controls, ControlSet) else listed
        self._arguments |= {"controls": kept, "sense": sense}
        self._labels = np.arange(len(listed), dtype=float)[:, None]
        if isinstance(controls, ControlSet):
            parameters = checks.coordinates("samples", listed, InputError)
            self._labels = parameters.reshape(len(listed), -1)
            listed = [call("control", controls.control, sample) for sample in parameters.tolist()]
        self._control_width = self._labels.shape[1]
        self._set_operators([self._terms_of(c, f" of control {i}") for i, c in enumerate(listed)])
        if isinstance(controls, ControlSet) and controls.maximiser is not None:
            self._set_maximiser(controls)

    def _terms_of(self, control: Any, label: str) -> Terms:
        if not isinstance(control, Control):
            raise InputError(
                f"Each control must be a nondiv.Control, not {type(control).__name__}."
            )
        return self._terms(control.A, control.f, control.b, control.c, label)

    def _set_maximiser(self, controls: ControlSet) -> None:
        mesh, dim = self.domain.mesh, self.domain.dim
        elements = [
            basix.ufl.element("DG", mesh.basix_cell(), 0, shape=s)
            for s in ((dim, dim), (dim,), None)
        ]
        self._placeholders = [
            ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element)) for element in elements
        ]
        hessian, *lower = self._placeholders
        x = ufl.SpatialCoordinate(mesh)
        best = as_tensor(
            "maximiser", call("maximiser", controls.maximiser, x, ufl.sym(hessian), *lower)
        )
        if len(components(best)) != self._control_width:
            raise InputError("The maximiser must give a parameter of the same length as a sample.")
        terms = self._terms_of(call("control", controls.control, best), " of the optimal control")
        self._optimal = self._fields_of([terms], self._placeholders)
        named = [("The maximiser", entry) for entry in components(best)]
        self._parameter = Fields(self.domain, named, self._placeholders)
        constants = zip(self._optimal.names, self._optimal.program.constants)
        if not self._lower_order and any(name in "bc" and v != 0 for name, v in constants):
            raise InputError("b and c vanish at all samples but not at the maximiser; add samples.")

    def _sampler(self, cells: Cells) -> Sampler:
        return _Enumerator(self, cells) if self._optimal is None else _Maximiser(self, cells)


def _listed(items: Any) -> list[Any]:
    if not isinstance(items, Iterable):
        raise InputError("controls must be a list of nondiv.Control, or a nondiv.ControlSet.")
    listed = [item for _, item in zip(range(_MAX_CONTROLS + 1), items)]
    if not 1 <= len(listed) <= _MAX_CONTROLS:
        raise InputError(f"There must be from 1 to {_MAX_CONTROLS} controls.")
    return listed


def _pick(options: Sequence[Any], index: np.ndarray) -> Any:
    """options[index[p]] at each point p; an option is a number or an array over the points."""
    if all(option is options[0] for option in options):
        return options[0]
    if all(np.ndim(option) == 0 for option in options):
        return np.array(options)[index]
    result = np.empty(index.shape)
    for i in np.unique(index):
        np.copyto(result, options[i], where=index == i)
    return result


class _Enumerator(Sampler):
    """Chooses, among finitely many controls, the one that maximises γ(L − f)."""

    def __init__(self, problem: BellmanProblem, cells: Cells) -> None:
        super().__init__(problem, cells)
        self._problem, self._sign = problem, problem._sign

    def __call__(self, block: Block, jet: Jet | None) -> Choice:
        operators = self.operators(block)
        gammas = [self.tally.gamma(terms, block) for terms in operators]
        best, index = np.full(block.shape, -np.inf), np.zeros(block.shape, dtype=np.intp)
        for i, (terms, gamma) in enumerate(zip(operators, gammas)):
            value = (self._sign * gamma) * (-terms.f if jet is None else terms.residual(jet))
            np.copyto(index, i, where=value > best)
            np.maximum(best, value, out=best)
        entries = [_pick(options, index) for options in zip(*[t.entries() for t in operators])]
        gamma = _pick(gammas, index)
        control = list(self._problem._labels.T[:, index])
        return Choice(Terms.from_entries(entries, self._dim), gamma, gamma, control)


class _Maximiser(_Enumerator):
    """Takes the control from the user's maximiser of L − f, and checks it against the samples."""

    def __init__(self, problem: BellmanProblem, cells: Cells) -> None:
        super().__init__(problem, cells)
        assert problem._optimal is not None
        self._optimal, self._parameter = problem._optimal.on(cells), problem._parameter.on(cells)

    def __call__(self, block: Block, jet: Jet | None) -> Choice:
        if jet is None:
            return super().__call__(block, jet)
        lower = ([0.0] * self._dim, 0.0) if not self._problem._lower_order else (jet.slope, jet.u)
        given = dict(zip(self._problem._placeholders, (jet.Dw, *lower)))
        (terms,) = self._split(self._optimal(block, given))
        gamma = greatest = self.tally.gamma(terms, block)
        value = self._sign * terms.residual(jet)
        size = sum(map(abs, flatten(terms.A))) * sum(map(abs, flatten(jet.Dw))) + abs(terms.f)
        beaten = value + 1e-7 * (size + abs(value))
        for label, sample in zip(self._problem._labels, self.operators(block)):
            greatest = np.maximum(greatest, self.tally.gamma(sample, block))
            better = self._sign * sample.residual(jet) > beaten
            if better.any():
                raise InputError(
                    f"The maximiser is wrong: at {place(block.point(better))} the sample "
                    f"{place(label)} comes nearer to the {self._problem.sense}."
                )
        # The maximiser ignores γ. Where L − f is on the side of the sup, the exact solution's
        # control may have a larger γ, so the bound takes the greatest.
        weight = np.where(value > 0, greatest, gamma)
        return Choice(terms, gamma, weight, self._parameter(block, given))
