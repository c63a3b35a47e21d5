"""Seeded random problems, on which the bound must not be below an independently measured error.

`python tests/campaign.py COUNT [FIRST [STEP]]` runs them and prints the extremes.
"""

import itertools
import math
import sys
from collections import defaultdict

from mpi4py import MPI

import hessian_error
import numpy as np
import ufl
from scipy.spatial import ConvexHull
from scipy.stats import special_ortho_group

import nondiv

LEAST = 1 - 1e-8  # For ε = 1 the bound can equal the error, which is known to this accuracy.
ALONE = MPI.COMM_SELF
METHODS = {
    2: [
        *(nondiv.Gradient(k, f) for k in (1, 2, 3) for f in ("ls", "ns")),
        nondiv.Mixed(2),
        nondiv.Mixed(2, "ns"),
        nondiv.InteriorPenalty(3),
        nondiv.BFS(),
    ],
    3: [
        nondiv.Gradient(1),
        nondiv.Gradient(2),
        nondiv.Gradient(2, "ns"),
        nondiv.Mixed(1),
        nondiv.InteriorPenalty(2),
    ],
}


def outer(a, b):
    return (a[..., :, None] * b[..., None, :]).reshape(
        *np.broadcast_shapes(a.shape, b.shape)[:-1], -1
    )


def radial(centre, slope_over_r, second):
    """The Hessian of φ(r), from φ′/r and φ″."""

    def hessian(points):
        y = points - centre
        r = np.linalg.norm(y, axis=-1, keepdims=True)
        return slope_over_r(r) * np.eye(len(centre)).ravel() + (
            second(r) - slope_over_r(r)
        ) * outer(y / r, y / r)

    return hessian


class Feature:
    """A part of u: its formula in UFL, its Hessian in NumPy, and how to integrate it."""

    compact = False  # Whether it vanishes near the boundary, so that g does not show it.

    def __init__(self, random, centre, room, width):
        self.centre, self.width, self.dim = centre, width, len(centre)
        self.normal = special_ortho_group.rvs(self.dim, random_state=random)[0]
        if random.random() < 0.3:
            self.normal = np.eye(self.dim)[0]
        self.power = 2 - self.dim / 2 + random.uniform(0.2, 0.9)
        if room < 1e-5:  # On the boundary, g must have a bounded gradient.
            self.power = max(self.power, 1.2)
        self.radius = min(width, 0.9 * room)

    def r2(self, x):
        return sum((x[i] - c) ** 2 for i, c in enumerate(self.centre.tolist()))

    def height(self, x):
        return sum(
            n * (x[i] - c)
            for i, (n, c) in enumerate(zip(self.normal.tolist(), self.centre.tolist()))
        )

    def formula(self, x):
        return 0

    def hessian(self, points):
        return 0

    def pieces(self, *mesh):
        return mesh

    def squared_error(self, discrete, smooth):
        """And its uncertainty."""
        pieces = self.pieces(discrete.simplices, discrete.cells)
        return hessian_error.squared_error(
            discrete, lambda p: smooth(p) + self.hessian(p), *pieces
        ), 0


class Singularity(Feature):
    def formula(self, x):
        return self.r2(x) ** (self.power / 2)

    def hessian(self, points):
        s = self.power
        return radial(
            self.centre, lambda r: s * r ** (s - 2), lambda r: s * (s - 1) * r ** (s - 2)
        )(points)

    def pieces(self, *mesh):
        return hessian_error.towards(self.centre, 1e-12 if self.dim == 2 else 1e-9, *mesh)


class Peak(Feature):
    def formula(self, x):
        return self.width ** (2 - self.dim / 2) * ufl.exp(-self.r2(x) / self.width**2)

    def hessian(self, points):
        w = self.width

        def slope(r):
            return -2 * w ** (-self.dim / 2) * np.exp(-((r / w) ** 2))

        return radial(self.centre, slope, lambda r: slope(r) * (1 - 2 * (r / w) ** 2))(points)

    def pieces(self, *mesh):
        return hessian_error.towards(self.centre, self.width / 2, *mesh)


class Inclusion(Feature):
    compact = True

    def formula(self, x):
        gap = self.radius**2 - self.r2(x)
        return ufl.conditional(gap > 0, gap**2, 0) / self.radius ** (2 + self.dim / 2)

    def hessian(self, points):
        R = self.radius
        scale = 4 / R ** (2 + self.dim / 2)
        return radial(
            self.centre, lambda r: scale * (r**2 - R**2), lambda r: scale * (3 * r**2 - R**2)
        )(points)

    def squared_error(self, discrete, smooth):
        outside = hessian_error.squared_error(discrete, smooth, discrete.simplices, discrete.cells)
        sums = []
        for count in (40, 51, 64) if self.dim == 2 else (11, 14, 17):
            points, weights = hessian_error.ball_rule(self.centre, self.radius, count)
            rest = smooth(points) - discrete(discrete.locate(points), points[:, None])[:, 0]
            own = self.hessian(points)
            sums.append(weights @ np.sum(own * (own + 2 * rest), axis=1))
        # The rule is exact within one cell, and otherwise meets jumps.
        return outside + sums[-1], np.ptp(sums)


class Strip(Feature):
    def formula(self, x):
        t, w = self.height(x), self.width
        return ufl.conditional(abs(t) < w, t**2 / 2, w * (abs(t) - w / 2)) / math.sqrt(w)

    def profile(self, t):
        return (np.abs(t) < self.width) / math.sqrt(self.width)

    def hessian(self, points):
        return self.profile((points - self.centre) @ self.normal)[..., None] * outer(
            self.normal, self.normal
        )

    def pieces(self, *mesh, steps=(-1, 1)):
        return hessian_error.slabs(
            self.normal, self.centre @ self.normal + self.width * np.array(steps), *mesh
        )


class Ridge(Strip):
    def formula(self, x):
        t, w = self.height(x) / self.width, self.width
        return w**1.5 / 2 * (math.sqrt(math.pi) * t * ufl.erf(t) + ufl.exp(-(t**2)))

    def profile(self, t):
        return np.exp(-((t / self.width) ** 2)) / math.sqrt(self.width)

    def pieces(self, *mesh):
        return super().pieces(*mesh, steps=(-5, -2.5, -1, 0, 1, 2.5, 5))


FEATURES = [Feature, Singularity, Singularity, Peak, Inclusion, Strip, Ridge]


def draw_domain(random, dim, method):
    """A domain; its faces, as rows (normal, offset); and a point inside, which may be a vertex."""
    if dim == 3 or isinstance(method, nondiv.BFS) or random.random() < 0.4:
        counts = random.integers(1, 5 if dim == 2 else 3, dim)
        lines = [np.cumsum([0, *random.uniform(0.6, 1.4, n) / n]) for n in counts]
        domain, points = nondiv.Grid(*lines, comm=ALONE), np.array(list(itertools.product(*lines)))
    else:
        cloud = random.uniform(0, 1.3, (random.integers(5, 10), 2))
        points = cloud[ConvexHull(cloud).vertices]
        domain = nondiv.Polygon(points, comm=ALONE).refined(int(random.integers(2)))
    centre = random.dirichlet(np.full(len(points), 0.5)) @ points
    faces = np.unique(np.round(ConvexHull(points).equations, 13), axis=0)
    return domain, faces, points[random.integers(len(points))] if random.random() < 0.25 else centre


def draw_matrix(random, dim, epsilon):
    """With eigenvalues 1, …, 1, t, for which (tr A)²/|A|² − (d − 1) = ε."""
    m = dim - 1
    t = np.roots([1 - m - epsilon, 2 * m, m * m - (m + epsilon) * m]).real.min()
    turn = special_ortho_group.rvs(dim, random_state=random)
    return ufl.as_matrix((10 ** random.uniform(-1, 1) * turn * [*m * [1], t] @ turn.T).tolist())


def run(seed):
    """The feature's name, the dimension, and bound over error on the first and the last level."""
    random = np.random.default_rng(seed)
    dim = 3 if seed % 5 == 4 else 2
    method = METHODS[dim][random.integers(len(METHODS[dim]))]
    domain, faces, centre = draw_domain(random, dim, method)
    room = -(faces[:, :-1] @ centre + faces[:, -1]).max()
    kind = FEATURES[seed % len(FEATURES)]
    kind = Peak if kind.compact and room < 1e-5 else kind
    feature = kind(random, centre, room, 10 ** random.uniform(-6, -0.8))
    epsilon = 1.0 if random.random() < 0.4 else 10 ** random.uniform(math.log10(0.005), 0)

    x = ufl.SpatialCoordinate(domain.mesh)
    side = sum(n * (x[i] - 0.5) for i, n in enumerate(random.normal(size=dim).tolist()))
    A = ufl.conditional(side < 0, *(draw_matrix(random, dim, epsilon) for _ in range(2)))
    wave, size = (
        random.normal(size=dim) * 2,
        10 ** random.uniform(-2, 1) * (random.random() < 0.6 or kind is Feature),
    )
    smooth = size * ufl.sin(sum(k * x[i] for i, k in enumerate(wave.tolist())) + 1)
    u = smooth + feature.formula(x)
    f = ufl.inner(A, ufl.grad(ufl.grad(u)))
    problem = nondiv.Problem(domain, A, f, g=smooth if feature.compact else u)

    def hessian(points):
        return -size * np.sin(points @ wave + 1)[..., None] * outer(wave, wave)

    levels = []
    nondiv.adapt(problem, method, max_dofs=300 if dim == 2 else 1, callback=levels.append)
    ratios = []
    for solution in {levels[0], levels[-1]}:
        square, unsure = feature.squared_error(hessian_error.Discrete(solution, method), hessian)
        ratios.append(
            math.inf if solution.caveat else solution.error_bound / math.sqrt(square - unsure)
        )
    return kind.__name__, dim, ratios


def holds(ratios):
    return min(ratios) >= LEAST and max(ratios) < math.inf


def main(count, first=0, step=1):
    found, faults = defaultdict(list), 0
    for seed in range(first, count, step):
        try:
            name, dim, ratios = run(seed)
        except nondiv.InputError as error:
            name, dim, ratios = "refused", 0, [math.inf]
            print(f"Seed {seed}: {error}")
        found[name, dim] += ratios
        faults += min(ratios) < LEAST
        if not holds(ratios):
            print(f"Seed {seed}, {name} in {dim}D: bound/error = {ratios}", flush=True)
    for (name, dim), ratios in sorted(found.items()):
        low, middle, high = np.quantile(ratios, [0, 0.5, 1], method="nearest")
        print(f"{name:12} {dim}D least {low:.7f}, median {middle:.2f}, most {high:.3g}")
    print(f"{faults} of {len(range(first, count, step))} problems have a bound below the error.")
    return faults > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
