"""Shared by the demos: their size and folder from the command line, and a comparison of runs."""

import sys
from pathlib import Path

from mpi4py import MPI

import nondiv

RECIPES = {
    "BFS, uniform": (nondiv.BFS(), nondiv.Uniform()),
    "BFS, adaptive": (nondiv.BFS(), nondiv.Doerfler(0.3)),
    "Taylor–Hood, uniform": (nondiv.Mixed(2), nondiv.Uniform()),
    "Taylor–Hood, adaptive": (nondiv.Mixed(2), nondiv.Doerfler(0.3)),
}


def size(default: int) -> int:
    """The most unknowns: the script's first argument."""
    return int(float(sys.argv[1])) if len(sys.argv) > 1 else default


def output(name: str) -> Path:
    Path("results").mkdir(exist_ok=True)
    return Path("results", name)


def paper_runs(problem: nondiv.Problem, max_dofs: int) -> dict[str, nondiv.Result]:
    """The paper's four runs: both methods, uniform and adaptive."""
    return {
        label: nondiv.adapt(problem, method, marking=marking, max_dofs=max_dofs)
        for label, (method, marking) in RECIPES.items()
    }


def report(results: dict[str, nondiv.Result], figure: str) -> None:
    """Print one line a run, and draw the estimators in one figure."""
    for label, result in results.items():
        last = result.solution
        numbers = f"η = {last.estimator:.3e}, bound {last.error_bound:.3e}, rate {result.rate:.2f}"
        nondiv.echo(f"{label:22} {last.ndof:7} unknowns, {numbers}")
    if MPI.COMM_WORLD.rank == 0:
        histories = {label: result.history for label, result in results.items()}
        nondiv.plot_history(histories, output(figure), quantities=["estimator"])
