"""Problems from the literature as their users state them, and a slice of the campaign."""

import numpy as np
import pytest

import nondiv
from benchmarks import evolutions
from benchmarks.campaign_in_time import problems
from benchmarks.campaign_in_time.__main__ import runs
from nondiv.timestepping.time_level import TimeLevel

slow = pytest.mark.slow


@pytest.mark.parametrize("at_point", [True, pytest.param(False, marks=slow)])
@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("heston", 1e-3),
        ("door", 1e-3),
        ("gaussian", 1e-2),
        ("put", 1e-2),
        ("butterfly", 0.05),
        ("ell", 1e-3),
        ("asian", 1e-3),
        ("barrier", 1e-3),
        ("cheapest_butterfly", 0.1),
        ("american_put", 1e-3),
        ("uncertain_butterfly", 1e-2),
        ("merton", 1e-3),
    ],
)
def test_the_value_is_right(name, tol, at_point):
    case = getattr(evolutions, name)()
    at = case.point if at_point else None
    result = nondiv.evolve(case.problem, case.initial, [case.end], value_tol=tol, at=at)
    assert result.converged
    error = abs(result.solutions[0].evaluate(case.point) - case.value)
    assert error <= result.value_estimate + case.margin


@pytest.mark.parametrize("tol", [1e-2, 2e-3, 5e-4])
def test_boundary_values_that_move_choose_no_wrong_controls(tol):
    case, x = evolutions.merton(), np.linspace(0, 4, 41)
    result = nondiv.evolve(case.problem, case.initial, [case.end], value_tol=tol)
    assert result.converged
    values = result.solutions[0].evaluate(x[:, None])
    assert values == pytest.approx(case.value * np.sqrt(x), abs=result.value_estimate)


def test_controls_do_not_cycle_with_the_contact_set(monkeypatch):
    case, advance, leftovers = problems.draw(215), TimeLevel.advance, []

    def watched(level, step):
        advance(level, step)
        leftovers.append(level.main.leftover + level.coarse.leftover)

    monkeypatch.setattr(TimeLevel, "advance", watched)
    nondiv.evolve(case.problem, case.initial, case.times, value_tol=0.04, max_dofs=1000)
    assert max(leftovers) == 0


@slow
def test_the_american_heston_put():
    case, points = evolutions.american_heston(), [(x, 0.0625) for x in range(8, 13)]
    result = nondiv.evolve(case.problem, case.initial, [case.end], value_tol=2e-3, at=points)
    assert result.converged
    prices = [2.0, 1.1076, 0.5200, 0.2137, 0.0820]
    assert result.solutions[0].evaluate(points) == pytest.approx(prices, abs=result.value_estimate)


@slow
@pytest.mark.serial
def test_nearly_degenerate_controls_are_right_or_not_met():
    case = evolutions.thin_controls()
    result = nondiv.evolve(case.problem, case.initial, [case.end], value_tol=1e-2)
    excess = result.solutions[0].evaluate(case.point) - 0.1
    assert excess <= result.value_estimate and (excess <= 1e-2 or not result.converged)


@slow
@pytest.mark.serial
@pytest.mark.parametrize("seed", [2, 3, 5, 6, 8, 18, 28, 212, 250])
def test_a_slice_of_the_campaign(seed):
    for row in runs(seed):
        assert row["reason"] == "tol" and row["least"] <= row["estimate"]
