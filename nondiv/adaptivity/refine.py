"""The loop's last step: from marks to the next mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nondiv.equations.equation import Equation
from nondiv.meshes.background import BackgroundMesh, LevelMesh, splittable
from nondiv.methods.common.scheme import Scheme
from nondiv.support.parallel import Directory, allreduce, anywhere
from nondiv.support.types import Mask, Points


class CannotRefine(Exception):
    """There is no next level, on any rank, for this `Result.reason`."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


@dataclass(frozen=True)
class MeshAndMethod:
    """What a level is solved on, and with. Refinement may raise the automatic method's degree."""

    equation: Equation
    method: Scheme
    background: BackgroundMesh

    @cached_property
    def level_mesh(self) -> LevelMesh:
        """The mesh to solve on. Collective."""
        return self.method.level_mesh(self.equation, self.background)

    def splittable(self, corners: Points) -> Mask:
        """Which of these cells are large enough for the method to have their children."""
        return splittable(
            corners, self.equation.region.boundary.diameter, self.method.smallest_cell
        )


@dataclass(frozen=True)
class Marks:
    """Which cells to split, in up to so many `rounds`. By default the `rows` say so, for one.

    Attributes:
        rows: One for each background cell. Its descendants inherit it.
        rule: From the corners and the rows of a round's cells, and its number, those to split.
        most_cells: No later round may exceed them.
        method: For the next level, if it changes.
    """

    rows: np.ndarray
    rule: Callable[[Points, np.ndarray, int], Mask] = lambda corners, rows, done: rows
    rounds: int = 1
    most_cells: float = math.inf
    method: Scheme | None = None

    def marked(self, mesh: MeshAndMethod, corners: Points, rows: np.ndarray, done: int) -> Mask:
        """Which of these cells to split, after so many rounds."""
        return self.rule(corners, rows, done) & mesh.splittable(corners)

    def first_round(self, mesh: MeshAndMethod) -> Mask:
        """The cells of this mesh that would be split."""
        return self.marked(mesh, mesh.background.corners, self.rows, 0)


def refine(mesh: MeshAndMethod, marks: Marks) -> MeshAndMethod:
    """The next level's. Raises `CannotRefine` if no marked cell can be split. Collective."""
    background, comm = mesh.background, mesh.background.comm
    keys, rows = mesh.level_mesh.keys(), marks.rows
    inherited = Directory(comm, keys, rows) if marks.rounds > 1 else None
    for done in range(marks.rounds):
        marked = marks.marked(mesh, background.corners, rows, done)
        if not anywhere(comm, marked):
            break
        finer = background.refine(marked, keys)
        if done and allreduce(comm, finer.count) > marks.most_cells:
            break
        background = finer
        if inherited is not None:
            assert finer.owned_previous is not None
            keys = finer.owned_previous
            rows = inherited[keys]
    if background is mesh.background:
        raise CannotRefine("precision")
    return MeshAndMethod(mesh.equation, marks.method or mesh.method, background)
