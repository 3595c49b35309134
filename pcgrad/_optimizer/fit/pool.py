"""Probes for where noise hides the gain: random pairs, which a regression pools over rounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pcgrad._box import Box
from pcgrad._optimizer.calls import Calls
from pcgrad._optimizer.descent.layout import AMPLE_PAIRS
from pcgrad._optimizer.fit.misfit import LocalMisfit
from pcgrad._optimizer.fit.regression import OutputRegression, PooledPairs
from pcgrad._optimizer.models.interface import coarse, orthogonal_directions
from pcgrad._optimizer.phase import Context
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Mask

# In units of the calibrated steps, times the fourth root of the dimension: the first probes,
_FIRST_STEP = 0.7
# the first trust radius,
POOL_RADIUS = 2.0
# and the first guess at the distance over which the outputs bend.
_FIRST_LENGTH = 7.0
# Each round tries that distance, and the coupling of pairs, at these factors too.
_RIVALS = (0.5, 2.0)
# The outputs may bend sooner along some coordinates, so it tries one scale at these factors,
_RIVAL_SCALES = (2 / 3, 3 / 2)
# which must lower the deviance by what Akaike's criterion asks of one more parameter.
_PRICE = 2.0
# Under common random numbers, a pair's odd part has at most this share of its even part's variance.
_MOST_COUPLING = 0.99
# Below this share of the calibrated steps or of x, round-off would blur them.
_NARROWEST = 1e-7
# In one round their width changes by no more than these factors.
_CHANGES = (0.25, 2.0)
# Probes are shortened at random to no less than this share, which tells a bend from a level.
_LEAST_LENGTH = 0.5
# Narrow probes find the minimum best, but its covariance needs the slopes. So one pair in so many
# is wide, and stretched once more along the valleys.
_WIDE_EVERY = 3
# They widen by this factor a round, and else narrow,
_ADJUST = 1.25
# until the weakest slope's square is this many times its variance, for an error of 15%,
_ENOUGH_STRENGTH = 45.0
# and within these multiples of the others. At 6 they bias a fit that cannot match its data.
_WIDENINGS = (1.0, 3.0)
# Once noise limits the progress, each round adds this share to the pairs spent in that state.
_GROWTH = 0.25
# A round has at least this share of the budget, which limits the number of fits.
_LEAST_SHARE = 0.01
# The smallest has a pair at its centre and one around it.
_LEAST_PAIRS = 2
# It has at most so many distinct pairs, or one for each coordinate, and repeats them.
_MOST_DISTINCT = 16
# The pairs of so many such rounds are kept, but no more than take a second to fit.
_KEPT_ROUNDS, _MOST_KEPT = 9, 800
# A fit leaves out the pairs beyond so many times the reach of the narrow probes, and of the wide
# ones. Bends that are too weak to see in any one output would bias it from there.
_NEAR = (6.0, 1.5)
# However narrow they are, it keeps pairs within this share of the distance over which outputs bend.
_STRAIGHT = 0.1
# Of the calls before it, the pool takes those within so many calibrated steps.
_RECALLED = 3.0
# A constant that marks forbidden points, or an explosion, has this many times the usual misfit.
_EXPLOSION = 1e8
# A round lies at an edge if more than this share of its calls fail. Half of its pairs then do.
_AT_EDGE = 0.25
# Probes are stretched along a valley by this power of its flatness,
_STRETCH_POWER = 0.25
# but by no more than this factor.
_MOST_STRETCH = 4.0


@dataclass(frozen=True)
class Pool:
    """The pairs so far, and the design of the next.

    Lengths are in the frame ``x = centre + shape @ z``: each coordinate's calibrated step, its
    `scale`, times a `stretch` along the valleys of the misfit.
    """

    scale: Array
    stretch: Array
    # The probes' width, and the regression's two parameters.
    step: float
    length: float
    coupling: float
    calls: PooledPairs | None = None
    # How much further than the others the wide probes go.
    widening: float = 2.0
    # Pairs spent on rounds that the noise held back.
    settled_pairs: int = 0

    @classmethod
    def begin(cls, context: Context, steps: Array, calls: Calls, centre: Array) -> Pool:
        """Begin with the calibrated `steps`, and with those of the `calls` that lie near."""
        step, length = len(steps) ** 0.25 * np.array([_FIRST_STEP, _FIRST_LENGTH])
        coupling = _MOST_COUPLING if context.problem.crn else 1.0
        pool = cls(steps, np.eye(len(steps)), step, length, coupling)
        near = np.linalg.norm((calls.points - centre) / steps, axis=1) <= _RECALLED
        return pool.joined(context, calls.select(near))

    @property
    def shape(self) -> Array:
        """The frame."""
        return self.scale[:, None] * self.stretch

    @property
    def steps(self) -> Array:
        """The typical move of each coordinate in a probe."""
        return np.asarray(self.step * np.sqrt(np.mean(self.shape**2, axis=1)))

    def least_pairs(self, context: Context) -> int:
        """Return the size of the smallest round."""
        return context.limits.rounded_up(_LEAST_PAIRS)

    def points(self, context: Context, problem: Problem, room: Box, centre: Array) -> Array:
        """Return those of the next round."""
        pairs, dim = self._round_size(context), len(centre)
        rng = np.random.default_rng(context.seed("directions"))
        directions = orthogonal_directions(min(pairs - 1, max(dim, _MOST_DISTINCT)), dim, rng)
        steps = self.step * rng.uniform(_LEAST_LENGTH, 1, (len(directions), 1))
        z = steps * directions
        z[1::_WIDE_EVERY] = self.widening * z[1::_WIDE_EVERY] @ self.stretch
        half = coarse(z @ self.shape.T)
        half = np.copysign(np.clip(np.abs(half), problem.min_step, problem.max_step), half)
        moves = np.vstack([np.zeros((2, dim)), np.stack([half, -half], axis=1).reshape(-1, dim)])
        points = problem.feasible.admit(room.clip(centre + moves), centre, self.shape)
        return np.resize(points, (2 * pairs, dim))

    def joined(self, context: Context, calls: Calls) -> Pool:
        """Return the pool with more `calls`, whose points are in its coordinates."""
        calls = calls.select(~np.isnan(calls.costs))
        if len(calls):
            calls = calls.select(~have_exploded(calls, float(np.quantile(calls.costs, 1 / 4))))
        rows = calls.pairs()
        if not context.problem.crn:
            # Independent calls that have lost their mates make pairs with each other.
            lone = np.setdiff1d(np.arange(len(calls)), rows)
            rows = np.vstack([rows, lone[: len(lone) // 2 * 2].reshape(-1, 2)])
        if not len(rows):
            return self
        values = calls.values[rows]
        if context.problem.crn:
            values = np.where(np.isnan(values).any(axis=1, keepdims=True), np.nan, values)
        pairs = PooledPairs.pooled(calls.points[rows], values)
        most = min(_KEPT_ROUNDS * max(len(self.scale) + 1, _MOST_DISTINCT), _MOST_KEPT)
        return replace(self, calls=self.calls.joined(pairs, most) if self.calls else pairs)

    def refitted(self, context: Context, centre: Array) -> tuple[Pool, LocalMisfit]:
        """Regress the outputs around `centre`, with whichever parameters explain them best."""
        rivals = [replace(self, length=self.length * factor) for factor in _RIVALS]
        if context.problem.crn:
            couplings = (min(self.coupling * factor**3, _MOST_COUPLING) for factor in _RIVALS)
            rivals += [replace(self, coupling=coupling) for coupling in couplings]
        prices = [0.0] * (1 + len(rivals)) + [_PRICE] * len(_RIVAL_SCALES)
        in_turn = np.arange(len(centre)) == context.iterations % len(centre)
        rivals += [replace(self, scale=self.scale * factor**in_turn) for factor in _RIVAL_SCALES]
        calls, data = self._calls_near(centre), context.misfit
        first = self._regress(calls, centre)
        fits = [first, *(rival._regress(calls, centre, first) for rival in rivals)]
        best = int(np.argmin(np.add([fit.deviance[data.used].sum() for fit in fits], prices)))
        pool = [self, *rivals][best]
        return pool, LocalMisfit(fits[best], context, centre, pool.shape)

    def narrowed(self) -> Pool:
        """Return the state after a round that has failed."""
        return replace(self, step=_CHANGES[0] * self.step)

    def adapted(
        self, local: LocalMisfit, trial: Array, gain: float, calls: Calls, widest: Array
    ) -> Pool:
        """Choose the probes around `trial`, which promises that `gain`, after a round's `calls`.

        They stay within the `widest` steps. Further out a bend would pass for noise, and so call
        for still wider ones.
        """
        fit, pairs, at_edge = local.fit, len(calls) // 2, np.isnan(calls.costs).mean() > _AT_EDGE
        assert isinstance(fit, OutputRegression)
        settled = self.settled_pairs + pairs * (gain < 2 * local.noise_loss)
        step = local.balanced_step(trial, pairs + settled, self.coupling, fit.terms, fit.length)
        step = np.clip(step, _CHANGES[0] * self.step, (0.5 if at_edge else _CHANGES[1]) * self.step)
        least = _NARROWEST * np.max(np.abs(trial) / self.scale, initial=1)
        most = math.sqrt(len(trial)) * np.min(widest / self.scale)
        is_weak = local.strengths[0].min(initial=np.inf) < _ENOUGH_STRENGTH
        widen = _ADJUST if is_weak and not at_edge else 1 / _ADJUST
        return replace(
            self,
            stretch=self._stretched(local),
            widening=float(np.clip(self.widening * widen, *_WIDENINGS)),
            step=float(min(max(step, least), most)),
            settled_pairs=settled,
        )

    def _round_size(self, context: Context) -> int:
        left, whole, problem = context.pairs_left, context.limits.whole_pairs, context.problem
        least = max(problem.dim + 1, 3, _LEAST_SHARE * min(context.limits.maxfev // 2, AMPLE_PAIRS))
        pairs = context.limits.rounded_up(int(max(least, _GROWTH * self.settled_pairs)))
        most = max(problem.batch_pairs * problem.dim // max(problem.dim, context.width), 3)
        pairs = min(left if left < pairs + max(pairs // 2, 2) else pairs, most)
        return max(pairs // whole * whole, self.least_pairs(context))

    def _calls_near(self, centre: Array) -> PooledPairs:
        assert self.calls is not None
        z = (self.calls.points - centre) @ np.linalg.inv(self.shape).T
        wide = z @ np.linalg.inv(self.stretch).T / self.widening
        distances = np.min(
            [
                np.linalg.norm(own, axis=2).max(axis=1) / most
                for own, most in zip((z, wide), _NEAR, strict=True)
            ],
            axis=0,
        )
        # After the probes have narrowed, or at a new centre, a round's worth of pairs is kept.
        enough = np.sort(distances)[: len(centre) + _LEAST_PAIRS][-1]
        near = distances <= max(self.step, _STRAIGHT * self.length / _NEAR[0], enough)
        return PooledPairs(*(part[near] for part in vars(self.calls).values()))

    def _regress(
        self, calls: PooledPairs, centre: Array, like: OutputRegression | None = None
    ) -> OutputRegression:
        z = (calls.points - centre) @ np.linalg.inv(self.shape).T
        return OutputRegression(z, calls, self.length, self.coupling, like)

    def _stretched(self, local: LocalMisfit) -> Array:
        """Return the stretch along the valleys of the misfit."""
        inverse = np.linalg.inv(self.stretch)
        sizes, axes = np.linalg.eigh(inverse.T @ local.curvature @ inverse)
        logs = -_STRETCH_POWER * np.log(np.maximum(sizes, _NARROWEST**2 * sizes[-1]))
        stretch = np.clip(np.exp(logs - logs.mean()), 1 / _MOST_STRETCH, _MOST_STRETCH)
        return np.asarray(axes * stretch @ axes.T)


def have_exploded(calls: Calls, usual: float) -> Mask:
    """Return which calls lie so far above the `usual` misfit that they say nothing of slopes."""
    return np.asarray(calls.costs > _EXPLOSION * usual) & (usual > 0)
