"""What a user can do about a run that is slow, or cannot meet its tolerance."""

import math

import numpy as np

from nondiv.certify.estimate import cut_cells
from nondiv.certify.findings import Estimate
from nondiv.data.switches import Kind
from nondiv.equations.equation import Equation
from nondiv.loops.results import Level, Solution, rate
from nondiv.meshes.cells import Cells
from nondiv.support.errors import place
from nondiv.support.parallel import total


def on_interfaces(
    equation: Equation, history: list[Level], cells: Cells, found: Estimate
) -> str | None:
    """If cells that a jump of A cuts hold the rate down. Collective."""
    slope, switches = rate(history), equation.lookouts.narrow[0].switches
    if equation.level_sets or not equation.linear or cells.dim == 3:
        return None
    if history[-1].ndof <= 2000 or slope is None or slope <= -0.7:
        return None
    if not (equation.coefficients.fields.functions or any(s.kind == Kind.JUMP for s in switches)):
        return None
    if (
        total(cells.comm, found.squares[cut_cells(equation, cells)].sum())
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
    error, where = values.worst or (0.0, [])
    if value_tol is None or values.within(value_tol) or error <= value_tol / 2:
        return None
    near = place(np.round(where, 4 - math.floor(math.log10(diameter))))
    return (
        f"The error is largest near {near}. If u is needed at some points only, name them with "
        "at= (--at)."
    )
