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

from nondiv.equations.cordes import Cordes
from nondiv.equations.sampling import Sampler
from nondiv.estimators.estimate import Estimate, ValueEstimate, estimator_from
from nondiv.evaluation.blocks import orthonormal_expansion
from nondiv.evaluation.integrands import join_blocks
from nondiv.evaluation.locate import PointEvaluator
from nondiv.evaluation.quadrature_rules import polynomial_count
from nondiv.meshes.cells import Cells
from nondiv.methods.common.dirichlet import JUMP_REACH
from nondiv.methods.galerkin.cell_residuals import ResidualMasses, cell_masses, unit_load_residual
from nondiv.methods.galerkin.facet_residuals import facet_masses
from nondiv.methods.galerkin.form import GalerkinForm
from nondiv.methods.galerkin.local_error import CellMeans
from nondiv.methods.galerkin.traps import unresolved_traps
from nondiv.support.parallel import allreduce, anywhere, global_max, normalised
from nondiv.support.types import Mask, Points

# At the tip of a slit, the worst of corners, the errors reach 4 and 4.5 times the formulas.
_LOCAL, _POLLUTION = 5.0, 8.0
_INCONSISTENCY = 2.0  # That response is itself computed on this mesh.
_ROUNDING = 1e-12  # Of u. No mesh gets far below it.
_MOST_ADJOINTS = 16  # More points share them, which raises the estimate.
_ROUGHLY = 0.1  # The accuracy of an iterative solve whose result is itself an error.


class _Residual(NamedTuple):
    """That of u, over the owned cells.

    Attributes:
        cell_vectors: The form on each cell's test functions. Once assembled, it holds what the
            linear solve and the policy iteration have left.
        gaps: The largest error of u on each cell's boundary facets.
    """

    inside: ResidualMasses
    facets: ResidualMasses
    cell_vectors: np.ndarray
    gaps: np.ndarray


@dataclass(frozen=True)
class _InCells:
    """A function in each cell: its nodal values, its root mean square, and osc_T."""

    nodal: np.ndarray
    size: np.ndarray
    oscillation: np.ndarray


class _Solves:
    """Solves with the level's matrix, for loads given as each cell's vector. Collective."""

    def __init__(self, form: GalerkinForm) -> None:
        self._form, cells, space = form, form.cells, form.pair.u.function_space
        self._function, volume = fem.Function(space), basix.cell.volume(cells.type)
        self._expand = orthonormal_expansion(space.ufl_element(), cells.type)[0] / math.sqrt(volume)
        self._lower = polynomial_count(form.order - 1, cells.dim)

    def in_cells(self, function: fem.Function) -> _InCells:
        nodal = function.x.array[self._form.nodes]
        squares = (self._expand @ nodal) ** 2
        return _InCells(nodal, *np.sqrt([squares.sum(axis=0), squares[self._lower :].sum(axis=0)]))

    def sources(self, masses: np.ndarray) -> np.ndarray:
        """The load of these masses, each spread evenly over its cell."""
        return self._expand[0][:, None] * masses

    def adjoint(self, load: np.ndarray) -> _InCells:
        # The highest degree must stand out from the error of iteration, summed over all cells.
        return self.in_cells(self.solve(load, _ROUGHLY / self._form.cells.global_count, True))

    def peak(self, load: np.ndarray, cells: Mask) -> float:
        """The size of the response in the given cells."""
        nodal = self.solve(load, _ROUGHLY, False).x.array[self._form.nodes[:, cells]]
        return global_max(self._form.cells.comm, np.abs(nodal))

    def solve(self, load: np.ndarray, accuracy: float, adjoint: bool) -> fem.Function:
        self._function.x.array[:] = 0.0
        self._form.inverse(self._form.assembled(load), self._function, accuracy, adjoint)
        return self._function


def _point_loads(form: GalerkinForm, points: Points) -> tuple[np.ndarray, Mask]:
    """The loads of the points' adjoints, and the cells whose local errors count. Collective.

    Those are the cells that hold a point, and their neighbours: z cannot show how close a point
    lies to a singular corner of its own cell.
    """
    loads = np.zeros((min(len(points), _MOST_ADJOINTS), *form.nodes.shape))
    held = np.zeros(form.nodes.shape)
    for rows, cells, basis in PointEvaluator(form.pair.u, form.exterior.boundary).basis_at(points):
        np.add.at(loads.transpose(0, 2, 1), (rows % _MOST_ADJOINTS, cells), basis.T)
        held[:, cells] = 1.0
    return loads, form.assembled(held)[form.nodes].any(axis=0)


def _adjoint_of_mean(form: GalerkinForm, solves: _Solves) -> tuple[_InCells, np.ndarray, float]:
    """z for the mean of u; each cell's part in the relative error of ∫z; and the part of rounding.

    The estimate needs a z that is about right. ∫z is also the mean of the exit time w, which solves
    γLw = −1. So its error shows, whatever the data, if the solve misses an amplification.
    """
    comm = form.cells.comm
    mean = solves.sources(normalised(comm, form.cells.volumes))
    load = join_blocks([term.vectors(1.0) for term in form.solved.in_cells], len(mean))
    w = solves.solve(load, _ROUGHLY**2, False).x.array[form.nodes]
    (mass, cell_vectors), average = unit_load_residual(form, w), np.sum(mean * w)
    del load, w  # Memory peaks while the matrix is transposed.
    z = solves.adjoint(mean)
    size, rounding = np.abs(allreduce(comm, [average, np.sum(cell_vectors * z.nodal)])).tolist()
    if size == 0:  # There are no unknowns.
        return z, np.ones(len(mass)), 0.0
    return z, _POLLUTION * mass * z.oscillation / size, _INCONSISTENCY * rounding / size


def _values(
    form: GalerkinForm, residual: _Residual, means: CellMeans, at: Points | None
) -> ValueEstimate:
    cells, comm, solves = form.cells, form.cells.comm, _Solves(form)
    u, (inside, facets, cell_vectors, gaps) = solves.in_cells(form.pair.u), residual
    loads, counted = (
        (u.nodal[:0], form.dirichlet.resolvable) if at is None else _point_loads(form, at)
    )
    beyond_form, sources = (
        inside.inconsistency + facets.inconsistency,
        inside.sources + facets.sources,
    )
    inconsistency = solves.peak(cell_vectors + beyond_form, counted)
    of_mean, adjoint_error, rounding = _adjoint_of_mean(form, solves)
    far, (pollution, inconsistency_by_cell) = 0.0, np.zeros((2, cells.count))
    for z in [of_mean] if at is None else map(solves.adjoint, loads):
        own = (inside.mass + facets.mass) * z.oscillation + sources * z.size
        far, pollution = max(far, float(allreduce(comm, own.sum()))), np.maximum(pollution, own)
        inconsistency_by_cell += np.abs(np.sum(beyond_form * z.nodal, axis=0))
    if at is None:
        # That is the mean of the pollution, which peaks where the diffusion is trapped. The sources
        # that have this mean show how high.
        masses = np.divide(pollution, z.size, out=np.zeros(cells.count), where=z.size > 0)
        far = max(far, solves.peak(solves.sources(masses), counted))

    local = means.local_errors(
        inside.effective + facets.effective, (inside.peak, facets.peak), u.oscillation
    )
    local = counted * (_LOCAL * local + gaps)
    far = _POLLUTION * far
    inconsistency = _INCONSISTENCY * inconsistency
    largest_local = _largest_with_place(cells, local)
    relative = float(allreduce(comm, adjoint_error.sum())) + rounding
    value = (largest_local[0] + far + inconsistency) * max(relative, 1.0)
    span = global_max(comm, np.abs(u.nodal))
    traps = unresolved_traps(form, means)
    trusted = relative <= 1 and not anywhere(comm, traps)
    return ValueEstimate(
        value=value,
        local=local,
        pollution=far * normalised(comm, pollution)
        + inconsistency * normalised(comm, inconsistency_by_cell),
        span=span,
        from_adjoint=True,
        adjoint_error=None if trusted else adjoint_error + traps,
        at_points=at is not None,
        rounding_limited=rounding > 1 or (trusted and value < _ROUNDING * span),
        largest_local=largest_local if at is None else None,
        jumps=form.dirichlet.jumps,
    )


def estimate_galerkin(
    form: GalerkinForm, sampler: Sampler, known: Cordes, at: Points | None
) -> Estimate:
    """With the largest error of u at the points `at`, or else in the domain. Collective."""
    cells, pair, means = form.cells, form.pair, CellMeans(form)
    values, derivatives = form.residuals()
    gaps = form.dirichlet.gaps(pair) + pair.curved_gaps(form.exterior)
    inside = cell_masses(form, values, sampler, means)
    facets = facet_masses(form, derivatives, gaps)
    residual = _Residual(inside, facets, form.integrands.cell_vectors(values, derivatives), gaps)
    del values, derivatives
    # η is about the L² error of the gradient, which has no finite norm at a jump of g.
    scaled_mass = (inside.mass + facets.mass) / (form.order * means.diffusivity)
    reach = cells.sizes ** (cells.dim - 2)
    squares = scaled_mass**2 / reach + gaps**2 * reach
    squares *= np.minimum(form.dirichlet.from_jumps / JUMP_REACH, 1.0)
    estimator = estimator_from(cells.comm, squares)
    of_u, cordes = _values(form, residual, means, at), sampler.constants(known, form.cordes)
    caveat = form.equation.why_no_bound(cordes)
    return Estimate(squares, estimator, estimator, squares, caveat, inside.errors, cordes, of_u)


def _largest_with_place(cells: Cells, values: np.ndarray) -> tuple[float, list[float]]:
    """The largest of the cells' values on any rank, and that cell's centre. Collective."""
    first = np.argsort(values)[-1:]
    own = zip(values[first].tolist(), cells.corners[first].mean(axis=1).tolist())
    return cells.comm.allreduce(max(own, default=(0.0, [])), max)
