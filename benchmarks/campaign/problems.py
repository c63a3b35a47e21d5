"""The problem of each seed: as numbers that any solver can read, and as a `nondiv.Problem`."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from matplotlib.path import Path

import nondiv

Rng = np.random.Generator


@dataclass(frozen=True)
class Side:
    """A straight side with u = g, or with direction·∇u + ku = h."""

    start: np.ndarray
    end: np.ndarray
    kind: str
    direction: np.ndarray
    k: float
    h: float


@dataclass(frozen=True)
class Case:
    """A:D²u + (b − κ(x − centre))·∇u − cu = −1 − tilt·x₀, with g = slope·x on the Dirichlet sides.

    Attributes:
        loops: The outline, and then the holes. The domain lies to the left of each.
        jump: "line", "circle" or "checkerboard", about `centre`; beyond it A is `other`.
    """

    shape: str
    loops: list[np.ndarray]
    sides: list[Side]
    A: np.ndarray
    jump: str | None
    other: np.ndarray
    centre: np.ndarray
    b: np.ndarray
    kappa: float
    c: float
    slope: np.ndarray
    tilt: float


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def turn(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _star(rng: Rng, count: int, least_radius: float) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count
    return rng.uniform(least_radius, 1, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)]


def _loops(rng: Rng, shape: str) -> list[np.ndarray]:
    square = np.array([(1.0, 1), (-1, 1), (-1, -1), (1, -1)])
    if shape == "box":
        return [square * [1, log_uniform(rng, 0.05, 1)]]
    if shape == "star":
        return [_star(rng, int(rng.integers(4, 11)), 0.35)]
    if shape == "L":
        x, y = rng.uniform(-0.6, 0.6, 2)
        return [np.vstack([square[:3], [(x, -1), (x, y), (1, y)]])]
    if shape == "notch":
        width, tip = log_uniform(rng, 0.005, 0.5), rng.uniform(-0.5, 0.5, 2)
        return [np.vstack([square, [(1, -width), tip, (1, width)]])]
    if shape == "holes":
        centres = rng.permutation(square / 2)[: rng.integers(1, 3)] + rng.uniform(-0.1, 0.1, 2)
        holes = [_star(rng, int(rng.integers(3, 6)), 0.7)[::-1] for _ in centres]
        return [square, *(x + log_uniform(rng, 1e-3, 0.35) * y for x, y in zip(centres, holes))]
    room, length = log_uniform(rng, 0.1, 1), rng.uniform(0.1, 1)
    width, end = room * log_uniform(rng, 0.01, 0.5), 1 + length
    half = np.array([(1, -width), (end, -width), (end, -room), (end + 2 * room, -room)])
    return [np.vstack([square, half, half[::-1] * [1, -1]])]


def _matrix(rng: Rng) -> np.ndarray:
    ratio, axes = log_uniform(rng, 1, 100), turn(rng.uniform(0, np.pi) * (rng.random() < 0.8))
    return np.eye(2) if rng.random() < 0.25 else axes @ np.diag([1, 1 / ratio]) @ axes.T


def _sides(rng: Rng, loops: list[np.ndarray], walls: str) -> list[Side]:
    """Each loop falls into up to three runs of sides, and each run has one condition."""
    kinds = {
        "absorbing": ["Dirichlet"],
        "mixed": ["Dirichlet", "Neumann", "Neumann", "Robin", "Oblique"],
        "reflecting": ["Neumann", "Neumann", "Neumann", "Robin", "Oblique"],
    }[walls]
    sides: list[Side] = []
    for loop in loops:
        cuts = np.sort(rng.choice(np.arange(1, len(loop)), rng.integers(1, 3), replace=False))
        for run in np.split(np.roll(np.arange(len(loop)), rng.integers(len(loop))), cuts):
            kind = str(rng.choice(kinds)) if sides or walls != "mixed" else "Dirichlet"
            k = log_uniform(rng, 1e-3, 10) * (kind == "Robin")
            tilted = turn(rng.uniform(-1, 1) * (kind == "Oblique"))
            h = float(rng.choice([0, 0, 0, 1]))
            for start, end in zip(loop[run], np.roll(loop, -1, axis=0)[run]):
                normal = turn(-np.pi / 2) @ (end - start) / np.linalg.norm(end - start)
                sides.append(Side(start, end, kind, tilted @ normal, k, h))
    return sides


def draw(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    shape = str(rng.choice(["box", "star", "L", "notch", "holes", "neck"]))
    walls = str(rng.choice(["absorbing", "mixed", "reflecting"], p=[0.35, 0.45, 0.2]))
    loops, A, other = _loops(rng, shape), _matrix(rng), log_uniform(rng, 0.1, 10) * _matrix(rng)
    jump = str(rng.choice(["line", "circle", "checkerboard"])) if rng.random() < 0.15 else None
    drift, least = rng.choice(3, p=[0.6, 0.25, 0.15]), np.linalg.eigvalsh(A)[0]
    b = (drift == 1) * least * log_uniform(rng, 0.5, 50) * turn(rng.uniform(0, 2 * np.pi))[0]
    b *= 0.2 if walls != "absorbing" else 1.0  # Against a wall, u grows like exp(|b|·length/A).
    kappa = (drift == 2) * least * log_uniform(rng, 1, 20)
    c = log_uniform(rng, 1e-4, 1) * (walls == "reflecting" or rng.random() < 0.15)
    centre = rng.uniform(-0.4, 0.4, 2) * np.abs(loops[0]).max(axis=0).clip(max=1)
    slope = rng.uniform(-1, 1, 2) * (rng.random() < 0.25)
    sides = _sides(rng, loops, walls)
    tilt = 0.5 * all(side.kind != "Dirichlet" and not side.k for side in sides)  # Or u = 1/c.
    return Case(shape, loops, sides, A, jump, other, centre, b, kappa, c, slope, tilt)


def sample_points(case: Case, count: int = 400) -> np.ndarray:
    """Points all over the domain, along and beside its sides, and ever closer to its vertices."""
    rng, outline = np.random.default_rng(0), case.loops[0]
    points = [rng.uniform(outline.min(axis=0), outline.max(axis=0), (count, 2))]
    for side in case.sides:
        along = side.end - side.start
        inward = turn(np.pi / 2) @ along
        depths = np.geomspace(1e-6, 0.1, count // 40)[:, None]
        points.append(side.start + rng.random((len(depths), 1)) * along + depths * inward)
        radii, angles = np.geomspace(1e-7, 0.3, count // 8), rng.uniform(0, 2 * np.pi, count // 8)
        points.append(side.start + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)])
    stacked = np.vstack(points)
    crossings = sum(Path(loop).contains_points(stacked) for loop in case.loops)
    return stacked[crossings == 1]


def _on(side: Side, x: np.ndarray) -> np.ndarray:
    along = side.end - side.start
    t, gap = np.array([along, turn(np.pi / 2) @ along]) @ (x.T - side.start).T / (along @ along)
    return (np.abs(gap) < 1e-9) & (t > 0) & (t < 1)


def problem(case: Case) -> nondiv.Problem:
    def A(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
        s, t = x[0] - case.centre[0], x[1] - case.centre[1]
        level = {"line": s + 0.4 * t, "circle": s * s + t * t - 0.25, "checkerboard": s * t}
        own, other = (ufl.as_matrix(matrix.tolist()) for matrix in (case.A, case.other))
        return ufl.conditional(level[case.jump] < 0, own, other) if case.jump else own

    boundary = [
        nondiv.Oblique(partial(_on, side), side.direction, side.h, side.k)
        if side.kind == "Oblique"
        else nondiv.Robin(partial(_on, side), side.k, side.h)
        if side.kind == "Robin"
        else nondiv.Neumann(partial(_on, side), side.h)
        for side in case.sides
        if side.kind != "Dirichlet"
    ]
    return nondiv.Problem(
        nondiv.Polygon(case.loops[0], holes=case.loops[1:]),
        A,
        lambda x: -1 - case.tilt * x[0],
        b=lambda x: [case.b[i] - case.kappa * (x[i] - case.centre[i]) for i in range(2)],
        c=case.c,
        g=lambda x: case.slope[0] * x[0] + case.slope[1] * x[1],
        boundary=boundary,
    )
