"""The record behind a problem, which is what the layers pass."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import basix

from nondiv.data.fields import Fields
from nondiv.data.lookout import Lookout
from nondiv.data.program import Program
from nondiv.data.smooth import Extension, Smooth
from nondiv.domains.region import Region
from nondiv.equations.coefficients import Coefficients
from nondiv.equations.controls import Controls
from nondiv.equations.cordes import LEAST_EPSILON, Cordes
from nondiv.equations.judging import Judge
from nondiv.equations.walls import Walls
from nondiv.meshes.cells import Cells
from nondiv.meshes.levelsets import LevelSet

_FEW_CONTROLS = 9  # More stand for a continuous set, whose optimum moves gradually.


class Lookouts:
    """The switches that the integrals of every level must attend to. Collective.

    If every level's cells are `nested` in these, a switch that matters in none is dropped.
    """

    def __init__(
        self, cells: Cells, fields: Sequence[Fields], extension: Extension | None, nested: bool
    ) -> None:
        lifted = [] if extension is None or extension.vanishes else [*fields, extension.fields]
        self._whole = self.narrow = Lookout.of(fields), Lookout.of(lifted)
        if nested:
            self.narrow = self._whole[0].narrowed(cells), self._whole[1].narrowed(cells)

    def on(self, cells: Cells) -> tuple[Lookout, Lookout]:
        """For cells without the lift of g, and with it."""
        # A rectangle does not lie within one cell of the first mesh.
        return self._whole if cells.type == basix.CellType.quadrilateral else self.narrow

    def widened(self) -> "Lookouts":
        result = copy.copy(self)
        result.narrow = self._whole
        return result


@dataclass(frozen=True, eq=False)
class Equation:
    """A checked equation with its side conditions.

    Attributes:
        controls: None for a linear equation.
        level_sets: Those that the meshes are fitted to.
        found_sets: Those in the formulas, unless the user has spoken on interfaces.
        cordes: The constants sampled on the first mesh, for the LS form with λ = 1.
        caveat: Why there is no bound on this domain with these conditions, if there is none.
        exponent: The least λ for which u may behave like r^λ at a convex corner.
        piecewise_constant: Whether A is constant in each cell, and there is no b or c.
        continuous: Whether it is linear, and A is seen to be continuous.
    """

    region: Region
    coefficients: Coefficients
    controls: Controls | None
    walls: Walls
    exact: Smooth | None
    level_sets: Sequence[LevelSet]
    found_sets: Sequence[LevelSet]
    judge: Judge
    cordes: Cordes
    caveat: str | None
    exponent: float
    piecewise_constant: bool
    lookouts: Lookouts
    continuous: bool

    @property
    def linear(self) -> bool:
        return self.controls is None

    @property
    def sampled(self) -> bool:
        """Whether finitely many controls stand in for a continuous set."""
        return self.controls is not None and self.controls.sampled

    @property
    def extension(self) -> Extension:
        """For the methods that have admitted the equation, and need one."""
        assert self.walls.extension is not None
        return self.walls.extension

    @property
    def has_energy(self) -> bool:
        """Whether it is A:D²u = f in 2D, for which the residual is the error."""
        cordes = self.cordes
        plain = self.linear and not (cordes.drift_max or cordes.reaction_max)
        return plain and self.region.dim == 2 and cordes.principal_epsilon > LEAST_EPSILON

    def why_no_bound(self, cordes: Cordes) -> str | None:
        """With these constants."""
        return self.caveat or (None if self.judge.holds(cordes) else "the Cordes condition fails")

    @cached_property
    def lookout_with_controls(self) -> Lookout:
        """That for simplices; with a few controls, also for where another's f crosses the first's.
        A control that is best only in a small region may show in nothing else."""
        fields, lookout = self.coefficients.fields, self.lookouts.narrow[0]
        graph = fields.program.graph
        first, *others = (
            slot for name, slot in zip(fields.names, fields.program.outputs) if name == "f"
        )
        if not 0 < len(others) < _FEW_CONTROLS:
            return lookout
        gaps = [graph.apply("Abs", graph.difference(f, first)) for f in others if f != first]
        whole = [fields, *([self.exact.fields] if self.exact else [])]
        programs = [Program(graph, gaps), *(each.program for each in whole)]
        return Lookout(programs, lookout.functions) if programs[0].inputs else lookout

    @cached_property
    def timed(self) -> set[str]:
        """The names of the data that depend on t."""
        return set().union(*(fields.timed for fields in self._all_fields))

    def set_time(self, time: float) -> None:
        """The time at which all data are read from now on."""
        for fields in self._all_fields:
            fields.set_time(time)

    @property
    def _all_fields(self) -> list[Fields]:
        fields = [self.coefficients.fields, *(wall.fields for wall in self.walls.parts)]
        if self.controls and (maximiser := self.controls.maximiser):
            fields += [maximiser.coefficients.fields, maximiser.parameter]
        return fields + ([self.exact.fields] if self.exact else [])

    def fitted(self) -> "Equation":
        """The same, to be solved on meshes that follow the level sets that were found."""
        lookouts = self.lookouts.widened()
        return replace(
            self, level_sets=self.found_sets, piecewise_constant=False, lookouts=lookouts
        )
