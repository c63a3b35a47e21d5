"""Puts by QuantLib's finite differences, on the coarsest grid that is good enough."""

from collections.abc import Callable
from functools import cache, partial
from itertools import count
from typing import Any

import QuantLib as ql

from benchmarks import evolutions

# The proportions of the steps in time, in the price and in the variance.
SHAPES = {"default": (2, 2, 1), "tuned": (1, 2, 2)}
_TODAY = ql.Settings.instance().evaluationDate
_YEAR = 360


def _flat(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, ql.Actual360()))


def _put(engine: Any, strike: float, years: float, american: bool) -> float:
    end = _TODAY + round(_YEAR * years)
    exercise = ql.AmericanExercise(_TODAY, end) if american else ql.EuropeanExercise(end)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
    option.setPricingEngine(engine)
    return option.NPV()


def _heston(model: dict[str, float], american: bool, case: Any, grid: list[int]) -> float:
    spot, variance = case.point
    process = ql.HestonProcess(
        _flat(model["rate"]),
        _flat(0.0),
        ql.makeQuoteHandle(spot),
        variance,
        *(model[name] for name in ("kappa", "theta", "sigma", "rho")),
    )
    return _put(ql.FdHestonVanillaEngine(ql.HestonModel(process), *grid), spot, case.end, american)


def _black_scholes(case: Any, grid: list[int]) -> float:
    volatility = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), 0.2, ql.Actual360())
    process = ql.BlackScholesProcess(
        ql.makeQuoteHandle(case.point), _flat(0.06), ql.BlackVolTermStructureHandle(volatility)
    )
    return _put(ql.FdBlackScholesVanillaEngine(process, *grid[:2]), 40, case.end, True)


# For each case of `evolutions`, its price on a grid, and the error that is asked for.
_PUTS: dict[str, tuple[Callable[[Any, list[int]], float], float]] = {
    "heston": (partial(_heston, evolutions.HESTON, False), 2e-4),
    "american_put": (_black_scholes, 1e-4),
    "american_heston": (partial(_heston, evolutions.AMERICAN_HESTON, True), 1e-3),
}


@cache
def _coarsest(name: str, shape: str) -> tuple[Any, list[int]]:
    case, (price, error) = getattr(evolutions, name)(), _PUTS[name]
    grids = ([round(30 * 1.1**n * part) for part in SHAPES[shape]] for n in count())
    return case, next(grid for grid in grids if abs(price(case, grid) - case.value) <= error)


def job(variant: str, _: int) -> dict[str, Any]:
    """For NAME:SHAPE. The search for the grid falls to the first call, which is not timed."""
    name, shape = variant.split(":")
    case, grid = _coarsest(name, shape)
    price = _PUTS[name][0](case, grid)
    return {"bound": abs(price - case.value), "ndof": grid, "value": lambda: price}
