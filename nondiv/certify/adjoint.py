"""The estimate of the Galerkin solution's error, from its adjoint. It is no bound.

The error at a point is the residual, tested with that point's adjoint solution z. The form leaves
no residual on its test functions, so only what z has beyond them counts. With the residual's mass
m_T, and the root mean square osc_T(z) of the part of z of the highest degree k,

    pollution = Σ_T m_T osc_T(z),        local_T = m_T h_T^(2−d) / (k² (det γA)^(1/d)).

The estimate is 4 (max local_T + pollution), and twice the response to what quadrature has missed.
"""

import math
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem

from nondiv.certify.boundary_errors import boundary_errors
from nondiv.certify.findings import Errors, Estimate, check_finite
from nondiv.certify.masses import residual_masses, unit_load_masses
from nondiv.certify.values import ValueEstimate, sizes_and_volumes, span_of
from nondiv.equations.cordes import Cordes
from nondiv.equations.sampling import Sampler
from nondiv.methods.galerkin import GalerkinLevel
from nondiv.methods.parts.dirichlet import JUMP_REACH
from nondiv.methods.parts.pair import Approximation
from nondiv.points.blocks import expansions
from nondiv.points.locate import Locator
from nondiv.support.parallel import largest, normalised, total
from nondiv.support.tensors import adjugate
from nondiv.support.types import Mask, Points

_SAFETY = 4.0
_MOST_ADJOINTS = 16  # More points share them, which can only raise the estimate.
_ROUGHLY = 1e-2  # The accuracy of an iterative solve whose result is itself an error.


class _Responses:
    """Solves with the level's matrix, and measures the results cell by cell. Collective."""

    def __init__(self, level: GalerkinLevel, volumes: np.ndarray) -> None:
        self._level, cells = level, level.cells
        self._function = fem.Function(level.pair.u.function_space)
        element = self._function.function_space.ufl_element()
        self._expand = expansions(element, cells.type)[0] / math.sqrt(basix.cell.volume(cells.type))
        self._lower = math.comb(level.order - 1 + cells.dim, cells.dim)
        # The highest degree must stand out from the error of iteration, summed over all cells.
        self._finely = _ROUGHLY / cells.global_count

    def to(self, vectors: np.ndarray, adjoint: bool = False, fine: bool = False) -> fem.Function:
        """The response to the cells' load vectors. The next call overwrites it."""
        load, self._function.x.array[:] = self._level.assembled(vectors), 0.0
        if largest(self._level.cells.comm, np.abs(load)):
            self._level.inverse(load, self._function, self._finely if fine else _ROUGHLY, adjoint)
        return self._function

    def spread(self, masses: np.ndarray) -> np.ndarray:
        """The load vectors of sources of these masses, each even within its cell."""
        return self._expand[0][:, None] * masses

    def adjoint(self, vectors: np.ndarray) -> "_Adjoint":
        nodal = self.to(vectors, adjoint=True, fine=True).x.array[self._level.nodes]
        squares = (self._expand @ nodal) ** 2
        return _Adjoint(nodal, np.sqrt(squares.sum(axis=0)), np.sqrt(squares[self._lower :].sum(0)))

    def peak(self, function: fem.Function, cells: Mask) -> float:
        nodal = function.x.array[self._level.nodes[:, cells]]
        return largest(self._level.cells.comm, np.abs(nodal))


@dataclass(frozen=True)
class _Adjoint:
    """z in each cell: its nodal values, its root mean square, and osc_T(z)."""

    nodal: np.ndarray
    size: np.ndarray
    oscillation: np.ndarray


def _diffusivities(level: GalerkinLevel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each cell's mean γA, the arithmetic and the geometric mean of the eigenvalues; and γc."""
    dim, rows = level.cells.dim, []
    for block, terms in zip(level.blocks, level.terms):
        entries = [*(a for row in terms.A for a in row), 0.0 if terms.c is None else terms.c]
        means = [np.mean(a, axis=0) if np.ndim(a) else a for a in entries]
        rows.append(np.broadcast_arrays(*means, block.index)[:-1])
    *A, c = np.hstack([np.empty((dim * dim + 1, 0)), *rows])
    A = np.reshape(A, (dim, dim, -1))
    mean = np.trace(A) / dim
    # A semi-definite A counts as a very anisotropic one.
    return mean, adjugate(A + 1e-4 * mean * np.eye(dim)[..., None])[1] ** (1 / dim), c


def _point_loads(level: GalerkinLevel, points: Points) -> tuple[list[np.ndarray], Mask]:
    """The load vectors of the points' adjoints, and the cells that hold the points."""
    found = list(Locator(level.pair.u, level.spaces.rim.boundary).basis_at(points))
    loads = np.zeros((min(len(points), _MOST_ADJOINTS), *level.nodes.shape))
    holders = np.zeros(level.cells.count, dtype=bool)
    for rows, cells, basis in found:
        np.add.at(loads.transpose(0, 2, 1), (rows % _MOST_ADJOINTS, cells), basis.T)
        holders[cells] = True
    return list(loads), holders


def estimate_galerkin(
    level: GalerkinLevel, result: Approximation, sampler: Sampler, known: Cordes, at: Points | None
) -> Estimate:
    """For the largest error at the points `at`, or else in the domain. Collective."""
    equation, cells, comm, k = level.equation, level.cells, level.cells.comm, level.order
    sizes, volumes = sizes_and_volumes(cells)
    residual = residual_masses(level, result.pair, sampler)
    gaps, sources = boundary_errors(level, volumes)
    mean, geometric, reaction = _diffusivities(level)
    reach = sizes ** (cells.dim - 2)
    squares = (residual.mass / (k * mean)) ** 2 / reach + gaps**2 * reach
    squares *= np.minimum(level.values.from_jumps / JUMP_REACH, 1.0)
    estimator = math.sqrt(total(comm, squares.sum()))
    check_finite(estimator)

    responses = _Responses(level, volumes)
    local = residual.mass / (k**2 * geometric * reach + np.maximum(reaction, 0) * volumes)
    z = responses.adjoint(responses.spread(normalised(comm, volumes)))
    w = responses.to(np.hstack([np.empty((len(level.nodes), 0))] + [i.vectors(1.0) for i in level.inner]), fine=True)
    mean_w = float(total(comm, np.sum(responses.spread(normalised(comm, volumes)) * w.x.array[level.nodes])))
    doubt = _SAFETY * unit_load_masses(level, w) * z.oscillation
    doubt = doubt / abs(mean_w) if mean_w else np.ones(cells.count)

    def pollution_of(z: _Adjoint) -> np.ndarray:
        return residual.mass * z.oscillation + sources * z.size

    if at is None:
        counted, pollution = level.values.resolvable, pollution_of(z)
        masses = np.divide(pollution, z.size, out=np.zeros(cells.count), where=z.size > 0)
        far = max(float(total(comm, pollution.sum())), responses.peak(responses.to(responses.spread(masses)), counted))
        blame = np.abs(np.sum(residual.missed * z.nodal, axis=0))
    else:
        (loads, counted), far, pollution, blame = _point_loads(level, at), 0.0, 0.0, 0.0
        for load in loads:
            z = responses.adjoint(load)
            own = pollution_of(z)
            far, pollution = max(far, float(total(comm, own.sum()))), np.maximum(pollution, own)
            blame = blame + np.abs(np.sum(residual.missed * z.nodal, axis=0))
    missed = 2 * responses.peak(responses.to(level.residual_vectors(level.pair.u) + residual.missed), counted)
    local = counted * (_SAFETY * local + gaps)
    pollution = _SAFETY * far * normalised(comm, pollution) + missed * normalised(comm, blame)
    value = largest(comm, local) + _SAFETY * far + missed
    rho = float(total(comm, doubt.sum()))
    level.parts = (largest(comm, local), _SAFETY * far, missed, rho)
    values = ValueEstimate(value * max(rho, 1.0), local, pollution, span_of(level.pair.u), doubt if rho > 1 else None, level.values.jumps)
    cordes = level.method.constants(equation, equation.judge(sampler.tally, known))
    errors = Errors(*residual.errors) if equation.exact else None
    return Estimate(squares, estimator, estimator, squares, equation.why_no_bound(cordes) or "Galerkin gives none", errors, cordes, values)
