"""What a user can do about a run that is slow, or cannot meet its tolerance."""

import math

import numpy as np

from nondiv.adaptivity.results import Level, Solution, rate
from nondiv.data.switches import SwitchKind
from nondiv.equations.equation import Equation
from nondiv.estimators.error_bound import cut_cells
from nondiv.estimators.estimate import Estimate
from nondiv.meshes.cells import Cells
from nondiv.support.errors import format_point
from nondiv.support.parallel import allreduce


def on_interfaces(
    equation: Equation, history: list[Level], cells: Cells, found: Estimate
) -> str | None:
    """If cells that a jump of A cuts hold the rate down. Collective."""
    slope, switches = rate(history), equation.features.relevant[0].switches
    if equation.level_sets or not equation.linear or cells.dim == 3:
        return None
    if history[-1].ndof <= 2000 or slope is None or slope <= -0.7:
        return None
    if not (
        equation.coefficients.fields.functions or any(s.kind == SwitchKind.JUMP for s in switches)
    ):
        return None
    if (
        allreduce(cells.comm, found.eta_squared[cut_cells(equation, cells)].sum())
        <= 0.45 * found.estimator**2
    ):
        return None
    return (
        f"The rate is {slope:.2f}, held down by cells within which A jumps. Give its level set as "
        "Problem(..., interfaces=[phi]), and triangles will be fitted to it."
    )


def on_points(solution: Solution, value_tol: float | None) -> str | None:
    """If the error at one place keeps the tolerance out of reach."""
    values, diameter = solution.state.values, solution.state.equation.region.boundary.diameter
    error, where = values.largest_local or (0.0, [])
    if value_tol is None or values.within(value_tol) or error <= value_tol / 2:
        return None
    near = format_point(np.round(where, 4 - math.floor(math.log10(diameter))))
    return (
        f"The error is largest near {near}. If u is needed at some points only, name them with "
        "at= (--at)."
    )
