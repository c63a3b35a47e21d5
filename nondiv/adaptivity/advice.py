"""What a user can do about a run that is slow, or cannot meet its tolerance."""

import math

import numpy as np

from nondiv.adaptivity.results import Level, Solution, rate
from nondiv.data.switches import SwitchKind
from nondiv.equations.equation import Equation
from nondiv.equations.sampling import Sampler
from nondiv.estimators.estimate import Estimate
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.quadrature_rules import quadrature, with_probes
from nondiv.meshes.cells import Cells
from nondiv.support.errors import format_point
from nondiv.support.parallel import allreduce, collective_errors
from nondiv.support.types import Mask

_JUMP = 0.05  # A larger change of γA within a cell is taken for a jump.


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
        allreduce(cells.comm, found.eta_squared[_cut_cells(equation, cells)].sum())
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


def _cut_cells(equation: Equation, cells: Cells) -> Mask:
    """The cells within which A seems to jump. Collective."""
    sampler, cut = Sampler(equation, cells), np.zeros(cells.count, dtype=bool)
    with collective_errors(cells.comm):
        for block in blocks(cells, with_probes(cells.type, quadrature(cells.type, 2))):
            active = sampler(block, None)
            for entry in active.terms.A[0]:
                cut[block.index] |= (
                    np.ptp(active.gamma * entry + np.zeros(block.shape), axis=0) > _JUMP
                )
    return cut
