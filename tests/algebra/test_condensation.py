"""Condensed solves against whole ones."""

import numpy as np
import pytest
from ergodic_cases import reflecting, torus
from support import A2, grid, smooth_A, wave

import nondiv
from nondiv.methods.common import spaces

PENTAGON = [(0, 0), (2, 0), (2.5, 1), (1, 2), (-0.2, 1)]


def condensed_and_whole(problem, method, options, monkeypatch):
    condensed = nondiv.solve(problem, method, petsc_options=options)
    assert spaces.skeleton_element(condensed.u.ufl_element()) is not None
    monkeypatch.setattr(spaces, "skeleton_element", lambda _: None)
    return condensed, nondiv.solve(problem, method, petsc_options=options)


def assert_same(condensed, whole, *names):
    assert condensed.ndof == whole.ndof
    for name in names:
        ours, theirs = (getattr(each, name).x.array for each in (condensed, whole))
        assert np.abs(ours - theirs).max(initial=0) < 1e-10


@pytest.mark.parametrize(
    ("domain", "A", "method", "solver"),
    [
        (lambda: grid(3), smooth_A, nondiv.Gradient(3), "lu"),
        (lambda: grid(6), smooth_A, nondiv.Gradient(4), "mg"),
        (lambda: nondiv.Polygon(PENTAGON), A2, nondiv.Gradient(6, "ns"), "lu"),
        (lambda: nondiv.Disk(1), smooth_A, nondiv.Gradient(4, "energy"), "mg"),
        (lambda: nondiv.Polygon(PENTAGON[:3]), A2, nondiv.Gradient(3), "lu"),
        (lambda: grid(2, 3), 1.0, nondiv.Gradient(4), "lu"),
    ],
)
def test_condensation_changes_no_solution(domain, A, method, solver, monkeypatch):
    problem = nondiv.Problem(domain(), A, 1.0, g=wave)
    options = {"pc_type": solver, "ksp_rtol": 1e-13}
    assert_same(*condensed_and_whole(problem, method, options, monkeypatch), "u", "gradient")


@pytest.mark.parametrize("solver", ["lu", "mg"])
@pytest.mark.parametrize(
    "data",
    [
        {"g": wave},
        {"c": 0.1, "boundary": reflecting()},
        {"ergodic": True, "boundary": reflecting()},
        {"ergodic": True, "boundary": torus(2)},
    ],
    ids=["dirichlet", "absorbing", "reflecting", "periodic"],
)
def test_condensation_changes_no_adjoint(data, solver, monkeypatch):
    problem = nondiv.Problem(grid(4), smooth_A, wave, b=[3, 1], **data)
    options = {"pc_type": solver, "ksp_rtol": 1e-11}
    condensed, whole = condensed_and_whole(problem, nondiv.Galerkin(), options, monkeypatch)
    assert_same(condensed, whole, "u", *["density"] * ("ergodic" in data))
    assert condensed.value_estimate == pytest.approx(whole.value_estimate, rel=1e-8)


@pytest.mark.parametrize("offset", [0.0, 1e-11])
def test_a_singular_block_inside_the_cells_is_not_eliminated(offset, monkeypatch):
    # ‖∇b‖²/‖b‖² is 56 for the cubic bubble b of a right triangle with unit legs.
    problem = nondiv.Problem(
        nondiv.Grid(range(4), range(4)), 1.0, 1.0, c=offset - 56.0, strict=False
    )
    assert_same(*condensed_and_whole(problem, nondiv.Galerkin(3), None, monkeypatch), "u")
