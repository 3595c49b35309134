"""A scale for each coordinate, so that one simultaneous step suits them all."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.analysis import Analysis, best_steps
from pcgrad._calibration.calibrator import LEAST_PAIRS, Calibrator
from pcgrad._calibration.formulas import PilotDesign
from pcgrad._calibration.limits import UNLIKE, StepLimits, Subspace
from pcgrad._calibration.line import FAR, Line
from pcgrad._calibration.requests import Asking, Rounds
from pcgrad._calibration.signs import random_signs
from pcgrad._calibration.smoothness import CLEAR
from pcgrad._calibration.sums import Centre
from pcgrad._typing import Array, Indices, Mask

# Of p coordinates in one unit, about p * r fall below r times the median. Small ones have a unit of
# their own only if that is less than this share of their number.
_BY_CHANCE = 0.1
# Inputs that keep their signs move in proportion to their sizes. A group of them spans at most this
# factor, which is all that it can lose if they turn out to have one unit.
_SIGNED_SPAN = 4.0
# A measured step is off by up to this factor, so smaller differences between scales are noise.
_SCALE_NOISE = 2.5
# The searches plan on this share of the pairs, which leaves most for the blocks.
_PLANNED_SHARE = 0.3
# They may take this share where the scales are slow to show.
_FIRST_SHARE = 0.45
# With the second searches of odd coordinates, they may take this share.
_MOST_SHARE = 0.55
# A search needs at least three steps of two pairs.
SHORTEST_SEARCH = 6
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
    if limits.x_scale is None and share > 1 / UNLIKE:
        # A snug box shows the units better than x does.
        return np.asarray(share * widths)
    if _scales_follow_sizes(limits):
        return np.asarray(sizes)
    logs = np.log(_sizes(limits, index))
    return np.asarray(np.exp(np.median(logs) + _discount(logs - np.median(logs), UNLIKE)))


def guessed_subspace(
    limits: StepLimits, index: Indices, side: Array, design: PilotDesign
) -> Subspace:
    """Return the subspace with those scales, unless the design gives others."""
    if design.delta1 is not None:
        return Subspace.fitted(limits, index, design.delta1[index], side)
    # Inputs that move in proportion to their sizes all reach zero at the same step.
    scale = np.where(
        limits.keeps_sign[index], limits.guesses[0, index], guessed_scales(limits, index)
    )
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
                guessed.limits, guessed.index, round(planned / SHORTEST_SEARCH)
            )

    def run(
        self, centre: Centre, design: PilotDesign, rng: np.random.Generator, may_part: bool
    ) -> Asking[bool]:
        """Search; return whether the coordinates can all move together.

        They cannot if one needs one-sided steps, and `may_part` says that each can have its own.
        """
        limits, index, side = self._guessed.limits, self._guessed.index, self._guessed.side
        lines = [
            line_along(centre, limits, index[own], side[own], design, rng) for own in self.groups
        ]
        planned = min(self._pairs // len(self._sizes), _MOST_PLANNED)
        self.calibrator = found = Calibrator(lines, self._pairs, design, planned)
        allowance = min(int(_FIRST_SHARE * self._pairs / len(lines)), _MOST_PAIRS)
        yield from found.search(allowance)
        # Half of the spare pairs are kept for the search that may follow.
        ahead = yield from found.look_ahead(lines, self._spare // 2)
        affordable = len(lines) == len(index) or found.left >= LEAST_PAIRS * len(index)
        if may_part and affordable and (ahead or not all(line.widest.any() for line in lines)):
            found.lines = [ahead.get(line, line) for line in lines]
            return False
        for line in ahead:
            line.release()
        if ahead and (each := min(self._spare // len(ahead), USUAL_PAIRS)):
            yield from found.search(each, kept=found.left - self._spare)
        yield from self._search_again(min(allowance, USUAL_PAIRS))
        return True

    @property
    def _spare(self) -> int:
        """The pairs that the searches may still take."""
        return max(int(self.calibrator.left - (1 - _MOST_SHARE) * self._pairs), 0)

    def _search_again(self, allowance: int) -> Rounds:
        """Search from the others' scale wherever the result is odd."""
        found, lines = self.calibrator, [*self.calibrator.lines]
        # One fluke among hundreds of coordinates would swamp the errors of all the others.
        trend, offsets = self._measure()
        affordable = self._spare // allowance
        odd = [k for k in np.argsort(-np.abs(offsets)) if abs(offsets[k]) > math.log(_SCALE_NOISE)]
        if not (odd := odd[:affordable]):
            return
        for k in odd:
            guess = BEND_OVER_STEP * math.exp(trend[k])
            found.lines[k] = Line(found.centre, lines[k].subspace, lines[k].signs, guess)
        yield from found.search(allowance, kept=found.left - self._spare)
        again = self._measure()[1]
        bent = np.any(found.analyses.table(lambda a: a.smoothness.bent, False), axis=0)
        quiet = np.all(
            found.analyses.table(lambda a: (a.smoothness.last > 0) & ~a.smoothness.leapt, True),
            axis=0,
        )
        for k in odd:
            finished = bent[k] if offsets[k] > 0 else quiet[k]
            if abs(again[k]) > abs(offsets[k]) or not finished:
                found.lines[k] = lines[k]

    def result(self) -> tuple[Subspace, Array, Array]:
        """Return the subspace in which a step of 1 suits each coordinate on its own.

        Also returns each coordinate's widest step, and the distance of any edge of the domain.
        """
        trend, offsets = self._measure()
        steps, guessed = np.exp(trend + _discount(offsets, _SCALE_NOISE)), self._guessed
        found, released = np.empty((3, len(self._sizes))), np.empty(len(self._sizes), dtype=bool)
        for places, line, step in zip(self.groups, self.calibrator.lines, steps, strict=True):
            own = min(np.flatnonzero(line.widest), key=line.edge.__getitem__)
            edge, most, scale = line.edge[own], line.most[own], line.subspace.scale
            # A function usually bends on the way to an edge of its domain.
            most = most if math.isinf(edge) else min(most, line.widest[own])
            step = min(step, most, edge / BEND_OVER_STEP)
            released[places] = not line.keeps_sign
            if not line.keeps_sign and guessed.limits.keeps_sign[line.subspace.index].any():
                # Their sizes are not their units after all.
                alike = guessed_scales(guessed.limits, line.subspace.index)
                scale = alike * np.median(scale / alike)
            found[:, places] = np.outer([step, most, edge], scale)
        scale, most, edges = found
        subspace = Subspace.fitted(guessed.limits, guessed.index, scale, guessed.side)
        return replace(subspace, released=released), most, edges

    def _measure(self) -> tuple[Array, Array]:
        """Return the log of the step that the others suggest for each group, and its offset."""
        found, searched = self.calibrator, self._searched()
        units = np.log([np.median(line.subspace.scale) for line in found.lines])
        sizes = np.log([np.median(self._sizes[places]) for places in self.groups])
        logs, stopped = units + np.log(searched.step), searched.stopped
        are_units = bool(found.centre.sizes_are_units)
        held = np.array([are_units and line.keeps_sign for line in found.lines])
        # A line that ends far from its guesses, as a date's does, says little of the others.
        smooth, far = units + np.log(searched.smooth), math.log(FAR)
        usual = (smooth < np.maximum(sizes, 0) + far) & ((smooth > sizes - far) | ~held)
        # The lenders are the groups that set the trend: the first of these kinds that has any.
        ranks = stopped & usual, searched.grows & usual, held & usual, stopped, searched.grows
        lenders = next((own for own in ranks if own.any()), np.ones_like(usual))
        voters = np.repeat(np.arange(len(logs)), [len(own) for own in self.groups] * lenders)
        shapes = [sizes, 0 * sizes]
        if are_units:
            shapes = [sizes]
        elif np.median((logs - sizes)[voters]) > 0:
            # The lenders have outgrown their sizes, so the second guess of 1 is the better one.
            shapes = [np.maximum(sizes, 0)]
            if not found.centre.limits.has_mixed_units:
                shapes.append(0 * sizes)
        trend = _trend(logs, shapes, voters)
        trend = np.where(
            stopped, trend, np.maximum(trend, np.minimum(logs, sizes) - math.log(UNLIKE))
        )
        # A straight line could go any distance alone, but a product of such lines cannot. So none
        # goes beyond the trend further than to move the function as much as the lenders do.
        level = logs - np.maximum(searched.change - np.median(searched.change[voters]), 0)
        wider = np.maximum(level - trend, 0) * (stopped | (searched.grows & ~held))
        return trend - units, wider + np.minimum(logs - trend, 0) * stopped

    def _searched(self) -> _Searched:
        """Return what each group's search has shown of the output that needs the narrowest step."""
        found, typical = self.calibrator, self.calibrator.typical
        steps = best_steps(typical.forecast(found.left / len(self._sizes)))[0]
        table = np.moveaxis(typical.table(_columns), -1, 0)
        # Outputs that noise limits come first, and then those that show a change.
        rank = 2 * np.isfinite(steps) + (table[0] > 0) + 2 * typical.imprecise
        deciding = np.where(rank == rank.max(axis=0), steps, np.inf).argmin(axis=0)
        own = deciding, np.arange(len(deciding))
        visible, stops, grows, smooth, rate = (column[own] for column in table)
        change = np.log(np.maximum(rate * steps[own], np.finfo(float).tiny))
        return _Searched(steps[own], visible * stops > 0, grows > 0, smooth, change)


class _Searched(NamedTuple):
    """What the searches have shown, by group."""

    step: Array
    # Whether a visible change has met a bend or a wall, and whether it grew with the step.
    stopped: Mask
    grows: Mask
    # The widest step before any bend.
    smooth: Array
    # The log of the change at `step`, over a pair's noise.
    change: Array


def _columns(analysis: Analysis) -> Array:
    """Return each row's columns for `_Searched`, after whether it shows any change."""
    data, seen = analysis.data, analysis.smoothness
    change = np.maximum(np.abs(data.odd), np.abs(data.even))
    # Noise may grow with the function, which would hide how far that has moved.
    noise = seen.noise[:, :1] if data.centre.noisy else seen.at_last(seen.noise)
    return np.column_stack(
        [
            ((seen.signal > CLEAR) & seen.fitted).any(axis=1),
            seen.bent | np.isfinite(analysis.lone_break),
            (seen.growing & seen.fitted).any(axis=1),
            seen.max_smooth_step,
            seen.at_last(change / data.steps) / noise,
        ]
    )


def pooled_logs(logs: Array, sizes: Array) -> Array:
    """Return the `logs` of measured steps, without the differences that chance explains."""
    trend = _trend(logs, [sizes, 0 * sizes], np.arange(len(logs)))
    return trend + _discount(logs - trend, _SCALE_NOISE)


def _trend(logs: Array, shapes: list[Array], voters: Indices) -> Array:
    """Return that one of the `shapes` which fits the voters' `logs` best, shifted onto them."""
    trends: list[Array] = [own + np.median((logs - own)[voters]) for own in shapes]
    return min(trends, key=lambda trend: float(np.abs(logs - trend)[voters].sum()))


def _scales_follow_sizes(limits: StepLimits) -> bool:
    """Return whether the user gave the sizes, or they spread too widely to be in one unit."""
    return limits.x_scale is not None or limits.has_mixed_units


def _sizes(limits: StepLimits, index: Indices) -> Array:
    """Return the likelier guesses, with the median for those where x is merely near zero."""
    size = limits.guesses[0, index]
    if _scales_follow_sizes(limits):
        return np.asarray(size)
    ratio = size / np.median(size)
    as_small = np.searchsorted(np.sort(ratio), ratio, side="right")
    by_chance = (
        (ratio < 1) & (len(size) * ratio > _BY_CHANCE * as_small) & ~limits.keeps_sign[index]
    )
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
        if spans[widest] <= math.log(_SIGNED_SPAN if limits.keeps_sign[index].any() else UNLIKE):
            break
        cuts.insert(widest + 1, int(np.searchsorted(logs, logs[cuts[widest]] + spans[widest] / 2)))
    return sorted((np.sort(places) for places in np.split(order, cuts[1:-1])), key=min)


def _discount(offsets: Array, factor: float) -> Array:
    """Zero the logarithmic offsets that are within `factor`; leave far ones nearly as they are."""
    threshold = math.log(factor)
    return np.asarray(offsets * (1 - (threshold / np.maximum(np.abs(offsets), threshold)) ** 4))
