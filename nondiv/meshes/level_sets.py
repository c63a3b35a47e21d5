"""Level-set functions: their zeros on edges, and the cells that are too coarse for them."""

from collections.abc import Callable

import basix
import numpy as np

from nondiv.meshes.simplex_geometry import box_sides
from nondiv.support.memory import chunks

LevelSet = Callable[..., np.ndarray]
"""Points (..., 2) to values (...). With `anywhere=True` they may lie outside the domain, and give
NaN."""

# A lattice of degree 6 is fine enough for each zoom to keep the extreme in view.
_LATTICE = basix.create_lattice(basix.CellType.triangle, 6, basix.LatticeType.equispaced, True)
_WEIGHTS = np.column_stack([1 - _LATTICE.sum(axis=1), _LATTICE])
_OUTLINE = np.flatnonzero(_WEIGHTS.min(axis=1) < 1e-9)
_ZOOMS = 48  # Each is by 0.62, so the last is at 1e-10 of the cell.


def zero_on_edges(level_set: LevelSet, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The fraction of each edge at which the sign changes, by bisection."""
    sign = np.sign(level_set(start))
    fraction, step = np.full(len(start), 0.5), 0.25
    for _ in range(52 if len(start) else 0):
        values = level_set(start + fraction[:, None] * (end - start))
        fraction += step * np.sign(values) * sign
        step /= 2
    return fraction


def _changes_sign(level_set: LevelSet, corners: np.ndarray) -> np.ndarray:
    """Whether both signs occur in a cell. Zooms in on the extremes, to find tiny inclusions."""
    corners, direction = np.tile(corners, (2, 1, 1)), np.repeat([[1.0], [-1.0]], len(corners), 0)
    best, found = np.full((len(corners), 1, 3), 1 / 3), np.zeros(len(corners), dtype=bool)
    for zoom in range(_ZOOMS):
        if len(rows := np.flatnonzero(~found)) == 0:
            break
        # Just inside, since an interface along an edge is no change.
        weights = np.maximum(best[rows] + 0.62**zoom * (_WEIGHTS - 1 / 3), 1e-6)
        weights /= weights.sum(axis=2, keepdims=True)
        values = direction[rows] * level_set(weights @ corners[rows])
        best[rows, 0] = weights[np.arange(len(rows)), values.argmax(axis=1)]
        found[rows] = values.max(axis=1) > 0
    return found.reshape(2, -1).all(axis=0)


def _enlarged(corners: np.ndarray, factor: float) -> np.ndarray:
    centres = corners.mean(axis=1, keepdims=True)
    return centres + factor * (_WEIGHTS @ corners - centres)


def _turns(level_set: LevelSet, corners: np.ndarray) -> np.ndarray:
    """Whether the direction of steepest ascent varies much in and around a cell."""
    points = _enlarged(corners, 2.2)
    steps = 1e-3 * box_sides(corners).max(axis=0)[:, None, None] * np.eye(2)[:, None, None]
    slopes = np.nan_to_num(
        level_set(points + steps, anywhere=True) - level_set(points - steps, anywhere=True),
        posinf=0,
        neginf=0,
    )
    lengths = np.hypot(*slopes)
    spread = np.hypot(*(slopes / np.where(lengths > 0, lengths, 1.0)).sum(axis=2))
    return spread < 0.8 * np.count_nonzero(lengths, axis=1)


def too_coarse(level_set: LevelSet, corners: np.ndarray, only_inclusions: bool) -> np.ndarray:
    """Cells in which the interface is far from straight.

    Kinks and crossings never straighten. With `only_inclusions`, a cell counts only if its
    vertices miss the interface, or if that closes nearby.
    """
    result = np.zeros(len(corners), dtype=bool)
    for some in chunks(len(corners), 4 * len(_WEIGHTS)):
        candidates = some.start + np.flatnonzero(_turns(level_set, corners[some]))
        if only_inclusions:
            around = level_set(_enlarged(corners[candidates], 30.0)[:, _OUTLINE], anywhere=True)
            signs = np.sign(level_set(corners[candidates])), np.sign(around)
            candidates = candidates[np.any([np.ptp(sign, axis=1) == 0 for sign in signs], axis=0)]
        result[candidates] = _changes_sign(level_set, corners[candidates])
    return result
