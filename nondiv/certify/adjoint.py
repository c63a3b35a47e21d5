"""The estimate of the Galerkin solution's error, from its adjoint. It is no bound.

The error at a point is the residual, tested with that point's adjoint solution z. The form leaves
no residual on its test functions, so only what z has beyond them counts. With the residual's mass
m_T, and the root mean square osc_T(z) of the part of z of the highest degree k,

    pollution = Σ_T m_T osc_T(z),        local_T = m_T |T|^(2/d − 1) / (4k (det γA)^(1/d)).

The estimate is a multiple of each, and of the response to what the form's quadrature has missed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from nondiv.certify.cell_means import CellMeans
from nondiv.certify.facet_masses import facet_masses
from nondiv.certify.findings import Errors, Estimate, check_finite
from nondiv.certify.masses import Masses, cell_masses, unit_load_residual
from nondiv.certify.traps import unresolved_traps
from nondiv.certify.values import ValueEstimate, curved_gaps, largest_with_place
from nondiv.equations.cordes import Cordes
from nondiv.equations.sampling import Sampler
from nondiv.methods.galerkin import GalerkinLevel
from nondiv.methods.parts.dirichlet import JUMP_REACH
from nondiv.points.blocks import expansions
from nondiv.points.integrands import joined
from nondiv.points.locate import Locator
from nondiv.support.parallel import largest, normalised, total
from nondiv.support.types import Mask, Points

# At the tip of a slit, the worst of corners, the errors reach 4 and 4.5 times the formulas.
_LOCAL, _POLLUTION = 5.0, 8.0
_MISSED = 2.0  # That response is itself computed on this mesh.
_ROUNDING = 1e-12  # Of u. No mesh gets far below it.
_MOST_ADJOINTS = 16  # More points share them, which raises the estimate.
_ROUGHLY = 0.1  # The accuracy of an iterative solve whose result is itself an error.


class _Residual(NamedTuple):
    """That of u, over the owned cells.

    Attributes:
        tested: The form on each cell's test functions. Once assembled, it holds what the linear
            solve and the policy iteration have left.
        gaps: The largest error of u on each cell's boundary facets.
    """

    inside: Masses
    facets: Masses
    tested: np.ndarray
    gaps: np.ndarray


@dataclass(frozen=True)
class _InCells:
    """A function in each cell: its nodal values, its root mean square, and osc_T."""

    nodal: np.ndarray
    size: np.ndarray
    oscillation: np.ndarray


class _Responses:
    """Solves with the level's matrix, for loads given as each cell's vector. Collective."""

    def __init__(self, level: GalerkinLevel) -> None:
        self._level, cells, space = level, level.cells, level.pair.u.function_space
        self._function, volume = fem.Function(space), basix.cell.volume(cells.type)
        self._expand = expansions(space.ufl_element(), cells.type)[0] / math.sqrt(volume)
        self._lower = math.comb(level.order - 1 + cells.dim, cells.dim)

    def in_cells(self, function: fem.Function) -> _InCells:
        nodal = function.x.array[self._level.nodes]
        squares = (self._expand @ nodal) ** 2
        return _InCells(nodal, *np.sqrt([squares.sum(axis=0), squares[self._lower :].sum(axis=0)]))

    def sources(self, masses: np.ndarray) -> np.ndarray:
        """The load of these masses, each spread evenly over its cell."""
        return self._expand[0][:, None] * masses

    def adjoint(self, load: np.ndarray) -> _InCells:
        # The highest degree must stand out from the error of iteration, summed over all cells.
        return self.in_cells(self.solve(load, _ROUGHLY / self._level.cells.global_count, True))

    def peak(self, load: np.ndarray, cells: Mask) -> float:
        """The size of the response in the given cells."""
        nodal = self.solve(load, _ROUGHLY, False).x.array[self._level.nodes[:, cells]]
        return largest(self._level.cells.comm, np.abs(nodal))

    def solve(self, load: np.ndarray, accuracy: float, adjoint: bool) -> fem.Function:
        self._function.x.array[:] = 0.0
        self._level.inverse(self._level.assembled(load), self._function, accuracy, adjoint)
        return self._function


def _point_loads(level: GalerkinLevel, points: Points) -> tuple[np.ndarray, Mask]:
    """The loads of the points' adjoints, and the cells whose local errors count. Collective.

    Those are the cells that hold a point, and their neighbours: z cannot show how close a point
    lies to a singular corner of its own cell.
    """
    loads = np.zeros((min(len(points), _MOST_ADJOINTS), *level.nodes.shape))
    held = np.zeros(level.nodes.shape)
    for rows, cells, basis in Locator(level.pair.u, level.rim.boundary).basis_at(points):
        np.add.at(loads.transpose(0, 2, 1), (rows % _MOST_ADJOINTS, cells), basis.T)
        held[:, cells] = 1.0
    return loads, level.assembled(held)[level.nodes].any(axis=0)


def _adjoint_of_mean(
    level: GalerkinLevel, responses: _Responses, volumes: np.ndarray
) -> tuple[_InCells, np.ndarray, float]:
    """z for the mean of u; each cell's part in the relative error of ∫z; and the part of rounding.

    The estimate needs a z that is about right. ∫z is also the mean of the exit time w, which solves
    γLw = −1. So its error shows, whatever the data, if the solve misses an amplification.
    """
    comm = level.cells.comm
    mean = responses.sources(normalised(comm, volumes))
    load = joined([inner.vectors(1.0) for inner in level.solved.inner], len(mean))
    w = responses.solve(load, _ROUGHLY**2, False).x.array[level.nodes]
    (mass, tested), average = unit_load_residual(level, w), np.sum(mean * w)
    del load, w  # Memory peaks while the matrix is transposed.
    z = responses.adjoint(mean)
    size, rounding = np.abs(total(comm, [average, np.sum(tested * z.nodal)])).tolist()
    if size == 0:  # There are no unknowns.
        return z, np.ones(len(mass)), 0.0
    return z, _POLLUTION * mass * z.oscillation / size, _MISSED * rounding / size


def _values(
    level: GalerkinLevel, residual: _Residual, means: CellMeans, at: Points | None
) -> ValueEstimate:
    cells, comm, responses = level.cells, level.cells.comm, _Responses(level)
    u, (inside, facets, tested, gaps) = responses.in_cells(level.pair.u), residual
    loads, counted = (
        (u.nodal[:0], level.values.resolvable) if at is None else _point_loads(level, at)
    )
    unseen, sources = inside.missed + facets.missed, inside.sources + facets.sources
    missed = responses.peak(tested + unseen, counted)
    of_mean, doubt, rounding = _adjoint_of_mean(level, responses, means.volumes)
    far, (pollution, blame) = 0.0, np.zeros((2, cells.count))
    for z in [of_mean] if at is None else map(responses.adjoint, loads):
        own = (inside.mass + facets.mass) * z.oscillation + sources * z.size
        far, pollution = max(far, float(total(comm, own.sum()))), np.maximum(pollution, own)
        blame += np.abs(np.sum(unseen * z.nodal, axis=0))
    if at is None:
        # That is the mean of the pollution, which peaks where the diffusion is trapped. The sources
        # that have this mean show how high.
        masses = np.divide(pollution, z.size, out=np.zeros(cells.count), where=z.size > 0)
        far = max(far, responses.peak(responses.sources(masses), counted))

    local = means.local_errors(
        inside.pointed + facets.pointed, (inside.peak, facets.peak), u.oscillation
    )
    local = counted * (_LOCAL * local + gaps)
    far, missed, worst = _POLLUTION * far, _MISSED * missed, largest_with_place(cells, local)
    relative = float(total(comm, doubt.sum())) + rounding
    value, span = (worst[0] + far + missed) * max(relative, 1.0), largest(comm, np.abs(u.nodal))
    traps = unresolved_traps(level, means)
    trusted = relative <= 1 and not total(comm, np.count_nonzero(traps))
    return ValueEstimate(
        value=value,
        local=local,
        pollution=far * normalised(comm, pollution) + missed * normalised(comm, blame),
        span=span,
        checked=True,
        doubt=None if trusted else doubt + traps,
        at_points=at is not None,
        rounded=rounding > 1 or (trusted and value < _ROUNDING * span),
        worst=worst if at is None else None,
        jumps=level.values.jumps,
    )


def estimate_galerkin(
    level: GalerkinLevel, sampler: Sampler, known: Cordes, at: Points | None
) -> Estimate:
    """With the largest error of u at the points `at`, or else in the domain. Collective."""
    equation, cells, means = level.equation, level.cells, CellMeans(level)
    values, derivatives = level.residuals()
    gaps = level.values.gaps(level.pair) + curved_gaps(level.rim, level.pair)
    inside = cell_masses(level, values, sampler, means)
    facets = facet_masses(level, derivatives, gaps, means.volumes)
    residual = _Residual(inside, facets, level.form.tested(values, derivatives), gaps)
    del values, derivatives
    # η is about the L² error of the gradient, which has no finite norm at a jump of g.
    reach = means.sizes ** (cells.dim - 2)
    squares = (
        (inside.mass + facets.mass) / (level.order * means.diffusivity)
    ) ** 2 / reach + gaps**2 * reach
    squares *= np.minimum(level.values.from_jumps / JUMP_REACH, 1.0)
    estimator = math.sqrt(total(cells.comm, squares.sum()))
    check_finite(estimator)
    of_u = _values(level, residual, means, at)
    cordes = level.method.constants(equation, equation.judge(sampler.tally, known))
    errors = Errors(*inside.errors) if equation.exact else None
    caveat = equation.why_no_bound(cordes)
    return Estimate(squares, estimator, estimator, squares, caveat, errors, cordes, of_u)
