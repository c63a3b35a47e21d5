"""Cutting pieces along the zeros of their switches."""

from typing import NamedTuple

import numpy as np

from nondiv.data.lookout import Judged, Search
from nondiv.points.pieces import Pieces
from nondiv.points.rules import at_points, edges, lattice
from nondiv.support.types import Mask, Points

_MOST_CUTS = 16  # In a row, of one piece.
_STEPS = 40
_THIN = 1e-2
_ENDS = np.array([0.0, 1.0])


def zeros(search: Search, segments: Pieces, switch: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The fraction of each segment at which a switch vanishes whose values at the `ends`, (2,
    segments), differ in sign. By the Anderson–Björck method."""
    (fa, fb), (a, b) = ends.copy(), _ENDS[:, None] + np.zeros(len(segments))
    start, step = segments.corners[:, :1], np.diff(segments.corners, axis=1)
    open_ = np.arange(len(segments))
    for _ in range(_STEPS):
        if len(open_) == 0:
            break
        i = open_
        t = b[i] - fb[i] * (b[i] - a[i]) / (fb[i] - fa[i])
        points = Pieces(segments.cell[i], start[i] + t[:, None, None] * step[i])
        ft = np.nan_to_num(
            search.values(points, at_points(np.empty((1, 0))))[switch[i], 0, np.arange(len(i))]
        )
        flipped, shrink = ft * fb[i] < 0, 1 - ft / fb[i]
        fa[i] = np.where(flipped, fb[i], fa[i] * np.where(shrink > 0, shrink, 0.5))
        a[i], moved = np.where(flipped, b[i], a[i]), np.abs(t - b[i])
        b[i], fb[i] = t, ft
        open_ = i[(np.abs(ft) > 1e-15 * np.abs(ends[:, i]).max(axis=0)) & (moved > 1e-12)]
    return b


def sampled(search: Search, pieces: Judged) -> tuple[np.ndarray, np.ndarray]:
    """The switches at the vertices and at the middles of the edges, (switches, points, pieces).
    They are zero where they do not matter, or only rounding tells them from zero."""
    dim = pieces.corners.shape[1] - 1
    values = np.nan_to_num(search.values(pieces, lattice(dim, 2, 1e-13)))
    size, blur = search.extent(pieces)
    noise = pieces.slopes.T * (1e-11 * size + 4 * blur)
    values[(np.abs(values) <= noise[:, None]) | (noise == 0)[:, None]] = 0.0
    return values[:, : dim + 1], values[:, dim + 1 :]


def _next_cuts(search: Search, pieces: Judged) -> tuple[Mask, np.ndarray, Points]:
    """Which pieces have an edge that a switch crosses; its vertices; and the point to cut at."""
    vertices, middle = sampled(search, pieces)
    ends = edges(pieces.corners.shape[1] - 1)
    first, second = vertices[:, ends[:, 0]], vertices[:, ends[:, 1]]
    # A curved zero set may enter and leave by one edge. A cut at its tip makes two crossings.
    curvature = 4 * (first + second - 2 * middle)
    with np.errstate(all="ignore"):
        tip = 0.5 - (second - first) / curvature
        extreme = middle - curvature / 2 * (tip - 0.5) ** 2
    dips = (first * extreme < 0) & (second * extreme < 0) & (np.abs(tip - 0.5) < 0.5)
    dips &= np.abs(extreme) < np.minimum(np.abs(first), np.abs(second))  # Rays see a wider one.
    # Where a curved strip is far thinner than its bend, one cut serves both of its sides.
    thin = np.minimum(np.abs(first), np.abs(second)) < _THIN * np.abs(curvature)
    crosses = (first * second < 0) & ~thin
    options = np.concatenate([crosses, dips], axis=1).reshape(-1, len(pieces))
    cut = options.any(axis=0)
    switch, edge = np.divmod(options[:, cut].argmax(axis=0), 2 * len(ends))
    edge, rows = edge % len(ends), np.flatnonzero(cut)
    segments = Pieces(pieces.cell[rows], pieces.corners[rows[:, None], ends[edge]])
    where = switch, edge, rows
    fraction, sure = tip[where], crosses[where]
    values = np.array([first[where], second[where]])
    fraction[sure] = zeros(search, segments[sure], switch[sure], values[:, sure])
    start, end = segments.corners.transpose(1, 0, 2)
    return cut, ends[edge], start + fraction[:, None] * (end - start)


class Cut(NamedTuple):
    """Pieces whose edges no switch crosses.

    Attributes:
        source: The uncut piece that each is part of.
        crossings: Each edge that was cut, from the cut to one end.
    """

    pieces: Judged
    source: np.ndarray
    crossings: Pieces


def cut(search: Search, pieces: Judged) -> Cut:
    chosen, source = pieces.slopes.any(axis=1) & ~pieces.hidden, np.arange(len(pieces))
    done, sources = [pieces[~chosen]], [source[~chosen]]
    pieces, source = pieces[chosen], source[chosen]
    crossings = [Pieces(pieces.cell[:0], pieces.corners[:0, :2])]
    for _ in range(_MOST_CUTS):
        if len(pieces) == 0:
            break
        chosen, ends, points = _next_cuts(search, pieces)
        done.append(pieces[~chosen])
        sources.append(source[~chosen])
        pieces, source = pieces[chosen], np.tile(source[chosen], 2)
        far = pieces.corners[np.arange(len(pieces)), ends[:, 0]]
        crossings.append(Pieces(pieces.cell, np.stack([points, far], axis=1)))
        pieces = pieces.bisected(ends, points)
    # Rays take care of any crossings that are left.
    return Cut(Judged.join([*done, pieces]), np.hstack([*sources, source]), Pieces.join(crossings))
