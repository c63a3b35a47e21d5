"""The least mean time to leave a pentagon, and the policy that attains it.

The diffusion may be stretched in one of three directions: inf over them of A:D²u = −1.
"""

import math
import sys

import numpy as np

import nondiv

max_dofs = int(float(sys.argv[1])) if len(sys.argv) > 1 else 20_000


def stretched(angle: float) -> np.ndarray:
    direction = np.array([math.cos(angle), math.sin(angle)])
    return 0.25 * np.eye(2) + 0.75 * np.outer(direction, direction)


pentagon = nondiv.Polygon([(0, 0), (2, 0), (2.4, 0.9), (1.2, 1.7), (-0.2, 1.0)])
controls = [nondiv.Control(A=stretched(i * math.pi / 3), f=-1.0) for i in range(3)]
problem = nondiv.BellmanProblem(pentagon, controls, sense="inf")
result = nondiv.adapt(problem, nondiv.Gradient(2), max_dofs=max_dofs, callback=nondiv.Table())
result.solution.plot("exit_time.png", "control")
nondiv.echo(result)
