"""The problem of the folder `series`: u = e^(−2t) sin x₁ sin x₂."""

import math

import ufl

import nondiv

lines = [0, math.pi / 2, math.pi]
problem = nondiv.Problem(nondiv.Grid(lines, lines), A=1.0, f=0.0)


def initial(x):
    return ufl.sin(x[0]) * ufl.sin(x[1])
