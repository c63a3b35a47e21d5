"""Splitting quadrilaterals into triangles, by their geometry alone."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

SAME_LENGTH = 1e-9  # A smaller relative difference comes from a mesher's rounding.
# The two triangles on the diagonal 0-2, then the two on the diagonal 1-3.
DIAGONAL_SPLITS = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]], dtype=np.int64)


def split_quadrilaterals(corners: ArrayLike) -> NDArray[np.int64]:
    """Local vertex indices (m, 2, 3) of two triangles for each of the quadrilaterals (m, 4, 2).

    The corners are in cyclic order, of either orientation, which the triangles keep. The cut
    is the shorter of the diagonals that lie inside; of two equally long ones, the one from lower
    left to upper right. So it depends neither on the first corner nor on orientation or units.
    """
    points = np.asarray(corners, dtype=np.float64)
    diagonals = points[:, 2:] - points[:, :2]
    dx, dy = diagonals[..., 0], diagonals[..., 1]
    squared_lengths = dx**2 + dy**2
    # A relative difference in length is twice as large in its square.
    tolerance = 2 * SAME_LENGTH * squared_lengths.max(axis=1)

    first_inside, second_inside = _diagonal_is_inside(points, 0), _diagonal_is_inside(points, 1)
    use_second = second_inside & ~first_inside
    undecided = first_inside == second_inside
    # Shorter, then rising, then (for a square standing on a corner) more nearly horizontal.
    for merit in (-squared_lengths, dx * dy, dx**2):
        advantage = merit[:, 1] - merit[:, 0]
        use_second |= undecided & (advantage > tolerance)
        undecided &= np.abs(advantage) <= tolerance
    return DIAGONAL_SPLITS[use_second.astype(np.int64)]


def _diagonal_is_inside(points: NDArray[np.float64], diagonal: int) -> NDArray[np.bool_]:
    """Whether both triangles on this diagonal have the same orientation and neither is flat."""
    triangles = points[:, DIAGONAL_SPLITS[diagonal]]
    u = triangles[:, :, 1] - triangles[:, :, 0]
    v = triangles[:, :, 2] - triangles[:, :, 0]
    areas = u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
    flat = SAME_LENGTH * np.abs(areas).sum(axis=1, keepdims=True)
    return (areas > flat).all(axis=1) | (areas < -flat).all(axis=1)
