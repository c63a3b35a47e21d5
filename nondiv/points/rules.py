"""Quadrature rules on reference cells. All have interior points and positive weights.

A point on a facet would read the wrong side of a jump. The rules are symmetric in 2D, so results
do not depend on the order of a cell's vertices.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from basix import CellType

PROBE_INSET = 1e-6
_LAYERS = np.array([1.0, 0.55, 0.25, 0.1, 0.04, 0.014, 0.004, 1e-3, 2e-4, 2e-5, 0.0])


@dataclass(frozen=True, eq=False)
class Rule:
    """Reference points; the first `len(weights)` integrate, and any others are probes."""

    points: np.ndarray
    weights: np.ndarray


def at_points(points: np.ndarray) -> Rule:
    """A rule that only evaluates."""
    return Rule(np.ascontiguousarray(points, dtype=float), np.empty(0))


@cache
def plain(cell: CellType, degree: int) -> Rule:
    """A rule that is exact to `degree`."""
    if cell in (CellType.interval, CellType.quadrilateral):
        return Rule(*basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi))
    if degree <= 2:
        return Rule(*basix.make_quadrature(cell, degree))
    # Basix's default rules on tetrahedra have negative weights or points on facets.
    # Xiao and Gimbutas's have neither, but the lowest of them are not symmetric.
    degree = max(degree, 5 if cell == CellType.tetrahedron else 4)
    return Rule(*basix.make_quadrature(cell, degree, basix.QuadratureType.xiao_gimbutas))


@cache
def probed(cell: CellType, rule: Rule) -> Rule:
    """`rule` with probes just inside each vertex, and the middle of each edge and face."""
    vertices = basix.geometry(cell)
    outline = np.vstack([vertices[entities].mean(axis=1) for entities in basix.topology(cell)[:-1]])
    probes = outline + PROBE_INSET * (vertices.mean(axis=0) - outline)
    return Rule(np.vstack([rule.points, probes]), rule.weights)


@cache
def composite(cell: CellType, degree: int, parts: int) -> Rule:
    """The plain rule on each of `parts`^d equal pieces of the cell."""
    rule = plain(cell, degree)
    dim = rule.points.shape[1]
    corners = np.array(list(itertools.product(range(parts), repeat=dim)))
    if cell in (CellType.interval, CellType.quadrilateral):
        points = (corners[:, None] + rule.points).reshape(-1, dim) / parts
    else:
        # Freudenthal's pieces of {1 ≥ y₁ ≥ … ≥ y_d ≥ 0}, mapped to the reference simplex.
        ordered = np.cumsum(rule.points[:, ::-1], axis=1)[:, ::-1]
        cube = np.vstack([ordered[:, list(p)] for p in itertools.permutations(range(dim))])
        y = (corners[:, None] + cube).reshape(-1, dim) / parts
        points = -np.diff(y, axis=1, append=0.0)
        points = points[(points > 0).all(axis=1)]
    return Rule(points, np.tile(rule.weights, parts**dim) / parts**dim)


@cache
def graded(cell: CellType, degree: int) -> Rule:
    """A rule on cones from the centre to the facets, in layers that thin towards the facets.

    It sees the sliver between a chord and a curve, which ordinary rules miss.
    """
    vertices = basix.geometry(cell)
    dim, centre = vertices.shape[1], vertices.mean(axis=0)
    base = composite(CellType.interval, degree, 2) if dim == 2 else plain(CellType.triangle, degree)
    layers = [plain(CellType.interval, degree + 1 if top > 0.2 else 3) for top in _LAYERS[:-1]]
    heights = -np.diff(_LAYERS)
    radius = np.concatenate(
        [1 - top + h * layer.points[:, 0] for top, h, layer in zip(_LAYERS, heights, layers)]
    )
    radial = np.concatenate([h * layer.weights for h, layer in zip(heights, layers)])
    points, weights = [], []
    for facet in basix.topology(cell)[dim - 1]:
        rays = vertices[facet] - centre
        directions = rays[0] + base.points @ (rays[1:] - rays[0])
        points.append((centre + radius[:, None, None] * directions).reshape(-1, dim))
        size = math.fabs(np.linalg.det(rays))
        weights.append(size * np.outer(radial * radius ** (dim - 1), base.weights).ravel())
    return Rule(np.vstack(points), np.concatenate(weights))
