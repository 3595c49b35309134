"""Turn the time that is left into a budget of calls."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from pcgrad._optimizer.budget import LEAST_MEASURED

# The last calls may be slow, so this share of the time is left spare, or the longest call's.
_SPARE = 0.05
# But no more than this share, lest one slow call end the run.
_MOST_SPARE = 0.25
# Tuning may move to slower settings, so this latest share of the calls has a rate of its own.
_LATEST = 0.2
# A rate of ends needs so many calls for each worker. Until then their durations must do.
_WAVES = 4
# The budget follows the rate once that is off by this share of the calls that are left.
_SLACK = 0.1
# A coarse clock may show no time at all, but no call is handed out in fewer seconds than this.
_LEAST_INTERVAL = 1e-5


@dataclass
class Pace:
    """The clock of a run that has so many `seconds` from now on."""

    seconds: float
    began: float = field(default_factory=lambda: time.time())
    # When each call ended, and how long it took.
    _ends: list[float] = field(default_factory=list)
    _longest: float = 0.0
    _total: float = 0.0

    @property
    def deadline(self) -> float:
        """The time after which no call starts."""
        return self.began + self.seconds

    @property
    def is_over(self) -> bool:
        """Whether that has come."""
        return time.time() >= self.deadline

    def note(self, seconds: float) -> None:
        """Count a call that has just ended, after so many `seconds`."""
        self._ends.append(time.time())
        self._longest, self._total = max(self._longest, seconds), self._total + seconds

    def budget(self, current: int, most: int, spent: int, workers: int) -> int:
        """Return the calls that the run can make in all: up to `most`, and so far `current`."""
        spare = min(max(_SPARE * self.seconds, self._longest), _MOST_SPARE * self.seconds)
        left = (self.deadline - spare - time.time()) / self._interval(workers)
        planned = int(min(spent + max(left, 2 * LEAST_MEASURED), most))
        is_off = abs(planned - current) > _SLACK * (current - spent) or planned == most
        return planned if is_off else current

    def _interval(self, workers: int) -> float:
        """Return the seconds from one call's end to the next one's, with pcgrad's own work."""
        ends, least = self._ends, _WAVES * workers
        intervals = [_LEAST_INTERVAL, self._total / len(ends) / workers]
        if len(ends) > least:
            counts = len(ends) - 1, max(int(_LATEST * len(ends)), least)
            intervals += [(ends[-1] - ends[-1 - count]) / count for count in counts]
        return max(intervals)
