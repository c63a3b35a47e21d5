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
    methods = {"Gradient": nondiv.Gradient(2), "Mixed": nondiv.Mixed(2), "BFS": nondiv.BFS()}
    solution = nondiv.solve(problem, methods.get(method))
    return _numbers(solution, [*peers.PROBE, 0.2][:dim])


def _load(A: Any, u: Any) -> Any:
    import ufl

    return lambda x: ufl.inner(A(x), ufl.grad(ufl.grad(u(x))))


def _numbers(level: Any, probe: Any) -> Answer:
    return {
        "estimator": level.estimator,
        "bound": level.error_bound,
        "ndof": level.ndof,
        "iterations": level.iterations,
        "value": lambda: level.evaluate(probe),
    }


def _adaptive(name: str, recipe: str, inverse_tol: int) -> Answer:
    """The recipe is "default", "paper", or a degree and a θ such as "3,0.5"."""
    import nondiv
    from nondiv.gallery import paper

    settings: dict[str, Any] = {}
    if recipe == "paper":
        settings = {"method": nondiv.Mixed(2), "marking": nondiv.Doerfler(0.3)}
        settings["petsc_options"] = {"pc_type": "cholesky"}
    elif recipe != "default":
        degree, theta = recipe.split(",")
        settings = {
            "method": nondiv.Gradient(int(degree)),
            "marking": nondiv.Doerfler(float(theta)),
        }
    if name == "fitted":
        problem = paper.experiment3_fitted()
    else:
        f = _load(paper.checkerboard, paper.singular_solution) if name == "experiment2" else 1.0
        problem = nondiv.Problem(nondiv.Grid([-1, 0, 1], [-1, 0, 1]), paper.checkerboard, f)
    result = nondiv.adapt(problem, tol=1 / inverse_tol, max_dofs=5_000_000, **settings)
    counts = [level.iterations for level in result.history if level.iterations]
    return _numbers(result.solution, peers.PROBE) | {
        "levels": len(result.history),
        "iterations": counts,
    }


def _job(name: str) -> tuple[Callable[[int], Answer], int]:
    """The job, and a size that is enough to compile its forms."""
    kind, _, variant = name.partition(":")
    if kind in ("experiment2", "corners", "fitted"):
        return partial(_adaptive, kind, variant), 2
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
    answer["value"] = float(answer["value"]())
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))


if __name__ == "__main__":
    main()
