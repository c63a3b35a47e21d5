"""`python -m benchmarks.campaign [COUNT]` runs the first seeds on two cores, and sums them up.

With `--slice`, it prints the values of NGSolve that the tests keep.
"""

import itertools
import json
import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import nondiv
from benchmarks.campaign import problems, with_ngsolve
from benchmarks.campaign.report import in_processes, is_false, summary

TOLERANCES = (1e-2, 1e-3)  # Of max |u|.
MAX_DOFS = 200_000
_HP_SOLVES = [(6, 0.1, 18), (8, 0.07, 21), (9, 0.05, 13), (10, 0.04, 11), (11, 0.035, 8)]
_SLICE = 24
_BATCH = 25  # Seeds for one process.


def reference(case: problems.Case, points: np.ndarray) -> np.ndarray:
    """u at the points, and how far that may be off."""
    if case.jump is None:
        # Deep layers resolve corners, but lose a weakly held constant to rounding.
        solves = (with_ngsolve.values(case, points, *each) for each in _HP_SOLVES)
        pairs = []
        for coarse, fine in itertools.pairwise(solves):
            pairs.append(np.array([fine, np.abs(fine - coarse)]))
            if np.nanmedian(pairs[-1][1]) < 2e-5 * np.nanmax(np.abs(fine)):
                break
        return min(pairs, key=lambda pair: np.nanmedian(pair[1]))
    problem = problems.problem(case)
    size = np.abs(nondiv.adapt(problem, max_dofs=4000).solution.evaluate(points)).max()
    fine = nondiv.adapt(problem, value_tol=min(TOLERANCES) / 20 * size, max_dofs=MAX_DOFS).solution
    return np.array(np.broadcast_arrays(fine.evaluate(points), fine.value_estimate))


def sharpened(
    problem: nondiv.Problem, points: np.ndarray, known: np.ndarray, tol: float
) -> np.ndarray:
    """The reference, where a solve of degree 6 for these points alone knows u better."""
    method, limit = nondiv.Galerkin(6), 2 * MAX_DOFS
    result = nondiv.adapt(problem, method, value_tol=tol / 10, at=points, max_dofs=limit)
    own = np.broadcast_arrays(result.solution.evaluate(points), result.solution.value_estimate)
    return np.where((own[1] < known[1]) & (result.doubt is None), own, known)


def runs(seed: int) -> Iterator[dict[str, Any]]:
    """For the whole domain, and for one of the points."""
    case = problems.draw(seed)
    points, problem = problems.sample_points(case), problems.problem(case)
    known = reference(case, points)
    found = np.isfinite(known[1])
    points, known = points[found], known[:, found]
    size, one = np.abs(known[0]).max(), np.random.default_rng(seed).integers(len(points))
    for goal, chosen in (("domain", np.arange(len(points))), ("point", np.array([one]))):
        for share in TOLERANCES:
            at, started = points[chosen] if goal == "point" else None, time.perf_counter()
            result = nondiv.adapt(problem, value_tol=share * size, at=at, max_dofs=MAX_DOFS)
            seconds, solution = time.perf_counter() - started, result.solution
            u, (values, margins) = solution.evaluate(points[chosen]), known[:, chosen]
            unsure = chosen[np.abs(np.abs(u - values) - share * size) < margins]
            if result.converged and len(unsure):
                known[:, unsure] = sharpened(
                    problem, points[unsure], known[:, unsure], share * size
                )
            errors, margins = np.abs(u - known[0, chosen]), known[1, chosen]
            yield {
                **{"seed": seed, "jump": bool(case.jump), "goal": goal, "share": share},
                **{"reason": result.reason, "ndof": solution.ndof, "seconds": seconds},
                "estimate": solution.value_estimate / size,
                "least": float(np.max(errors - margins) / size),
                "most": float(np.max(errors + margins) / size),
            }


def _print_slice() -> None:
    print("# By hp Galerkin in NGSolve: python -m benchmarks.campaign --slice\nseed,x,y,u,margin")
    for seed in range(_SLICE):
        if (case := problems.draw(seed)).jump is None:
            points = problems.sample_points(case)[::-15]
            for (x, y), u, margin in zip(points.tolist(), *reference(case, points)):
                print(f"{seed},{x!r},{y!r},{u:.8g},{margin:.0e}")


def main(words: list[str]) -> int:
    logging.getLogger("nondiv").setLevel(logging.ERROR)
    if words == ["--slice"]:
        _print_slice()
        return 0
    if words[:1] == ["--seeds"]:
        print("\n".join(json.dumps(row) for seed in words[1:] for row in runs(int(seed))))
        return 0
    rows = in_processes(__spec__.parent, int(words[0]) if words else 1000, _BATCH)
    for goal in ("domain", "point"):
        for share in TOLERANCES:
            some = [row for row in rows if (row["goal"], row["share"]) == (goal, share)]
            print(f"{goal} to {share:.1%}: {summary(some)}")
    print(f"where A jumps: {summary([row for row in rows if row['jump']])}")
    return any(map(is_false, rows))


sys.exit(main(sys.argv[1:]))
