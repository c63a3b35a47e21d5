"""Small vectors and matrices: as nested lists of entries, and along the last axis of arrays."""

import numpy as np

from nondiv.support.types import Entry, Matrix, Points, Vector

# Ties are broken by the height along this direction, in which no edge of a regular mesh is level.
GENERIC_DIRECTION = np.array([1.0, 0.618034, 0.414214])


def dot(left: Vector, right: Vector) -> Entry:
    """Σ leftᵢ·rightᵢ."""
    result = left[0] * right[0]
    for i in range(1, len(left)):
        result = result + left[i] * right[i]
    return result


def quadratic_form(A: Matrix, x: Vector) -> Entry:
    """x·Ax."""
    return dot(x, [dot(row, x) for row in A])


def adjugate(J: Matrix) -> tuple[Matrix, Entry]:
    """The adjugate and the determinant of a matrix with up to three rows."""
    if len(J) == 1:
        result: Matrix = [[np.ones_like(J[0][0])]]
    elif len(J) == 2:
        result = [[J[1][1], -J[0][1]], [-J[1][0], J[0][0]]]
    else:
        result = [
            [
                J[j - 2][i - 2] * J[j - 1][i - 1] - J[j - 2][i - 1] * J[j - 1][i - 2]
                for j in range(3)
            ]
            for i in range(3)
        ]
    return result, dot(J[0], [row[0] for row in result])


def flatten(tensor: Matrix | Vector | Entry) -> list[Entry]:
    """The entries of nested lists."""
    if not isinstance(tensor, list):
        return [tensor]
    return [entry for part in tensor for entry in flatten(part)]


def squared_distance(left: Matrix | Vector, right: Matrix | Vector) -> Entry:
    """In the Euclidean or the Frobenius norm."""
    gaps = [a - b for a, b in zip(flatten(left), flatten(right))]
    return dot(gaps, gaps)


def cross(a: Points, b: Points) -> np.ndarray:
    """a₁b₂ − a₂b₁."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def angle(a: Points, b: Points) -> np.ndarray:
    """The signed angle from a to b."""
    return np.arctan2(cross(a, b), np.sum(a * b, axis=-1))


def unit(vectors: Points) -> Points:
    """The vectors over their lengths."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
