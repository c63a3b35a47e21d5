"""One timed job in a process of its own: `python -m benchmarks.jobs NAME SIZE` prints JSON."""

import importlib
import json
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks import peers

Answer = dict[str, Any]


def _uniform(method: str, dim: int, n: int) -> Answer:
    import numpy as np

    import nondiv
    from nondiv.gallery import paper

    grid = nondiv.Grid(*dim * [np.linspace(-1, 1, n + 1)])
    A = paper.checkerboard if dim == 2 else paper.octants
    # f alone is given, so no time goes into measuring errors.
    problem = nondiv.Problem(grid, A, _load(A, paper.smooth_solution))
    solution = nondiv.solve(
        problem, nondiv.BFS() if method == "BFS" else getattr(nondiv, method)(2)
    )
    value = solution.evaluate([*peers.PROBE, 0.2][:dim])
    return _numbers(solution) | {"value": float(value)}


def _load(A: Any, u: Any) -> Any:
    import ufl

    return lambda x: ufl.inner(A(x), ufl.grad(ufl.grad(u(x))))


def _numbers(level: Any) -> Answer:
    return {
        "estimator": level.estimator,
        "bound": level.error_bound,
        "ndof": level.ndof,
        "iterations": level.iterations,
    }


def _adaptive(recipe: str, inverse_tol: int) -> Answer:
    """Experiment 2. The recipe is "default", "paper", or a degree and a θ such as "3,0.5"."""
    import nondiv
    from nondiv.gallery import paper

    settings: dict[str, Any] = {}
    if recipe == "paper":
        direct = {"pc_type": "cholesky"}
        settings = {
            "method": nondiv.Mixed(2),
            "marking": nondiv.Doerfler(0.3),
            "petsc_options": direct,
        }
    elif recipe != "default":
        degree, theta = recipe.split(",")
        settings = {
            "method": nondiv.Gradient(int(degree)),
            "marking": nondiv.Doerfler(float(theta)),
        }
    A = paper.checkerboard
    problem = nondiv.Problem(
        nondiv.Grid([-1, 0, 1], [-1, 0, 1]), A, _load(A, paper.singular_solution)
    )
    result = nondiv.adapt(problem, tol=1 / inverse_tol, max_dofs=5_000_000, **settings)
    value = result.solution.evaluate(peers.PROBE)
    most = max(level.iterations for level in result.history)
    return _numbers(result.solution) | {
        "value": float(value),
        "levels": len(result.history),
        "iterations": most,
    }


def _job(name: str) -> tuple[Callable[[int], Answer], int]:
    """The job, and a size that is enough to compile its forms."""
    kind, _, variant = name.partition(":")
    if kind == "adapt":
        return partial(_adaptive, variant), 2
    if kind in ("2d", "3d"):
        return partial(_uniform, variant, int(kind[0])), 4
    job = importlib.import_module(f"benchmarks.peers.with_{kind}").job
    return (partial(job, mixed=variant == "Mixed") if variant else job), 4


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def main() -> None:
    from mpi4py import MPI

    job, small = _job(sys.argv[1])
    job(small)
    idle, started = _peak_bytes(), time.perf_counter()
    answer = job(int(sys.argv[2]))
    answer |= {"seconds": time.perf_counter() - started, "bytes": _peak_bytes(), "idle": idle}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))


if __name__ == "__main__":
    main()
