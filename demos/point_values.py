"""Values at many points: u and ∇u along a diagonal, from boundary to boundary."""

import numpy as np
from comparison import size

import nondiv

solution = nondiv.adapt(nondiv.gallery.radial(), max_dofs=size(10_000)).solution
points = np.linspace([0, 0], [1, 1], 1001)
values, gradients = solution.evaluate(points), solution.evaluate_gradient(points)
worst = np.abs(values - np.linalg.norm(points, axis=1) ** 1.6).max()
nondiv.echo(f"Largest error in u: {worst:.1e}; ∇u(1, 1) = {gradients[-1]}")
