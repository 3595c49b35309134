"""Differentiate a function whose repeats agree, from one pair at each of many steps.

The ladder starts wide and grows towards its best window. Where that is exact, its reading is the
answer. Where the function is rough, the ladder measures the roughness, which counts as noise from
then on.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.calibrator import Calibrator
from pcgrad._calibration.line import Line, Pairs, evenly
from pcgrad._calibration.reach import is_elastic, release_if_held
from pcgrad._calibration.requests import Request, Rounds
from pcgrad._calibration.windows import (
    CLEAR_TERM,
    FALLING,
    PIECES,
    RUNG,
    SAME_LEVEL,
    WINDOW,
    Part,
    Piece,
    Windows,
    above_tread,
    at,
    find_piece,
    fit_windows,
    roughness,
)
from pcgrad._typing import Array, Indices

# The widest of the first rungs, as a share of the likely scale. It keeps the sign of x.
_TOP = 0.3
# The first rungs reach down to 0.002 of that scale, where a smooth formula is exact.
_FIRST_RUNGS = 12
# No rung is below this share of the lesser scale, where a slope has about four digits left.
_DEEPEST = 1e-12
# Unless it is clear there: its series is then exact at this share of that step.
_BELOW_CLEAR = 1e-3
# Roughness is not sampled below this share of it, which would only add flukes.
_LEAST_FLOOR = 1e-6
# Each further block of rungs at one end has twice the gaps of the last, up to this many rungs each.
_WIDEST_STRIDE = 4
# Each step is off its place by up to this share, so that no grid in the function is met in phase.
_JITTER = 0.1
# A reading of nine digits is not worth more calls.
_ENOUGH = 1e9
# Beneath a clear trend, the search for an exact piece may take this share of the pairs.
_CURIOUS_SHARE = 0.25
# Where nothing is clear yet, it may take this share.
_BLIND_SHARE = 0.6
# A flat piece may be one tread of a staircase. The rungs go this many times beyond its end.
_PAST_TREAD = 30.0
# So many evenly spaced rungs make every window narrower than the stretch that shows few pieces.
_EVEN_RUNGS = round((WINDOW - 2.5) * PIECES)
# So many odd rungs are called again, in case the function is random after all.
_REPEATS = 2
# A reading's 95% interval reaches this many errors.
_HALF_WIDTH = 3.9
# No ladder has more rungs. The longest that end by themselves have about 80.
_MOST_RUNGS = 120
# The pairs at the centre that must agree before a ladder is begun.
_CENTRE_PAIRS = 2
# The powers of the step in each part: of central pairs, of one-sided ones, and of a stencil.
_SERIES: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (2, 1): [(1, 3), (2, 4)],
    (1, 1): [(1, 2, 3)],
    (1, 2): [(2, 4)],
}


def climb(calibrator: Calibrator, to_bend: bool = False, pairs: int | None = None) -> Rounds:
    """Give each of the calibrator's lines a ladder, unless the function has shown noise.

    It leaves in the calibrator those that still need pairs. With `to_bend`, the ladders also go up
    to where the function bends, if that is within its plausible scales.
    """
    centre, lines = calibrator.centre, calibrator.lines
    if calibrator.design.delta1 is not None or centre.has_noise:
        return
    if not (centre.even.count + centre.failed).any():
        yield from calibrator.ask([], centres=_CENTRE_PAIRS)
    pairs = calibrator.left // len(lines) if pairs is None else pairs
    ladders = growing = [Ladder(line, pairs, to_bend) for line in lines if _needs_one(line, pairs)]
    while growing and not centre.has_noise:
        each = int(min(calibrator.left, calibrator.pairs_allowed)) // len(growing)
        asked = [(ladder, requests) for ladder in growing if (requests := ladder.requests(each))]
        if growing := [ladder for ladder, _ in asked]:
            yield from calibrator.ask([r for _, requests in asked for r in requests], centres=0)
        elif any(own.shows_unit for own in ladders):
            centre.sizes_are_units = True
        elif release_if_held(lines):
            growing = ladders
    # A function that seems constant may be a lull between rare events.
    varied = any(own.has_varied for own in ladders) or not all(line.is_open for line in lines)
    if varied and not centre.has_noise:
        for ladder in ladders:
            ladder.conclude()
        calibrator.lines = [line for line in lines if line.is_open]


def _needs_one(line: Line, pairs: int) -> bool:
    span = (line.subspace.most / line.subspace.least) ** (1 / line.subspace.degree)
    return pairs > WINDOW and span > RUNG**WINDOW and not (line.sums.cells or line.roughness[0])


class _Group(NamedTuple):
    """Some outputs, with their windows."""

    columns: Indices
    windows: Windows
    piece: Piece

    @property
    def is_irregular(self) -> bool:
        """Whether any has a break, or a window up to its best one that is not exact."""
        inexact = ~self.windows.exact & (self.windows.index <= self.piece.best)
        return bool(inexact.any() or np.isfinite(self.piece.wall).any())


class Ladder:
    """The rungs along one `line`, which has about `pairs` pairs to spend.

    Its steps are distances. A stencil's line has their squares.
    """

    def __init__(self, line: Line, pairs: int, to_bend: bool) -> None:
        self._line, self._pairs, self._to_bend = line, pairs, to_bend
        self._root = 1 / line.subspace.degree
        self._lesser = min(line.guesses) ** self._root
        self._least = max(line.subspace.least**self._root, _DEEPEST * self._lesser)
        self._likely = _TOP * line.guesses[0] ** self._root
        self._plausible = _TOP * max(line.guesses) ** self._root
        self._values: dict[float, Array] = {}
        self._strides, self._repeats, self._asked = {-1: 1, 1: 1}, 0, 0

    @property
    def has_varied(self) -> bool:
        """Whether some output has had two values."""
        values = np.concatenate([*self._values.values(), self._centre[None]])
        return bool(np.any(np.fmax.reduce(values) > np.fmin.reduce(values)))

    @property
    def shows_unit(self) -> bool:
        """Whether some output changes on the scale of the input's size, over the widest rung."""
        if not (self._values and self._line.has_size):
            return False
        (steps, values), subspace = self._rungs(), self._line.subspace
        slopes = np.subtract(*subspace.ends(values))[-1] / (subspace.order * steps[-1])
        return bool(is_elastic(self._line, slopes).any())

    def requests(self, pairs: int) -> list[Request]:
        """Return the next round, of at most `pairs` pairs; none once the ladder is complete."""
        requests: list[Request] = []
        groups = self._groups()
        doubtful = any(group.is_irregular for group in groups)
        if doubtful and self._repeats < _REPEATS and pairs > _REPEATS:
            step = self._odd_steps()[self._repeats] ** (1 / self._root)
            requests = self._line.repeat(step, int(self._line.usable.sum(axis=1).argmax()))
            self._repeats += 1
        room = min(pairs - sum(r.pairs for r in requests), _MOST_RUNGS - self._asked)
        steps = self._next_steps(groups)[: max(room, 0)]
        self._asked += len(steps)
        # With these steps, x + step and x - step are exact.
        steps = np.clip((self._line.offset + steps) - self._line.offset, self._least, self._most)
        return requests + [_Rung(self._line, step, self._values) for step in steps.tolist()]

    def conclude(self) -> None:
        """Give each output its reading, or else its roughness."""
        line, degree = self._line, self._line.subspace.degree
        for group in self._groups():
            cramped = self._heights(group) > self._most
            found, piece = above_tread(group.windows, group.piece)
            exact, slope, error, curvature, kink = (
                at(piece.best, own)
                for own in (found.exact, found.slope, found.error, found.curvature, found.kink)
            )
            clear, steps = at(piece.best, found.is_clear), found.top[piece.best, 0] ** degree
            # Where the pairs ran out while the scatter still fell, the lowest window is the best.
            settled = (exact | (clear & (piece.best == 0))) & (piece.crowded == 0)
            noise, floors = roughness(found, piece)
            doubt = error + (kink + at(piece.best, found.truncation)) / _HALF_WIDTH
            reading = slope, doubt, curvature, steps, piece.wall**degree, cramped
            for known, new in zip(line.reading, reading, strict=True):
                known[group.columns[settled]] = new[settled]
            rough, least = group.columns[~settled], _LEAST_FLOOR**degree * min(line.guesses)
            line.roughness[rough] = (noise[~settled] * line.subspace.order / 2) ** 2
            line.floor[rough] = np.maximum(floors[~settled] ** degree, least)
            line.local_slope[rough] = np.where(clear & (piece.crowded > 0), slope, np.nan)[~settled]

    @property
    def _centre(self) -> Array:
        even = self._line.centre.even
        return np.where(even.count > 0, even.mean, np.nan)

    @property
    def _most(self) -> float:
        return float(self._line.most.max() ** self._root)

    def _rungs(self) -> tuple[Array, Array]:
        """Return the steps in ascending order, and the values by rung, call and output."""
        steps, outputs = sorted(self._values), self._line.centre.outputs
        shape = self._line.subspace.calls, outputs
        return np.array(steps), np.array([np.broadcast_to(self._values[s], shape) for s in steps])

    def _groups(self) -> list[_Group]:
        """Return the outputs, in groups that have worked at the same rungs."""
        if not self._values:
            return []
        (steps, values), line = self._rungs(), self._line
        ahead, behind = line.subspace.ends(values)
        series = _SERIES[line.subspace.order, line.subspace.degree]
        even = np.nan_to_num((ahead + behind) / 2 - self._centre)
        parts = [(ahead - behind) / line.subspace.order, even][: len(series)]
        sizes = np.abs(values).max(axis=1)
        rounding = np.ptp(values, axis=1) * (line.offset / steps[:, None])
        worked = np.isfinite(sizes) & (steps[:, None] < line.edge**self._root)
        groups, deepest = [], steps[0] < RUNG**_WIDEST_STRIDE * self._least
        for rows in np.unique(worked, axis=1).T:
            if rows.sum() >= WINDOW:
                columns = np.flatnonzero((worked == rows[:, None]).all(axis=0))
                own = np.ix_(rows, columns)
                own_parts = [Part(p[own], powers) for p, powers in zip(parts, series, strict=True)]
                found = fit_windows(
                    steps[rows], own_parts, sizes[own], rounding[own], self._lesser, deepest
                )
                groups.append(_Group(columns, found, find_piece(found, 0 * columns)))
        return groups

    def _next_steps(self, groups: list[_Group]) -> Array:
        """Return the first rungs; then go up, go down, fill gaps and count pieces, in turn."""
        if not self._values:
            top = _TOP * self._line.first_scale**self._root
            top = max(top, self._least * RUNG**_FIRST_RUNGS)
            count = min(max(int(_BLIND_SHARE * self._pairs), WINDOW + 1), _FIRST_RUNGS)
            return self._block(min(top, self._most) * RUNG, -1, count)
        tried = np.array(sorted(self._values))
        height = min(max((self._heights(group).max() for group in groups), default=0), self._most)
        if height > RUNG * tried[-1]:
            return self._extension(tried[-1], 1, height)
        if any(np.any(own.windows.is_clear[0] & (own.piece.best == 0)) for own in groups):
            # A function that changes clearly down there has a scale far below the guesses.
            floor = self._line.subspace.least**self._root
            self._least = max(min(self._least, _BELOW_CLEAR * tried[0]), floor)
        if tried[0] > RUNG * self._least and (not groups or any(map(self._goes_down, groups))):
            return self._extension(tried[0], -1, self._least)
        for group in groups:
            found, piece = above_tread(group.windows, group.piece)
            # A break in a function that is rough anyway is looked into only on an ample budget.
            wanted = np.isfinite(piece.wall) | at(piece.best, found.exact) | self._is_early
            if not len(steps := _midpoints(found, piece, tried)):
                steps = _even_steps(piece.crowded * wanted, tried)
            if len(steps) and steps.min() >= self._least:
                return steps
        return np.empty(0)

    @property
    def _is_early(self) -> bool:
        return self._asked < _CURIOUS_SHARE * self._pairs

    def _goes_down(self, group: _Group) -> bool:
        """Return whether some output lacks an exact window, or has its best one at the bottom."""
        found, best = group.windows, group.piece.best
        clarity, exact = at(best, found.clarity), at(best, found.exact)
        gaining = (best == 0) & (clarity > CLEAR_TERM * ~exact) & (clarity < _ENOUGH)
        trend = (clarity > SAME_LEVEL) & ~at(best, found.is_offset)
        # Scatter that still falls with the step is that of kinks, with an exact piece below them.
        trend &= FALLING * found.scatter[0] > found.scatter[: WINDOW // 2 + 1].max(axis=0)
        affordable = np.where(trend, self._is_early, self._asked < _BLIND_SHARE * self._pairs)
        return bool(np.any(gaining | (~exact & affordable)))

    def _heights(self, group: _Group) -> Array:
        """Return how far each output needs the rungs to go up."""
        found, piece = group.windows, group.piece
        clarity, is_top = at(piece.best, found.clarity), piece.best == len(found.top) - 1
        blind = (piece.stop == 0) * (piece.flat | self._to_bend) * self._plausible
        tread = np.where(piece.flat & (piece.stop > 0), _PAST_TREAD * piece.wall, 0)
        gaining = is_top & ~piece.flat & (clarity < _ENOUGH)
        gain = gaining * found.steps[-1] * RUNG * _ENOUGH / np.maximum(clarity, 1)
        exact = np.max([blind, tread, gain], axis=0) * at(piece.best, found.exact)
        # Only a bend ends the climb to the likely scale. A wall may be the first of many.
        unbent = (piece.stop == 0) | (np.isfinite(piece.wall) & at(piece.best, found.exact))
        return np.asarray(np.maximum(exact, unbent * self._likely))

    def _extension(self, end: float, way: int, limit: float) -> Array:
        """Return a block of rungs beyond `end`, spaced no wider than it takes to `limit`."""
        needed = math.ceil(abs(math.log(limit / end, RUNG)))
        stride = min(self._strides[way], math.ceil(needed / WINDOW))
        self._strides[way] = min(2 * stride, _WIDEST_STRIDE)
        return self._block(end, way * stride, min(WINDOW, math.ceil(needed / stride)))

    def _block(self, start: float, stride: int, count: int) -> Array:
        jitter = 1 + _JITTER * (2 * evenly(self._asked, self._asked + count) - 1)
        steps = start * RUNG ** (stride * np.arange(1.0, count + 1)) * jitter
        inside = np.clip(steps, self._least, self._most)
        return np.asarray(inside[np.abs(np.log(inside / steps)) < abs(stride) * math.log(RUNG) / 2])

    def _odd_steps(self) -> Array:
        """Return the steps, first those whose quotients are furthest from the usual one."""
        steps, values = self._rungs()
        quotients = np.subtract(*self._line.subspace.ends(values)) / steps[:, None] ** (
            1 / self._root
        )
        worked = np.isfinite(quotients)
        quotients = np.where(worked, quotients, 0)
        offsets = np.abs(quotients - np.median(quotients, axis=0)) * worked
        shares = offsets / (offsets.sum(axis=0) + np.finfo(float).tiny)
        return np.asarray(steps[np.argsort(-shares.max(axis=1), kind="stable")])


def _midpoints(found: Windows, piece: Piece, tried: Array) -> Array:
    """Return rungs for the gaps in and just above each best window that could be better."""
    clarity = at(piece.best, found.clarity)
    best = piece.best[(clarity > CLEAR_TERM) & (clarity < _ENOUGH)]
    low, high = found.steps[:-1], found.steps[1:]
    place = np.arange(len(low))[:, None]
    near = ((best <= place) & (place < best + WINDOW)).any(axis=1)
    empty = np.searchsorted(tried, high) - np.searchsorted(tried, low) == 1
    return np.asarray(np.sqrt(low * high)[near & empty & (high > RUNG**1.5 * low)])


def _even_steps(crowded: Array, tried: Array) -> Array:
    """Return evenly spaced rungs over the range in which the pieces seem many, widest first."""
    gap = crowded.max() / _EVEN_RUNGS
    steps = gap * (np.arange(_EVEN_RUNGS, 0, -1) - 0.25 - evenly(0, _EVEN_RUNGS) / 2)
    return np.asarray(steps[np.abs(steps[:, None] - tried).min(axis=1) > gap / 2] if gap else [])


class _Rung(Pairs):
    """One pair at exactly `step`, whose values are also kept in `values`."""

    elastic = False

    def __init__(self, line: Line, step: float, values: dict[float, Array]) -> None:
        super().__init__(line, step**line.subspace.degree, 1)
        self._step, self._values = step, values

    def record(self, start: int, values: Array) -> None:
        super().record(start, values)
        self._values[self._step] = values[0].copy()

    def _next_steps(self, count: int) -> Array:
        return np.array([self._step**self._line.subspace.degree])
