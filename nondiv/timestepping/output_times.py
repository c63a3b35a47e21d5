"""The times at which the user wants the solution, and reaching each within the tolerance."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nondiv.adaptivity.solution import Solution
from nondiv.support import checks
from nondiv.support.errors import InputError
from nondiv.support.parallel import log
from nondiv.timestepping.checkpoint import Checkpoint
from nondiv.timestepping.time_loop import TimeLoop

_ATTEMPTS = 4  # Each is stricter by a factor of 2 to 20, and costs more than all before.


def checked_times(times: ArrayLike) -> list[float]:
    """The argument `times` as a rising list."""
    array = np.atleast_1d(checks.coordinates("times", times, InputError))
    if (
        array.ndim != 1
        or len(array) == 0
        or array[0] < 0
        or array[-1] == 0
        or (np.diff(array) <= 0).any()
    ):
        raise InputError(
            "times must rise from zero or above to a positive time, such as [0.1, 0.5]."
        )
    return array.tolist()


def solutions_at(
    time_loop: TimeLoop, times: Sequence[float], tol: float, start: Checkpoint
) -> Iterator[tuple[Checkpoint, Solution]]:
    """Each of the times that lies after `start`, or is zero at the very start. Collective."""
    comm = time_loop.equation.region.comm
    if 0 in times and start.functions is None:
        yield start, time_loop.initial_solution(tol)
    for end in (t for t in times if t > start.time):
        # Earlier times leave room for what later ones add.
        aim, before = tol * (1 + end / times[-1]) / 2, np.inf
        for attempt in range(_ATTEMPTS):
            reached, solution, at_max_dofs = time_loop.advance(start, end, tol)
            estimate = solution.value_estimate or 0.0
            # If trying harder does not help, the error dates from before `start`.
            if (
                estimate <= aim
                or at_max_dofs
                or estimate > 0.8 * before
                or attempt == _ATTEMPTS - 1
            ):
                break
            log(
                comm,
                logging.INFO,
                f"Repeating up to t = {end:g}, where the estimate is {estimate:.1e}.",
            )
            start = replace(
                start, tolerance_share=start.tolerance_share * max(0.5 * aim / estimate, 0.05)
            )
            before = estimate
        start = reached
        yield start, solution
