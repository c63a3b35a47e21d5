"""The lengths of time steps, from their local errors."""

import math

from nondiv.timestepping.breakpoints import TimeInterval

_FINEST = 40  # No step below 2⁻⁴⁰ of its interval is rejected, so that times keep some digits.


class StepSizeController:
    """Steps through an interval. Their lengths are powers of two of it, so that they seldom change
    and they end with it. An *excess* is a local error over its allowance.

    Attributes:
        wanted: The length with which to start the next interval.
    """

    def __init__(self, interval: TimeInterval, wanted: float) -> None:
        self._start, self._span, self.wanted = interval.start, interval.end - interval.start, wanted
        self._level = min(math.ceil(math.log2(max(self._span / wanted, 1)) - 1e-6), _FINEST)
        self._done, self._rejected, self._tolerated = 0.0, math.inf, 1.0

    @property
    def finished(self) -> bool:
        return self._done >= 1

    @property
    def length(self) -> float:
        return self._span * 0.5**self._level

    @property
    def later(self) -> float:
        """The time after the next step."""
        return self._start + self._span * self._done + self.length

    def halve(self) -> bool:
        """After a failure; False if steps are already tiny."""
        self._level += 1
        return self._level <= _FINEST // 2

    def rejects(self, excess: float) -> bool:
        """If so, the step is shortened."""
        relative = excess / self._tolerated
        if relative > 1 and excess < 0.8 * self._rejected and self._level < _FINEST:
            self._level += min(math.ceil(math.log2(relative) / 2), 3)
            self._rejected = excess
            return True
        # What shorter steps do not lessen comes from the mesh, the controls or rounding.
        self._tolerated = 4 * excess if relative > 1 else max(0.7 * self._tolerated, 1.0)
        self._rejected = math.inf
        return False

    def accept(self, excess: float) -> bool:
        """Returns whether the next step is longer."""
        self._done += 0.5**self._level
        grows = excess < 0.3 * self._tolerated and self._done % 0.5 ** max(self._level - 1, 0) == 0
        if not (
            grows and self._level == 0 and self.wanted > 2 * self.length
        ):  # A short interval says nothing on steps.
            self.wanted = self.length * (1 + grows)
        self._level -= grows and self._level > 0
        return grows and not self.finished
