"""A line through the point: which steps it allows, its pairs of calls, and where they fail."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from pcgrad._calibration.limits import Subspace
from pcgrad._calibration.requests import Request
from pcgrad._calibration.sums import Centre, StepSums
from pcgrad._typing import Array, Indices, Mask
from pcgrad._validation import DOMAIN_ERRORS

# Steps in one cell of a grid with this ratio count as the same. Missing the best step by half a
# cell costs about 4% in MSE.
GRID_RATIO = math.sqrt(2)
# Each pair's step is off the one asked for by up to this share, which about fills a cell. Roughness
# then scatters the pairs just as randomness does.
_JITTER = 0.17
# Two pairs cannot tell scatter from a trend in the step. So a step's first two lie this close, or
# coincide if the function is random.
_TWIN_GAP = 0.005
# Two scales are far apart from this ratio on.
FAR = 100.0
# Where x is far above 1, the first steps are those for this scale. They are then about 1.
_DATE_SCALE = 8.0
# Its multiples, modulo 1, spread any number of pairs evenly and never repeat.
_GOLDEN = (math.sqrt(5) - 1) / 2
# The beta prior on the share of pairs that fail inside the domain. Most functions have none.
_FAILURE_PRIOR = np.array([0.1, 1.0])
# Failures may thin out towards an edge, over this range of steps.
_BLUR = 4.0


def evenly(start: int, stop: int) -> Array:
    """Return entries `start` to `stop` of a sequence that fills (0, 1) evenly, from 0.5."""
    return np.asarray((np.arange(start, stop) * _GOLDEN + 0.5) % 1)


def jittered(step: float, subspace: Subspace, start: int, stop: int) -> Array:
    """Return the steps of pairs `start` to `stop` of all those that are made around `step`."""
    low = max(step * (1 - _JITTER), subspace.least)
    high = min(step * (1 + _JITTER), subspace.most)
    return low + (high - low) * evenly(start, stop)


class Reading(NamedTuple):
    """The slopes per step that a ladder has settled, by output. The others are NaN."""

    slope: Array
    error: Array
    curvature: Array
    # The widest step behind it, and the last before a lone kink or jump, or inf.
    step: Array
    wall: Array
    # 1 where a bound or an edge kept the ladder from the steps that it needed, else 0.
    cramped: Array


class Line:
    """The line along `signs` in a subspace. Arrays have shape (outputs,).

    Attributes
    ----------
    guesses : tuple of float
        Two plausible scales in steps, the likelier first: the point's, unless a `guess` is given.
    offset : float
        The size of x in steps, which sets the error of rounding x + step.
    spent : int
        The pairs that have been asked for.
    edge : ndarray
        The narrowest step that lies outside the function's domain, or inf.
    roughness, floor, local_slope : ndarray
        Where a ladder has found roughness: the variance that it gives a half-difference, the step
        from which it does, and any slope below that step.
    """

    def __init__(
        self, centre: Centre, subspace: Subspace, signs: Array, guess: float | None = None
    ) -> None:
        self.centre, self.subspace, self.signs = centre, subspace, signs
        own = tuple(map(subspace.in_steps, subspace.limits.guesses))
        self.guesses = (guess, guess) if guess else own
        self.offset = float(np.max(np.abs(subspace.limits.x[subspace.index]) / subspace.scale))
        self.sums, self.spent, self.roughness = StepSums(), 0, centre.roughness.copy()
        self.edge, self.floor, self.local_slope = np.array([[np.inf], [0.0], [np.nan]])
        self.reading = Reading(*np.full((len(Reading._fields), 1), np.nan))
        # By cell of the grid: its step, the pairs made, and an exception that awaits an excuse.
        self._steps: dict[int, float] = {}
        self._made: Counter[int] = Counter()
        self._errors: dict[int, BaseException] = {}
        # The narrowest step at which an edge has excused an exception.
        self._raised = np.full(1, np.inf)
        # By cell: the steps and values of the pairs that are worth repeating.
        self._extremes: dict[int, tuple[Array, Array]] = {}
        self.widen()

    def widen(self) -> None:
        """Make room for the outputs that the centre has seen."""
        if (outputs := self.centre.outputs) > len(self.edge):
            self.sums.widen(outputs)
            self.reading = Reading(*np.repeat(self.reading, outputs, axis=1))
            for name in ("edge", "roughness", "floor", "local_slope", "_raised"):
                setattr(self, name, np.resize(getattr(self, name), outputs))

    @property
    def first_scale(self) -> float:
        """The scale to start from. A large x may be a date, and steps of its size absurd."""
        likely, second = self.guesses
        return likely if likely < FAR * second else _DATE_SCALE * second

    @property
    def noisy(self) -> Mask:
        """Whether noise is left in the difference of a pair at any step, however narrow."""
        return np.asarray((self.centre.odd_squares > 0) | (self.roughness > 0))

    @property
    def settled(self) -> Mask:
        """The outputs that have a reading."""
        return np.asarray(np.isfinite(self.reading.slope))

    @property
    def usable(self) -> Mask:
        """By output and cell: where a pair has worked, inside the domain and above any floor."""
        inside = (self.sums.counts > 0) & (self.sums.steps < self.edge[:, None])
        above = inside & (GRID_RATIO * self.sums.steps >= self.floor[:, None])
        return np.asarray(np.where(above.any(axis=1, keepdims=True), above, inside))

    @property
    def widest(self) -> Array:
        """The widest usable step, or 0."""
        return np.asarray((self.sums.steps * self.usable).max(axis=1, initial=0))

    @property
    def is_open(self) -> bool:
        """Whether more pairs are needed: some output lacks a reading, and has samples or all do."""
        return not self.settled.any() or bool(self.usable[~self.settled].any())

    @property
    def least(self) -> Array:
        """The narrowest step that may be asked for."""
        return np.minimum(np.maximum(self.subspace.least, self.floor), self.most)

    @property
    def most(self) -> Array:
        """The widest step that may be asked for: two cells short of an edge, jitter included."""
        most = np.minimum(self.edge / GRID_RATIO**2, self.subspace.most)
        return np.asarray(np.maximum(most, self.subspace.least))

    @property
    def is_cut_short(self) -> Mask:
        """Whether a bound or an edge has left no room beyond the widest step that worked."""
        return np.asarray((self.widest == 0) | (GRID_RATIO**2 * self.widest > self.most))

    @property
    def has_size(self) -> bool:
        """Whether the size of an input that it moves may be that input's unit."""
        return bool(self.subspace.limits.has_size[self.subspace.index].any())

    @property
    def keeps_sign(self) -> bool:
        """Whether its steps stop short of zero."""
        return math.isfinite(self.subspace.to_zero)

    @property
    def is_held(self) -> bool:
        """Whether that, and no bound, leaves no room beyond the widest step so far."""
        to_zero = self.subspace.to_zero
        return bool(to_zero <= self.subspace.most and GRID_RATIO**2 * self.widest.max() > to_zero)

    def release(self) -> None:
        """Let the steps cross zero from now on."""
        self.subspace = replace(self.subspace, released=True)

    def away_from_zero(self) -> Line:
        """Return a new line, whose one-sided steps keep the signs of x however wide they are."""
        return Line(self.centre, self.subspace.away_from_zero(), self.signs)

    def allowed(self, step: float, output: int = 0) -> float:
        """Return the nearest step that is allowed."""
        most = self.subspace.clip(self.edge[output] / GRID_RATIO**2)
        return float(min(max(step, self.subspace.least, self.floor[output]), most))

    def cell(self, step: float) -> int:
        """Return the cell of the grid that holds `step`."""
        return round(math.log(step / self.guesses[0], GRID_RATIO))

    def pairs_at(self, step: float) -> int:
        """Return how many pairs around `step` have had an outcome."""
        if (cell := self.cell(step)) not in self.sums.cells:
            return 0
        place = 0, self.sums.cells.index(cell)
        return int(self.sums.counts[place] + self.sums.failed[place])

    def open_cell(self, step: float, output: int = 0) -> int:
        """Return the cell of the nearest allowed step, and make that its step if it has none."""
        cell = self.cell(step := self.allowed(step, output))
        self._steps.setdefault(cell, step)
        return cell

    def request(self, step: float, pairs: int, output: int = 0) -> list[Request]:
        """Ask for `pairs` pairs around the nearest step that `output` allows."""
        return [Pairs(self, step, pairs, output)] if pairs > 0 else []

    def repeat(self, step: float, output: int) -> list[Request]:
        """Ask again for the extreme pairs near `step`, to see whether the function is random."""
        distances = np.where(self.usable[output], np.abs(np.log(self.sums.steps / step)), np.inf)
        steps, values = self._extremes[self.sums.cells[int(distances.argmin())]]
        chosen = [*dict.fromkeys(self._extreme_pairs(steps, values)[:, output].tolist())]
        self.spent += len(chosen)
        return [_Repeats(self, steps[chosen], values[chosen])]

    def add(self, cell: int, steps: Array, values: Array) -> None:
        """Take pairs at `steps` near the cell's, with values of shape (pairs, calls, outputs)."""
        if values.shape[2] > self.centre.outputs:
            self.centre.add(values[:0])
        self.widen()
        self.sums.add(
            cell, self._steps[cell], steps, self.subspace.ends(values), self.subspace.order
        )
        if not (random := self.centre.random).all() and np.isfinite(values).any():
            before = self._extremes.get(cell, (steps[:0], values[:0]))
            steps, values = np.append(before[0], steps), np.concatenate([before[1], values])
            kept = np.unique(self._extreme_pairs(steps, values)[:, ~random])
            self._extremes[cell] = steps[kept], values[kept]

    def mark_edges(self) -> None:
        """Set each edge where failures set in, and raise any exception that none excuses."""
        self.widen()
        failures = self.centre.failed + self.sums.failed.sum(axis=1)
        for output in np.flatnonzero(self.sums.failed.any(axis=1)).tolist():
            self.edge[output] = min(self._likeliest_edge(output), self._raised[output])
        # An exception fails all outputs. The one with the fewest failures of its own judges it.
        judge = int(failures.argmin())
        for cell in sorted(self._errors, reverse=True):
            error, step = self._errors.pop(cell), self._steps[cell]
            # A bug that strikes once must not pass for an edge.
            lone = failures[judge] == 1 and not isinstance(error, DOMAIN_ERRORS)
            if lone or self.edge[judge] > _BLUR * step:
                raise error
            self._raised[judge] = min(self._raised[judge], step)
            self.edge[judge] = min(self.edge[judge], step)

    def working_side(self, output: int) -> float:
        """Return +1 or -1 for the side whose calls still work beyond the edge, or 0 for neither."""
        return float(
            np.sign(self.sums.failed_behind[output] @ (self.sums.steps >= self.edge[output]))
        )

    def _likeliest_edge(self, output: int) -> float:
        """Return the likeliest step for a rise in the rate of failure, or inf for no rise."""
        centre, sums = self.centre, self.sums
        failed = np.cumsum([centre.failed[output], *sums.failed[output]])
        worked = np.cumsum([centre.even.count[output], *sums.counts[output]])
        failed_beyond, worked_beyond = failed[-1] - failed, worked[-1] - worked
        evidence = betaln(failed + _FAILURE_PRIOR[0], worked + _FAILURE_PRIOR[1])
        evidence += betaln(failed_beyond + 1, worked_beyond + 1)
        # The last entry stands for no edge, which is as likely beforehand as all the others.
        evidence[:-1] -= math.log(len(sums.steps))
        starts = np.append(sums.failed[output] > 0, True)
        rises = failed_beyond * worked >= failed * worked_beyond
        return float([*sums.steps, np.inf][np.argmax(np.where(starts & rises, evidence, -np.inf))])

    def _extreme_pairs(self, steps: Array, values: Array) -> Indices:
        """Return the pairs with the least and the greatest quotient, with shape (2, outputs)."""
        quotients = np.subtract(*self.subspace.ends(values)) / steps[:, None]
        return np.asarray(np.nan_to_num([quotients, -quotients], nan=np.inf).argmin(axis=1))


class Pairs(Request):
    """Pairs around the nearest step that is allowed for one output."""

    finds_edges = elastic = True

    def __init__(self, line: Line, step: float, pairs: int, output: int = 0) -> None:
        super().__init__(pairs)
        self._line, self._cell, self.calls = line, line.open_cell(step, output), line.subspace.calls
        self.probing = bool(line.widest[output] < line._steps[self._cell])
        self._awaited: dict[int, Array] = {}
        line.spent += pairs

    def points(self, start: int, stop: int) -> Array:
        steps = self._awaited[start] = self._next_steps(stop - start)
        return self._line.subspace.pairs(steps[:, None] * self._line.signs)

    def record(self, start: int, values: Array) -> None:
        self._line.add(self._cell, self._awaited.pop(start), values)

    def note_error(self, error: BaseException) -> None:
        self._line._errors[self._cell] = error

    def _next_steps(self, count: int) -> Array:
        line, first = self._line, self._line._made[self._cell]
        line._made[self._cell] += count
        steps = jittered(line._steps[self._cell], line.subspace, first, first + count)
        if first == 0 and self.pairs == 2 == count:
            steps[1] = line.subspace.clip(steps[0] * (1 - _TWIN_GAP * (~line.centre.random).any()))
        return steps


class _Repeats(Request):
    """Pairs that have been made before, with the `values` that they had then."""

    def __init__(self, line: Line, steps: Array, values: Array) -> None:
        super().__init__(len(steps))
        self._line, self._steps, self._values, self.calls = line, steps, values, line.subspace.calls

    def points(self, start: int, stop: int) -> Array:
        return self._line.subspace.pairs(self._steps[start:stop, None] * self._line.signs)

    def record(self, start: int, values: Array) -> None:
        before = self._values[start : start + len(values)]
        self._line.centre.compare(np.vstack([*before]), np.vstack([*values]))
