"""Running a campaign on two cores, and summing it up. A row stands for one run."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np


def in_processes(module: str, count: int, each: int) -> list[dict[str, Any]]:
    """The rows that the module prints for the first seeds, given `each` of them at a time."""

    def batch(seeds: range) -> list[dict[str, Any]]:
        words = [sys.executable, "-m", module, "--seeds", *map(str, seeds)]
        return [json.loads(line) for line in subprocess.check_output(words).splitlines()]

    seeds = range(count)
    with ThreadPoolExecutor(2) as pool:
        batches = pool.map(batch, (seeds[i : i + each] for i in seeds[::each]))
        return [row for rows in batches for row in rows]


def is_false(row: dict[str, Any]) -> bool:
    """Whether the run claims a tolerance that it misses."""
    return bool(row["reason"] == "tol" and row["least"] > row["share"])


def summary(rows: list[dict[str, Any]]) -> str:
    """A run is undecided if the reference is too coarse to tell whether it is rightly met."""
    met = [row for row in rows if row["reason"] == "tol"]
    false = [row["seed"] for row in met if is_false(row)]
    undecided = sum(row["least"] <= row["share"] < row["most"] for row in met)
    sure = [row for row in met if 1e-10 < row["most"] < 2 * row["least"]]
    ratios = [2 * row["estimate"] / (row["least"] + row["most"]) for row in sure]
    least = min(ratios, default=np.nan)
    ndof, seconds = (np.median([row[name] for row in rows]) for name in ("ndof", "seconds"))
    return (
        f"{len(met) / len(rows):.1%} of {len(rows)} met; falsely: {false or 'none'}; undecided: "
        f"{undecided}; estimate over error in {len(sure)}: least {least:.2f}, median "
        f"{np.median(ratios):.1f}; medians of {ndof:.0f} unknowns and {seconds:.2f} s"
    )
