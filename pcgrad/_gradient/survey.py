"""A scale for each coordinate, so that one simultaneous step suits them all."""

from __future__ import annotations

import math

import numpy as np

from pcgrad._gradient.line import Line
from pcgrad._gradient.procedure import Rounds, together
from pcgrad._gradient.site import Frame, Site
from pcgrad._pilot import PilotDesign
from pcgrad._typing import Array, Indices

# The pairs that a ladder usually needs; it may take half as many again.
_LADDER_PAIRS, _LADDER_LIMIT = 24, 36
# Each coordinate gets a ladder of its own if that takes at most this share of the pairs.
_OWN_LADDER_SHARE = 0.35
# Otherwise coordinates of like magnitude share ladders, with this share of the pairs in all.
# More groups than 16 tell apart no further magnitudes.
_GROUP_SHARE, _MAX_GROUPS = 0.15, 16
# The budget that a group's ladder plans for: it gets two pairs a rung, the least there is.
_GROUP_PAIRS = 100
# A ladder's best step is off by up to this factor, so smaller differences between scales are noise.
_SCALE_NOISE = 2.5
# Magnitudes of x within this factor of the median say nothing about units, and those this far
# below it are zeros with round-off.
_MAGNITUDE_NOISE, _NEARLY_ZERO = 30.0, 1e-8


class Survey:
    """Ladders along single coordinates, or along random signs in groups of them."""

    def __init__(
        self, site: Site, index: Indices, side: Array, pairs: int, design: PilotDesign
    ) -> None:
        self._site, self._index, self._side, self._design = site, index, side, design
        self.lines: list[Line] = []
        self.individual = _LADDER_PAIRS * len(index) <= _OWN_LADDER_SHARE * pairs
        affordable = min(int(_GROUP_SHARE * pairs / _LADDER_PAIRS), _MAX_GROUPS)
        count = len(index) if self.individual else affordable
        self._pairs_each = pairs // count if self.individual else _GROUP_PAIRS
        by_size = np.argsort(site.size[index], kind="stable")
        wanted = design.delta1 is None and count > 1
        self._groups = np.array_split(by_size, count) if wanted else []

    @property
    def spent(self) -> int:
        """Pairs that the ladders took."""
        return sum(line.ray.spent for line in self.lines)

    def run(self, rng: np.random.Generator) -> Rounds:
        """Climb all ladders in lockstep."""
        guess = self._guess()
        for group in self._groups:
            index, side = self._index[group], self._side[group]
            if self.individual:
                frame, signs = Frame(self._site, index, np.ones(1), side), np.ones(1)
            else:
                frame = Frame.fitted(self._site, index, guess[group], side)
                signs = random_signs(len(group), rng)
            self.lines.append(Line(frame, signs, self._pairs_each, self._design))
        allowance = max(int(_OWN_LADDER_SHARE * self._pairs_each), _LADDER_LIMIT)
        return together(line.search(allowance) for line in self.lines)

    def frame(self) -> Frame:
        """Return the frame in which a step of 1 suits each coordinate on its own."""
        site, index = self._site, self._index
        if self._design.delta1 is not None:
            return Frame.fitted(site, index, self._design.delta1[index], self._side)
        if not self.lines:
            return Frame.fitted(site, index, self._guess(), self._side)
        found, limit = np.empty((2, len(index)))
        unfinished = np.zeros(len(index), dtype=bool)
        for group, line in zip(self._groups, self.lines, strict=True):
            scale = line.ray.frame.scale
            found[group] = line.best_step(line.pairs) * scale
            limit[group] = line.ladder.most * scale
            unfinished[group] = not line.ladder.finished()
        unit = np.ones(len(index)) if site.x_scale is None else site.x_scale[index]
        relative = found / unit
        # A ladder that ran out of pairs found only a lower limit.
        relative[unfinished] = np.maximum(relative[unfinished], np.median(relative))
        pooled = unit * _pull_to_median(relative, _SCALE_NOISE)
        return Frame.fitted(site, index, np.minimum(pooled, limit), self._side)

    def _guess(self) -> Array:
        """Return the scales that x itself suggests: one for all, but for glaring differences."""
        size = self._site.size[self._index]
        if self._site.x_scale is not None:
            return size
        typical = np.median(size)
        size = np.where(size < _NEARLY_ZERO * typical, typical, size)
        return _pull_to_median(size, _MAGNITUDE_NOISE)


def random_signs(count: int, rng: np.random.Generator) -> Array:
    """Return `count` independent draws of +1 or -1."""
    return rng.integers(2, size=count) * 2.0 - 1.0


def _pull_to_median(values: Array, factor: float) -> Array:
    """Replace values within `factor` of the median by it; leave far ones nearly as they are."""
    logs = np.log(values)
    centre = np.median(logs)
    offsets, threshold = logs - centre, math.log(factor)
    kept = 1 - (threshold / np.maximum(np.abs(offsets), threshold)) ** 4
    return np.asarray(np.exp(centre + kept * offsets))
