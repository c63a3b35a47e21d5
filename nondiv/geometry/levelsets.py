"""Level-set functions: their zeros on edges, and the cells that are too coarse for them."""

from collections.abc import Callable

import basix
import numpy as np

LevelSet = Callable[[np.ndarray], np.ndarray]
"""Points (..., 2) to values (...)."""

_LATTICE = basix.create_lattice(basix.CellType.triangle, 6, basix.LatticeType.equispaced, True)
_WEIGHTS = np.column_stack([1 - _LATTICE.sum(axis=1), _LATTICE])
_ZOOMS = 12
_CHUNK = 4000


def zero_on_edges(level_set: LevelSet, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The fraction of each edge at which the sign changes, by bisection."""
    sign = np.sign(level_set(start))
    fraction, step = np.full(len(start), 0.5), 0.25
    for _ in range(52):
        values = level_set(start + fraction[:, None] * (end - start))
        fraction += step * np.sign(values) * sign
        step /= 2
    return fraction


def _changes_sign(level_set: LevelSet, corners: np.ndarray) -> np.ndarray:
    """Whether both signs occur in a cell. Zooms in on the extremes, to find tiny inclusions."""
    extremes = []
    for direction in (1.0, -1.0):
        window = corners
        for _ in range(_ZOOMS):
            points = _WEIGHTS @ window
            values = direction * level_set(points)
            best = points[np.arange(len(points)), values.argmax(axis=1)][:, None]
            window = best + 0.5 * (window - best)
        extremes.append(values.max(axis=1))
    return np.minimum(*extremes) > 1e-13 * np.maximum(*extremes)


def _turns(level_set: LevelSet, corners: np.ndarray) -> np.ndarray:
    """Whether the direction of steepest ascent varies much within a cell."""
    centres = corners.mean(axis=1, keepdims=True)
    points = centres + 0.98 * (_WEIGHTS @ corners - centres)
    step = 1e-3 * np.abs(corners - centres).max(axis=(1, 2))[:, None, None]
    slopes = np.stack(
        [level_set(points + step * axis) - level_set(points - step * axis) for axis in np.eye(2)],
        -1,
    )
    lengths = np.linalg.norm(slopes, axis=2, keepdims=True)
    directions = slopes / np.where(lengths > 0, lengths, 1.0)
    spread = np.linalg.norm(directions.sum(axis=1), axis=1)
    return spread < 0.9 * np.count_nonzero(lengths, axis=(1, 2))


def too_coarse(level_set: LevelSet, corners: np.ndarray) -> np.ndarray:
    """Cells in which the interface is far from straight, or encloses a region."""
    result = np.zeros(len(corners), dtype=bool)
    for start in range(0, len(corners), _CHUNK):
        suspects = start + np.flatnonzero(_turns(level_set, corners[start : start + _CHUNK]))
        result[suspects] = _changes_sign(level_set, corners[suspects])
    return result
