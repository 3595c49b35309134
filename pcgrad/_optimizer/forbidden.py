"""Recognise a huge constant that a function returns for the points that it forbids."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pcgrad._typing import Array

# Such a constant exceeds all other values so far by this factor. Probes widen too slowly for a
# function's own growth to make that leap.
_LEAP = 1e3


@dataclass(frozen=True)
class Forbidden:
    """What the values so far say about such a constant."""

    # The size of the largest ordinary value.
    usual: float = 0.0
    # The latest value to make the leap, and whether it has come a second time.
    suspect: float = math.nan
    confirmed: bool = False
    # Whether one point has given both that value and another, which makes it a real, rare loss.
    by_chance: bool = False

    def updated(self, points: Array, values: Array) -> Forbidden:
        """Return the state after one more batch."""
        finite, found = values[np.isfinite(values)], self
        if self.by_chance or not len(finite):
            return self
        top = float(finite.max())
        usual = float(np.abs(finite[finite < top]).max(initial=self.usual))
        if not self.confirmed:
            if not top > _LEAP * usual > 0:
                return replace(self, usual=max(usual, abs(top)))
            found = Forbidden(usual, top, bool(top == self.suspect or np.sum(finite == top) > 1))
        struck, spared = points[values == found.suspect], points[values < found.suspect]
        both = {x.tobytes() for x in struck} & {x.tobytes() for x in spared}
        if not (found.confirmed and both):
            return found
        return replace(found, confirmed=False, by_chance=True)

    def masked(self, values: Array) -> Array:
        """Return `values` with NaN for the constant."""
        return np.where(values == self.suspect, np.nan, values) if self.confirmed else values
