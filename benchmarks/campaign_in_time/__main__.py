"""`python -m benchmarks.campaign_in_time [COUNT]` runs the first seeds on two cores."""

import json
import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import nondiv
from benchmarks.campaign.report import in_processes, is_false, summary
from benchmarks.campaign_in_time import problems

MAX_DOFS = 100_000
# These kinds, and obstacles in 2D, get wider tolerances.
_HARD = ("controls", "controls in 2D", "games", "3D")


def runs(seed: int) -> Iterator[dict[str, Any]]:
    """For the whole domain, and for one of the points. The tolerance is a share of max |u|."""
    case = problems.draw(seed)
    known, rng = case.reference(), np.random.default_rng(seed)
    size, dim = np.abs(known[0]).max(), case.points.shape[1]
    hard = case.kind in _HARD or (case.kind == "obstacles" and dim > 1)
    # A point at which u is not small.
    one = rng.choice(np.flatnonzero(np.abs(known[0]).max(axis=0) > 0.1 * size))
    for goal, chosen in (("domain", slice(None)), ("point", [one])):
        share = rng.choice([3e-2, 1e-2] if hard else [1e-2, 1e-3])
        at, started = case.points[chosen] if goal == "point" else None, time.perf_counter()
        result = nondiv.evolve(
            case.problem, case.initial, case.times, value_tol=share * size, at=at, max_dofs=MAX_DOFS
        )
        seconds = time.perf_counter() - started
        u = np.array([each.evaluate(case.points[chosen]) for each in result.solutions])
        errors, margins = np.abs(u - known[0][:, chosen]), known[1][:, chosen]
        yield {
            **{"seed": seed, "kind": case.kind, "goal": goal, "share": share, "seconds": seconds},
            **{"reason": "tol" * result.converged, "ndof": result.solutions[-1].ndof},
            "estimate": result.value_estimate / size,
            "least": float(np.max(errors - margins) / size),
            "most": float(np.max(errors + margins) / size),
        }


def main(words: list[str]) -> int:
    logging.getLogger("nondiv").setLevel(logging.ERROR)
    if words[:1] == ["--seeds"]:
        print("\n".join(json.dumps(row) for seed in words[1:] for row in runs(int(seed))))
        return 0
    rows = in_processes(__spec__.parent, int(words[0]) if words else len(problems.KINDS), 5)
    for name in ("kind", "goal"):
        for value in dict.fromkeys(row[name] for row in rows):
            print(f"{value}: {summary([row for row in rows if row[name] == value])}")
    return any(map(is_false, rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
