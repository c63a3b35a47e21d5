"""The problems whose folders are stored here, with the method and the tolerances of each run."""

import numpy as np
import ufl

import nondiv

L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]


def weighted():
    def A(x):
        return ufl.conditional(x[0] + x[1] < 0.3, 1, 2) * ufl.as_matrix([[1, 0.3], [0.3, 1]])

    boundary = [nondiv.Robin(lambda x: x[1] > 0.999, 1.0)]
    return nondiv.Problem(nondiv.Polygon(L_SHAPE), A, -1.0, boundary=boundary)


def both():
    return nondiv.Problem(nondiv.Grid([-1, 0, 1], [-1, 0, 1]), [[1, 0.9], [0.9, 1]], -1.0)


def named():
    controls = [nondiv.Control(np.diag(d), -1.0) for d in ([1, 0.5], [0.5, 1])]
    return nondiv.BellmanProblem(nondiv.Polygon(L_SHAPE), controls)


RUNS = {
    "weighted": (weighted, None, {"value_tol": 5e-3}),
    "both": (both, None, {"tol": 0.5, "value_tol": 5e-3}),
    "named": (named, nondiv.Weighted(2), {"value_tol": 2e-2}),
}
