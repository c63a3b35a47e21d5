"""Telling a jump from a steep but continuous rise."""

from collections.abc import Callable

import numpy as np

from nondiv.support.memory import chunks

_SAMPLES = np.linspace(0.0, 1.0, 17)  # Enough steps for their median to ignore a jump.

type Formulas = Callable[[np.ndarray], np.ndarray]
"""From points (..., d) to their values, with the components along the first axis."""


def find_jumps(function: Formulas, segments: np.ndarray, scales: np.ndarray) -> list[np.ndarray]:
    """Points of the segments at which a step does not shrink as one zooms in on it.

    `scales` holds the typical size of each of the function's components that is searched.
    """
    cost = len(_SAMPLES) * len(scales)
    return [_zoom(function, segments[some], scales) for some in chunks(len(segments), cost)]


def _zoom(function: Formulas, segments: np.ndarray, scales: np.ndarray) -> np.ndarray:
    steps = np.empty((len(segments), 0))
    for _ in range(12):  # Each is eightfold, so the last is at 1e-11 of a segment.
        start, direction = segments[:, :1], segments[:, 1:] - segments[:, :1]
        values = function(start + _SAMPLES[:, None] * direction)[: len(scales)]
        with np.errstate(all="ignore"):
            rises = np.nan_to_num(np.diff(values) / scales[:, None, None], posinf=0, neginf=0)
            excess = np.abs(rises - np.median(rises, axis=2, keepdims=True)).max(axis=0)
        window = np.clip((excess.argmax(axis=1)[:, None] + [-0.5, 1.5]) / 16, 0.0, 1.0)
        steps = np.column_stack([steps, excess.max(axis=1)])
        candidate = steps[:, -1] > 1e-6
        segments, steps = (start + window[..., None] * direction)[candidate], steps[candidate]
    return segments[steps[:, -4:].max(axis=1) > 0.7 * steps[:, -8:-4].max(axis=1), 0]


def jumps_at(function: Formulas, segments: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Those of the segments' first ends across which the function jumps, along the segment."""
    points, steps = segments[:, 0], segments[:, 1] - segments[:, 0]
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    steps *= 1e-11 + 1e-14 * np.abs(points).max(axis=1, keepdims=True) / lengths
    with np.errstate(all="ignore"):
        near, far = (
            np.abs((function(points + s) - function(points - s)) / scales[:, None]).max(axis=0)
            for s in (steps, 100 * steps)
        )
    return points[(near > 1e-6) & (near > 0.7 * far)]
