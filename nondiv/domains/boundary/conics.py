"""Conic arcs through the smooth vertices of a boundary; exact for circles and ellipses."""

import numpy as np

from nondiv.meshes.arcs import Arcs
from nondiv.support.tensors import angle, cross


def conic_through(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For sets of points (sets, n, 2): the best conic's tangents at them, and its misfit."""
    centred = points - points.mean(axis=1, keepdims=True)
    # Conics are affinely invariant, and a flat arc is well conditioned once it is made round.
    _, extents, axes = np.linalg.svd(centred, full_matrices=False)
    extents = np.maximum(extents, 1e-14 * extents[:, :1])[:, None]
    x, y = np.moveaxis(centred @ axes.transpose(0, 2, 1) / extents, 2, 0)
    _, misfit, vectors = np.linalg.svd(np.stack([x * x, x * y, y * y, x, y, x**0], axis=2))
    a, b, c, d, e, _ = vectors[:, -1].T[..., None]
    tangents = np.stack([-(b * x + 2 * c * y + e), 2 * a * x + b * y + d], axis=2)
    return (tangents * extents) @ axes, misfit[:, -1]


def _end_angles(loop: np.ndarray, curved: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """For each edge, the angles between its chord and the curve at its start and its end."""
    count = len(loop)
    edge = np.arange(count)
    chords = np.roll(loop, -1, axis=0) - loop
    marks = np.flatnonzero(breaks) if breaks.any() else np.array([-3 * count, 3 * count])
    marks = np.sort(np.concatenate([marks - count, marks, marks + count]))
    after = np.searchsorted(marks, edge, side="right")
    first, last = marks[after - 1], marks[after]
    result = np.zeros((count, 2))
    for side in (0, 1):
        # A circle through the nearest three points of the arc: the inscribed angle.
        third = np.where(edge + 2 > last, -1, np.where(edge - 1 < first, 2, 3 * side - 1))
        rays = np.stack([loop, loop + chords], axis=1) - loop[(edge + third) % count, None]
        circle = np.abs(angle(rays[:, 0], rays[:, 1]))
        start = np.maximum(first, np.minimum(edge + side - 2, last - 4))
        tangents = conic_through(loop[(start[:, None] + np.arange(5)) % count])[0]
        tangent = tangents[edge, np.minimum(edge + side - start, 4)]
        conic = np.abs(angle(tangent * np.sign(np.sum(tangent * chords, 1))[:, None], chords))
        trusted = (last - first >= 4) & (conic < 8 * circle) & (circle < 8 * conic)
        result[:, side] = np.where(trusted, conic, circle) * (last - first >= 2)
    return result * curved[:, None]


def _convex_arcs(
    loop: np.ndarray, corner: np.ndarray, curved: np.ndarray, middles: np.ndarray | None
) -> Arcs:
    """`fit_arcs` for edges that all bend to the left."""
    if not curved.any():
        return Arcs(curved, np.zeros((len(loop), 3, 2)), np.ones(len(loop)))
    chords = np.roll(loop, -1, axis=0) - loop
    before = np.roll(curved, 1)
    breaks = corner | (curved != before)
    if middles is None:
        leave, arrive = _end_angles(loop, curved, breaks).T
        through = np.where(breaks[:, None], np.roll(loop, -2, axis=0), np.roll(loop, 1, axis=0))
    else:
        samples = np.stack([loop, middles], axis=1).reshape(-1, 2)
        doubled = np.column_stack([breaks, np.zeros_like(breaks)]).ravel()
        halves = _end_angles(samples, np.repeat(curved, 2), doubled)
        leave = curved * (halves[::2, 0] + angle(middles - loop, chords))
        arrive = curved * (halves[1::2, 1] + angle(chords, loop + chords - middles))
        through = middles
    # At a smooth vertex the two angles must add up to the turn.
    turn, both = angle(np.roll(chords, 1, axis=0), chords), leave + np.roll(arrive, 1)
    share = np.where(corner | (both <= 0), 1.0, turn / np.where(both > 0, both, 1.0))
    leave, arrive = leave * share, arrive * np.roll(share, -1)
    curved = curved & (leave > 0) & (arrive > 0)
    leave, arrive = np.where(curved, leave, 0.5), np.where(curved, arrive, 0.5)

    reach = (np.sin(arrive) / np.sin(leave + arrive))[:, None]
    outward = np.column_stack([chords[:, 1], -chords[:, 0]])
    apex = loop + reach * (np.cos(leave)[:, None] * chords + np.sin(leave)[:, None] * outward)
    control = np.stack([loop, apex, loop + chords], axis=1)
    # A point with barycentric coordinates λ lies on the conic of weight w if λ₁² = 4w²λ₀λ₂.
    rays = control - through[:, None]
    areas = cross(np.roll(rays, -1, axis=1), np.roll(rays, -2, axis=1))
    with np.errstate(all="ignore"):
        weight = np.abs(areas[:, 1]) / (2 * np.sqrt(areas[:, 0] * areas[:, 2]))
    circle = np.cos((leave + arrive) / 2)
    plausible = np.abs(weight - circle) < 0.3 + 2 * (1 - circle)
    return Arcs(curved, control, np.where(plausible, weight, circle))


def fit_arcs(
    loop: np.ndarray, corner: np.ndarray, bend: np.ndarray, middles: np.ndarray | None
) -> Arcs:
    """Arcs on the edges of a loop, tangent where there is no `corner`.

    `bend` is 1 on convex edges, −1 on concave ones and 0 on straight ones. `middles` are further
    points, one on each edge.
    """
    corner = corner | (bend * np.roll(bend, 1) < 0)
    convex = _convex_arcs(loop, corner, bend > 0, middles)
    # In the mirror, the concave edges bend to the left.
    mirror = np.array([-1.0, 1.0])
    image = _convex_arcs(
        loop * mirror, corner, bend < 0, None if middles is None else middles * mirror
    )
    concave = Arcs(image.curved, image.control * mirror, image.weight)
    return Arcs.joined([convex, concave], np.arange(len(loop)) + len(loop) * (bend < 0))
