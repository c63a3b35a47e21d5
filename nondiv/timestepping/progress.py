"""A line on the terminal that shows how far a long run is in time."""

import sys
import time

from nondiv.support.parallel import Comm

_QUIET = 1.0  # Seconds. A shorter run shows nothing.
_INTERVAL = 0.2  # Seconds between updates, so that they can be read.


class Progress:
    """It writes to standard error from the first rank, if that is a terminal."""

    def __init__(self, comm: Comm, end: float) -> None:
        self._end, self._width = end, 0
        self._shown = comm.rank == 0 and sys.stderr is not None and sys.stderr.isatty()
        self._next = time.perf_counter() + _QUIET

    def show(self, now: float, level: int, ndof: int) -> None:
        """That this level has reached this time."""
        if self._shown and time.perf_counter() >= self._next:
            self._next = time.perf_counter() + _INTERVAL
            share = f"{now / self._end:.0%}"
            self._write(f"t = {now:.3g} of {self._end:g} ({share}), level {level}, {ndof} unknowns")

    def clear(self) -> None:
        """Before anything else is printed."""
        if self._width:
            self._write("")

    def _write(self, line: str) -> None:
        print(f"\r{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)
