"""A scale for each coordinate, so that one simultaneous step suits them all."""

from __future__ import annotations

import math

import numpy as np

from pcgrad._gradient.line import Line
from pcgrad._gradient.procedure import Rounds, together
from pcgrad._gradient.site import Frame, Site
from pcgrad._pilot import PilotDesign
from pcgrad._typing import Array, Indices

# The pairs that a ladder usually needs, and what it may take if the function is slow to bend.
_LADDER_PAIRS, _LADDER_LIMIT = 24, 44
# Every coordinate gets a ladder if that takes at most this share of the pairs.
_COMPLETE_SHARE = 0.35
# Otherwise a sample of them does, with this share. It takes three to outvote an odd one, and 16
# tell all that the magnitudes of x can.
_SAMPLE_SHARE, _LEAST_SAMPLE, _LARGEST_SAMPLE = 0.25, 3, 16
# A ladder's best step is off by up to this factor, so smaller differences between scales are noise.
_SCALE_NOISE = 2.5
# One ladder in some hundreds stops at a fluke, and that coordinate's error would then swamp all the
# others. Up to this share of them are climbed again, within this share of the pairs in all.
_DOUBTED_SHARE, _MOST_SHARE = 0.2, 0.6
# The best step is usually a quarter of the top rung. One far below that is chasing a fluke, which
# a line's later stages would correct, but a scale is fixed for good.
_LEAST_OF_TOP = 1 / 8
# Magnitudes of x within this factor of the median say nothing about units, and those this far
# below it are zeros with round-off.
_MAGNITUDE_NOISE, _NEARLY_ZERO = 30.0, 1e-8
# Of p coordinates in one unit, about p * r fall below r times the median. Small ones have a unit of
# their own only if that is less than this share of their number.
_BY_CHANCE = 0.01


class Survey:
    """Ladders along all the coordinates in `index`, or along a sample of them."""

    def __init__(
        self, site: Site, index: Indices, side: Array, pairs: int, design: PilotDesign
    ) -> None:
        self._site, self._index, self._side, self._design = site, index, side, design
        self.complete = _LADDER_PAIRS * len(index) <= _COMPLETE_SHARE * pairs
        self._places = np.arange(len(index)) if self.complete else self._sample(pairs)
        if design.delta1 is not None:
            self._places = self._places[:0]
        self._pairs = pairs
        self._pairs_each = max(pairs // len(index), _LADDER_LIMIT)
        self.lines = [self._line(place) for place in self._places]
        self._set_aside: list[Line] = []

    @property
    def spent(self) -> int:
        """Pairs that the ladders took."""
        return sum(line.ray.spent for line in (*self.lines, *self._set_aside))

    def run(self) -> Rounds:
        """Climb all ladders in lockstep, and then again those that stopped surprisingly low."""
        if not self.lines:
            return
        allowance = max(int(_COMPLETE_SHARE * self._pairs_each), _LADDER_LIMIT)
        yield from together(line.search(allowance) for line in self.lines)
        _, offsets = self._trend()
        affordable = max(int(_MOST_SHARE * self._pairs - self.spent) // allowance, 0)
        count = min(math.ceil(_DOUBTED_SHARE * len(offsets)), affordable)
        lowest = np.argsort(offsets, kind="stable")[:count]
        doubted = [k for k in lowest if offsets[k] < -math.log(_SCALE_NOISE)]
        self._set_aside = [self._line(self._places[k]) for k in doubted]
        yield from together(line.search(allowance) for line in self._set_aside)
        for slot, k in enumerate(doubted):
            pair = sorted((self.lines[k], self._set_aside[slot]), key=scale_of)
            self._set_aside[slot], self.lines[k] = pair

    def frame(self) -> Frame:
        """Return the frame in which a step of 1 suits each coordinate on its own."""
        if not self.lines:
            return guessed_frame(self._site, self._index, self._side, self._design)
        places = self._places
        logs, offsets = self._trend()
        # A ladder that ran out of pairs found only a lower limit.
        offsets[[not line.ladder.finished() for line in self.lines] & (offsets < 0)] = 0
        logs[places] += _discount(offsets, _SCALE_NOISE)
        scale = np.exp(logs)
        scale[places] = np.minimum(scale[places], [line.ladder.most for line in self.lines])
        return Frame.fitted(self._site, self._index, scale, self._side)

    def _line(self, place: int) -> Line:
        frame = Frame(self._site, self._index[[place]], np.ones(1), self._side[[place]])
        return Line(frame, np.ones(1), self._pairs_each, self._design)

    def _trend(self) -> tuple[Array, Array]:
        """Return the logarithms of all coordinates' likely scales, and the ladders' offsets.

        The scales go with the typical sizes or else are all alike, whichever fits better.
        """
        places, found = self._places, np.log([scale_of(line) for line in self.lines])
        sizes = np.log(_sizes(self._site, self._index))
        trends = [sizes] if self._site.x_scale is not None else [np.zeros_like(sizes), sizes]
        trends = [trend + np.median(found - trend[places]) for trend in trends]
        logs = min(trends, key=lambda trend: float(np.abs(found - trend[places]).sum()))
        return logs, found - logs[places]

    def _sample(self, pairs: int) -> Indices:
        """Pick coordinates across the range of the typical sizes, and where those are dense."""
        count = min(int(_SAMPLE_SHARE * pairs / _LADDER_PAIRS), _LARGEST_SAMPLE)
        if count < _LEAST_SAMPLE:
            return np.arange(0)
        logs = np.log(_sizes(self._site, self._index))
        by_size = np.argsort(logs, kind="stable")
        spread = (logs[by_size] - logs.min()) / (np.ptp(logs) or 1.0)
        position = spread + np.linspace(0, 1, len(logs))
        targets = np.linspace(0, position[-1], count)
        return np.unique(by_size[np.abs(position - targets[:, None]).argmin(axis=1)])


def guessed_frame(site: Site, index: Indices, side: Array, design: PilotDesign) -> Frame:
    """Return the frame that the settings give, or else the one that x itself suggests.

    That has one scale for all coordinates, but for glaring differences in magnitude.
    """
    if design.delta1 is not None:
        scale = design.delta1[index]
    elif site.x_scale is not None:
        scale = site.x_scale[index]
    else:
        logs = np.log(_sizes(site, index))
        scale = np.exp(np.median(logs) + _discount(logs - np.median(logs), _MAGNITUDE_NOISE))
    return Frame.fitted(site, index, scale, side)


def scale_of(line: Line) -> float:
    """Return the step that a line's search suggests."""
    return max(line.best_step(line.pairs), line.ray.steps[-1] * _LEAST_OF_TOP)


def _sizes(site: Site, index: Indices) -> Array:
    """Return the typical sizes, with the median for those where x is merely near zero."""
    size = site.size[index]
    if site.x_scale is not None:
        return size
    ratio = size / np.median(size)
    as_small = np.searchsorted(np.sort(ratio), ratio, side="right")
    by_chance = (ratio * _MAGNITUDE_NOISE < 1) & (len(size) * ratio > _BY_CHANCE * as_small)
    return np.where(by_chance | (ratio < _NEARLY_ZERO), np.median(size), size)


def _discount(offsets: Array, factor: float) -> Array:
    """Zero the logarithmic offsets that are within `factor`; leave far ones nearly as they are."""
    threshold = math.log(factor)
    return np.asarray(offsets * (1 - (threshold / np.maximum(np.abs(offsets), threshold)) ** 4))
