"""Problems with plain data on which u is hard to get right, with values of u at some points.

The values are closed forms, or come from hp Galerkin solves in NGSolve.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl

from nondiv import BellmanProblem, Control, Grid, Neumann, Oblique, Polygon, Problem

L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]
SQUARE = [(1, 1), (-1, 1), (-1, -1), (1, -1)]


class Case(NamedTuple):
    """u(point) = value, to the unit `digit`. It may be `unresolvable` in the maximum norm."""

    make: Callable
    point: tuple
    value: float
    digit: float
    unresolvable: tuple = ()


def rotated(ratio, degrees):
    """The eigenvalues 1 and 1/ratio, with the first axis at this angle."""
    axis = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    return np.eye(2) / ratio + (1 - 1 / ratio) * np.outer(axis, axis)


def square():
    return Grid([-1, 0, 1], [-1, 0, 1])


def converging_directions():
    bottom = Oblique("bottom", lambda x: [3 * ufl.sign(x[0]), -1])
    return Problem(Grid([-1, 0, 1], [0, 1]), 1.0, -1.0, boundary=[bottom])


def twelve_gon():
    angles = np.pi * np.arange(12) / 6
    domain = Polygon(np.column_stack([np.cos(angles), np.sin(angles)]))
    walls = Neumann(lambda x: (x[0] < 0) | (x[1] > 0))
    return Problem(domain, rotated(30, 20), -1.0, boundary=[walls])


def pentagon():
    domain = Polygon([(0, 0), (1, 0.3), (1, 1), (-1, 1), (-1, 0.3)])
    return Problem(domain, np.diag([0.01, 1]), -1.0, boundary=[Neumann(lambda x: x[1] < 0.3)])


def notch():
    domain = Polygon([*SQUARE, (1, -0.005), (0, 0), (1, 0.005)])
    walls = Neumann(lambda x: (abs(x[1]) < 0.005) & (x[0] > 0))
    return Problem(domain, [[1, 0.95], [0.95, 1]], -1.0, boundary=[walls])


def double_well():
    walls = [Neumann(["left", "top", "bottom"])]
    return Problem(
        Grid([-2, 1], [-1, 1]), 0.025, -1.0, b=lambda x: [x[0] - x[0] ** 3, -x[1]], boundary=walls
    )


def weak_absorption():
    def a(x):
        return 2.5 + 1.5 * ufl.sign((x[0] - 0.25) * (x[1] - 0.25))

    return Problem(
        Grid([0, 0.5], [0, 0.5]),
        lambda x: a(x) * ufl.as_matrix([[1, 0], [0, 2]]),
        lambda x: -a(x),
        c=0.001,
        boundary=[Neumann(["left", "right", "top", "bottom"])],
    )


def buffers(r):
    walls = [Oblique(["left", "top"], [-1, 1]), Neumann(["right", "bottom"])]
    return Problem(Grid([0, 1], [0, 1]), 1.0, lambda x: -r * x[0], c=r, boundary=walls)


def neck():
    lower = np.array([(0, 0), (1, 0), (1, 0.495), (2, 0.495), (2, 0), (3, 0)])
    domain = Polygon([*lower, *(lower[::-1] * [1, -1] + [0, 1])])
    return Problem(domain, 1.0, -1.0, boundary=[Neumann(lambda x: x[0] < 2.999)])


def radial(kappa):
    return Problem(
        square(), lambda x: ufl.Identity(2) + kappa * ufl.outer(x, x) / ufl.dot(x, x), -1.0
    )


def rotations():
    controls = [Control(rotated(10, 22.5 * j), -1.0) for j in range(8)]
    return BellmanProblem(Polygon(L_SHAPE), controls)


def nearly_tangential():
    return Problem(Grid([0, 1], [0, 1]), 1.0, -1.0, boundary=[Oblique("bottom", [10, -1])])


def tiny_hole():
    return Problem(Polygon(SQUARE, holes=[1e-5 * np.array(SQUARE)]), 1.0, -1.0)


def anisotropic_l():
    return Problem(Polygon(L_SHAPE), rotated(100, 30), -1.0)


def confining_drift():
    return Problem(square(), 1.0, -1.0, b=lambda x: -30 * x)


def layers():
    return Problem(Grid([0, 1], [0, 1]), 1e-4, -1.0, b=[1, 0.5])


# The last entry holds the places that keep 0.1% out of reach in the maximum norm.
CASES = {
    "directions": Case(converging_directions, (0, 0.5), 0.279690, 1e-6, ("(1, 0)", "(-1, 0)")),
    "their meeting": Case(converging_directions, (0, 0), 0.380, 1e-3, ("(1, 0)", "(-1, 0)")),
    "12-gon": Case(twelve_gon, (0, 0), 15.1714, 1e-4, ("(0, -1)",)),
    "anisotropic L": Case(anisotropic_l, (-0.5, 0.5), 0.291268, 1e-6),
    "pentagon": Case(pentagon, (0, 0.5), 0.372906, 1e-6, ("(1, 0.3)", "(-1, 0.3)")),
    "notch": Case(notch, (-0.5, 0), 0.254280, 1e-6),
    "tiny hole": Case(tiny_hole, (0.5, 0), 0.20962, 1e-5),
    "double well": Case(double_well, (-1, 0), 102_108, 1),
    "weak absorption": Case(weak_absorption, (0.25, 0.25), 1600.00212, 1e-5),
    "buffers, 1e-4": Case(lambda: buffers(1e-4), (0.5, 0.5), 0.551506, 1e-6),
    "buffers, 1e-6": Case(lambda: buffers(1e-6), (0.5, 0.5), 0.551506, 1e-6),
    "neck": Case(neck, (0.5, 0.5), 105.070, 1e-3),
    "nearly tangential": Case(nearly_tangential, (0.5, 0.5), 0.076669, 1e-6, ("(1, 0)",)),
    "confining drift": Case(confining_drift, (0, 0), 12_933.6, 0.1),
    "layers": Case(layers, (0.5, 0.5), 0.5, 1e-6, ("(0", "(1")),
    "radial": Case(lambda: radial(9), (0, 0), 0.05562, 1e-5),
}
