"""Compare two points by calls that are made side by side, so that drift and shared noise cancel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._calibration.running_noise import RunningNoise, clipped_mean
from pcgrad._typing import Array

# A difference of this many standard errors is real.
SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Decrease:
    """The mean at an earlier point less that at a later one. By default nothing is known."""

    mean: float = 0.0
    variance: float = math.inf

    @classmethod
    def between(
        cls, earlier: Array, later: Array, noise: RunningNoise, coupled: float | None, floor: float
    ) -> Decrease:
        """Compare calls of shape (..., 2), with outliers held in check.

        Under common random numbers, `coupled` is the least variance of a difference. Round-off
        adds `floor`.
        """
        if coupled is not None:
            changes = _finite((earlier - later)[..., 0])
            if not len(changes):
                return cls()
            variance = max(float(np.var(changes, ddof=int(len(changes) > 1))), coupled)
            return cls(float(changes.mean()), variance / len(changes) + floor)
        sides = (_finite(earlier), _finite(later))
        sd = math.sqrt(noise.of_observation(False) + floor)
        if not all(map(len, sides)):
            return cls()
        variance = sum(noise.of_mean(len(side), False) + floor for side in sides)
        return cls(clipped_mean(sides[0], sd) - clipped_mean(sides[1], sd), variance)

    @property
    def error(self) -> float:
        """The standard error."""
        return math.sqrt(self.variance)

    @property
    def sign(self) -> int:
        """1 if the later point is proven better, -1 if worse, and else 0."""
        return int(np.sign(self.mean)) * bool(abs(self.mean) > SIGNIFICANT * self.error)

    def pooled(self, other: Decrease) -> Decrease:
        """Return the weighted mean of this and an independent measurement."""
        if math.isinf(other.variance):
            return self
        weight = 1 / (1 + other.variance / self.variance)
        return Decrease(self.mean + weight * (other.mean - self.mean), weight * other.variance)


@dataclass(frozen=True)
class Reference:
    """The start, or else the last point that was proven better than the reference before it.

    Every trial is compared with it, so that a run cannot walk uphill in steps too small to see.
    """

    point: Array
    proven: bool = False
    # What the points that were accepted since then have gained on it.
    gained: Decrease = Decrease()

    def updated(self, x: Array, decrease: Decrease) -> Reference:
        """Return the reference after x was accepted with that `decrease`."""
        if np.array_equal(x, self.point):
            return self
        gained = self.gained.pooled(decrease)
        if 1 in (decrease.sign, gained.sign):
            return Reference(x, proven=True)
        return Reference(self.point, self.proven, gained)


def _finite(values: Array) -> Array:
    return np.asarray(values[np.isfinite(values)])
