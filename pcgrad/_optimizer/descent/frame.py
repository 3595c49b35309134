"""How far the probes go: the pilot's reach, and the step that the pilot calibrates.

The reach is the length of the pilot's widest probes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pcgrad._calibration.formulas import balanced_step
from pcgrad._calibration.running_noise import RunningNoise, clipped_mean, clipped_mean_square
from pcgrad._optimizer.descent.comparison import SIGNIFICANT
from pcgrad._optimizer.models.constrained import LEAST_WHOLE
from pcgrad._optimizer.models.interface import Proposal, RoundPairs
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Mask

# Limits on the change of the reach in one round.
MOST_SHRINK, _MOST_WIDEN = 0.25, 2.0
# After a shrink, the limit on widening starts here and rises by this power a round, so that the
# reach settles rather than swings.
_WARY_WIDEN, _RECOVERY = 1.15, 1.6
# A signal below the noise takes many calls to show that the probes are too wide. It allows this
# many doublings over the whole budget.
_BLIND_DOUBLINGS = 5
# Probes that have misled are held below this share of their width. The limit rises by the second
# factor a round, since that may have been chance.
_MISLED, _CEILING_RISE = 0.6, 1.01
# Wider probes gain nothing once common random numbers leave them this share of the noise.
_UNCOUPLED = 0.25
# While noise does not matter, the reach follows the length of the moves. It falls by at most the
# first factor after a success and the second after a failure, so as not to collapse onto a kink.
_CONVERGING, _STUCK = 0.1, 0.6
# The reach shrinks by this factor while fewer than this share of the pairs work.
_NEAR_EDGE = 0.7
# The deployed step is at least this share of the reach, or it would say little of the curvature.
_LEAST_STEP = 0.3
# Common random numbers make narrow probes so exact that the moves reveal the curvature instead.
_LEAST_COUPLED_STEP = 0.1
# Constraints keep the moves from revealing anything, and outputs may be noisier than the objective.
_LEAST_CONSTRAINED_STEP = 0.6
# Probes reach at most this many times the scale.
_MOST_REACH = 10.0
# Below this share of x, its round-off would blur the probes. At zero, x counts as the second share
# of its lesser scale.
_LEAST_REACH, _NEAR_ZERO = 1e-11, 1e-9

# The powers of the width that the rise may follow: those of a plateau or a kink, that of a bowl
# near its rim, and those of a bowl.
_POWERS = np.array([0.0, 0.5, 1.0, 1.3, 2.0, 3.0])
_KINKED, _SLOWING, _BOWL = _POWERS <= 1, _POWERS < 2, _POWERS >= 2
# This many of the latest rounds count, as far as their widths are this share of the current one.
_KEPT_ROUNDS, _NARROWEST = 30, 1 / 6
# Probes below this share of a round's widest are its narrow ones, as the pilot's second step is.
_NARROW = 0.65
# In deviance: a rise is real from four standard errors. Its shape is clear from three, decided from
# two and a half if the rise is real, and likely from one.
_REAL, _CLEAR_DEVIANCE, _DECIDED, _LIKELY = 16.0, 9.0, 6.0, 1.0
# Once it is real, the reach may double only if a bowl leads by this much.
_DOUBLING_LEAD = 40.0
# From this many standard deviations of the noise on, one round shows the shape.
_LOUD = 10.0
# It is no bowl's if it is clearly below this power, midway between a kink's and a bowl's.
_LEAST_BOWL = 1.5
# Near that limit only rounds with a low rise are kept, so one or two of them prove nothing.
_LEAST_ROUNDS = 3


@dataclass
class Frame:
    """The pilot's widest probes are `shape` times a unit vector. A vector stands for a diagonal."""

    shape: Array
    # Per coordinate: the widths at the start, and the least that is of use.
    first_widths: Array
    least: Array
    # The larger of the start's scale and the distance covered while under way.
    scale: Array
    # Wider probes than these have misled.
    ceiling: Array
    # The deployed step, as a share of the pilot's reach.
    step: float = 1.0
    # The most that the reach may grow in the next round.
    widen: float = _MOST_WIDEN

    @classmethod
    def start(cls, problem: Problem, widths: Array, least: Array, dense: bool) -> Frame:
        """Return a frame whose probes move each coordinate by about `widths`."""
        lengths = widths * math.sqrt(problem.dim)
        if problem.integers is not None:
            least = np.maximum(least, LEAST_WHOLE * problem.feasible.strides)
        frame = cls(
            _round_shape(problem, lengths) if dense else lengths,
            widths,
            np.maximum(least, problem.min_step),
            np.maximum(problem.scale, widths),
            np.full(problem.dim, np.inf),
        )
        frame.resize(problem, problem.x0, frame.shape)
        return frame

    @property
    def widths(self) -> Array:
        """The root mean square move of each coordinate in the pilot's widest probes."""
        return _widths(self.shape)

    def length(self, move: Array) -> float:
        """Return the length of a `move` in the frame."""
        shape = self.shape
        return float(
            np.linalg.norm(move / shape if shape.ndim == 1 else np.linalg.solve(shape, move))
        )

    def growth(
        self,
        proposal: Proposal,
        noise: RunningNoise,
        crn: bool,
        accepted: bool,
        worked: float,
        spent: float,
    ) -> float:
        """Return the factor on the reach, after a round that cost the share `spent` of all."""
        widen = self.widen
        if proposal.below_noise and np.median(self.widths / self.first_widths) > 1 / _MOST_WIDEN:
            widen = min(widen, 2 ** min(_BLIND_DOUBLINGS * spent, 1))
        if crn and proposal.odd_variance > _UNCOUPLED * noise.variance > 0:
            widen = 1.0
        factor = min(max(proposal.max_growth, MOST_SHRINK), widen)
        low, high = (_CONVERGING, _MOST_WIDEN) if accepted else (_STUCK, 1.0)
        following = min(max(proposal.length, low), high)
        if noise.absent:
            factor = following
        elif proposal.under_way:
            factor = max(factor, min(following, 1.0))
        return min(factor, _NEAR_EDGE) if worked < _NEAR_EDGE else factor

    def distrust(self) -> None:
        """Keep the probes narrower than they are now, from the next resizing on."""
        self.ceiling = _MISLED * self.widths

    def recalibrate(
        self, problem: Problem, x: Array, proposal: Proposal, factor: float, pairs: int
    ) -> float:
        """Set the reach, and the step that is best for `pairs` pooled pairs; return the growth."""
        if proposal.under_way:
            self.scale = np.maximum(self.scale, np.abs(x - problem.x0))
        growth = self.resize(problem, x, proposal.shape * factor)
        self.widen = _WARY_WIDEN if factor < 1 else min(self.widen**_RECOVERY, _MOST_WIDEN)
        # The paper's rule. Our directions have length 1, not the root of the dimension.
        step = balanced_step(proposal.bias, 2 * problem.dim**2 * proposal.odd_variance, pairs)
        least = _LEAST_COUPLED_STEP if problem.crn else _LEAST_STEP
        least = _LEAST_CONSTRAINED_STEP if problem.has_limits else least
        self.step = float(np.clip(step / growth, least, 1.0))
        self.ceiling = self.ceiling * _CEILING_RISE
        return growth

    def resize(self, problem: Problem, x: Array, shape: Array) -> float:
        """Adopt `shape`, as far as the limits at `x` allow; return the growth of the reach."""
        most = np.minimum(
            np.minimum(_MOST_REACH * self.scale, problem.max_step), problem.box.width / 2
        )
        least = _LEAST_REACH * np.maximum(
            np.abs(x), _NEAR_ZERO * problem.step_limits.guesses.min(axis=0)
        )
        before, wanted = self.widths, _widths(shape)
        widths = np.minimum(
            np.maximum(np.minimum(wanted, self.ceiling), np.maximum(least, self.least)), most
        )
        factors = widths / wanted
        self.shape = shape * (factors if shape.ndim == 1 else factors[:, None])
        return float(np.median(widths / before))


def _round_shape(problem: Problem, lengths: Array) -> Array:
    """Return a frame in which the implied coordinates move no further than the others."""
    shape = np.diag(lengths)
    implied = problem.with_implied(shape)[problem.dim :]
    if not implied.any():
        return shape
    implied = implied[implied.any(axis=1)]
    implied *= np.sqrt(np.count_nonzero(implied, axis=1) / np.sum(implied**2, axis=1))[:, None]
    weights, axes = np.linalg.eigh(np.eye(problem.dim) + implied.T @ implied)
    return np.asarray(shape @ (axes / np.sqrt(weights)) @ axes.T)


def _widths(shape: Array) -> Array:
    lengths = shape if shape.ndim == 1 else np.linalg.norm(shape, axis=1)
    return np.asarray(lengths / math.sqrt(len(lengths)))


@dataclass(frozen=True)
class BowlEvidence:
    """Whether the recent rounds' probes lie within a bowl, as their rise shows.

    The *rise* is the mean value of the probes less the value at their centre.
    A wider probe locates the minimum better only while the rise outgrows the width, as in a bowl.
    At a kink it grows as the width, and over a plateau not at all. Wide probes then gain nothing,
    and minimise a smoothed function whose minimum lies elsewhere.
    """

    # Each round has a column for its narrow probes and one for its wide ones.
    # Stacked along the first axis: the widths, the mean rises, their precisions, and the variance
    # of the centre's value, which they share.
    records: Array = field(default_factory=lambda: np.empty((4, 0, 2)))
    # Whether rounds that were dropped showed no kink or plateau, or rose far above the noise.
    was_likely: bool = False
    # Whether the last round rose that far and yet was no bowl, as around a narrow dip. The model
    # would take the calls at the centre for outliers.
    overshot: bool = False

    def updated(
        self, pairs: RoundPairs, frame: Frame, gradient: Array, centre_variance: float, boxed: bool
    ) -> BowlEvidence:
        """Add a round, at whose centre the `gradient` was expected.

        Only probes that took their width from a box are suspected of having `overshot`.
        """
        central, worked = ~pairs.half.any(axis=1), np.isfinite(pairs.even)
        probes = pairs.select(~central & worked)
        if len(probes.even) < 2 or not np.any(central & worked):
            return self
        level = clipped_mean(pairs.even[central & worked], math.sqrt(pairs.variance))
        # A bound may have shifted a pair's middle, which adds a slope to its even part.
        shifts = probes.middle - probes.centre
        rises = probes.even - level - shifts @ np.nan_to_num(gradient)
        squares = np.mean((probes.half**2 + shifts**2) / frame.widths**2, axis=1)
        order, columns = np.argsort(squares), []
        narrow = np.clip(np.sum(squares < _NARROW**2 * squares.max()), 1, len(order) - 1)
        for rows in np.split(order, [narrow]):
            spread = clipped_mean_square((rises[rows] - np.median(rises[rows])) ** 2)
            variance = max(spread, pairs.variance / pairs.count.max())
            width = _size(frame.widths) * math.sqrt(squares[rows].mean())
            mean = clipped_mean(rises[rows], math.sqrt(variance))
            columns.append([width, mean, len(rows) / variance, centre_variance])
        if mean > _LOUD * math.sqrt(pairs.variance):
            widths, means, precisions, _ = np.transpose(columns)
            weights = np.array([1, -((widths[0] / widths[1]) ** _LEAST_BOWL)])
            variance = weights**2 @ (1 / precisions) + weights.sum() ** 2 * centre_variance
            overshot = boxed and bool(weights @ means > SIGNIFICANT * math.sqrt(variance))
            return BowlEvidence(was_likely=not overshot, overshot=overshot)
        added = np.transpose(columns)[:, None]
        return BowlEvidence(
            np.concatenate([self.records, added], axis=1)[:, -_KEPT_ROUNDS:], self.was_likely
        )

    def within(self, frame: Frame) -> BowlEvidence:
        """Return the rounds whose probes were below the frame's ceiling."""
        kept = self.records[0, :, 1] < _size(frame.ceiling)
        return BowlEvidence(self.records[:, kept], self._lead(_KINKED) > -_DECIDED)

    @property
    def max_growth(self) -> float:
        """The most that the reach should grow by."""
        if self.overshot:
            return MOST_SHRINK
        return max(1 + self._lead(_SLOWING) / _DOUBLING_LEAD, 1) if self._is_real else math.inf

    @property
    def levels_off(self) -> bool:
        """Whether the probes have reached beyond the bowl."""
        enough = self.records.shape[1] >= _LEAST_ROUNDS
        return enough and self._lead(_SLOWING) < -(_DECIDED if self._is_real else _CLEAR_DEVIANCE)

    @property
    def is_likely(self) -> bool:
        """Whether the probes are more likely to have seen a bowl than a kink or a plateau."""
        return self._lead(_KINKED) > (-_LIKELY if self.was_likely else _LIKELY)

    @property
    def _is_real(self) -> bool:
        return bool(self._explained.max() > _REAL)

    def _lead(self, rivals: Mask) -> float:
        return float(self._explained[_BOWL].max() - self._explained[rivals].max())

    @cached_property
    def _explained(self) -> Array:
        """The deviance that a positive multiple of each power explains."""
        widths, rises, precisions, shared = self.records
        if not len(widths):
            return np.zeros(len(_POWERS))
        widths = widths / widths[-1, 1]
        weights = precisions * (widths > _NARROWEST)
        pooling = shared[:, 0] / (1 + shared[:, 0] * weights.sum(axis=1))

        def product(first: Array, second: Array) -> Array:
            sums = (weights * first).sum(axis=-1) * (weights * second).sum(axis=-1)
            rounds = (weights * first * second).sum(axis=-1) - pooling * sums
            return np.asarray(rounds.sum(axis=-1))

        shapes = widths ** _POWERS[:, None, None]
        return np.asarray(np.maximum(product(shapes, rises), 0) ** 2 / product(shapes, shapes))


def _size(widths: Array) -> float:
    return math.exp(np.log(widths).mean())
