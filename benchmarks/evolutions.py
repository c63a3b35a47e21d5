"""Time-dependent problems from the literature, each with the right value of u at one point."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl

import nondiv
from benchmarks import peers


class Case(NamedTuple):
    """u(`point`) at the time `end` is `value`, give or take `margin`."""

    problem: Any
    initial: Any
    end: float
    point: float | tuple[float, float]
    value: float
    margin: float


def _positive_part(value: Any) -> Any:
    return ufl.max_value(value, 0)


def _axes() -> Any:
    """A release without `Free` gets ∂ₙu = 0, which the butterfly has there."""
    return getattr(nondiv, "Free", nondiv.Neumann)(["left", "bottom"])


HESTON = {"kappa": 2.5, "theta": 0.04, "sigma": 0.66, "rho": -0.8, "rate": 0.05}


def _heston_model(
    domain: Any, kappa: float, theta: float, sigma: float, rho: float, rate: float, **data: Any
) -> Any:
    def A(x: Any) -> Any:
        mixed = rho * sigma * x[0]
        return x[1] / 2 * ufl.as_matrix([[x[0] ** 2, mixed], [mixed, sigma**2]])

    def b(x: Any) -> Any:
        return [rate * x[0], kappa * (theta - x[1])]

    return nondiv.Problem(
        domain, A, 0.0, b=b, c=rate, boundary=[_axes(), nondiv.Neumann("top")], **data
    )


def heston() -> Case:
    """A put. The value is from the Fourier integral."""
    problem = _heston_model(nondiv.Grid([0, 500], [0, 2.5]), **HESTON)
    return Case(problem, lambda x: _positive_part(100 - x[0]), 1.0, (100, 0.04), 5.137559, 1e-6)


def door() -> Case:
    """A room that cools through a door. The value is from hp elements in NGSolve."""
    walls = nondiv.Neumann(lambda x: (x[0] < 1) | (abs(x[1] - 0.5) > 0.1))
    problem = nondiv.Problem(nondiv.Grid([0, 1], [0, 0.4, 0.6, 1]), 1.0, 0.0, boundary=[walls])
    return Case(problem, 1.0, 1.0, (0.5, 0.5), 0.257014, 2e-6)


def gaussian() -> Case:
    """A hill that is carried round a quarter of a circle, and keeps its mass."""
    problem = nondiv.Problem(
        nondiv.Grid(*2 * [[-0.5, 0.5]]), 1e-4, 0.0, b=lambda x: [4 * x[1], -4 * x[0]]
    )
    end = math.pi / 8

    def hill(x: Any) -> Any:
        return ufl.exp(-((x[0] + 0.2) ** 2 + x[1] ** 2) / 0.004)

    return Case(problem, hill, end, (0, -0.2), 0.004 / (0.004 + 4e-4 * end), 1e-9)


def _two_assets(first: float, second: float, correlation: float) -> Callable[[Any], Any]:
    mixed = first * second * correlation
    covariance = ufl.as_matrix([[first**2, mixed], [mixed, second**2]])
    return lambda x: ufl.elem_mult(covariance, ufl.outer(x, x)) / 2


def put() -> Case:
    """On the lesser of two assets. The value is from Stulz's formula (1982)."""
    problem = nondiv.Problem(
        nondiv.Grid(*2 * [[0, 40, 80, 160]]),
        _two_assets(0.3, 0.3, 0.5),
        0.0,
        b=lambda x: 0.05 * x,
        c=0.05,
        boundary=[
            nondiv.Neumann(["top", "right"]),
            nondiv.Dirichlet(["left", "bottom"], lambda x, t: 40 * ufl.exp(-0.05 * t)),
        ],
    )

    def payoff(x: Any) -> Any:
        return _positive_part(40 - ufl.min_value(x[0], x[1]))

    return Case(problem, payoff, 0.5, (40, 40), 4.2678, 1e-4)


def butterfly() -> Case:
    """On the greater of two assets, with uncertain volatilities and correlation. The value is from
    a monotone scheme."""
    controls = [
        nondiv.Control(_two_assets(*each), 0.0, b=lambda x: 0.05 * x, c=0.05)
        for each in product((0.3, 0.5), repeat=3)
    ]

    def payoff(x: Any) -> Any:
        return _positive_part(6 - abs(ufl.max_value(x[0], x[1]) - 40))

    domain = nondiv.Grid(*2 * [[0, 40, 80, 160]])
    problem = nondiv.BellmanProblem(domain, controls, g=payoff, boundary=[_axes()])
    return Case(problem, payoff, 0.25, (40, 40), 2.68, 0.01)


def ell() -> Case:
    """An L that cools from u = 1. The value is from hp elements in NGSolve."""
    problem = nondiv.Problem(nondiv.Polygon(peers.L_SHAPE), 1.0, 0.0)
    return Case(problem, 1.0, 0.1, (-0.5, 0.5), 0.492387, 1e-6)


def asian() -> Case:
    """A call on the average. The value is Linetsky's (2004)."""

    def g(x: Any, t: Any) -> Any:
        discount = ufl.exp(-0.05 * t)
        return _positive_part(discount * (x[1] - 2) + 20 * x[0] * (1 - discount))

    problem = nondiv.Problem(
        nondiv.Grid([0, 8], [0, 2]),
        lambda x: [[x[0] ** 2 / 8, 0], [0, 0]],
        0.0,
        b=lambda x: [0.05 * x[0], x[0]],
        c=0.05,
        g=g,
        boundary=[_axes()],
    )
    return Case(problem, 0.0, 1.0, (2, 0), 0.2464157, 1e-7)


def _black_scholes(volatility: float, drift: float, rate: float) -> dict[str, Any]:
    return {
        "A": lambda x: volatility**2 / 2 * x[0] ** 2,
        "f": 0.0,
        "b": lambda x: [drift * x[0], 0],
        "c": rate,
    }


def barrier() -> Case:
    """An up-and-out call with a rebate, on a strip. The value is from its closed form."""
    sides = [
        nondiv.Neumann(["top", "bottom"]),
        nondiv.Dirichlet("right", 3.0),
        nondiv.Dirichlet("left", 0.0),
    ]
    strip = nondiv.Grid([0, 105], [0, 20])
    problem = nondiv.Problem(strip, **_black_scholes(0.25, 0.04, 0.08), boundary=sides)
    return Case(problem, lambda x: _positive_part(x[0] - 90), 0.5, (100, 10), 2.678913, 1e-6)


def cheapest_butterfly() -> Case:
    """On one asset of uncertain volatility. The value is from finite differences."""
    problem = nondiv.BellmanProblem(
        nondiv.Grid([20, 300], [0, 20]),
        [nondiv.Control(**_black_scholes(each, 0.04, 0.04)) for each in (0.3, 0.45)],
        sense="inf",
        boundary=[nondiv.Neumann(["top", "bottom"])],
    )
    return Case(
        problem, lambda x: _positive_part(5 - abs(x[0] - 100)), 0.5, (100, 10), 0.12595, 1e-4
    )


def thin_controls() -> Case:
    """Nearly degenerate diffusions in eight directions. By the maximum principle, u ≤ t."""
    axes = [np.array([np.cos(a), np.sin(a)]) for a in np.arange(8) * np.pi / 8]
    controls = [nondiv.Control((np.eye(2) + 1599 * np.outer(a, a)) / 1600, -1.0) for a in axes]
    problem = nondiv.BellmanProblem(nondiv.Grid([0, 1], [0, 1]), controls)
    return Case(problem, 0.0, 0.1, (0.5, 0.5), 0.05, 0.05)


def _one_asset(volatility: float, rate: float) -> dict[str, Any]:
    return {
        "A": lambda x: (volatility * x[0]) ** 2 / 2,
        "f": 0.0,
        "b": lambda x: rate * x[0],
        "c": rate,
    }


def american_put() -> Case:
    """The value is QuantLib's."""

    def payoff(x: Any) -> Any:
        return _positive_part(40 - x[0])

    problem = nondiv.Problem(
        nondiv.Grid([0, 160]), **_one_asset(0.2, 0.06), lower=payoff, boundary=[nondiv.Free("left")]
    )
    return Case(problem, payoff, 1.0, 36, 4.486674, 1e-6)


def uncertain_butterfly() -> Case:
    """Its least price. The value is a reference figure of four decimals."""
    controls = [nondiv.Control(**_one_asset(each, 0.1)) for each in (0.15, 0.25)]
    problem = nondiv.BellmanProblem(
        nondiv.Grid([0, 300]), controls, sense="inf", boundary=[nondiv.Free("left")]
    )
    return Case(problem, lambda x: _positive_part(10 - abs(x[0] - 100)), 0.25, 100, 2.2977, 1e-4)


def merton() -> Case:
    """The share p of the wealth x is in a risky asset. p = 1 is best, and p = 0 has A = 0."""

    def control(p: float) -> nondiv.Control:
        return nondiv.Control(
            lambda x: (0.3 * p * x[0]) ** 2 / 2, 0.0, b=lambda x: (0.03 + 0.045 * p) * x[0]
        )

    def exact(x: Any, t: Any) -> Any:
        return 2 * ufl.exp(0.02625 * t) * ufl.sqrt(x[0])

    controls = nondiv.ControlSet(control, np.linspace(0, 1.5, 16))
    problem = nondiv.BellmanProblem(
        nondiv.Grid([0, 4]), controls, g=exact, boundary=[nondiv.Free("left")]
    )
    return Case(problem, lambda x: exact(x, 0), 1.0, 1, 2 * math.exp(0.02625), 1e-12)


AMERICAN_HESTON = {"kappa": 5.0, "theta": 0.16, "sigma": 0.9, "rho": 0.1, "rate": 0.1}


def american_heston() -> Case:
    """A put. The value is a reference figure, which QuantLib confirms to 1e-3."""

    def payoff(x: Any) -> Any:
        return _positive_part(10 - x[0])

    problem = _heston_model(nondiv.Grid([0, 20], [0, 1]), **AMERICAN_HESTON, lower=payoff)
    return Case(problem, payoff, 0.25, (10, 0.0625), 0.5200, 1e-4)
