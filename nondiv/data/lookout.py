"""Pieces of cells on which data cannot hide from samples.

Interval arithmetic shows which switches matter on a piece. If each of them is nearly affine there,
the piece is cut along their zeros. If not, something may be hidden in it, and it is halved.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl

from nondiv.data.fields import Fields, Sources
from nondiv.data.intervals import Interval, enclosures_of
from nondiv.data.program import Graph, Program
from nondiv.data.sources import Source
from nondiv.data.switches import Kind, find_switches
from nondiv.meshes.cells import Cells
from nondiv.points.blocks import PieceBlock
from nondiv.points.pieces import Pieces, pieces_of
from nondiv.points.rules import Rule, lattice
from nondiv.support.parallel import together, total
from nondiv.support.types import Mask

_SLOW = 6.0  # The range of its argument over which exp, tanh or sin counts as slow.
_NIL = -60.0  # exp is nil below this, also once it is divided by a narrow width's powers.
NEAR = 0.05  # Relative to a switch's greatest value on a piece.
_STRAIGHT = 0.15  # How far from affine a switch may be, relative to its variation.
_SMALLEST = 2e-8  # Of the domain; but a piece may always be this many halvings below its cell:
_HALVINGS = 10
_PIECES = 30_000  # At one depth, shared among the cells that hide something.
_AT_ONCE = 400_000  # Pieces times switches.


@dataclass(frozen=True)
class Judged(Pieces):
    """Pieces, and what is known of the data on them.

    Attributes:
        depth: How often the cell was halved in the search for what it hides.
        hidden: Whether that search ended here without an answer.
        slopes: (pieces, switches): the size of the gradient of each that matters, else zero.
        sharpness: (pieces, switches): log₂ of the piece's size over the width of the feature.
    """

    depth: np.ndarray
    hidden: Mask
    slopes: np.ndarray
    sharpness: np.ndarray


class Lookout:
    """The switches of some programs, and the Functions that those read."""

    def __init__(
        self, programs: Sequence[Program], functions: Mapping[ufl.Coefficient, Source]
    ) -> None:
        self.graph, self.functions = Graph(), functions
        outputs = [slot for program in programs for slot in self.graph.adopt(program)]
        self.switches = find_switches(Program(self.graph, outputs))

    @classmethod
    def of(cls, fields: Sequence[Fields]) -> "Lookout":
        functions = {key: value for each in fields for key, value in each.functions.items()}
        return cls([each.program for each in fields], functions)

    def narrowed(self, cells: Cells) -> "Lookout":
        """Without the switches that matter in none of these cells, and so in no part of one.
        Collective."""
        search = Search(self, cells)
        with together(cells.comm):
            used = search.matter(pieces_of(cells, np.arange(cells.count)))
        result = copy.copy(self)
        result.switches = [s for s, use in zip(self.switches, total(cells.comm, 1 * used)) if use]
        return result


class Search:
    """A lookout on one mesh. Creating it and `dissect` are collective."""

    def __init__(self, lookout: Lookout, cells: Cells) -> None:
        self.cells, self._switches = cells, lookout.switches
        self._sources = Sources(lookout.functions, cells)
        self._kinds = np.array([switch.kind for switch in lookout.switches], dtype=int)[:, None]
        self._conditions = sorted({c for switch in lookout.switches for c, _ in switch.guards})
        functions = [switch.function for switch in lookout.switches]
        arguments = [switch.argument for switch in lookout.switches]
        self._functions = Program(lookout.graph, functions)
        self._ranges = Program(lookout.graph, functions + arguments + self._conditions)

    def values(self, pieces: Pieces, rule: Rule) -> np.ndarray:
        """The switches at the rule's points: (switches, points, pieces)."""
        x = PieceBlock(self.cells, pieces, rule).x
        values = self._functions(self._sources.at(pieces.cell, x))
        return np.array(values).reshape(len(values), *x[0].shape)

    def extent(self, pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
        """Each piece's size, and the length that rounding of its coordinates blurs."""
        x = np.array(PieceBlock(self.cells, pieces, lattice(pieces.corners.shape[1] - 1, 1)).x)
        cell = np.ptp(self.cells.corners[pieces.cell], axis=1).max(axis=1)
        return np.ptp(x, axis=1).max(axis=0), 4e-15 * (np.abs(x).max(axis=(0, 1)) + cell)

    def at_the_limit(self, pieces: Judged, diameter: float) -> Mask:
        """Which pieces are too small to be searched further."""
        size, blur = self.extent(pieces)
        return (size < 50 * blur) | (pieces.depth >= _HALVINGS) & (size < _SMALLEST * diameter)

    def near_a_pole(self, pieces: Judged) -> Mask:
        return (pieces.sharpness[:, self._kinds[:, 0] == Kind.POLE] > 0).any(axis=1)

    def matter(self, pieces: Pieces) -> Mask:
        """Which switches matter on some piece."""
        used = np.zeros(len(self._switches), dtype=bool)
        for run in self._runs(len(pieces)):
            used |= self._verdict(pieces[run])[0].any(axis=1)
        return used

    def dissect(self, whole: Pieces, diameter: float) -> Judged:
        """Pieces that cover those cells of `whole` in which some switch matters."""
        with together(self.cells.comm):
            pieces = self._judged(whole, 0)
            rough = pieces.hidden | pieces.slopes.any(axis=1)
            pieces = pieces[np.isin(pieces.cell, pieces.cell[rough])]
        comm, count, dim = self.cells.comm, self.cells.count, pieces.corners.shape[1] - 1
        done: list[Judged] = []
        while hiding := int(total(comm, len(np.unique(pieces.cell[pieces.hidden])))):
            with together(comm):
                # A cell's pieces go down together, so that their sums by depth can be compared.
                wanted = 2**dim * np.bincount(pieces.cell[pieces.hidden], minlength=count)
                stops = wanted > (_PIECES + self.cells.global_count) / hiding
                stops[pieces.cell[pieces.hidden & self.at_the_limit(pieces, diameter)]] = True
                onward = pieces.hidden & ~stops[pieces.cell]
                done.append(pieces[~onward])
                pieces = self._judged(pieces[onward].halved(), len(done))
        return Judged.join([*done, pieces])

    def unsuspected(self, pieces: Pieces, depth: int = 0) -> Judged:
        """Pieces on which no switch matters."""
        depths, hidden = np.full(len(pieces), depth), np.zeros(len(pieces), dtype=bool)
        slopes, sharpness = np.zeros((2, len(pieces), len(self._switches)), dtype=np.float32)
        return Judged(pieces.cell, pieces.corners, depths, hidden, slopes, sharpness)

    def _runs(self, count: int) -> list[slice]:
        size = _AT_ONCE // (4 + len(self._switches)) + 1
        return [slice(i, i + size) for i in range(0, count if self._switches else 0, size)]

    def _judged(self, pieces: Pieces, depth: int) -> Judged:
        result = self.unsuspected(pieces, depth)
        for run in self._runs(len(pieces)):
            verdict = self._verdict(pieces[run])
            result.hidden[run], result.slopes[run], result.sharpness[run] = verdict[1:]
        return result

    def _suspects(self, pieces: Pieces) -> tuple[Mask, np.ndarray]:
        """By enclosures: which switches may matter on which pieces, and how sharp they are."""
        kinds, count = self._kinds, len(self._switches)
        enclosures = enclosures_of(self._ranges, self._sources.over(pieces))
        bounds = np.empty((2, len(enclosures), len(pieces)))
        for i, enclosure in enumerate(enclosures):
            bounds[0, i], bounds[1, i] = enclosure.low, enclosure.high
        function, argument = Interval(*bounds[:, :count]), Interval(*bounds[:, count : 2 * count])
        size, width = abs(argument), argument.width
        pole = size.high / size.low
        crosses = (np.maximum(function.low, argument.low) < 0) & (
            np.minimum(function.high, argument.high) > 0
        )
        fast = width > _SLOW + np.abs(argument.high)
        suspect = np.select(
            [kinds == Kind.JUMP, kinds <= Kind.POLE, kinds == Kind.LAYER, kinds == Kind.DECAY],
            [
                crosses,
                pole > 1 / NEAR,
                width > _SLOW + 2 * size.low,
                fast & (argument.high > _NIL),
            ],
            width > 2 * _SLOW,
        )
        possible = dict(zip(self._conditions, bounds[:, 2 * count :].transpose(1, 0, 2)))
        for i, switch in enumerate(self._switches):
            for condition, truth in switch.guards:
                suspect[i] &= possible[condition][int(truth)] == truth
        ratio = np.select(
            [kinds == kind for kind in (Kind.JUMP, Kind.ROOT, Kind.POLE)], [1, 4, pole], width
        )
        return suspect, np.log2(np.where(suspect, ratio, 1.0))

    @np.errstate(all="ignore")
    def _verdict(self, pieces: Pieces) -> tuple[Mask, Mask, np.ndarray, np.ndarray]:
        """Which switches matter on each piece; and `hidden`, `slopes` and `sharpness`."""
        matters, sharpness = self._suspects(pieces)
        hidden, slopes = np.zeros(len(pieces), dtype=bool), np.zeros(matters.shape)
        some = np.flatnonzero(matters.any(axis=0))
        if len(some):
            dim, suspect, kinds = pieces.corners.shape[1] - 1, matters[:, some], self._kinds
            values = self.values(pieces[some], lattice(dim, 3, 1e-12))
            vertices, points = values[:, : dim + 1], lattice(dim, 3).points
            affine = vertices[:, :1] + points @ (vertices[:, 1:] - vertices[:, :1])
            bend, variation = np.abs(values - affine).max(axis=1), np.ptp(vertices, axis=1)
            low, high = values.min(axis=1), values.max(axis=1)
            size, blur = self.extent(pieces[some])
            noise = variation * (1e-10 + blur / size)
            straight = bend <= _STRAIGHT * variation + noise
            # How far the samples stay from zero. Enclosures overestimate, samples barely do.
            clear = np.maximum(low, -high) - 2 * bend
            apart = np.where(kinds == Kind.JUMP, clear >= -noise, clear > NEAR * variation)
            suspect &= ~(apart & (kinds <= Kind.POLE)) & ~np.isnan(values).all(axis=1)
            lost = ~straight | (kinds >= Kind.LAYER) & apart | (kinds == Kind.WAVE)
            matters[:, some], hidden[some] = suspect, (suspect & lost).any(axis=0)
            slopes[:, some] = np.where(suspect & ~lost, variation / size, 0.0)
        return matters, hidden, slopes.T, sharpness.T
