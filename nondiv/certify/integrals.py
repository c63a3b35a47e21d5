"""Integrals over cells, each subdivided until its own error estimate is small."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import basix
import numpy as np

from nondiv.certify.misfit import doubt_in_product, doubt_in_square, geometric_tail, misfit
from nondiv.certify.rays import apexes, integrate_by_rays
from nondiv.data.cutting import cut
from nondiv.data.lookout import Judged, Lookout, Search
from nondiv.meshes.cells import Cells
from nondiv.points.blocks import Block, PieceBlock, blocks, piece_blocks
from nondiv.points.pieces import Pieces, pieces_of
from nondiv.points.rules import Rule, plain, probed, simplex
from nondiv.support.parallel import Comm, largest, together, total
from nondiv.support.tensors import dot
from nondiv.support.types import Mask, Values

_GOAL = 1e-2  # The doubt, relative to the integral.
_CHEAP = 30_000  # So many points cost less than a level's overhead.
_BUDGET = 2_000_000  # Points, besides four times those of the first pass.
_BULK = 0.9  # Of the doubt, in the pieces that are halved in one round.
_WINDOW = 6  # Depths that are summed, to even out the shares of a singularity.
_SLOWEST = 0.975  # Ratio of two depths' shares at which an integral counts as divergent.
_RAYS_AT_ONCE = 400


@dataclass(frozen=True)
class Sample:
    """Integrands on a block.

    Attributes:
        watched: Functions close to polynomials, the sum of whose squares is under error control.
        others: Further integrands, which are taken at the same points.
        size: That of the terms whose difference the watched functions are; it sets the rounding.
        partners: If given, the watched functions are multiplied by these in place of themselves.
    """

    watched: Sequence[Values]
    others: Sequence[Values]
    size: Values
    partners: Sequence[Values] = ()


class Integrands(Protocol):
    count: int  # Of `Sample.others`.

    def __call__(self, block: Block) -> Sample: ...

    def spread(self, block: PieceBlock) -> np.ndarray:
        """How far the watched functions can lie from their samples on each piece, by enclosures."""
        ...


@dataclass(frozen=True)
class Part:
    """Some cells, what to integrate over them, and the switches that this has."""

    index: np.ndarray
    integrands: Integrands
    lookout: Lookout


@dataclass(frozen=True)
class Integrals:
    """Arrays over the owned cells.

    Attributes:
        watched: The integral of the watched squares.
        doubt: An estimate from above of its error.
        unseen: The part of the doubt that is for what may hide from the samples.
        others: (integrands, cells).
        diverges: (1 + integrands, cells): where there is no finite integral, so that the figures
            only cover what was sampled.
    """

    watched: np.ndarray
    doubt: np.ndarray
    unseen: np.ndarray
    others: np.ndarray
    diverges: Mask


def _rule(cell: basix.CellType, order: int) -> Rule:
    """Exact for the square of a polynomial of one degree more, with points to spare for a fit."""
    return probed(cell, plain(cell, 2 * order + 2 + 2 * (cell == basix.CellType.quadrilateral)))


def _affordable(cells: Cells, order: int) -> int:
    """The order, raised while that is cheap. Basix's best rules on tetrahedra end at degree 15."""
    higher = range(order + 1, 9 if cells.dim == 2 else 7)
    cheap = (n for n in higher if cells.global_count * len(_rule(cells.type, n).points) <= _CHEAP)
    return max(cheap, default=order)


class _Quadrature:
    """The pieces of one part, with rows of sums: watched, others, rounding, doubt."""

    def __init__(self, cells: Cells, part: Part, order: int, diameter: float) -> None:
        self._cells, self._integrands, self.points = cells, part.integrands, 0
        self._search, raised = Search(part.lookout, cells), _affordable(cells, order)
        self._tensor = cells.type == basix.CellType.quadrilateral
        self._diameter = diameter
        # A rectangle's polynomials have a higher total degree, and 3D pieces come in thousands.
        self._least = order + self._tensor
        self._order = max(self._least, min(raised, order + 2) if cells.dim == 2 else 0)
        self._rows = part.integrands.count + 3
        if part.lookout.switches:
            found = self._search.dissect(pieces_of(cells, part.index), diameter)
        else:
            found = self._search.unsuspected(pieces_of(cells, part.index[:0]))
        self.whole = part.index[~np.isin(part.index, found.cell)]
        with together(cells.comm):
            rule = _rule(cells.type, raised)
            self._of_whole = self._plain(blocks(cells, rule, self.whole), cells.type, raised)
            self._pieces, self._sums = found, self._integrated(found)

    @property
    def doubts(self) -> np.ndarray:
        """Those that halving can reduce: of the whole cells, and then of the pieces."""
        sums = np.hstack([self._of_whole, self._sums])
        open_ = np.append(np.ones(len(self.whole)), ~self._pieces.hidden) * (sums[-1] > sums[-2])
        return np.where(np.isfinite(sums[0]) & (open_ > 0), sums[-1], 0.0)

    @property
    def watched(self) -> float:
        values = self._sums[0]
        return float(self._of_whole[0].sum() + values[np.isfinite(values)].sum())

    def halve(self, least: float) -> None:
        """The cells and pieces with at least this doubt."""
        cells, pieces = np.split(self.doubts >= least, [len(self.whole)])
        fresh = self._search.unsuspected(pieces_of(self._cells, self.whole[cells]))
        children = Judged.join([fresh, self._pieces[pieces]]).halved()
        sums = self._integrated(children)
        self.whole, self._of_whole = self.whole[~cells], self._of_whole[:, ~cells]
        self._pieces = Judged.join([self._pieces[~pieces], children])
        self._sums = np.hstack([self._sums[:, ~pieces], sums])

    def by_cell(self) -> tuple[np.ndarray, np.ndarray, Mask]:
        """The sums over each cell, the doubt of its hidden pieces, and which sums diverge."""
        pieces, sums, count = self._pieces, self._sums, self._cells.count

        def gathered(weights: Mask, values: np.ndarray = sums) -> np.ndarray:
            cell = pieces.cell[weights]
            return np.array([np.bincount(cell, row, count) for row in values[:, weights]], float)

        # Where even the enclosure is unbounded, the shares of the last depths are continued.
        singular = pieces.hidden & np.isinf(sums[-1])
        polar = singular | pieces.hidden & self._search.near_a_pole(pieces)
        rows = np.flatnonzero(pieces.hidden & np.isin(pieces.cell, pieces.cell[polar]))
        points = rows[self._search.at_the_limit(pieces[rows], self._diameter)]
        singular[rows] |= np.isin(pieces.cell[rows], pieces.cell[points])
        finite = np.nan_to_num(sums, posinf=0.0)
        result, diverges = gathered(~singular, finite), gathered(~singular, np.isinf(sums)) > 0
        if singular.any():
            last = np.zeros(count, dtype=int)
            last[pieces.cell[singular]] = pieces.depth[singular]
            window = np.clip(last // 3, np.minimum(last // 2, 1), _WINDOW)
            age = (last[pieces.cell] - pieces.depth) // np.maximum(window[pieces.cell], 1)
            inner, outer = (gathered(~singular & (age == n), finite) for n in (0, 1))
            # Cancellation next to a removable singularity grows too, but stays tiny.
            nil = 1e-9 * np.abs(result) + 1e12 * result[-2]
            tails = geometric_tail(outer, inner, _SLOWEST**window, nil)
            present = gathered(singular, np.ones((1, len(pieces))))[0] > 0
            tails[:, ~present], tails[:, present & (window == 0)] = 0.0, np.inf
            diverges |= np.isinf(tails)
            result += np.where(np.isinf(tails), gathered(singular, finite), tails)
            result[-1] = gathered(~singular, finite)[-1] + np.nan_to_num(tails[0], posinf=0.0)
        result[:, self.whole] = self._of_whole
        return result, gathered(pieces.hidden, finite)[-1], diverges

    def _sums_of(
        self,
        block: Block,
        integrate: Callable[[Values], np.ndarray],
        cell: basix.CellType,
        degree: int,
    ) -> np.ndarray:
        sample = self._integrands(block)
        self.points += math.prod(block.shape)
        volume = integrate(1.0)

        def measured(functions: Sequence[Values]) -> list[tuple[np.ndarray, np.ndarray]]:
            """The integral of each one's square, and of the square of its misfit."""
            arrays = [np.broadcast_to(values, block.shape) for values in functions]
            return [(integrate(a**2), volume * misfit(a, cell, degree, block.rule)) for a in arrays]

        watched = measured(sample.watched)
        if sample.partners:
            main = integrate(dot(sample.watched, sample.partners))
            doubt = sum(map(doubt_in_product, watched, measured(sample.partners)))
        else:
            main, misfits = np.sum(watched, axis=0)
            doubt = doubt_in_square(main, misfits) + 1e-11 * main
        rounding = 1e-27 * integrate(sample.size**2)
        return np.array([main, *map(integrate, sample.others), rounding, doubt])

    def _plain(self, some: Iterable[Block], cell: basix.CellType, order: int) -> np.ndarray:
        sums = [self._sums_of(block, block.integrate, cell, order + 1) for block in some]
        return np.hstack([np.empty((self._rows, 0)), *sums])

    def _along(self, segments: Pieces, ends: np.ndarray) -> np.ndarray:
        order, line = self._least, basix.CellType.interval
        rule, sums, start = plain(line, 2 * order + 6), [], 0
        for block in piece_blocks(self._cells, rule, segments):
            low, high = ends[start : start + block.shape[1]].T
            start += block.shape[1]
            weights = np.outer(rule.weights, np.abs(high - low)) * np.abs(block.determinant)
            weights *= (low + rule.points * (high - low)) ** (self._cells.dim - 1)
            sums.append(self._sums_of(block, partial(_weighted, weights), line, order + 1))
        return np.hstack(sums)

    def _of_cut(self, pieces: Judged) -> np.ndarray:
        cells, order, shape = self._cells, self._order, simplex(self._cells.dim)
        sums, by_rays = np.empty((self._rows, len(pieces))), np.zeros(len(pieces), dtype=bool)
        rough = np.flatnonzero(pieces.slopes.any(axis=1) & ~pieces.hidden)
        for start in range(0, len(rough), _RAYS_AT_ONCE):
            rows = rough[start : start + _RAYS_AT_ONCE]
            by_rays[rows], apex = apexes(self._search, pieces[rows])
            rows, apex = rows[by_rays[rows]], apex[by_rays[rows]]
            if len(rows):
                sums[:, rows] = integrate_by_rays(
                    self._search, pieces[rows], apex, 2 * self._least, self._along
                )
        rule = _rule(shape, order)
        sums[:, ~by_rays] = self._plain(piece_blocks(cells, rule, pieces[~by_rays]), shape, order)
        return sums

    def _integrated(self, pieces: Judged) -> np.ndarray:
        cells, (parts, source, _) = self._cells, cut(self._search, pieces)
        sums = np.array(
            [np.bincount(source, row, len(pieces)) for row in self._of_cut(parts)], float
        )
        rule = probed(simplex(cells.dim), plain(simplex(cells.dim), 2))
        hidden = [
            (block.integrate(1.0), self._integrands.spread(block))
            for block in piece_blocks(cells, rule, pieces[pieces.hidden])
        ]
        if hidden:
            volume, spread = np.hstack(hidden)
            known = np.sqrt(np.abs(sums[0, pieces.hidden]) * volume)
            with np.errstate(all="ignore"):
                unseen = volume * spread**2 + 2 * spread * known
            sums[-1, pieces.hidden] += np.where(np.isfinite(unseen), unseen, np.inf)
        return sums


def _weighted(weights: np.ndarray, values: Values) -> np.ndarray:
    return (weights * values).sum(axis=0)


def _threshold(comm: Comm, doubts: np.ndarray, share: float, most: float) -> float | None:
    """The least doubt of the pieces to halve: those that hold this share, but at most so many."""
    # Bins that do not depend on the ranks, with edges at no round numbers.
    top = largest(comm, doubts) * 1.0371
    edges = top * 0.5 ** np.arange(1, 60)
    bins = np.searchsorted(-edges, -doubts[doubts > 0])
    own = [np.bincount(bins, weights, 60)[:59] for weights in (None, doubts[doubts > 0])]
    counts, sums = np.cumsum(total(comm, np.array(own, dtype=float)), axis=1)
    last = min(np.searchsorted(sums, share * sums[-1]), np.searchsorted(counts, most, "right") - 1)
    return float(edges[last]) if last >= 0 else None


def integrate(
    cells: Cells,
    parts: Sequence[Part],
    order: int,
    diameter: float,
    enough: float | None = None,
    share: float = _GOAL,
) -> Integrals:
    """For watched functions that are close to polynomials of degree `order`. Halving stops at the
    doubt `enough`, by default this `share` of the integral. Collective."""
    comm = cells.comm
    quadratures = [_Quadrature(cells, part, order, diameter) for part in parts]
    first = 0.0
    each = 2**cells.dim * len(_rule(cells.type, order).points)
    while True:
        doubts = np.concatenate([quadrature.doubts for quadrature in quadratures])
        own = np.sum([(q.watched, q.points) for q in quadratures], axis=0)
        watched, spent, doubt = total(comm, [*own, doubts.sum()]).tolist()
        first = first or spent
        left = _BUDGET + 5 * first - spent
        goal = share * watched if enough is None else enough
        if doubt <= goal:
            break
        least = _threshold(comm, doubts, min(_BULK, 1.1 - goal / doubt), left / each)
        if least is None:
            break
        with together(comm):
            for quadrature in quadratures:
                quadrature.halve(least)
    sums, unseen, diverges = (
        np.sum(arrays, axis=0) for arrays in zip(*(q.by_cell() for q in quadratures))
    )
    return Integrals(sums[0], sums[-1], unseen, sums[1:-2], diverges[:-2] > 0)
