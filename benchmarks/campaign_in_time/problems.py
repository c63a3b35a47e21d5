"""The problem of each seed, with its solution at some points."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from scipy.special import erf

import nondiv
from benchmarks.campaign import problems as stationary
from benchmarks.campaign.problems import Rng, log_uniform, turn
from benchmarks.campaign_in_time import on_a_line
from benchmarks.campaign_in_time.on_a_line import UFL, InSpace, InTime, Line, Obstacle


@dataclass(frozen=True)
class Case:
    """A problem in time.

    Attributes:
        reference: Gives u, and how far that may be off: (2, times, points).
    """

    kind: str
    problem: Any
    initial: Any
    times: list[float]
    points: np.ndarray
    reference: Callable[[], np.ndarray]


def _profile(rng: Rng) -> InSpace:
    """A jump, a kink, a narrow peak or a constant."""
    at, width = rng.uniform(0.3, 0.7), log_uniform(rng, 0.02, 0.25)
    shapes: list[InSpace] = [
        lambda lib, x: lib.where(x < at, 1.0, 0.0),
        lambda lib, x: lib.where(abs(x - at) < width, 1.0, 0.0),
        lambda lib, x: lib.maximum(1 - x / at, 0),
        lambda lib, x: lib.maximum(1 - abs(x - at) / width, 0),
        lambda lib, x: lib.exp(-(((x - at) / width * 2) ** 2)),
        lambda lib, x: 1.0,
    ]
    return shapes[rng.integers(len(shapes))]


def _pulse(rng: Rng, end: float) -> tuple[InTime, tuple[float, ...]]:
    """With the times at which it jumps, or is sharp."""
    at, width = rng.uniform(0.2, 0.7) * end, log_uniform(rng, 0.005, 0.15) * end
    shapes: list[tuple[InTime, tuple[float, ...]]] = [
        (lambda lib, t: lib.where(abs(t - at) < width, 1.0, 0.0), (at - width, at + width)),
        (lambda lib, t: lib.where(t < at, 1.0, 0.0), (at,)),
        (
            lambda lib, t: lib.exp(-(((t - at) / width) ** 2)),
            (max(at - 4 * width, 0), at + 4 * width),
        ),
        (lambda lib, t: lib.sin(3 * t / at), ()),
    ]
    return shapes[rng.integers(len(shapes))]


def _line(rng: Rng, ends: list[str], controlled: bool = False, mild: bool = False) -> Line:
    """For times up to one: plain diffusion, a layer, a price, or a variance that reverts."""
    kind = rng.choice(
        ["plain", "layer", "price", "variance"], p=[0.5, 0, 0.25, 0.25] if mild else None
    )
    size, speed = log_uniform(rng, 0.02 if mild else 0.003, 0.3), rng.uniform(-1, 1)
    first, last = map(str, rng.choice(ends, 2))
    if kind == "layer":
        size, speed = log_uniform(rng, 0.003, 0.02), np.sign(speed) * rng.uniform(0.2, 0.6)

    def control(factor: float, push: float) -> tuple[InSpace, InSpace]:
        a = factor * size
        if kind == "price":
            return lambda lib, x: a * x**2, lambda lib, x: 0.2 * (speed + push) * x
        if kind == "variance":
            return lambda lib, x: a * x, lambda lib, x: (1 + abs(speed) + push) * (0.2 - x)
        drift = speed * (1 if kind == "layer" else 3 * size)
        return lambda lib, x: a, lambda lib, x: drift + 0.3 * push

    controls = [control(1.0, 0.0)]
    if controlled:
        factors = [rng.uniform(1.2, 4), 1.0] if rng.random() < 0.6 else [1.0, 1.0]
        controls += [control(factors[0], 0.0), control(factors[1], rng.uniform(0.3, 1))]
    first = "Free" if kind in ("price", "variance") else first
    return Line(controls, (first, last), _profile(rng), sense=str(rng.choice(["sup", "inf"])))


def _on_box(rng: Rng, lines: list[Line], times: list[float], product: bool) -> tuple[Any, ...]:
    """The equation whose solution is the product or the sum of the lines' solutions, on a box
    that is turned in 2D. Gives the problem, the initial values, points and the reference."""
    dim, lead = len(lines), lines[0]
    axes = turn(rng.uniform(0, np.pi) * (rng.random() < 0.4)) if dim == 2 else np.eye(dim)
    lengths = np.array([1.0, *(log_uniform(rng, 0.3, 3) for _ in lines[1:])])
    to_box, to_line = axes * lengths, (axes / lengths).T
    frame = ufl.as_matrix(to_box.tolist())

    def local(x: Any) -> list[Any]:
        return [sum(entry * x[j] for j, entry in enumerate(row)) for row in to_line.tolist()]

    def datum(function: Callable[[list[Any], Any], Any], moves: bool) -> Any:
        return (lambda x, t: function(local(x), t)) if moves else lambda x: function(local(x), 0.0)

    def control(pairs: tuple[tuple[InSpace, InSpace], ...]) -> nondiv.Control:
        def entries(which: int, s: list[Any], t: Any) -> Any:
            paces = [line.pace(UFL, t) if line.pace else 1.0 for line in lines]
            return ufl.as_vector([p * pair[which](UFL, y) for p, pair, y in zip(paces, pairs, s)])

        def f(s: list[Any], t: Any) -> Any:
            if not lead.source:
                return 0.0
            return -lead.source(UFL, s[0]) * (lead.pulse(UFL, t) if lead.pulse else 1.0)

        paced = any(line.pace for line in lines)
        return nondiv.Control(
            datum(lambda s, t: frame * ufl.diag(entries(0, s, t)) * frame.T, paced),
            datum(f, bool(lead.pulse)),
            datum(lambda s, t: frame * entries(1, s, t), paced),
            lead.c,
        )

    def condition(axis: int, side: int) -> Any:
        def where(x: np.ndarray) -> np.ndarray:
            return np.isclose(to_line[axis] @ x, side)

        kind, g = lines[axis].ends[side], lines[axis].g if side else None
        if kind == "Dirichlet":
            return nondiv.Dirichlet(where, (lambda x, t: g(UFL, t)) if g else 0.0)
        if kind == "Robin":
            return nondiv.Robin(where, on_a_line.ROBIN / lengths[axis])
        return getattr(nondiv, kind)(where)

    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    domain = (
        nondiv.Polygon(square @ to_box.T) if dim == 2 else nondiv.Grid(*[[0, n] for n in lengths])
    )
    boundary = [condition(axis, side) for axis in range(dim) for side in (0, 1)]
    controls = list(map(control, itertools.product(*(line.controls for line in lines))))
    options: dict[str, Any] = {"boundary": boundary}
    for name in ("lower", "upper"):
        if obstacle := getattr(lead, name):
            options[name] = datum(lambda s, t, obstacle=obstacle: obstacle(UFL, s[0], t), True)
    if len(controls) == 1:
        problem = nondiv.Problem(domain, **vars(controls[0]), **options)
    elif lead.sense == "inf sup":
        problem = nondiv.IsaacsProblem(domain, [controls[:2], controls[2:]], **options)
    else:
        problem = nondiv.BellmanProblem(domain, controls, sense=lead.sense, **options)
    combine = math.prod if product else sum
    # Ever closer to the sides, too.
    places = np.vstack([rng.random((1500, dim)), np.sin(np.pi / 2 * rng.random((1500, dim))) ** 2])
    places = 1e-9 + (1 - 2e-9) * places

    def reference() -> np.ndarray:
        others = [
            each if product else replace(each, c=lead.c, sense=lead.sense) for each in lines[1:]
        ]
        fine, coarse = combine(
            map(partial(on_a_line.solution, outputs=times), [lead, *others], places.T)
        )
        return np.array([fine, np.abs(fine - coarse)])

    def initial(x: Any) -> Any:
        return combine(line.initial(UFL, s) for line, s in zip(lines, local(x)))

    return problem, initial, times, places @ to_box.T, reference


_ALL_ENDS = ["Dirichlet", "Dirichlet", "Neumann", "Robin"]


def _product(rng: Rng, times: list[float], dim: int = 2) -> tuple[Any, ...]:
    """Rough initial values, any conditions, and coefficients that may change in time."""
    lines = [_line(rng, _ALL_ENDS, mild=dim == 3) for _ in range(dim)]
    lines[0] = replace(lines[0], c=rng.uniform(0, 1) * (rng.random() < 0.3))
    if dim == 2 and rng.random() < 0.25:
        lines[1] = replace(lines[1], pace=lambda lib, t: 1 + 0.8 * lib.sin(5 * t))
    return _on_box(rng, lines, times if dim == 2 else [0.2], product=True)


def _forced(rng: Rng, times: list[float], controlled: bool = False) -> tuple[Any, ...]:
    """A pulse in a source or on a side; or controls in one direction."""
    line, (pulse, breaks) = _line(rng, _ALL_ENDS, controlled), _pulse(rng, times[-1])
    if rng.random() < (0.15 if controlled else 0.5):
        line = replace(line, ends=(line.ends[0], "Dirichlet"), g=pulse, breaks=breaks)
    elif not controlled or rng.random() < 0.3:
        shape, height = _profile(rng), log_uniform(rng, 1, 30)
        line = replace(
            line, source=lambda lib, x: height * shape(lib, x), pulse=pulse, breaks=breaks
        )
    return _on_box(rng, [line, _flat(rng)], times, product=True)


def _flat(rng: Rng) -> Line:
    """One whose solution is 1."""
    size = log_uniform(rng, 0.01, 0.3)
    return Line(
        [(lambda lib, x: size, lambda lib, x: 0.0)], ("Neumann", "Neumann"), lambda lib, x: 1.0
    )


def _on_line_or_strip(rng: Rng, line: Line, times: list[float]) -> tuple[Any, ...]:
    return _on_box(rng, [line, _flat(rng)][: 1 + (rng.random() < 0.3)], times, product=True)


def _obstacles(rng: Rng, times: list[float]) -> tuple[Any, ...]:
    """A payoff with a kink, a tent that grows, or a hill that moves; below u, above it, or both."""
    line = _line(rng, _ALL_ENDS, controlled=rng.random() < 0.2)
    # The kinks lie on nodes of the finite differences.
    at, width = round(rng.uniform(0.35, 0.65), 2), round(rng.uniform(0.08, 0.25), 2)
    growth, speed, gap = rng.uniform(-0.8, 1), rng.uniform(-0.1, 0.1), rng.uniform(0.1, 0.5)
    shapes: list[Obstacle] = [
        lambda lib, x, t: lib.maximum(x / at - 1, 0) * lib.maximum(1 - x, 0) * 4,
        lambda lib, x, t: lib.maximum(1 - abs(x - at) / width, 0) * (1 + growth * t),
        lambda lib, x, t: 1 - ((x - at - speed * t) / width) ** 2,
        lambda lib, x, t: lib.maximum(1 - x / at, 0),
    ]
    shape = shapes[rng.integers(len(shapes) - (line.ends[0] == "Dirichlet"))]
    sides = rng.choice(["lower", "upper", "both"], p=[0.5, 0.2, 0.3])
    sign = -1.0 if sides == "upper" else 1.0
    line = replace(
        line,
        initial=lambda lib, x: sign * lib.maximum(shape(lib, x, 0.0), 0),
        c=rng.uniform(0, 1) * (rng.random() < 0.5),
        **{"upper" if sign < 0 else "lower": lambda lib, x, t: sign * shape(lib, x, t)},
    )
    if sides == "both":
        line = replace(
            line,
            upper=lambda lib, x, t: lib.maximum(shape(lib, x, t), 0) + gap,
            source=lambda lib, x: 2 * lib.sin(6 * x),
        )
    return _on_line_or_strip(rng, line, times)


def _game(rng: Rng, times: list[float]) -> tuple[Any, ...]:
    """Each player's two choices change both the diffusion and the drift."""
    line = _line(rng, _ALL_ENDS, controlled=True)
    (a, b), *others = line.controls
    factor = rng.uniform(1.2, 4)
    controls = [(a, b), *others, (lambda lib, x: factor * a(lib, x), b)]
    controls = [controls[i] for i in rng.permutation(4)]
    return _on_line_or_strip(rng, replace(line, controls=controls, sense="inf sup"), times)


def _controlled_sum(rng: Rng, times: list[float]) -> tuple[Any, ...]:
    """Controls in both directions."""
    lines = [_line(rng, ["Neumann"], controlled=True, mild=True) for _ in range(2)]
    return _on_box(rng, lines, times, product=False)


def _gaussian(rng: Rng, times: list[float]) -> tuple[Any, ...]:
    """A hill or a front under a linear drift, whose solution in the whole plane gives g. A may be
    of rank one."""
    size, kind = log_uniform(rng, 1e-4, 0.05), rng.choice(["rotation", "shear", "front"])
    rate, width = rng.uniform(1, 8), log_uniform(rng, 0.05, 0.25)
    outline = [nondiv.Disk, lambda: nondiv.Grid([-1, 1], [-1, 1])][rng.integers(2)]()
    centre, angle = rng.uniform(-0.4, 0.4, 2), rng.uniform(0, np.pi)
    normal = turn(angle)[0]
    A = size * np.eye(2)
    if kind != "rotation":
        A = size * np.diag([1.0, rng.choice([0.0, 0.0, 0.1])])

    def u(lib: Any, x: Any, t: Any) -> Any:
        if kind == "front":
            spread = width**2 / 4 + 4 * t * float(normal @ A @ normal)
            along = normal[0] * (x[0] + 0.1 * rate * t - centre[0]) + normal[1] * (x[1] - centre[1])
            return (erf if lib is np else ufl.erf)(along / lib.sqrt(spread))
        if kind == "rotation":
            cos, sin, spread = lib.cos(rate * t), lib.sin(rate * t), width**2 + 4 * size * t
            s, r = cos * x[0] + sin * x[1] - centre[0], cos * x[1] - sin * x[0] - centre[1]
            return width**2 / spread * lib.exp(-(s * s + r * r) / spread)
        shear = rate / 4 * t
        s, r = x[0] - centre[0], x[1] + shear * x[0] - centre[1]
        first, mixed = width**2 + 4 * size * t, 2 * size * t * shear
        second = width**2 + 4 * t * (A[1, 1] + size * shear**2 / 3)
        determinant = first * second - mixed**2
        square = (second * s * s - 2 * mixed * s * r + first * r * r) / determinant
        return width**2 / lib.sqrt(determinant) * lib.exp(-square)

    drifts = {
        "front": [0.1 * rate, 0],
        "rotation": lambda x: [rate * x[1], -rate * x[0]],
        "shear": lambda x: [0, rate / 4 * x[0]],
    }
    problem = nondiv.Problem(outline, A, 0.0, b=drifts[kind], g=lambda x, t: u(ufl, x, t))
    points = rng.uniform(-1, 1, (4000, 2))
    points = points[np.hypot(*points.T) < (1 if isinstance(outline, nondiv.Disk) else 2)]
    values = np.array([u(np, points.T, t) for t in times])
    return problem, lambda x: u(ufl, x, 0.0), times, points, lambda: np.array([values, 0 * values])


def _corners(rng: Rng, times: list[float]) -> tuple[Any, ...]:
    """A problem of the stationary campaign, from u = 1; against a far finer solve."""
    case = stationary.draw(int(rng.integers(10**6)))
    problem, points = stationary.problem(case), stationary.sample_points(case)
    times = [t * log_uniform(np.random.default_rng(len(points)), 0.1, 3) for t in times]

    def reference() -> np.ndarray:
        run = partial(nondiv.evolve, problem, 1.0, times, max_dofs=150_000)
        size = np.abs(run(value_tol=1e9).solutions[-1].evaluate(points)).max()
        fine = run(value_tol=1e-4 * size, method=nondiv.Galerkin(6)).solutions
        values = np.array([each.evaluate(points) for each in fine])
        return np.array(np.broadcast_arrays(values, [[each.value_estimate] for each in fine]))

    return problem, 1.0, times, points, reference


_KINDS: dict[str, Callable[[Rng, list[float]], tuple[Any, ...]]] = {
    "product": _product,
    "pulse": _forced,
    "controls": partial(_forced, controlled=True),
    "transport": _gaussian,
    "corners": _corners,
    "controls in 2D": _controlled_sum,
    "3D": partial(_product, dim=3),
    "obstacles": _obstacles,
    "games": _game,
}
_ORDER = ["product", "pulse", "controls", "transport", "corners"]
_ORDER = [*_ORDER, "product", "pulse", "transport", "controls in 2D", *_ORDER, *_ORDER, "3D"]
KINDS = 10 * _ORDER + 20 * ["obstacles", "obstacles", "games"]
"""That of each seed."""


def draw(seed: int) -> Case:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    times = [[1.0], [1.0], [0.5, 1.0], [0.1, 0.4, 1.0]][rng.integers(4)]
    return Case(kind, *_KINDS[kind](rng, times))
