"""The calls that find a start: the noise at the origin, a test for poles, and the core's search."""

from __future__ import annotations

import math
import zlib
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from pcgrad._calibration.analysis import Analysis
from pcgrad._calibration.calibrator import LEAST_SEARCH, Calibrator
from pcgrad._calibration.formulas import PilotDesign
from pcgrad._calibration.limits import StepLimits
from pcgrad._calibration.line import Line
from pcgrad._calibration.reach import shows_unit
from pcgrad._calibration.requests import Account, Asking, Request, Rounds, reordered, settle
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._calibration.scales import USUAL_PAIRS, group_by_size, line_along
from pcgrad._calibration.smoothness import CLEAR
from pcgrad._calibration.sums import Centre
from pcgrad._optimizer.descent.layout import AMPLE_PAIRS
from pcgrad._optimizer.descent.start import Start, blind_widths
from pcgrad._optimizer.problem.coordinates import Warp
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Indices

# The search may take this share of a run's pairs. A run of fewer than the second number has none.
_SEARCH_SHARE, _LEAST_SEARCHED = 0.12, 60
# The pairs at the origin, which measure the noise: this share of the search's, within these limits.
_CENTRE_SHARE, _CENTRE_PAIRS = 0.1, (2, 32)
# The test for poles gets as many, and at least enough for both sides.
_LEAST_POLE_PAIRS = 4
# A line's pairs are spread over about this many steps, with no more than so many at each.
_STEPS, _MOST_REPEATS = 12, 16
# One line may take this many times its share, if the others leave some.
_OVERDRAFT = 1.5
# A bound nearer than this share of a coordinate's lesser scale turns its steps one-sided.
_CRAMPED = 0.2
# A start whose bound is this many times nearer than its wider scale may be all but zero. Its size
# counts as its unit only if steps within that room clearly change the value.
_NEAR_ZERO = 8.0

# The test calls the function at these shares of the start's distance from the bounds.
_SHARES = np.array([0.01, 0.1, 0.5, 1.0])
# These weights give the first of those values, less the parabola through the others.
_CONTRAST = np.array([1, *-np.linalg.solve(np.vander(_SHARES[1:]).T, np.vander(_SHARES, 3)[0])])
# That shows a pole from this many standard errors, if it is this share of the others' range too.
_POLE_ERRORS, _POLE_SHARE = 3.0, 0.5
# The pole is taken to lie this share of that distance beyond the bound, which can thus be reached.
_POLE_OFFSET = 0.01


def search_pairs(pairs: int) -> int:
    """Return how many of a run's `pairs` the search gets: none if they are too few for one."""
    share = int(_SEARCH_SHARE * min(pairs, AMPLE_PAIRS))
    return max(share, LEAST_SEARCH) * (pairs >= _LEAST_SEARCHED)


class LiveSearch:
    """The search's generator, with its requests cut into batches. A pickle leaves it out.

    Attributes
    ----------
    points : ndarray
        The next batch, unless there is a `result`.
    hashes : list of int
        One for each batch so far, and for that one.
    """

    def __init__(
        self, problem: Problem, origin: Array, pairs: int, account: Account, seed: int
    ) -> None:
        rng, self._rng = (np.random.default_rng(own) for own in (seed, [seed, 1]))
        self._rounds = _search(problem, origin, pairs, account, rng)
        self._problem, self._origin, self._account = problem, origin, account
        self._waiting: deque[tuple[Request, int, Indices]] = deque()
        self.result: Start | None = None
        self.batches, self.hashes = 0, list[int]()
        self._prepare()

    def __reduce__(self) -> Any:
        return type(None), ()

    def tell(self, values: Array) -> None:
        """Take the batch's values, with shape (pairs, 2)."""
        # It is counted first, so that a search that was interrupted here is rebuilt.
        self.batches += 1
        for request, first, order in self._pieces:
            own, values = values[: len(order)], values[len(order) :]
            request.record(first, reordered(own.reshape(-1, 1), order).reshape(-1, 2, 1))
        self._prepare()

    def _prepare(self) -> None:
        room = most = self._problem.batch_pairs
        try:
            while not self._waiting:
                settle([(self._account, requests := next(self._rounds))])
                for request in requests:
                    order, firsts = request.call_order(self._rng), range(0, request.pairs, most)
                    self._waiting += [(request, k, order[k : k + most]) for k in firsts]
        except StopIteration as stop:
            self.result = stop.value
            return
        self._pieces = []
        while self._waiting and (room := room - len(self._waiting[0][2])) >= 0:
            self._pieces.append(self._waiting.popleft())
        blocks = [reordered(r.points(k, k + len(order)), order) for r, k, order in self._pieces]
        problem = self._problem
        self.points = problem.box.clip(np.concatenate(blocks))
        if problem.has_constraints:
            self.points = problem.feasible.admit(self.points, self._origin, np.diag(problem.scale))
        # Single precision lets the last digits differ, as they may between processors.
        moves = (self.points - self._origin) / problem.scale
        self.hashes.append(zlib.crc32(moves.astype(np.float32).tobytes()))


def _search(
    problem: Problem, origin: Array, pairs: int, account: Account, rng: np.random.Generator
) -> Asking[Start]:
    """Search around `origin`, with about `pairs` pairs."""
    centre = Centre(replace(Warp.plain(origin).apply(problem).step_limits, account=account))
    centres = int(np.clip(_CENTRE_SHARE * pairs, *_CENTRE_PAIRS))
    yield centre.request(centres)
    # One guard among the bounds sends all coordinates to the search. Probes of the box's width in
    # the others would dwarf the searched ones, and the frame is slow to even that out.
    if not Warp.of_bounds(problem, origin).apply(problem).boxed.all():
        return (yield from _measured(problem, origin, centre, pairs - centres, centres, rng))
    start = Start.unsearched(problem, origin)
    if centre.random[0]:
        return start
    # Only a search tells whether the function is rough. The bend that it meets may be a ripple or a
    # narrow dip, so the probes start midway between that and the box.
    found = yield from _measured(problem, origin, centre, pairs - centres, 0, rng)
    return replace(found, delta1=np.sqrt(found.delta1 * start.delta1))


def _measured(
    problem: Problem,
    origin: Array,
    centre: Centre,
    pairs: int,
    poles: int,
    rng: np.random.Generator,
) -> Asking[Start]:
    """Test for poles with `poles` pairs, and then search along each coordinate or group."""
    account = centre.limits.account
    warp = yield from find_poles(problem, origin, centre, poles and max(poles, _LEAST_POLE_PAIRS))
    inner = warp.apply(problem)
    limits, design = inner.guessing_limits, inner.design
    widths = blind_widths(limits)
    if inner.has_constraints:
        limits = replace(inner, box=inner.feasible.room(inner.x0)).step_limits
    centre.limits = replace(limits, account=account)
    if not len(limits.free):
        return Start.measured(warp, widths, [], RunningNoise(), limited=False)
    lines = _lines(centre, limits, limits.free, pairs // USUAL_PAIRS, design, rng)
    share = max(pairs // len(lines), LEAST_SEARCH)
    yield from _searched(lines, share, design, warp)
    # An input that is all but zero gets a second line, on the wider scale and away from that edge.
    wide = replace(limits, x_scale=limits.guesses.max(axis=0))
    held = [own.subspace.index for own in lines if _is_held_low(own)]
    others = [line_along(centre, wide, own, np.sign(limits.x[own]), design, rng) for own in held]
    if blind := [own for own in lines if _is_cramped(own) and not _shows_change(own)]:
        index = np.concatenate([own.subspace.index for own in blind])
        others += _lines(centre, wide, np.sort(index), len(blind), design, rng)
    if others:
        yield from _searched(others, share, design, warp)
    for line in lines:
        # Where every step failed, the domain ends nearer than any of them.
        index, edge = line.subspace.index, line.most[0] * line.subspace.scale
        widths[index] = np.minimum(widths[index], edge)
    # The later analysis overrules the earlier.
    found = [[own for own in lines if own.widest[0]], [*filter(_shows_change, others)]]
    analyses = [Analysis(own) for own in found if own]
    return Start.measured(warp, widths, analyses, RunningNoise(), problem.outputs > 1)


def _searched(lines: list[Line], share: int, design: PilotDesign, warp: Warp) -> Rounds:
    """Run the core's search with about `share` pairs along each line."""
    calibrator = Calibrator(lines, (share + 1) * len(lines) + 2, design)
    repeats = min(share // _STEPS, _MOST_REPEATS) * bool(calibrator.centre.random[0])
    for requests in calibrator.search(int(_OVERDRAFT * share), repeats):
        yield [_Warped(request, warp) for request in requests]


def _is_cramped(line: Line) -> bool:
    return _NEAR_ZERO * line.subspace.room < max(line.guesses)


def _is_held_low(line: Line) -> bool:
    """Return whether a line keeps its sign within a small size that is not seen to be its unit."""
    is_low = _NEAR_ZERO * line.subspace.to_zero < max(line.guesses) and not _is_cramped(line)
    return is_low and not (line.widest[0] and shows_unit(Analysis([line]), 0))


def _shows_change(line: Line) -> bool:
    return bool(line.widest[0] and Analysis([line]).smoothness.signal.max() > CLEAR)


def _lines(
    centre: Centre,
    limits: StepLimits,
    everything: Indices,
    count: int,
    design: PilotDesign,
    rng: np.random.Generator,
) -> list[Line]:
    """Return a line for each of the coordinates, or about `count` for groups of like size."""
    side = limits.sides(_CRAMPED * limits.guesses.min(axis=0))
    groups = [*everything[:, None]]
    if count < len(everything):
        groups = [everything[places] for places in group_by_size(limits, everything, count)]
    parts = [index[(side[index] == 0) == central] for index in groups for central in (True, False)]
    return [
        line_along(centre, limits, index, side[index], design, rng) for index in parts if len(index)
    ]


class _Warped(Request):
    """A request in the coordinates of a warp."""

    def __init__(self, request: Request, warp: Warp) -> None:
        super().__init__(request.pairs)
        self._request, self._warp, self.elastic = request, warp, request.elastic

    def points(self, start: int, stop: int) -> Array:
        self._request.pairs = self.pairs
        return self._warp.to_x(self._request.points(start, stop))

    def record(self, start: int, values: Array) -> None:
        self._request.record(start, values)


def find_poles(problem: Problem, origin: Array, centre: Centre, pairs: int) -> Asking[Warp]:
    """Test the lower bounds together, and the upper ones, with at most `pairs` pairs in all."""
    known = Warp.of_bounds(problem, origin)
    unlimited = problem.has_free_steps & ~known.logs & (not problem.has_constraints)
    gaps = np.array([problem.box.lower, problem.box.upper]) - origin
    gaps = np.where(np.isfinite(gaps) & unlimited, gaps, 0)
    sides = np.flatnonzero(gaps.any(axis=1)).tolist()
    if not sides or not (repeats := pairs // (2 * len(sides))):
        return known
    sd = math.sqrt(max(2 * centre.odd_variance[0], centre.even.variance[0]))
    # An outlier could pass the test once.
    for _ in range(2):
        tests = {side: _Approach(origin, gaps[side], repeats) for side in sides}
        yield [*tests.values(), *centre.request(0)]
        sides = [side for side, test in tests.items() if test.shows_pole(sd)]
        if not sides:
            break
    nearness = np.zeros_like(gaps)
    nearness[sides] = 1 / np.where(gaps, (1 + _POLE_OFFSET) * np.abs(gaps), np.inf)[sides]
    return replace(known, below=known.below + nearness[0], above=nearness[1])


class _Approach(Request):
    """Repeated calls on the way from the origin to a corner."""

    def __init__(self, origin: Array, gaps: Array, repeats: int) -> None:
        super().__init__(2 * repeats)
        self._points = origin + (1 - _SHARES[:, None]) * gaps
        self._values = np.empty((self.pairs, 2))

    def points(self, start: int, stop: int) -> Array:
        return np.asarray(self._points[np.arange(2 * start, 2 * stop) % len(_SHARES)])

    def record(self, start: int, values: Array) -> None:
        self._values[start : start + len(values)] = values[..., 0]

    def shows_pole(self, sd: float) -> bool:
        """Return whether the value, or its noise, soars near the corner."""
        values = self._values.reshape(-1, len(_SHARES))
        values = values[np.isfinite(values).all(axis=1)]
        if not len(values):
            return False
        contrasts, error = values @ _CONTRAST, sd * np.linalg.norm(_CONTRAST)
        size = math.sqrt(np.mean(contrasts**2))
        clear = (
            contrasts.mean() > _POLE_ERRORS * error / math.sqrt(len(values))
            or size > _POLE_ERRORS * error
        )
        return bool(clear and size > _POLE_SHARE * np.ptp(values[:, 1:].mean(axis=0)))
