"""The time steps of a run, and their refinement."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nondiv.timestepping.breakpoints import INSET, TimeInterval

_GROUPS = 16  # Of steps, for which indicators are summed; so their memory is bounded.
_ORDER = 4  # That of the integrator.
_FIRST_GRADING = 2  # Halvings of a nonlinear problem's first step, whose error is like its length.
_MOST_HALVINGS = 3  # In one refinement. Long steps say little of far shorter ones.


class Step(NamedTuple):
    """A step within an interval on which the data are smooth.

    Attributes:
        group: Its number among the groups of steps.
    """

    start: float
    end: float
    interval: TimeInterval
    group: int

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def after_jump(self) -> bool:
        """Whether ∂ₜu jumps at its start."""
        return self.interval.after_jump and self.start == self.interval.start

    def data_time(self, time: float) -> float:
        """The time at which a stage reads its data: on its own side of a jump."""
        interval = self.interval
        return min(max(time, interval.start + INSET * interval.end), (1 - INSET) * interval.end)


@dataclass(frozen=True)
class TimeGrid:
    """Steps from each of the `times` to the next, among which are the ends of all `intervals`.

    Attributes:
        graded: Whether no step may be longer than the time since the last jump, but for the first.
    """

    times: np.ndarray
    intervals: Sequence[TimeInterval]
    graded: bool

    @classmethod
    def of(cls, intervals: Sequence[TimeInterval], longest: float, graded: bool) -> "TimeGrid":
        """Each interval is halved until its steps are no longer than this."""
        times = np.array([intervals[0].start, *(each.end for each in intervals)])
        grid = cls(times, intervals, graded).at_most(longest)
        return grid.with_grading() if graded else grid

    def __len__(self) -> int:
        return len(self.times) - 1

    @cached_property
    def groups(self) -> np.ndarray:
        """That of each step."""
        return np.arange(len(self)) * min(len(self), _GROUPS) // len(self)

    def __getitem__(self, index: int) -> Step:
        start, end = self.times[index].item(), self.times[index + 1].item()
        interval = self.intervals[bisect_left(self.intervals, end, key=lambda each: each.end)]
        return Step(start, end, interval, int(self.groups[index]))

    def __iter__(self) -> Iterator[Step]:
        return map(self.__getitem__, range(len(self)))

    def with_grading(self) -> "TimeGrid":
        """With short first steps, and the others as `graded` asks."""
        grid = self.halved(self.after_jump * _FIRST_GRADING)
        while True:
            ages = grid.times[:-1] - np.maximum.accumulate(grid.times[:-1] * grid.after_jump)
            long = (np.diff(grid.times) > 1.5 * ages) & (ages > 0)
            if not long.any():
                return grid
            grid = grid.halved(long)

    def at_most(self, longest: float) -> "TimeGrid":
        """With each step halved until it is no longer than this."""
        halvings = np.ceil(np.log2(np.maximum(np.diff(self.times) / longest, 1)) - 1e-6)
        return self.halved(halvings, towards_jumps=False)

    def refined(self, shares: np.ndarray | None, excess: float) -> "TimeGrid":
        """For the error to fall by the factor `excess`, given each group's share in it; or
        evenly."""
        if shares is None:
            halvings = np.clip(np.round(np.log2(excess) / _ORDER), 1, _MOST_HALVINGS)
            return self.halved(np.full(len(self), halvings), towards_jumps=False)
        groups, after_jump = self.groups, self.after_jump
        counts, errors = np.bincount(groups), excess * shares / shares.sum()
        # A step after a jump gains less from a halving, but that adds only one step.
        rough, halvings = np.bincount(groups, after_jump) > 0, np.zeros(len(counts))
        gains = np.where(rough, 2 if self.graded else 4, 2**_ORDER)
        while errors[free := halvings < _MOST_HALVINGS * (1 + rough)].sum() > 1:
            # The most error for a new step comes first.
            best = np.argmax(free * errors / counts / 2 ** (halvings * ~rough))
            errors[best] /= gains[best]
            halvings[best] += 1
        beside_jump = np.minimum(halvings, np.where(rough, 1, _MOST_HALVINGS))
        return self.halved(np.where(after_jump, halvings[groups], beside_jump[groups]))

    @property
    def after_jump(self) -> np.ndarray:
        """Which steps start at one."""
        return np.isin(self.times[:-1], [each.start for each in self.intervals if each.after_jump])

    def halved(self, halvings: np.ndarray, towards_jumps: bool = True) -> "TimeGrid":
        """Each step so often. With `towards_jumps`, only the first half after a jump each time."""
        halvings, first = halvings.astype(int), self.after_jump & towards_jumps
        knots = np.append(0, np.cumsum(2 ** (halvings * ~first)))
        times = [np.interp(np.arange(knots[-1] + 1), knots, self.times)]
        for i in np.flatnonzero(first):
            length = self.times[i + 1] - self.times[i]
            times.append(self.times[i] + length * 0.5 ** np.arange(1, halvings[i] + 1))
        return replace(self, times=np.unique(np.concatenate(times)))
