"""The error in the Hessian, integrated without nondiv's quadrature. Serial.

DOLFINx evaluates the discrete Hessian, and the cells are subdivided for the feature that the exact
solution is known to have.
"""

import itertools
import math

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

import nondiv


class Discrete:
    """The discrete Hessian as a polynomial on each of the mesh's simplices."""

    def __init__(self, solution, method):
        mesh, dim = solution.mesh, solution.mesh.topology.dim
        of_u = isinstance(method, nondiv.BFS | nondiv.InteriorPenalty)
        hessian = ufl.grad(ufl.grad(solution.u) if of_u else solution.gradient)
        self.degree = 4 if isinstance(method, nondiv.BFS) else max(method.degree - 1, 2)
        self.powers = [p for p in np.ndindex(dim * (self.degree + 1,)) if sum(p) <= self.degree]
        nodes = basix.create_lattice(mesh.basix_cell(), 4, basix.LatticeType.equispaced, True)
        cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        values = (
            fem.Expression(hessian, nodes).eval(mesh, cells).reshape(len(cells), len(nodes), -1)
        )
        self.coefficients = np.linalg.pinv(self.monomials(nodes)) @ values
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :dim]
        self.start = corners[:, 0]
        self.inverse = np.linalg.inv(corners[:, 1 : dim + 1] - corners[:, :1])
        self.simplices, self.cells = corners, cells
        if isinstance(method, nondiv.BFS):
            self.simplices = corners[:, [[0, 1, 3], [0, 2, 3]]].reshape(-1, 3, 2)
            self.cells = np.repeat(cells, 2)

    def monomials(self, points):
        axes = [[np.ones_like(axis)] for axis in np.moveaxis(points, -1, 0)]
        for axis, powers in zip(np.moveaxis(points, -1, 0), axes):
            powers += itertools.accumulate(self.degree * [axis], np.multiply)
        return np.stack([math.prod(a[i] for a, i in zip(axes, p)) for p in self.powers], -1)

    def __call__(self, cells, points):
        reference = (points - self.start[cells, None]) @ self.inverse[cells]
        return self.monomials(reference) @ self.coefficients[cells]

    def locate(self, points):
        edges = np.linalg.inv(self.simplices[:, 1:] - self.simplices[:, :1])
        weights = (points - self.simplices[:, :1]) @ edges
        return self.cells[np.minimum(weights.min(axis=2), 1 - weights.sum(axis=2)).argmax(axis=0)]


def _halves(dim):
    """Bey's refinement: each vertex is the mean of two of the parent's."""
    table = {
        2: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
        3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
        "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
    }
    pairs = [[list(map(int, pair)) for pair in row.split()] for row in table[dim].split(",")]
    return np.eye(dim + 1)[pairs].mean(axis=2)


def towards(point, finest, simplices, cells):
    """Halve simplices until they are far from the point, relative to their size."""
    halves, done = _halves(len(point)), []
    while len(cells):
        centres = simplices.mean(axis=1)
        size = np.linalg.norm(simplices - centres[:, None], axis=2).max(axis=1)
        near = (np.linalg.norm(centres - point, axis=1) < 1.5 * size) & (size > finest)
        done.append((simplices[~near], cells[~near]))
        simplices = (halves @ simplices[near, None]).reshape(-1, *simplices.shape[1:])
        cells = np.repeat(cells[near], len(halves))
    return [np.concatenate(parts) for parts in zip(*done)]


def slabs(normal, heights, simplices, cells):
    """Cut simplices by parallel planes."""
    pieces, owners = [], []
    for corners, cell in zip(simplices, cells):
        level = corners @ normal
        inner = [h for h in heights if level.min() < h < level.max()]
        for low, high in itertools.pairwise([level.min(), *inner, level.max()]):
            points = [c for c, t in zip(corners, level) if low <= t <= high]
            for (i, j), h in itertools.product(
                itertools.permutations(range(len(level)), 2), (low, high)
            ):
                if level[i] < h < level[j]:
                    points.append(
                        corners[i]
                        + (h - level[i]) / (level[j] - level[i]) * (corners[j] - corners[i])
                    )
            points = np.array(points)
            round_ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
            few = len(points) == len(level)
            found = points[None] if few else points[Delaunay(round_).simplices]
            pieces.append(found)
            owners += len(found) * [cell]
    return np.concatenate(pieces), np.array(owners)


def squared_error(discrete, hessian, simplices, cells):
    dim = simplices.shape[2]
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    nodes, weights = basix.make_quadrature(cell, 18 if dim == 2 else 12)
    result = 0.0
    for start in range(0, len(cells), 500):
        some = simplices[start : start + 500]
        edges = some[:, 1:] - some[:, :1]
        points = some[:, :1] + nodes @ edges
        gap = hessian(points) - discrete(cells[start : start + 500], points)
        result += (gap**2).sum(axis=2) @ weights @ np.abs(np.linalg.det(edges))
    return result


def ball_rule(centre, radius, count):
    """A product rule in polar or spherical coordinates."""
    r, w = np.polynomial.legendre.leggauss(count)
    turn = np.pi * (np.arange(2 * count) + 0.37) / count
    directions, shares = (
        np.column_stack([np.cos(turn), np.sin(turn)]),
        np.full(2 * count, np.pi / count),
    )
    if len(centre) == 3:
        ring = np.sqrt(1 - r**2)[:, None, None] * directions
        directions = np.dstack([ring, np.broadcast_to(r[:, None], ring.shape[:2])]).reshape(-1, 3)
        shares = np.outer(w, shares).ravel()
    radii = radius * (r + 1) / 2
    weights = np.outer(w * radius / 2 * radii ** (len(centre) - 1), shares).ravel()
    return centre + (radii[:, None, None] * directions).reshape(-1, len(centre)), weights
