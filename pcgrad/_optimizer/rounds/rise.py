"""How the probes' mean rises above the centre as they widen.

A wider probe locates the minimum better only while that rise outgrows the width, as it does in a
bowl. At a kink it grows as the width, and over a plateau not at all. Wide probes then gain nothing,
and minimise a smoothed function whose minimum lies elsewhere.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pcgrad._calibration.running_noise import clipped_mean, clipped_mean_square
from pcgrad._optimizer.models.pairs import Pairs
from pcgrad._optimizer.rounds.frame import Frame
from pcgrad._typing import Array, Mask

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
_REAL, _CLEAR, _DECIDED, _LIKELY = 16.0, 9.0, 6.0, 1.0
# Once it is real, the reach may double only if a bowl leads by this much.
_DOUBLING_LEAD = 40.0
# From this many standard deviations of the noise on, the local model sees the shape for itself.
_LOUD = 10.0
# Near that limit only rounds with a low rise are kept, so one or two of them prove nothing.
_LEAST_ROUNDS = 3


@dataclass(frozen=True)
class Rise:
    """The recent rounds, each with a column for its narrow probes and one for its wide ones."""

    # Stacked along the first axis: the widths, the mean rises, their precisions, and the variance
    # of the centre's value, which they share.
    records: Array = field(default_factory=lambda: np.empty((4, 0, 2)))
    # Whether rounds that were dropped showed no kink or plateau, or rose far above the noise.
    was_sound: bool = False

    def updated(self, pairs: Pairs, frame: Frame, gradient: Array, centre_variance: float) -> Rise:
        """Add a round, at whose centre the `gradient` was expected."""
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
            return Rise(was_sound=True)
        added = np.transpose(columns)[:, None]
        return Rise(
            np.concatenate([self.records, added], axis=1)[:, -_KEPT_ROUNDS:], self.was_sound
        )

    def within(self, frame: Frame) -> Rise:
        """Return the rounds whose probes were below the frame's ceiling."""
        kept = self.records[0, :, 1] < _size(frame.ceiling)
        return Rise(self.records[:, kept], self._lead(_KINKED) > -_DECIDED)

    @property
    def headroom(self) -> float:
        """The most that the reach should grow by."""
        return max(1 + self._lead(_SLOWING) / _DOUBLING_LEAD, 1) if self._is_real else math.inf

    @property
    def levels_off(self) -> bool:
        """Whether the probes have reached beyond the bowl."""
        enough = self.records.shape[1] >= _LEAST_ROUNDS
        return enough and self._lead(_SLOWING) < -(_DECIDED if self._is_real else _CLEAR)

    @property
    def is_sound(self) -> bool:
        """Whether the probes are more likely to have seen a bowl than a kink or a plateau."""
        return self._lead(_KINKED) > (-_LIKELY if self.was_sound else _LIKELY)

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
