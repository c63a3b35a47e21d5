"""Named problems that no other test runs."""

import numpy as np
import pytest

import nondiv
from nondiv import gallery


@pytest.mark.parametrize("name", ["lakkis-pryer", "hoelder", "logarithmic"])
def test_problems_from_other_papers(name):
    assert nondiv.adapt(gallery.PROBLEMS[name](), nondiv.Gradient(2), max_dofs=3000).rate < -0.8


@pytest.mark.parametrize(
    ("make", "marking", "most"),
    [(gallery.cube, nondiv.Uniform(), 0.7), (gallery.rotation_control, nondiv.Doerfler(), 2)],
)
def test_small_runs_are_certified(make, marking, most):
    solution = nondiv.adapt(make(), nondiv.Gradient(2), marking=marking, max_dofs=1500).solution
    assert solution.errors.hessian <= solution.error_bound < most


def test_values_along_a_diagonal():
    solution = nondiv.adapt(gallery.radial(), max_dofs=1500).solution
    points = np.linspace([0, 0], [1, 1], 1001)
    assert np.abs(solution.evaluate(points) - np.linalg.norm(points, axis=1) ** 1.6).max() < 1e-4
