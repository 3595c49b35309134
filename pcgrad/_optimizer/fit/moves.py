"""Levenberg and Marquardt's moves on a linear model, and the calls that try them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcgrad._optimizer.problem.feasible import FeasibleSet
from pcgrad._typing import Array

# No direction is taken to be flatter than this share of the steepest, which round-off would hide.
_FLATTEST = 1e-14
# The damping is found to within this factor, which gives a move's length at least as closely.
_CLOSE = 1.1
# Halving its logarithm's range this often gets there from any start.
_BISECTIONS = 12
# A gain below this share of the misfit is round-off.
_ROUND_OFF = 1e-13
# The lengths that one batch tries span this factor for each pair in it, but no more than the next.
_SPAN, _MOST_SPAN = 2.0, 100.0
# The usual shares of its promise: a move has kept it, has done well, or has fallen short.
_KEPT, _GOOD, _SHORT = 0.75, 0.5, 0.25
# The radius becomes these multiples of a move that has done well, and of one that has fallen short.
_WIDER, _NARROWER = 2.5, 0.4
# A curved constraint may undo a long move. It is then shortened, at most so many times.
_MOST_SHORTENINGS = 20


@dataclass(frozen=True)
class Tangent:
    """The `residuals` at `centre`, and their `slopes` in the frame ``x = centre + shape @ z``.

    `doubt` is what the slopes' errors add to the curvature on average. Moves minimise the expected
    misfit, so it damps them.
    """

    centre: Array
    shape: Array
    residuals: Array
    slopes: Array
    doubt: Array

    def moves_to(self, points: Array) -> Array:
        """Return the z of points."""
        return np.asarray(np.linalg.solve(self.shape, (points - self.centre).T).T, np.float64)

    def expected(self, x: Array) -> Array:
        """Return the residuals that it expects at x."""
        return np.asarray(self.residuals + self.moves_to(x) @ self.slopes)

    def promise(self, x: Array) -> float:
        """Return the decrease that it expects at x."""
        change = (z := self.moves_to(x)) @ self.slopes
        return float(-change @ (2 * self.residuals + change) - z @ self.doubt @ z)

    def damping(self, feasible: FeasibleSet, radius: float) -> float:
        """Return about the least damping at which the move is no longer than `radius`."""

        def fits(damping: float) -> bool:
            x = self.target(feasible, damping)
            return x is not None and bool(np.linalg.norm(self.moves_to(x)) <= radius)

        if fits(0.0):
            return 0.0
        # A move is no longer than the gradient over the damping.
        low, high = self._parts[0][-1], np.linalg.norm(self.slopes @ self.residuals) / radius
        for _ in range(_BISECTIONS):
            if high > _CLOSE * low:
                middle = math.sqrt(low) * math.sqrt(high)
                low, high = (low, middle) if fits(middle) else (middle, high)
        return float(high)

    def target(
        self, feasible: FeasibleSet, damping: float, shift: Array | float = 0
    ) -> Array | None:
        """Return the damped minimum within linear limits, for residuals that are off by `shift`."""
        curvatures, axes, pulls = self._parts
        damped = curvatures + damping
        x = self.centre - axes @ (pulls @ (self.residuals + shift) / damped)
        # The nearest feasible point in the model's own metric is its constrained minimum.
        return feasible.project(x, axes / np.sqrt(damped / damped[-1]), [])

    def best(self, feasible: FeasibleSet, radius: float) -> Array:
        """Return its best point within `radius` and within linear limits."""
        found = self.target(feasible, self.damping(feasible, radius))
        return self.centre if found is None else found

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """The curvatures, falling; their axes as moves of x; and the slopes along those."""
        sizes, axes = np.linalg.eigh(self.doubt)
        root = axes * np.sqrt(np.maximum(sizes, 0))
        # Forming the curvature itself would square the condition number.
        axes, sizes, _ = np.linalg.svd(np.hstack([self.slopes, root]), full_matrices=False)
        curvatures = sizes**2 + (_FLATTEST * sizes[0]) ** 2 + np.finfo(float).tiny
        return curvatures, self.shape @ axes, axes.T @ self.slopes


@dataclass(frozen=True)
class Attempts:
    """Moves of several lengths along a tangent, and the calls that have tried them.

    A move that falls short shows how the valley curves, and a second batch follows that curve.
    """

    # The next calls. For each: the damping, the length and the promise of its straight move.
    points: Array
    dampings: Array
    lengths: Array
    promises: Array
    is_curved: bool = False
    # The best call so far with its outputs and its gain, and the radius that its move calls for.
    winner: Array | None = None
    outputs: Array | None = None
    gain: float = 0.0
    radius: float = 0.0

    @classmethod
    def within(
        cls, tangent: Tangent, feasible: FeasibleSet, radius: float, pairs: int, hidden: float
    ) -> Attempts | None:
        """Return so many `pairs` of moves, unless their gain would be `hidden` by the noise."""
        flat, rows = feasible.tangent(tangent.centre), list[tuple[Array, float, float, float]]()
        least = max(hidden, _ROUND_OFF * float(tangent.residuals @ tangent.residuals))
        ratio = min(_SPAN**pairs, _MOST_SPAN) ** (-1 / (2 * pairs - 1))
        # A larger batch can afford longer moves too.
        radius *= min(pairs, math.sqrt(_MOST_SPAN))
        for _ in range(2 * pairs + _MOST_SHORTENINGS):
            damping = tangent.damping(flat, radius)
            if (straight := tangent.target(flat, damping)) is None:
                break
            if not rows and tangent.promise(straight) <= least:
                break
            x = feasible.project(straight, tangent.shape, feasible.nonlinear)
            length = float(np.linalg.norm(tangent.moves_to(straight)))
            if x is not None and tangent.promise(x) > _SHORT * tangent.promise(straight):
                rows.append((x, damping, length, tangent.promise(x)))
            if len(rows) == 2 * pairs or not length:
                break
            radius = (ratio if rows else _NARROWER) * length
        if not rows:
            return None
        rows = [rows[k % len(rows)] for k in range(2 * pairs)]
        points, dampings, lengths, promises = map(np.array, zip(*rows, strict=True))
        return cls(points, dampings, lengths, promises)

    def told(self, outputs: Array, gains: Array, radius: float) -> Attempts:
        """Return them with the best of their calls so far. A failed call has a gain of NaN."""
        best = int(np.argmax(gains := np.nan_to_num(gains, nan=-np.inf)))
        if gains[best] <= self.gain:
            return replace(self, radius=self.radius or _NARROWER * float(self.lengths.min()))
        share, length = gains[best] / self.promises[best], float(self.lengths[best])
        if share < _SHORT:
            radius = _NARROWER * length
        else:
            radius = max(length if best else radius, _WIDER * length * (share > _GOOD))
        winner, gain = self.points[best], float(gains[best])
        return replace(self, winner=winner, outputs=outputs[best], gain=gain, radius=radius)

    def curved(self, tangent: Tangent, feasible: FeasibleSet, residuals: Array) -> Attempts | None:
        """Return the moves corrected by their calls' `residuals`, if that may gain much more."""
        if self.is_curved or self.gain >= _KEPT * self.promises[0]:
            return None
        flat, points = feasible.tangent(tangent.centre), self.points.copy()
        useful = ~np.isnan(residuals).any(axis=1) & (self.promises > self.gain)
        for row in np.flatnonzero(useful):
            shift = residuals[row] - tangent.expected(points[row])
            x = tangent.target(flat, self.dampings[row], shift)
            x = x if x is None else feasible.project(x, tangent.shape, feasible.nonlinear)
            points[row] = np.nan if x is None else x
        corrections = tangent.moves_to(points) - tangent.moves_to(self.points)
        # A correction that is longer than its move says only that the move was too long.
        useful &= np.hypot.reduce(corrections, 1, initial=0) < self.lengths
        if not useful.any():
            return None
        rows = np.resize(np.flatnonzero(useful), len(points))
        moves = {name: getattr(self, name)[rows] for name in ("dampings", "lengths", "promises")}
        return replace(self, points=points[rows], is_curved=True, **moves)
