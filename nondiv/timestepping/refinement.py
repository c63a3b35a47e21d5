"""From the indicators of a level in time to the next level's mesh and steps."""

from dataclasses import dataclass

import numpy as np

from nondiv.adaptivity.marking import LEAST_GROWTH
from nondiv.adaptivity.marking.for_values import ValueMarker
from nondiv.adaptivity.refine import CannotRefine, MeshAndMethod, refine
from nondiv.domains.region import Region
from nondiv.support.parallel import allreduce, global_max
from nondiv.timestepping.indicators import Indicators
from nondiv.timestepping.time_grid import TimeGrid
from nondiv.timestepping.time_level import TimeLevel

# Of the tolerance: for the errors in time and in space. The latter counts with a margin.
_TIME_SHARE, _SPACE_SHARE = 0.35, 0.6
_AIM = 0.6  # Of the share for time. A miss costs a level, and a margin a few steps.
# An error that is so many times below the other can wait for a later level. In a Bellman problem, a
# coarse mesh disturbs the error in time, so that one waits longer.
_AHEAD, _AHEAD_WITH_CONTROLS = 50.0, 3.0
_FEW_STEPS = 4  # They are halved alike, since each new length would cost a factorisation.
_MOST_STEPS = 50_000  # They take minutes on the coarsest of meshes.


@dataclass(frozen=True)
class MeshAndSteps:
    """What a level in time is solved on."""

    mesh: MeshAndMethod
    grid: TimeGrid


class Refiner:
    """Remembers the last level, so as to learn from the next. Everything is collective."""

    def __init__(self, region: Region, max_dofs: int) -> None:
        self._marker = ValueMarker(region.first_mesh, region.boundary.diameter)
        self._comm, self._max_dofs = region.comm, max_dofs

    def refined(self, old: MeshAndSteps, level: TimeLevel, found: Indicators) -> MeshAndSteps:
        """Raises `CannotRefine` if nothing is left that would help."""
        tol, grid, mesh = found.tolerance, old.grid, old.mesh
        in_time = found.in_time.largest + level.main.leftover
        in_space = found.in_space.largest + global_max(self._comm, found.local)
        allowed = max(
            _TIME_SHARE * tol, in_space / (_AHEAD if mesh.equation.linear else _AHEAD_WITH_CONTROLS)
        )
        if in_time > allowed:
            if len(grid) > _MOST_STEPS:
                raise CannotRefine("steps")
            few = len(grid) <= _FEW_STEPS and level.coarse.fixed
            evenly = few or found.in_time.largest < max(level.main.leftover, _TIME_SHARE * tol)
            grid = grid.refined(None if evenly else found.step_shares(), in_time / (_AIM * allowed))
        if grid is old.grid or in_space > max((1 - _TIME_SHARE) * tol, in_time / _AHEAD):
            try:
                mesh = self._finer(mesh, level, found)
            except CannotRefine:
                if grid is old.grid or in_space > max(in_time, tol):
                    raise
        return MeshAndSteps(mesh, grid)

    def _finer(self, mesh: MeshAndMethod, level: TimeLevel, found: Indicators) -> MeshAndMethod:
        max_growth = self._max_dofs / max(level.main.ndof, 1)
        on = mesh.level_mesh
        background = mesh.background
        if max_growth < LEAST_GROWTH:
            raise CannotRefine("max_dofs")
        errors = np.array(
            [on.max_to_background(found.local), on.sum_to_background(found.pollution())]
        )
        shares, order = errors / (_SPACE_SHARE * found.tolerance), level.coarse.order + 1
        marks = self._marker.mark(
            background, shares, order, max_growth, mesh.splittable(background.corners)
        )
        if marks is None:
            raise CannotRefine("precision")
        finer = refine(mesh, marks)
        counts = allreduce(self._comm, [finer.background.count, background.count])
        if counts[0] > LEAST_GROWTH * max_growth * counts[1]:
            raise CannotRefine("max_dofs")
        return finer
