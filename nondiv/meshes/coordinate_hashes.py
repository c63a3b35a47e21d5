"""Names for points and cells that depend on their coordinates alone, not on any numbering."""

import numpy as np


def point_keys(points: np.ndarray) -> np.ndarray:
    """A 63-bit hash of each point (..., d), with SplitMix64's mixing."""
    bits = (np.asarray(points, dtype=np.float64) + 0.0).view(np.uint64)
    mixed = np.zeros(bits.shape[:-1], dtype=np.uint64)
    for axis in range(bits.shape[-1]):
        mixed += bits[..., axis] + np.uint64(0x9E3779B97F4A7C15)
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            mixed ^= mixed >> np.uint64(shift)
            mixed *= np.uint64(multiplier)
        mixed ^= mixed >> np.uint64(31)
    return (mixed >> np.uint64(1)).view(np.int64)


def cell_keys(corners: np.ndarray) -> np.ndarray:
    """A key for each cell (cells, vertices, d), whatever the order of its vertices."""
    return point_keys(corners).sum(axis=1) & np.iinfo(np.int64).max
