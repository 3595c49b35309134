"""Where a gradient is wanted, and the pairs of points that may be called around it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcgrad._box import Box
from pcgrad._scale import FIRST_RUNG, typical_size, widest_step
from pcgrad._typing import Array, Indices

SIDES = {"central": 0.0, "forward": 1.0, "backward": -1.0}
_PLUS_MINUS = np.array([[1.0], [-1.0]])

# Below this share of |x|, rounding x + step changes the step by more than a part in a thousand.
_RESOLUTION = 1e-13
# Steps stop at this share of the way to a bound, since functions are often singular right on it.
_ROOM_USED = 0.8
# A bound nearer than this share of the typical size leaves no room for a central ladder.
NO_ROOM = 10 * FIRST_RUNG


@dataclass(frozen=True)
class Site:
    """A point with the limits on the steps around it. All arrays have shape (p,)."""

    x: Array
    box: Box
    x_scale: Array | None
    min_step: Array
    max_step: Array
    scheme: str
    # Whether both calls of a pair get the same random numbers.
    coupled: bool

    def __post_init__(self) -> None:
        self.box.require("X", self.x)
        stuck = np.maximum(self.room(1.0), self.room(-1.0)) < self.least
        stuck |= (self.box.width == 0) | (self.max_step < self.least)
        if stuck.any():
            raise ValueError(
                f"Coordinate {int(np.argmax(stuck))} has no room for a step. Widen its bounds, "
                "relax min_step or max_step, or pass it to func through args if it is fixed."
            )

    @cached_property
    def size(self) -> Array:
        """The typical size of each coordinate."""
        return typical_size(self.x, self.x_scale, self.box)

    @cached_property
    def span(self) -> Array:
        """The widest scale that is plausible beforehand: without `x_scale`, units may be 1."""
        guess = np.maximum(self.size, 1.0) if self.x_scale is None else self.size
        return np.minimum(guess, self.box.width)

    @cached_property
    def least(self) -> Array:
        """The narrowest step allowed."""
        return np.maximum(self.min_step, _RESOLUTION * np.abs(self.x))

    @cached_property
    def most(self) -> Array:
        """The widest step allowed, bounds aside."""
        default = np.maximum(widest_step(self.size, self.x_scale), self.least)
        return np.where(np.isfinite(self.max_step), self.max_step, default)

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
class Frame:
    """Some coordinates of a site, which one step moves together, each by its `scale`.

    `side` is 0 throughout for central pairs, or else +1 or -1: the way each coordinate may move.
    """

    site: Site
    index: Indices
    scale: Array
    side: Array

    @classmethod
    def fitted(cls, site: Site, index: Indices, scale: Array, side: Array) -> Frame:
        """Return a frame whose scales are clipped so that a step of 1 is allowed."""
        most = np.minimum(site.most[index], site.room(side, index))
        return cls(site, index, np.clip(scale, site.least[index], most), side)

    @property
    def order(self) -> int:
        """The power of the step in a quotient's bias: 2 for central pairs, else 1."""
        return 1 if self.side[0] else 2

    @cached_property
    def room(self) -> float:
        """The step at which a pair reaches a bound."""
        return float(np.min(self.site.room(self.side, self.index) / self.scale))

    @cached_property
    def most(self) -> float:
        """The widest step allowed."""
        most = min(float(np.min(self.site.most[self.index] / self.scale)), _ROOM_USED * self.room)
        return max(most, self.least)

    @cached_property
    def least(self) -> float:
        """The narrowest step allowed."""
        return min(float(np.max(self.site.least[self.index] / self.scale)), self.room)

    def in_steps(self, lengths: Array) -> float:
        """Return the typical one of `lengths`, given per coordinate of the site, as a step."""
        ratios = np.sort(lengths[self.index] / self.scale)
        return float(ratios[len(ratios) // 2])

    def clip(self, step: float) -> float:
        """Return the nearest step that is allowed."""
        return min(max(step, self.least), self.most)

    def pairs(self, signs: Array, step: Array | float, count: int) -> Array:
        """Return `count` pairs in rows 2i and 2i + 1, along one row of `signs` or one each.

        Their values differ by about ``order * step * (signs * scale) @ gradient[index]``.
        """
        x, lower, upper = self._own
        reach = step * self.scale * (self.order / 2)
        # Moves are summed before x is added, so that a coordinate at rest keeps its exact value.
        moved: Array = np.atleast_2d(reach * signs)[:, None, :] * _PLUS_MINUS
        moved += (reach * self.side)[..., None, :]
        moved += x
        np.minimum(np.maximum(moved, lower, out=moved), upper, out=moved)
        if len(moved) < count:
            moved = moved.repeat(count, axis=0)
        if len(x) == len(self.site.x):
            return moved.reshape(2 * count, -1)
        points = np.tile(self.site.x, (2 * count, 1))
        points[:, self.index] = moved.reshape(2 * count, -1)
        return points

    @cached_property
    def _own(self) -> tuple[Array, Array, Array]:
        site, index = self.site, self.index
        return site.x[index], site.box.lower[index], site.box.upper[index]
