"""Each fault gets an error that names it, on all ranks."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import A2, COMM, grid, triangles

import nondiv
from nondiv import Grid, Polygon, Problem

L_SHAPE = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]


def square(A=A2, f=1.0, strict=True, **data):
    return Problem(grid(4, low=0), A, f, strict=strict, **data)


def in_a_corner(x, bad, good):
    """Bad on one rank's part only."""
    return ufl.conditional(x[0] + x[1] > 1.7, bad, good)


def elsewhere():
    return fem.Function(fem.functionspace(grid(2).mesh, ("DG", 0)))


def step(x):
    return ufl.conditional(x[1] >= 1, 1.0, 0.0)


CASES = {
    "must be a 2×2 matrix.*not a 3×3": lambda: square(np.eye(3)),
    "rows differ": lambda: square([[1, 0], [1]]),
    "f has the wrong shape": lambda: square(f=[1, 2]),
    "f is missing": lambda: square(f=None),
    "not str": lambda: square(f="1"),
    "not complex": lambda: square(f=1j),
    "opposite sign": lambda: square(-np.eye(2)),
    r"not elliptic at \(0\.[789]": lambda: square(lambda x: [[1, 0], [0, in_a_corner(x, -1, 1)]]),
    r"eigenvalues are \(0, 2\)": lambda: square([[1, 1], [1, 1]]),
    r"eigenvalues are \(0, 0\)": lambda: square(np.zeros((2, 2))),
    "A is not finite": lambda: square([[1, 0], [0, math.nan]]),
    r"f is not finite at \(0\.[789]": lambda: square(f=lambda x: ufl.sqrt(1.7 - x[0] - x[1])),
    r"ufl\.sin\(x\[0\]\) for np\.sin": lambda: square(f=lambda x: np.sin(x[0])),
    r"ufl\.conditional": lambda: square(f=lambda x: 1 if x[0] > 0.5 else 2),
    "for np.where": lambda: square(f=lambda x: np.where(x[0] > 0.5, 1, 2)),
    "not NumPy or math": lambda: square(f=lambda x: math.exp(x[0])),
    "another mesh": lambda: square(f=elsewhere()),
    "has no tags": lambda: square({1: A2}),
    "epsilon=0.7 is too large": lambda: square(epsilon=0.7),
    "No α satisfies": lambda: square(b=[1, 0]),
    "c must be positive": lambda: square(c=-1.0),
    r"boundary point \([01], 1\).*no H² extension": lambda: square(
        g=lambda x: ufl.conditional(x[1] > 1 - 1e-9, 1, 0)
    ),
    "jumps or is unbounded": lambda: square(g=step),
    r"boundary point \(0, 0\)": lambda: square(g=lambda x: ufl.atan2(x[1], x[0])),
    r"boundary point \(0.3, [01]\)": lambda: square(g=lambda x: abs(x[0] - 0.3)),
    "interfaces must be a list": lambda: square(interfaces=lambda x: x[0]),
    "in 1D and 2D only": lambda: Problem(grid(1, 3), np.eye(3), 1, interfaces=[lambda x: x[0]]),
    r"Cordes condition fails at \(.*ε = -0.5": lambda: Problem(
        grid(1, 3), np.diag([1, 1, 9]), 1, strict=True
    ),
    r"not convex at the corner \(1, 1\)": lambda: Problem(Polygon(L_SHAPE), A2, 1, strict=True),
    "degenerate at": lambda: Polygon([(0, 0), (1, 1), (2, 2)]),
    "crosses or touches itself": lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]),
    "at least three vertices": lambda: Polygon([(0, 0), (1, 1)]),
    "vertices holds a value that is not finite": lambda: Polygon([(0, 0), (1, 0), (0, math.inf)]),
    "at most 1000 vertices": lambda: Polygon(np.random.default_rng(0).random((10**5, 2))),
    "repeats the line 1": lambda: Grid([0, 1, 1], [0, 1]),
    "at least two grid lines": lambda: Grid(4, 4),
    "would need about": lambda: Grid(np.arange(10**6), np.arange(10**6)),
    "A mesh of .* cells would need": lambda: grid(2).refined(30),
    "radius must be positive": lambda: nondiv.Disk(-1),
    "The domain must be": lambda: Problem("square", A2, 1),
    "hexahedron cells": lambda: Problem(
        mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron), A2, 1
    ),
    r"duplicated nodes at \(0, 0\)": lambda: nondiv.Domain(
        triangles([(0.0, 0), (1, 0), (1, 1), (0, 0), (1, 1), (0, 1)], [(0, 1, 2), (3, 4, 5)])
    ),
    "is degenerate: it has no area": lambda: nondiv.Domain(
        triangles([(0.0, 0), (1, 0), (2, 0), (1, 1)], [(0, 1, 2), (0, 2, 3)])
    ),
    r"λ \(lam\) must be positive": lambda: nondiv.Mixed(lam=0),
    "λ = 1.8 is out of range": lambda: nondiv.solve(square(), nondiv.Gradient(2, "ns", lam=1.8)),
    r"θ \(theta\) must be in \(0, 1\]": lambda: nondiv.Doerfler(1.5),
    "not nan": lambda: nondiv.Maximum(math.nan),
    "formulation must be": lambda: nondiv.BFS("LSQ"),
    "from 2 to 6": lambda: nondiv.InteriorPenalty(1),
    "Taylor–Hood needs degree 2": lambda: nondiv.solve(square(), nondiv.Mixed(1)),
    "method must be": lambda: nondiv.solve(square(), "mixed"),
    "BFS needs a Grid. Use Gradient, Mixed": lambda: nondiv.solve(
        Problem(nondiv.Disk(), A2, 1), nondiv.BFS()
    ),
    "in 3D. Use Gradient, Mixed": lambda: nondiv.solve(
        Problem(grid(1, 3), np.eye(3), 1), nondiv.BFS()
    ),
    "BFS does not fit": lambda: nondiv.solve(nondiv.gallery.experiment3_fitted(), nondiv.BFS()),
    "tol must be positive": lambda: nondiv.adapt(square(), tol=0),
    "max_dofs=10+ would need": lambda: nondiv.adapt(square(), max_dofs=10**12),
    "DIVERGED_(ITS|MAX_IT) after 1 ": lambda: nondiv.solve(
        square(), petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    ),
    "relative residual is": lambda: nondiv.solve(
        square(), petsc_options={"ksp_type": "preonly", "pc_type": "jacobi"}
    ),
    "failed .*nonsense": lambda: nondiv.solve(square(), petsc_options={"pc_type": "nonsense"}),
}


@pytest.mark.parametrize("message", CASES)
def test_refused(message):
    with pytest.raises(nondiv.NondivError, match=message) as raised:
        CASES[message]()
    assert len(set(COMM.allgather(str(raised.value)))) == 1
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("make", "caveat"),
    [
        (lambda: Problem(Polygon(L_SHAPE), A2, 1.0, strict=False), "not convex"),
        (lambda: square(b=[9, 0], strict=False), "Cordes"),
    ],
)
def test_not_strict_warns_and_gives_no_bound(make, caveat, caplog):
    solution = nondiv.solve(make())
    assert solution.error_bound is None and caveat in solution.caveat
    assert caplog.text.count("no error bound") == (COMM.rank == 0)


def test_a_stated_epsilon_is_used():
    sampled, stated = (
        nondiv.solve(square(**given), nondiv.Gradient()) for given in ({}, {"epsilon": 0.3})
    )
    assert (sampled.cordes.epsilon, stated.cordes.epsilon) == pytest.approx((0.6, 0.3))
    growth = (stated.cordes.condition / sampled.cordes.condition) ** 0.5  # Of the better formula.
    assert stated.error_bound >= growth * sampled.error_bound


def test_a_level_that_cannot_fit_ends_the_run_and_loses_nothing(monkeypatch):
    problem = square()
    monkeypatch.setenv("NONDIV_MEMORY_GB", "0.004")
    result = nondiv.adapt(problem, nondiv.Gradient(), tol=1e-9)
    assert result.reason == "memory" and len(result.history) > 1
