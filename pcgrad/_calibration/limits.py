"""A point, and the pairs of points that may be called around it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.requests import Account
from pcgrad._typing import Array, Indices, Mask
from pcgrad._validation import CoordinateError

SIDES = {"central": 0.0, "forward": 1.0, "backward": -1.0}
_PLUS_MINUS = np.array([[1.0], [-1.0]])

# Below this share of |x|, rounding x + step changes the step by more than a part in a thousand.
# An x that is itself this small is more often a zero with round-off than a sign of small units.
_RESOLUTION = 1e-13
# Bounds this far apart around zero stand for none, as in many solvers, and do not give the units.
_NO_BOUND = 1e9
# Fourth powers of narrower steps would underflow.
_NARROWEST = 1e-30
# No step exceeds this multiple of the wider plausible scale. It lets x = 0 be in units of a
# thousand, and bounds the calls on a function that shows nothing but noise.
_REACH = 1e3
# Steps stop at this share of the way to a bound, since functions are often singular right on it.
_ROOM_USED = 0.8
# In one unit the quartiles of |x| differ by about 3.5. Beyond this factor, the units are mixed.
_MIXED_QUARTILES = 6.0
# Sizes within this factor of each other say nothing about units.
UNLIKE = 12.0
# Inputs in one unit take either sign if several, and this share of them, have the rarer one.
_SIGNED_SHARE = 0.2
# An x_scale of up to this many times |x| is a round figure for it, and no reason to cross zero.
_ROUGH_SIZE = 2.0


@dataclass(frozen=True)
class StepLimits:
    """A point with the limits on the steps around it. All arrays have shape (p,)."""

    x: Array
    box: Box
    x_scale: Array | None
    min_step: Array
    max_step: Array
    scheme: str
    # Whether both calls of a pair get the same random numbers.
    crn: bool
    account: Account = field(default_factory=Account)

    def require_room(self) -> None:
        """Raise unless the point is in the box, with room for a step in each free coordinate."""
        self.box.require("X", self.x)
        stuck = np.maximum(self.room(1.0), self.room(-1.0)) < self.least
        stuck = (stuck | (self.max_step < self.least)) & (self.box.width > 0)
        if stuck.any():
            raise CoordinateError(
                "Coordinate {} has no room for a step. Widen its bounds, "
                "relax min_step or max_step, or make its bounds equal if it is fixed.",
                np.argmax(stuck),
            )

    @cached_property
    def free(self) -> Indices:
        """The coordinates that equal bounds do not fix."""
        return np.flatnonzero(self.box.width > 0)

    @cached_property
    def guesses(self) -> Array:
        """Two guesses at the distance over which the function bends, the likelier in row 0.

        They are |x| and 1, which the box's width replaces if it is less. The search starts from
        them, but takes neither on trust.
        """
        if self.x_scale is not None:
            return np.array([self.x_scale, self.x_scale])
        width = np.where(self.box.width > 0, self.box.width, np.inf)
        unit = np.minimum(width, 1.0)
        at_zero = np.where(width < _NO_BOUND, width, 1.0)
        size = np.where(np.abs(self.x) < _RESOLUTION, at_zero, np.minimum(np.abs(self.x), width))
        return np.array([size, unit])

    @cached_property
    def least(self) -> Array:
        """The narrowest step allowed."""
        return np.maximum(self.min_step, np.maximum(_RESOLUTION * np.abs(self.x), _NARROWEST))

    @cached_property
    def most(self) -> Array:
        """The widest step allowed, bounds aside."""
        default = np.maximum(_REACH * self.guesses.max(axis=0), self.least)
        return np.where(np.isfinite(self.max_step), self.max_step, default)

    @cached_property
    def has_mixed_units(self) -> bool:
        """Whether the sizes spread too widely to be in one unit."""
        low, high = np.quantile(np.log(self.guesses[0, self.free]), [0.25, 0.75])
        return bool(high - low > math.log(_MIXED_QUARTILES))

    @cached_property
    def has_size(self) -> Mask:
        """The coordinates whose size may be their unit, for all that is known before any call."""
        size, signs = np.abs(self.x), np.sign(self.x[self.free])
        fewer = min(np.sum(signs > 0), np.sum(signs < 0))
        if fewer > 1 and fewer >= _SIGNED_SHARE * len(signs) and not self.has_mixed_units:
            return np.zeros(len(size), dtype=bool)
        has_room = (size >= _RESOLUTION) & (_ROOM_USED * size > self.least)
        return np.asarray(has_room & (self.guesses[0] <= _ROUGH_SIZE * size))

    @cached_property
    def keeps_sign(self) -> Mask:
        """Those of them whose domain may end at zero, since no bound says where it does."""
        return np.asarray(
            self.has_size & np.isinf(np.where(self.x > 0, self.box.lower, self.box.upper))
        )

    def room(self, side: Array | float, index: Indices | slice = slice(None)) -> Array:
        """Return how far coordinates can move: up for side 1, down for -1, both ways for 0."""
        up = self.box.upper[index] - self.x[index]
        down = self.x[index] - self.box.lower[index]
        return np.where(side > 0, up, np.where(side < 0, down, np.minimum(up, down)))

    @cached_property
    def open_side(self) -> Array:
        """The side, +1 or -1, on which each coordinate has more room."""
        return np.where(self.room(1.0) >= self.room(-1.0), 1.0, -1.0)

    def sides(self, needed: Array) -> Array:
        """Return the scheme's side where that has the `needed` room, else the open side."""
        wanted = SIDES[self.scheme]
        return np.where(self.room(wanted) >= np.maximum(needed, self.least), wanted, self.open_side)


@dataclass(frozen=True)
class Subspace:
    """Some coordinates, which one step moves together, each by its `scale`.

    `side` is 0 throughout for central pairs, or else +1 or -1: the way each coordinate may move.
    """

    limits: StepLimits
    index: Indices
    scale: Array
    side: Array
    # Which of them have been released from keeping their sign.
    released: Mask | bool = field(default=False, kw_only=True)

    @classmethod
    def fitted(cls, limits: StepLimits, index: Indices, scale: Array, side: Array) -> Subspace:
        """Return a subspace whose scales are clipped so that a step of 1 is allowed."""
        most = np.minimum(limits.most[index], _ROOM_USED * limits.room(side, index))
        return cls(limits, index, np.maximum(np.minimum(scale, most), limits.least[index]), side)

    @classmethod
    def axis(cls, limits: StepLimits, coordinate: int, side: float) -> Subspace:
        """Return one coordinate, whose steps are in its own units."""
        return cls(limits, np.array([coordinate]), np.ones(1), np.array([side]))

    @property
    def degree(self) -> int:
        """Which derivative its slope stands for. A step is this power of a distance."""
        return 1

    @property
    def calls(self) -> int:
        """The calls that one pair takes."""
        return 2

    def ends(self, values: Array) -> Array:
        """Return the pairs' values ahead, and those behind, from the values of their calls."""
        return values.swapaxes(0, 1)

    @property
    def order(self) -> int:
        """The power of the step in a quotient's bias: 2 for central pairs, else 1."""
        return 1 if self.side[0] else 2

    @cached_property
    def room(self) -> float:
        """The step at which a pair reaches a bound."""
        return float(np.min(self.limits.room(self.side, self.index) / self.scale))

    @cached_property
    def to_zero(self) -> float:
        """The widest step that keeps the signs which are to be kept, or inf."""
        x = self._own[0]
        kept = (
            self.limits.keeps_sign[self.index] & ~np.asarray(self.released) & (self.side * x <= 0)
        )
        return _ROOM_USED * float(np.min(np.abs(x) / self.scale, where=kept, initial=np.inf))

    @cached_property
    def most(self) -> float:
        """The widest step allowed."""
        most = min(float(np.min(self.limits.most[self.index] / self.scale)), _ROOM_USED * self.room)
        return max(min(most, self.to_zero), self.least)

    @cached_property
    def least(self) -> float:
        """The narrowest step allowed."""
        return min(float(np.max(self.limits.least[self.index] / self.scale)), self.room)

    def away_from_zero(self) -> Subspace:
        """Return its one-sided counterpart that keeps all signs, within the second guess."""
        limits = self.limits
        most = np.minimum(limits.most, np.maximum(_ROOM_USED * limits.guesses[1], limits.least))
        return replace(self, limits=replace(limits, max_step=most), side=np.sign(self._own[0]))

    def in_steps(self, lengths: Array) -> float:
        """Return the typical one of `lengths`, given for all coordinates, as a step."""
        ratios = np.sort(lengths[self.index] / self.scale)
        return float(ratios[len(ratios) // 2])

    def clip(self, step: float) -> float:
        """Return the nearest step that is allowed."""
        return min(max(step, self.least), self.most)

    def pairs(self, moves: Array) -> Array:
        """Return a pair in rows 2i and 2i + 1 for each row of `moves`, a step times its signs.

        Their values differ by about ``order * (moves * scale) @ gradient[index]``.
        """
        x, lower, upper = self._own
        reach = moves * (self.scale * (self.order / 2))
        # Moves are summed before x is added, so that a coordinate at rest keeps its exact value.
        moved: Array = reach[:, None, :] * _PLUS_MINUS
        if self.order == 1:
            moved += (np.abs(reach) * self.side)[:, None, :]
        moved += x
        np.minimum(np.maximum(moved, lower, out=moved), upper, out=moved)
        if len(x) == len(self.limits.x):
            return moved.reshape(-1, len(x))
        points = np.tile(self.limits.x, (2 * len(moves), 1))
        points[:, self.index] = moved.reshape(-1, len(x))
        return points

    @cached_property
    def _own(self) -> tuple[Array, Array, Array]:
        limits, index = self.limits, self.index
        return limits.x[index], limits.box.lower[index], limits.box.upper[index]
