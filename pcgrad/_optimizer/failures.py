"""Which calls have failed, whether that ends the run, and what the user hears of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._optimizer.calls import Role
from pcgrad._optimizer.tally import Tally
from pcgrad._typing import Array, Indices, Mask
from pcgrad._warnings import warn

# A constant that marks forbidden points exceeds all other costs so far by this factor. Probes widen
# too slowly for a function's own growth to make that leap.
_LEAP = 1e3
# Failures are judged by their share once there have been this many, which is no chance.
_ENOUGH_FAILURES = 100


@dataclass(frozen=True)
class Forbidden:
    """What the costs so far say about a constant, such as 1e20, that marks forbidden points."""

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


@dataclass(frozen=True)
class Failures:
    """What a run knows of its failed calls, beyond their count."""

    forbidden: Forbidden = field(default_factory=Forbidden)
    # The calls that say how func does near x, and those of them that gave no value at all.
    near: int = 0
    lost: int = 0
    # The causes that the user has been warned of. A run from a checkpoint warns again.
    warned: tuple[str, ...] = field(default=(), metadata={"saved": False})

    def counted(self, roles: Indices, lost: Mask, extra_calls: int) -> Failures:
        """Return the state after calls in those `roles`, some `lost`, and some extra ones."""
        near = roles != Role.SAMPLE
        calls = int(near.sum()) + extra_calls * bool(near.any())
        return replace(self, near=self.near + calls, lost=self.lost + int(lost[near].sum()))

    def prevail(self, tally: Tally) -> bool:
        """Return whether most calls near x have failed: beyond chance, or most of a whole run."""
        is_rule = tally.finished and 2 * tally.n_failed > tally.nfev
        return (is_rule or self.lost >= _ENOUGH_FAILURES) and 2 * self.lost > self.near

    def announced(self, cause: str, tally: Tally) -> Failures:
        """Warn of failed calls, once for each commonest `cause`."""
        if self.forbidden.confirmed:
            cause = f"gave {self.forbidden.suspect:g}, which is taken as inf,"
        if cause in self.warned:
            return self
        warn(
            f"func {cause.rstrip('.')} in most of the calls that have failed, {tally.n_failed} of "
            f"{tally.nfev} so far. Failed values are dropped, and n_failed counts such calls. If "
            "they lie beyond the edge of func's domain, give bounds or ranges that end there."
        )
        return replace(self, warned=(*self.warned, cause))
