"""A scale for each coordinate, so that one simultaneous step suits them all."""

from __future__ import annotations

import math

import numpy as np

from pcgrad._calibration.analysis import best_steps
from pcgrad._calibration.calibrator import Calibrator
from pcgrad._calibration.formulas import PilotDesign
from pcgrad._calibration.limits import StepLimits, Subspace
from pcgrad._calibration.line import Line
from pcgrad._calibration.requests import Rounds
from pcgrad._calibration.signs import random_signs
from pcgrad._calibration.smoothness import CLEAR
from pcgrad._calibration.sums import Centre
from pcgrad._typing import Array, Indices

# Magnitudes of x within this factor of each other say nothing about units.
_MAGNITUDE_NOISE = 12.0
# In one unit the quartiles of |x| differ by about 3.5. Beyond this factor, the units are mixed.
_MIXED_QUARTILES = 6.0
# Of p coordinates in one unit, about p * r fall below r times the median. Small ones have a unit of
# their own only if that is less than this share of their number.
_BY_CHANCE = 0.1
# A measured step is off by up to this factor, so smaller differences between scales are noise.
_SCALE_NOISE = 2.5
# The searches plan on this share of the pairs, which leaves most for the blocks.
_PLANNED_SHARE = 0.3
# They may take this share where the scales are slow to show.
_FIRST_SHARE = 0.45
# With the second searches of odd coordinates, they may take this share.
_MOST_SHARE = 0.55
# A search needs at least three steps of two pairs.
_LEAST_PAIRS = 6
# It usually needs so many pairs.
USUAL_PAIRS = 16
# So many are enough to climb six decades.
_MOST_PAIRS = 44
# It is sized for at most this many pairs per coordinate, since it needs only a rough scale.
_MOST_PLANNED = 400
# A function usually bends at about this many times its best step.
BEND_OVER_STEP = 8.0


def guessed_scales(limits: StepLimits, index: Indices) -> Array:
    """Return the scales that x suggests: all alike, but for glaring differences in magnitude."""
    sizes, widths = limits.guesses[0, index], limits.box.width[index]
    share = np.median(sizes / widths) * np.isfinite(widths).all()
    if limits.x_scale is None and share > 1 / _MAGNITUDE_NOISE:
        # A snug box shows the units better than x does.
        return np.asarray(share * widths)
    if _sizes_are_units(limits):
        return np.asarray(sizes)
    logs = np.log(_sizes(limits, index))
    return np.asarray(np.exp(np.median(logs) + _discount(logs - np.median(logs), _MAGNITUDE_NOISE)))


def guessed_subspace(
    limits: StepLimits, index: Indices, side: Array, design: PilotDesign
) -> Subspace:
    """Return the subspace with those scales, unless the design gives others."""
    scale = guessed_scales(limits, index) if design.delta1 is None else design.delta1[index]
    return Subspace.fitted(limits, index, scale, side)


def line_along(
    centre: Centre,
    limits: StepLimits,
    index: Indices,
    side: Array,
    design: PilotDesign,
    rng: np.random.Generator,
) -> Line:
    """Return the axis of one coordinate, or a line at random in several."""
    if len(index) == 1:
        return Line(centre, Subspace.axis(limits, index[0], side[0]), np.ones(1))
    subspace = guessed_subspace(limits, index, side, design)
    return Line(centre, subspace, random_signs(len(index), rng))


class ScaleSearch:
    """A search along each coordinate, or along groups of like size if `pairs` are too few for that.

    Attributes
    ----------
    groups : list of ndarray
        The places in the subspace of each group's coordinates. One alone needs no search.
    """

    def __init__(self, guessed: Subspace, pairs: int) -> None:
        self._guessed, self._pairs = guessed, pairs
        self._sizes = _sizes(guessed.limits, guessed.index)
        planned, dim = _PLANNED_SHARE * pairs, len(self._sizes)
        if planned >= USUAL_PAIRS * dim:
            self.groups = list(np.arange(dim)[:, None])
        else:
            self.groups = group_by_size(
                guessed.limits, guessed.index, round(planned / _LEAST_PAIRS)
            )

    def run(self, centre: Centre, design: PilotDesign, rng: np.random.Generator) -> Rounds:
        """Search, and then search again from the others' scale wherever the result is odd."""
        limits, index, side = self._guessed.limits, self._guessed.index, self._guessed.side
        lines = [
            line_along(centre, limits, index[own], side[own], design, rng) for own in self.groups
        ]
        planned = min(self._pairs // len(self._sizes), _MOST_PLANNED)
        self.calibrator = found = Calibrator(lines, self._pairs, design, planned)
        allowance = min(int(_FIRST_SHARE * self._pairs / len(lines)), _MOST_PAIRS)
        yield from found.search(allowance)
        # One fluke among hundreds of coordinates would swamp the errors of all the others.
        trend, offsets = self._measure()
        allowance = min(allowance, USUAL_PAIRS)
        affordable = max(int(found.left - (1 - _MOST_SHARE) * self._pairs), 0) // allowance
        odd = [k for k in np.argsort(-np.abs(offsets)) if abs(offsets[k]) > math.log(_SCALE_NOISE)]
        if not (odd := odd[:affordable]):
            return
        for k in odd:
            guess = BEND_OVER_STEP * math.exp(trend[k])
            found.lines[k] = Line(centre, lines[k].subspace, lines[k].signs, guess)
        yield from found.search(allowance)
        again = self._measure()[1]
        bent = np.any(found.analyses.table(lambda a: a.smoothness.bent, False), axis=0)
        quiet = np.all(found.analyses.table(lambda a: a.smoothness.last > 0, True), axis=0)
        for k in odd:
            finished = bent[k] if offsets[k] > 0 else quiet[k]
            if abs(again[k]) > abs(offsets[k]) or not finished:
                found.lines[k] = lines[k]

    def result(self) -> tuple[Subspace, Array, Array]:
        """Return the subspace in which a step of 1 suits each coordinate on its own.

        Also returns each coordinate's widest step, and the distance of any edge of the domain.
        """
        trend, offsets = self._measure()
        steps = np.exp(trend + _discount(offsets, _SCALE_NOISE))
        found = np.empty((3, len(self._sizes)))
        for places, line, step in zip(self.groups, self.calibrator.lines, steps, strict=True):
            own = min(np.flatnonzero(line.widest), key=line.edge.__getitem__)
            edge, most = line.edge[own], line.most[own]
            # A function usually bends on the way to an edge of its domain.
            most = most if math.isinf(edge) else min(most, line.widest[own])
            step = min(step, most, edge / BEND_OVER_STEP)
            found[:, places] = np.outer([step, most, edge], line.subspace.scale)
        guessed, (scale, most, edges) = self._guessed, found
        return Subspace.fitted(guessed.limits, guessed.index, scale, guessed.side), most, edges

    def _measure(self) -> tuple[Array, Array]:
        """Return the log of the step that the others suggest for each group, and its offset."""
        found, typical = self.calibrator, self.calibrator.typical
        table = typical.table
        units = np.log([np.median(line.subspace.scale) for line in found.lines])
        steps = best_steps(typical.forecast(found.left / len(self._sizes)))[0]
        shows = table(lambda a: (a.smoothness.signal * a.smoothness.fitted).max(axis=1), 0) > CLEAR
        # The output that needs the narrowest step decides, among those that noise limits.
        rank = 2 * np.isfinite(steps) + shows + 2 * typical.imprecise
        deciding = np.where(rank == rank.max(axis=0), steps, np.inf).argmin(axis=0)[None]
        stops = table(lambda a: a.smoothness.bent | np.isfinite(a.lone_break), False)
        step, visible, stopped = (
            np.take_along_axis(a, deciding, 0)[0] for a in (steps, shows, stops)
        )
        logs = units + np.log(step)
        sizes = np.log([np.median(self._sizes[places]) for places in self.groups])
        votes = np.array([len(places) for places in self.groups]) * (visible | ~visible.any())
        voters = np.repeat(np.arange(len(logs)), votes)
        trend = _trend(logs, sizes, voters)
        # A search that met no bend or wall found only a lower limit.
        return trend - units, (logs - trend) * (visible & (stopped | (logs > trend)))


def pooled_logs(logs: Array, sizes: Array) -> Array:
    """Return the `logs` of measured steps, without the differences that chance explains."""
    trend = _trend(logs, sizes, np.arange(len(logs)))
    return trend + _discount(logs - trend, _SCALE_NOISE)


def _trend(logs: Array, sizes: Array, voters: Indices) -> Array:
    """Return logs that go with those of the `sizes`, or else are all alike: what fits better."""
    trends: list[Array] = [own + np.median((logs - own)[voters]) for own in (sizes, 0 * sizes)]
    return min(trends, key=lambda trend: float(np.abs(logs - trend)[voters].sum()))


def _sizes_are_units(limits: StepLimits) -> bool:
    """Return whether the user gave the sizes, or they spread too widely to be in one unit."""
    low, high = np.quantile(np.log(limits.guesses[0, limits.free]), [0.25, 0.75])
    return limits.x_scale is not None or bool(high - low > math.log(_MIXED_QUARTILES))


def _sizes(limits: StepLimits, index: Indices) -> Array:
    """Return the likelier guesses, with the median for those where x is merely near zero."""
    size = limits.guesses[0, index]
    if _sizes_are_units(limits):
        return np.asarray(size)
    ratio = size / np.median(size)
    as_small = np.searchsorted(np.sort(ratio), ratio, side="right")
    by_chance = (ratio < 1) & (len(size) * ratio > _BY_CHANCE * as_small)
    return np.asarray(np.where(by_chance, np.median(size), size))


def group_by_size(limits: StepLimits, index: Indices, count: int) -> list[Indices]:
    """Halve the widest group of places in `index`, until there are `count` or all are narrow.

    It allows two on any budget, since one date could take all the others to absurd steps.
    """
    sizes = _sizes(limits, index)
    order = np.argsort(sizes, kind="stable")
    logs, cuts = np.log(sizes[order]), [0, len(sizes)]
    while len(cuts) <= max(count, 2):
        spans = logs[np.array(cuts[1:]) - 1] - logs[cuts[:-1]]
        widest = int(np.argmax(spans))
        if spans[widest] <= math.log(_MAGNITUDE_NOISE):
            break
        cuts.insert(widest + 1, int(np.searchsorted(logs, logs[cuts[widest]] + spans[widest] / 2)))
    return sorted((np.sort(places) for places in np.split(order, cuts[1:-1])), key=min)


def _discount(offsets: Array, factor: float) -> Array:
    """Zero the logarithmic offsets that are within `factor`; leave far ones nearly as they are."""
    threshold = math.log(factor)
    return np.asarray(offsets * (1 - (threshold / np.maximum(np.abs(offsets), threshold)) ** 4))
