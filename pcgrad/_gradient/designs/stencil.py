"""A second derivative as a one-sided first derivative, in the square of the step.

A second difference at the step h is ``u * H + O(u**2)`` with ``u = h**2``. So its calls with
positive and with negative weights act as the two ends of a forward pair at the step u, and the
calibration core needs no other change.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.samples.direction import Direction
from pcgrad._calibration.samples.region import Region, Subspace
from pcgrad._typing import Array

# Offsets in steps, and their weights. All have an error of the second order. The central second
# difference calls the point twice, which halves that call's variance and cancels a drift.
_FIRST = {2: ([1, -1], [0.5, -0.5]), 1: ([1, 2, 0], [2, -0.5, -1.5])}
_SECOND = {2: ([1, 0, 0, -1], [1, -1, -1, 1]), 1: ([1, 0, 2, 3], [-5, 2, 4, -1])}
# Without noise, or under common random numbers, a second call at the point would add nothing.
_COUPLED_SECOND = ([1, 0, -1], [1, -2, 1])
# A one-sided difference spans three steps, and has three times the noise. It is the better one if
# it can go this many times further.
_ROOMIER = 6.0


class Arm(NamedTuple):
    """How second differences move along an `axis`."""

    axis: Direction
    # The distance over which the function bends, and the furthest that a call may go.
    length: float
    most: float
    # 0 for both ways, else +1 or -1.
    side: float
    # The share of the length at which the function may bend unseen, or 1.
    doubt: float = 1.0

    @classmethod
    def along(cls, axis: Direction, length: float, wall: float, bent: bool) -> Arm:
        """Return the arm, given the step of any lone break and whether the axis showed a bend."""
        region, (coordinate,) = axis.subspace.region, axis.subspace.index
        other = Subspace.axis(region, coordinate, region.open_side[coordinate])
        cramped = axis.is_cut_short and not axis.reading and math.isinf(axis.edge)
        # A small x may be the unit, and steps far beyond it would leap over the bend unseen.
        if cramped and min(other.most, wall, *axis.guesses) > _ROOMIER * axis.most:
            return cls(axis, max(length, min(axis.guesses)), min(other.most, wall), other.side[0])
        side = axis.subspace.side[0]
        doubt = min(min(axis.guesses) / length, 1.0) if side and not bent else 1.0
        return cls(axis, length, min(axis.most, wall), side, doubt)


@dataclass(frozen=True)
class Stencil(Subspace):
    """The line of u for one second derivative. Its `region` is that line's, with x at 0."""

    around: Region
    # The moves of the calls at u = 1, in the coordinates `moved`.
    moved: list[int]
    offsets: Array
    # They are scaled to the noise of a plain difference, which the centre measures.
    weights: Array
    # The second derivative per unit of the slope in u.
    factor: float

    @classmethod
    def between(cls, arms: list[Arm]) -> Stencil:
        """Return the stencil along one axis or two, which it moves by their lengths at u = 1."""
        axes, lengths = [arm.axis for arm in arms], np.array([arm.length for arm in arms])
        around, orders = axes[0].subspace.region, [1 if arm.side else 2 for arm in arms]
        if len(axes) == 1:
            repeats = around.crn or not axes[0].centre.has_noise
            table = _COUPLED_SECOND if repeats and orders == [2] else _SECOND[orders[0]]
            steps, weights = np.array(table[0])[:, None], np.array(table[1], dtype=float)
        else:
            (first, own), (second, other) = (_FIRST[order] for order in orders)
            steps = np.array([[a, b] for a in first for b in second])
            weights = np.outer(own, other).ravel()
        sides = [arm.side or 1.0 for arm in arms]
        steps, weights = steps * sides, weights * sides[0] * sides[-1]
        least = max(axis.subspace.least / own for axis, own in zip(axes, lengths, strict=True))
        most = np.min([arm.most for arm in arms] / lengths / np.abs(steps).max(axis=0))
        limits = np.array([min(least, most) ** 2]), np.array([most**2])
        line = Region(
            np.zeros(1),
            Box(np.zeros(1), np.full(1, np.inf)),
            np.ones(1),
            *limits,
            "forward",
            around.crn,
        )
        norm = float(np.linalg.norm(weights)) / math.sqrt(2)
        moved = [int(axis.subspace.index[0]) for axis in axes]
        factor = norm / float(lengths[0] * lengths[-1])
        one = np.ones(1)
        return cls(
            line, line.free, one, one, around, moved, steps * lengths, weights / norm, factor
        )

    @property
    def degree(self) -> int:
        return 2

    @property
    def calls(self) -> int:
        return len(self.weights)

    def pairs(self, moves: Array) -> Array:
        """Return the calls for each u in `moves`."""
        points = np.tile(self.around.x, (len(moves) * self.calls, 1))
        points[:, self.moved] += (self.offsets * np.sqrt(moves)[..., None]).reshape(len(points), -1)
        return self.around.box.clip(points)

    def ends(self, values: Array) -> tuple[Array, Array]:
        # Taking the level out first keeps the round-off that of the function.
        level = values[:, 0]
        return level + np.einsum("c,nck->nk", self.weights, values - level[:, None]), level


class Entry(Direction):
    """One second derivative. On the diagonal, its calls serve the slope along the `axis` too."""

    def __init__(self, arms: list[Arm]) -> None:
        self.stencil = Stencil.between(arms)
        super().__init__(arms[0].axis.centre.outputs[0], self.stencil, np.ones(1))
        if roughness := max(arm.axis.centre.roughness for arm in arms):
            self.roughen(roughness, max(arm.axis.floor / arm.length for arm in arms) ** 2)
        self.guesses = 1.0, min(arm.doubt for arm in arms) ** 2
        self.offset = max(arm.axis.offset / arm.length for arm in arms)
        axis, self._length, _, side, _ = arms[0]
        shared = len(arms) == 1 and side == axis.subspace.side[0] and not axis.reading
        self._axis = axis if shared else None

    def add(self, cell: int, steps: Array, values: Array) -> None:
        super().add(cell, steps, values)
        if (axis := self._axis) is not None:
            own = self._length * np.sqrt(steps)
            # The first call is a step ahead. The last is a step behind, or the second at the point.
            pairs = values[:, [0, -1 if axis.subspace.order == 2 else 1]]
            pairs = pairs[:, ::-1] if axis.subspace.side[0] < 0 else pairs
            axis.add(axis.open_cell(float(own.mean())), own, pairs)
