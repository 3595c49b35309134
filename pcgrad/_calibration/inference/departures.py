"""How far each step lies from the parabola through the narrower ones."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcgrad._calibration.inference.differences import Differences
from pcgrad._typing import Array

# A step is compared with those that are at least this many times narrower. Nearer ones would share
# its bend, and hide it.
APART = 2.5


class Departure(NamedTuple):
    """One part of the pairs, odd or even, against what the narrower steps foresee."""

    # The size of the part, and of what was not foreseen.
    magnitude: Array
    residual: Array
    # The standard errors of these two, where one pair has a standard deviation of 1.
    own_error: Array
    error: Array
    # The residual's share of the larger of the part and its forecast.
    share: Array


class Comparison:
    """The departures of each row's odd and even parts.

    Attributes
    ----------
    first : ndarray of bool
        The steps that have none to be compared with. Their residuals are zero.
    ratio : ndarray
        How many times wider each step is than the widest that it is compared with.
    odd, even : Departure
    """

    def __init__(self, data: Differences) -> None:
        steps, weights = data.steps, data.counts
        narrower = (steps[:, :, None] >= APART * steps[:, None, :]).sum(axis=2)
        self._below = np.arange(len(steps))[:, None], np.maximum(narrower - 1, 0)
        self.first = narrower == 0
        self._compared = data.sampled & ~self.first
        self.ratio = np.maximum(steps / self.below(steps), APART)
        relative = steps / steps[:, -1:]
        self.odd = self._departure(relative, data.odd, weights)
        # The even part also bears the error of the centre's value.
        weights = 1 / (
            1 / weights + (1 / np.maximum(data.centre.pairs, 1) if data.centre.random else 2)
        )
        self.even = self._departure(relative**2, data.even, weights)

    def below(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return, for each step, the value at the widest that it is compared with."""
        return np.asarray(values[self._below])

    def _departure(self, basis: Array, values: Array, weights: Array) -> Departure:
        information = self.below(np.cumsum(weights * basis**2, axis=1))
        foreseen = basis * self.below(np.cumsum(weights * basis * values, axis=1)) / information
        residual = np.abs(values - foreseen) * self._compared
        whole = np.maximum(np.abs(values), np.abs(foreseen))
        error = np.sqrt(1 / weights + basis**2 / information)
        share = residual / np.where(whole > 0, whole, 1)
        return Departure(np.abs(values), residual, weights**-0.5, error, share)
