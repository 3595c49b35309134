"""Measure the noise from repeated calls at one point, with outliers held in check."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pcgrad._typing import Array

# Values this many standard deviations out are outliers. Normal noise gives one in 16,000, and
# values that come more often than one in 16 count as part of the noise however large they are.
OUTLIER = 4.0
# The shortest run of records that estimates a variance, to about a half.
_SHORTEST_WINDOW = 9
# More records than this no longer change a decision.
_LONGEST_WINDOW = 576
# A longer window is used while its log variance is within this many standard errors of a shorter.
_AGREEMENT = 2.5
# Successive differences overlap, so n of them estimate a log variance with a variance of 3 / n.
_LOG_VARIANCE = 3.0


def clipped_mean_square(squares: Array) -> float:
    """Return the least v above the median with ``v = mean(min(squares, OUTLIER**2 * v))``."""
    ordered = np.sort(squares)
    count, limit = len(ordered), OUTLIER**2
    kept = np.arange(count // 2 + 1, count + 1)
    room = count - limit * (count - kept)
    candidates = np.cumsum(ordered)[kept - 1] / np.where(room > 0, room, np.nan)
    valid = limit * candidates <= np.append(ordered, np.inf)[kept]
    return float(candidates[np.argmax(valid)])


def clipped_mean(values: Array, sd: float) -> float:
    """Return the mean of `values`, with outliers pulled in toward their median."""
    middle = np.sort(values)[(len(values) - 1) // 2]
    return float(middle + np.mean(np.clip(values - middle, -OUTLIER * sd, OUTLIER * sd)))


def round_off(values: Array) -> float:
    """Return the error to expect from the arithmetic that made `values`, float32 or float64."""
    with np.errstate(over="ignore"):
        short = np.all(values.astype(np.float32) == values)
    typical = np.sort(np.abs(values))[len(values) // 2]
    return float(np.finfo(np.float32 if short else np.float64).eps * typical)


def independent(values: Array, crn: bool) -> Array:
    """Return the independent observations among pairs of calls at one point, shape (k, 2)."""
    observations = values.mean(axis=1) if crn else values.ravel()
    return np.asarray(observations[np.isfinite(observations)])


@dataclass
class Noise:
    """The noise at the current point, pooled over the recent rounds that agree about it."""

    # Each has the variance of a pair's mean as its expectation. The newest comes first.
    records: Array = field(default_factory=lambda: np.empty(0))
    # Whether func takes few distinct values. Its rare ones are then signal, never outliers.
    discrete: bool = False

    def add(self, observations: Array, crn: bool) -> None:
        """Record the independent `observations` of one point."""
        squares = np.diff(observations) ** 2 / (2 if crn else 4)
        self.records = np.concatenate([squares, self.records])[:_LONGEST_WINDOW]

    def note_ties(self, values: Array) -> None:
        """Learn from the values at distinct points whether func is discrete."""
        self.discrete = 2 * len(np.unique(values)) <= len(values)

    @property
    def absent(self) -> bool:
        """Whether all repeated calls have agreed."""
        return not self.records.any()

    def of_observation(self, crn: bool) -> float:
        """Return the variance of one of the observations that `independent` gives."""
        return self.variance() * (1 if crn else 2)

    def variance(self) -> float:
        """Return the variance of the mean of one pair."""
        if self.absent:
            return 0.0
        if self.discrete:
            return float(self.records.mean())
        window = _SHORTEST_WINDOW
        estimate = clipped_mean_square(self.records[:window])
        while window < len(self.records):
            longer = clipped_mean_square(self.records[: 2 * window])
            if longer > estimate * math.exp(_AGREEMENT * math.sqrt(_LOG_VARIANCE / 2 / window)) > 0:
                break
            window, estimate = 2 * window, longer
        return estimate
