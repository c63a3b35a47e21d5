"""What a user can do about a run that is slow, or cannot meet its tolerance."""

import logging
import math

import numpy as np

from nondiv.adaptivity.result import rate
from nondiv.adaptivity.solution import Level, Solution
from nondiv.data.switches import SwitchKind
from nondiv.equations.equation import Equation
from nondiv.equations.sampling import Sampler
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.quadrature_rules import quadrature, with_probes
from nondiv.meshes.cells import Cells
from nondiv.support.errors import format_point
from nondiv.support.parallel import allreduce, collective_errors, log
from nondiv.support.types import Mask

_JUMP = 0.05  # γA is about I. A smooth one changes by less in the cells of a slow run.


class InterfaceAdvisor:
    """Warns, once, if the cells that a jump of A cuts hold the rate down. Collective."""

    _warned = False

    def __call__(self, solution: Solution, history: list[Level]) -> None:
        equation, cells = solution.state.equation, solution.state.cells
        if self._warned or equation.level_sets or not equation.linear or cells.dim != 2:
            return
        jumps = any(each.kind == SwitchKind.JUMP for each in equation.features.relevant[0].switches)
        if not (jumps or equation.coefficients.fields.functions):
            return
        # Such cells give a slope of −1/2 at best; on small meshes, so does much else.
        if solution.ndof <= 2000 or (slope := rate(history)) is None or slope <= -0.7:
            return
        squares = solution.state.estimate.eta_squared[_cut_cells(equation, cells)]
        if allreduce(cells.comm, squares.sum()) > 0.45 * solution.estimator**2:
            self._warned = True
            message = (
                f"The rate is {slope:.2f}, held down by cells within which A jumps. Give its level "
                "set as Problem(..., interfaces=[phi]), and triangles will be fitted to it."
            )
            log(cells.comm, logging.WARNING, message)


def advice_on_points(solution: Solution, value_tol: float | None) -> str | None:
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
