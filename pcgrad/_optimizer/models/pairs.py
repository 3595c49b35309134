"""Evaluated pairs of points, split into their odd and even parts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._calibration.running_noise import round_off
from pcgrad._typing import Array, Indices, Mask

# Stands in for round-off where all values are zero. Its square root can still be cubed.
_LEAST_VARIANCE = 1e-200


def round_off_variance(values: Array) -> float:
    """Return the variance that round-off alone gives a value."""
    return max(round_off(values[np.isfinite(values)]) ** 2, _LEAST_VARIANCE)


def power_of_two(values: Array) -> float:
    """Return a power of two near the typical size of `values`, or 0 if they show none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return math.ldexp(0.5, math.frexp(np.sort(sizes)[len(sizes) // 2])[1]) if len(sizes) else 0.0


@dataclass
class Pairs:
    """The pairs ``middle +- half`` of one round. Those at its centre have `half` zero.

    The odd part ``(f+ - f-) / 2`` carries the gradient and the even part ``(f+ + f-) / 2`` the
    curvature. Both are means over `count` repeats, and NaN where all of those failed.
    """

    centre: Array
    middle: Array
    half: Array
    odd: Array
    even: Array
    count: Array
    # Pairs with equal numbers here were made with the same random numbers, or at the same time.
    group: Indices
    # The variance of one pair's even part at the centre, as known when the round was made.
    variance: float

    @classmethod
    def from_values(
        cls,
        centre: Array,
        middle: Array,
        half: Array,
        group: Indices,
        values: Array,
        variance: float,
    ) -> Pairs:
        """Average `values`, of shape (repeats, pairs, 2), over the repeats that did not fail."""
        worked = np.isfinite(values.sum(axis=2))
        count = worked.sum(axis=0).astype(np.float64)
        total = np.where(worked[..., None], values, 0.0).sum(axis=0)
        plus, minus = total.T / np.where(count > 0, count, np.nan)
        return cls(
            centre, middle, half, (plus - minus) / 2, (plus + minus) / 2, count, group, variance
        )

    def at_centre(self) -> Pairs:
        """Return the pairs whose calls were both at the centre."""
        return self.select(np.all((self.middle == self.centre) & (self.half == 0), axis=1))

    def select(self, rows: Mask | Indices) -> Pairs:
        """Return some of the pairs."""
        columns = (self.middle, self.half, self.odd, self.even, self.count)
        middle, half, odd, even, count = (column[rows] for column in columns)
        return Pairs(self.centre, middle, half, odd, even, count, self.group[rows], self.variance)
