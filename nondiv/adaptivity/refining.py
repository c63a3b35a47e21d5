"""From a level's estimates to the next mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from nondiv.adaptivity.grading import Grader, ValueShares
from nondiv.adaptivity.marking import Doerfler, Marking
from nondiv.adaptivity.predicting import Predictor
from nondiv.adaptivity.results import Solution
from nondiv.equations.equation import Equation
from nondiv.estimators.estimate import Estimate
from nondiv.meshes.background import BackgroundMesh, LevelMesh, splittable
from nondiv.methods.automatic import Automatic
from nondiv.methods.common.scheme import Scheme
from nondiv.support.parallel import allreduce, normalised

_LEAST_STEP = 1.2  # A level that cannot grow by this factor is not worth its time.
_REDUCIBLE = 0.05  # Of an estimate. With less in the cells that can be split, refining is futile.


@dataclass(frozen=True)
class Aims:
    """The cells' parts in the estimates whose tolerances are not met, in units of those.

    Attributes:
        sums: For each estimate that is a sum over the cells.
        excess: The factor by which the furthest has still to fall.
        order: Of the values.
        also_u: Whether u should improve too, though no tolerance asks for it.
    """

    sums: list[np.ndarray]
    values: ValueShares | None
    excess: float
    order: int
    also_u: bool


class Refiner:
    """By the given marking; or without one, as far as the tolerances seem to need. Collective."""

    def __init__(self, equation: Equation, marking: Marking | None, max_dofs: int) -> None:
        self._equation, self._marking, self._max_dofs = equation, marking, max_dofs
        self._comm, self._diameter = equation.region.comm, equation.region.boundary.diameter
        if marking is None:
            self._predictor = Predictor(equation.region.first_mesh)
            self._grader = Grader(equation.region.first_mesh, self._diameter)
        self._smaller: Callable[[], tuple[BackgroundMesh, Scheme]] | None = None

    def refine(
        self,
        method: Scheme,
        background: BackgroundMesh,
        level_mesh: LevelMesh,
        solution: Solution,
        found: Estimate,
        aims: Aims,
    ) -> tuple[BackgroundMesh, Scheme] | str | None:
        """The next mesh and its method; "max_dofs"; or None if no split can gain anything."""
        open_ = partial(splittable, diameter=self._diameter, least=method.smallest_cell)
        names, room, self._smaller = (
            level_mesh.names(),
            self._max_dofs / max(solution.ndof, 1),
            None,
        )
        aimed = self._marking is None and bool(aims.sums or aims.values)
        by_values = aimed and not aims.sums
        goals = [level_mesh.sum_to_background(each) for each in self._goals(found, aims)]
        mask = open_(background.corners)
        reducible = allreduce(
            self._comm, [normalised(self._comm, each)[mask].sum() for each in goals]
        )
        if reducible.max() <= _REDUCIBLE and not by_values:
            return None
        goals += [level_mesh.sum_to_background(found.eta_squared)] * aims.also_u
        sums = mask * np.mean([normalised(self._comm, each) for each in goals], axis=0)

        def marked() -> tuple[BackgroundMesh, Scheme]:
            marking, centres = self._marking or Doerfler(), background.corners.mean(axis=1)
            return background.refine(marking.mark(self._comm, sums, centres) & mask, names), method

        if not aimed:
            return marked()
        if room < _LEAST_STEP:
            return "max_dofs"
        self._smaller, raised = marked, method
        if isinstance(method, Automatic):
            raised = method.for_reduction(self._equation, aims.excess, room)
            room *= (method.degree / raised.degree) ** background.corners.shape[2]
        finer: BackgroundMesh | None
        if aims.values and not aims.sums:
            local, pollution = aims.values
            shares = ValueShares(
                level_mesh.max_to_background(local), level_mesh.sum_to_background(pollution)
            )
            finer = self._grader.refine(background, names, shares, aims.order, room, open_)
        else:
            whole = max(float(allreduce(self._comm, each.sum())) for each in aims.sums)
            finer = self._predictor.step(background, whole * sums, room).apply(
                background, names, open_
            )
        if raised != method:
            self._predictor.forget()
            self._grader.forget()
        return None if finer is None else (finer, raised)

    def retry(self) -> tuple[BackgroundMesh, Scheme] | None:
        """A smaller step in place of the last, if that aimed too far. Later ones are small too."""
        smaller, self._smaller = self._smaller, None
        if smaller is None:
            return None
        self._marking = Doerfler()
        return smaller()

    def _goals(self, found: Estimate, aims: Aims) -> list[np.ndarray]:
        if aims.values is None:
            return aims.sums or [
                found.eta_squared,
                *[found.values.pollution] * found.values.from_adjoint,
            ]
        local, pollution = aims.values
        far = float(allreduce(self._comm, pollution.sum()))
        return [*aims.sums, local**2 + far * pollution]
