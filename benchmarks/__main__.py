"""`python -m benchmarks [NAME ...]` runs the benchmarks, by default all of them."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

ENVIRONMENT = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def measure(job: str, size: int, ranks: int = 1) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.jobs", job, str(size)]
    launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    done = subprocess.run(launcher + command, env=ENVIRONMENT, stdout=subprocess.PIPE, check=True)
    answer = json.loads(done.stdout.splitlines()[-1])
    details = " ".join(f"{n}={answer[n]}" for n in ("ndof", "levels", "iterations") if n in answer)
    cost = f"{answer['seconds']:7.2f} s {answer['bytes'] / 1e6:6.0f} MB"
    print(f"  {job:22} {cost}  bound={answer['bound']:.4e} {details}", flush=True)
    return answer


def compare(
    claim: str, ours: dict[str, Any], theirs: dict[str, Any], target: float, agree: float
) -> None:
    """Report a speed-up, once both sides are seen to give the same answer."""
    for name, tolerance in (("bound", agree), ("value", 1e-3 * max(agree, 1e-3))):
        if not math.isclose(ours[name], theirs[name], rel_tol=tolerance):
            raise SystemExit(f"{claim}: the {name}s differ: {ours[name]} and {theirs[name]}.")
    print(f"{claim}: {theirs['seconds'] / ours['seconds']:.2f}× (target {target:g}×)")


def peers() -> None:
    for method, targets in (("Gradient", (5, 2)), ("Mixed", (2.5, 2.5))):
        ours = measure(f"2d:{method}", 256)
        for peer, target in zip(("ngsolve", "dolfinx"), targets):
            compare(
                f"{method}(2) against {peer}", ours, measure(f"{peer}:{method}", 256), target, 1e-4
            )
    compare("BFS against scikit-fem", measure("2d:BFS", 128), measure("skfem", 128), 15, 1e-4)


def scaling() -> None:
    for job, sizes in (("2d:Gradient", (194, 614)), ("3d:Gradient", (16, 36))):
        small, large = (measure(job, size) for size in sizes)
        used = [answer["bytes"] - answer["idle"] for answer in (small, large)]
        print(
            f"{job}: {large['ndof'] / small['ndof']:.1f}× the unknowns take "
            f"{large['seconds'] / small['seconds']:.1f}× the time and {used[1] / used[0]:.1f}× the "
            f"memory above idle; {large['bytes'] / large['ndof']:.0f} bytes an unknown in all"
        )


def million() -> None:
    answer = measure("3d:default", 24)
    print(f"3D with the defaults: {answer['bytes'] / 1e9:.1f} GB (target 8 GB)")


def adaptive() -> None:
    ours, theirs = (measure(f"experiment2:{recipe}", 500) for recipe in ("default", "paper"))
    compare("Experiment 2 to 2e-3, against the paper's recipe", ours, theirs, 10, 0.3)


def ranks() -> None:
    two, one = (measure("experiment2:default", 2000, count) for count in (2, 1))
    compare("Experiment 2 to 5e-4, two ranks against one", two, one, 1.6, 0.01)


def cold() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "nondiv", "run", "experiment2", "--max-dofs", "1"]
        started = time.perf_counter()
        subprocess.run(
            command, env=ENVIRONMENT | {"NONDIV_CACHE": cache}, capture_output=True, check=True
        )
    print(f"First row with nothing compiled: {time.perf_counter() - started:.1f} s (target 10 s)")


def defaults() -> None:
    for problem, inverse_tol in (("experiment2", 200), ("corners", 2000), ("fitted", 200)):
        for recipe in ("2,0.6", "3,0.3", "3,0.6", "3,0.8", "4,0.6"):
            measure(f"{problem}:{recipe}", inverse_tol)


BENCHMARKS = {
    run.__name__: run for run in (cold, peers, adaptive, scaling, million, ranks, defaults)
}
if set(sys.argv[1:]) - BENCHMARKS.keys():
    raise SystemExit(f"The benchmarks are: {', '.join(BENCHMARKS)}.")
for name in sys.argv[1:] or BENCHMARKS:
    BENCHMARKS[name]()
