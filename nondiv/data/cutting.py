"""Cutting subcells along the zeros of their switches."""

from typing import NamedTuple

import numpy as np

from nondiv.data.features import FeatureSearch, SearchedSubcells
from nondiv.evaluation.quadrature_rules import at_points, lattice
from nondiv.evaluation.subcells import Subcells
from nondiv.meshes.simplex_geometry import edge_vertices
from nondiv.support.types import Mask, Points

_MOST_CUTS = 16  # In a row. Each may double the subcells, and rays take care of what is left.
_STEPS = 40  # The method is superlinear; so many are for a zero that is not simple.
_THIN = 1e-2  # Of a strip's bend. Cutting both sides of a thinner one would only make slivers.


def zeros(
    search: FeatureSearch, segments: Subcells, switch: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """The fraction of each segment at which a switch vanishes whose values at the `ends`, (2,
    segments), differ in sign. By the Anderson–Björck method."""
    (fa, fb), (a, b) = ends.copy(), np.repeat([[0.0], [1.0]], len(segments), axis=1)
    start, step = segments.corners[:, :1], np.diff(segments.corners, axis=1)
    active = np.arange(len(segments))
    for _ in range(_STEPS):
        if len(active) == 0:
            break
        i = active
        t = b[i] - fb[i] * (b[i] - a[i]) / (fb[i] - fa[i])
        points = Subcells(segments.cell[i], start[i] + t[:, None, None] * step[i])
        ft = np.nan_to_num(
            search.values(points, at_points(np.empty((1, 0))))[switch[i], 0, np.arange(len(i))]
        )
        flipped, shrink = ft * fb[i] < 0, 1 - ft / fb[i]
        fa[i] = np.where(flipped, fb[i], fa[i] * np.where(shrink > 0, shrink, 0.5))
        a[i], moved = np.where(flipped, b[i], a[i]), np.abs(t - b[i])
        b[i], fb[i] = t, ft
        active = i[(np.abs(ft) > 1e-15 * np.abs(ends[:, i]).max(axis=0)) & (moved > 1e-12)]
    return b


def sampled(search: FeatureSearch, subcells: SearchedSubcells) -> tuple[np.ndarray, np.ndarray]:
    """The switches at the vertices and at the middles of the edges, (switches, points, subcells).
    They are zero where they do not matter, or only rounding tells them from zero."""
    dim = subcells.corners.shape[1] - 1
    values = np.nan_to_num(search.values(subcells, lattice(dim, 2, 1e-13)))
    size, rounding = search.extent(subcells)
    noise = subcells.slopes.T * (1e-11 * size + 4 * rounding)
    values[(np.abs(values) <= noise[:, None]) | (noise == 0)[:, None]] = 0.0
    return values[:, : dim + 1], values[:, dim + 1 :]


def _next_cuts(
    search: FeatureSearch, subcells: SearchedSubcells
) -> tuple[Mask, np.ndarray, Points]:
    """Which subcells have an edge that a switch crosses; its vertices; and the point to cut at."""
    vertices, middle = sampled(search, subcells)
    ends = edge_vertices(subcells.corners.shape[1] - 1)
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
    options = np.concatenate([crosses, dips], axis=1).reshape(-1, len(subcells))
    cut = options.any(axis=0)
    switch, edge = np.divmod(options[:, cut].argmax(axis=0), 2 * len(ends))
    edge, rows = edge % len(ends), np.flatnonzero(cut)
    segments = Subcells(subcells.cell[rows], subcells.corners[rows[:, None], ends[edge]])
    where = switch, edge, rows
    fraction, sure = tip[where], crosses[where]
    values = np.array([first[where], second[where]])
    fraction[sure] = zeros(search, segments[sure], switch[sure], values[:, sure])
    start, end = segments.corners.transpose(1, 0, 2)
    return cut, ends[edge], start + fraction[:, None] * (end - start)


class Cut(NamedTuple):
    """Subcells whose edges no switch crosses.

    Attributes:
        source: The uncut subcell that each is part of.
        crossings: Each edge that was cut, from the cut to one end.
    """

    subcells: SearchedSubcells
    source: np.ndarray
    crossings: Subcells


def cut(search: FeatureSearch, subcells: SearchedSubcells) -> Cut:
    """The subcells, cut wherever a switch changes its sign along an edge."""
    chosen, source = subcells.slopes.any(axis=1) & ~subcells.unresolved, np.arange(len(subcells))
    done, sources = [subcells[~chosen]], [source[~chosen]]
    subcells, source = subcells[chosen], source[chosen]
    crossings = [Subcells(subcells.cell[:0], subcells.corners[:0, :2])]
    for _ in range(_MOST_CUTS):
        if len(subcells) == 0:
            break
        chosen, ends, points = _next_cuts(search, subcells)
        done.append(subcells[~chosen])
        sources.append(source[~chosen])
        subcells, source = subcells[chosen], np.tile(source[chosen], 2)
        far = subcells.corners[np.arange(len(subcells)), ends[:, 0]]
        crossings.append(Subcells(subcells.cell, np.stack([points, far], axis=1)))
        subcells = subcells.bisected(ends, points)
    # Rays take care of any crossings that are left.
    return Cut(
        SearchedSubcells.join([*done, subcells]),
        np.hstack([*sources, source]),
        Subcells.join(crossings),
    )
