"""A line through the point, and the pairs of calls along it."""

from __future__ import annotations

import copy
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.requests import Request
from pcgrad._calibration.samples.centre import Centre
from pcgrad._calibration.samples.region import Subspace
from pcgrad._calibration.samples.step_sums import Extreme, StepSums, add_pairs
from pcgrad._typing import Array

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


def evenly(start: int, stop: int) -> Array:
    """Return entries `start` to `stop` of a sequence that fills (0, 1) evenly, from 0.5."""
    return np.asarray((np.arange(start, stop) * _GOLDEN + 0.5) % 1)


def jittered(step: float, subspace: Subspace, start: int, stop: int) -> Array:
    """Return the steps of pairs `start` to `stop` of all those that are made around `step`."""
    low = max(step * (1 - _JITTER), subspace.least)
    high = min(step * (1 + _JITTER), subspace.most)
    return low + (high - low) * evenly(start, stop)


class Reading(NamedTuple):
    """A slope that a ladder has settled, per step."""

    slope: float
    error: float
    curvature: float
    # The widest step behind it, and the last before a lone kink or jump, or inf.
    step: float
    wall: float
    # Whether a bound or an edge kept the ladder from the steps that it needed.
    cramped: bool


@dataclass
class _Line:
    """What the outputs along one direction have in common."""

    outputs: list[Direction]
    spent: int = 0
    # By cell of the grid: its step, and the pairs that have been made there.
    steps: dict[int, float] = field(default_factory=dict)
    made: Counter[int] = field(default_factory=Counter)


class Direction:
    """The line along `signs` in a subspace, with one output's samples.

    A pair that any of its `outputs` asks for serves them all. `guesses` are two plausible scales in
    steps, the likelier first. They are the region's, unless a `guess` is given.
    """

    def __init__(
        self, centre: Centre, subspace: Subspace, signs: Array, guess: float | None = None
    ) -> None:
        self.centre, self.subspace, self.signs = centre, subspace, signs
        own = tuple(map(subspace.in_steps, subspace.region.guesses))
        self.guesses = (guess, guess) if guess else own
        # The size of x in steps, which sets the error of rounding x + step.
        self.offset = float(np.max(np.abs(subspace.region.x[subspace.index]) / subspace.scale))
        self.output, self._line = 0, _Line([self])
        self._start_afresh()

    def _start_afresh(self) -> None:
        # The narrowest step that lies outside the function's domain, and whether a pair has failed.
        self.edge, self.has_failed = math.inf, False
        # An edge that has excused an exception never moves out again.
        self.raised = math.inf
        # The sums at every step with an outcome: narrowest first, and by cell.
        self.tried: list[StepSums] = []
        self._sums: dict[int, StepSums] = {}
        self.reading: Reading | None = None
        # Of a rough function: the step below which it is ignored, and the slope there, or NaN.
        self.floor, self.local_slope = 0.0, math.nan

    def roughen(self, variance: float, floor: float, local_slope: float = math.nan) -> None:
        """Take the function for noisy along this line, from the step `floor` up."""
        self.centre = copy.copy(self.centre)
        self.centre.roughness, self.floor, self.local_slope = variance, floor, local_slope

    @property
    def outputs(self) -> list[Direction]:
        """The same line for each output that calls have shown."""
        known = self._line.outputs
        for centre in self.centre.outputs[len(known) :]:
            twin = copy.copy(self)
            twin.centre, twin.output = centre, len(known)
            twin._start_afresh()
            known.append(twin)
        return known

    @property
    def first_scale(self) -> float:
        """The scale to start from. A large x may be a date, and steps of its size absurd."""
        likely, second = self.guesses
        return likely if likely < FAR * second else _DATE_SCALE * second

    @property
    def spent(self) -> int:
        """The pairs that have been asked for."""
        return self._line.spent

    @property
    def usable(self) -> list[StepSums]:
        """The steps tried with a pair that worked, inside the domain."""
        inside = [sums for sums in self.tried if sums.count and sums.step < self.edge]
        return [sums for sums in inside if GRID_RATIO * sums.step >= self.floor] or inside

    @property
    def is_open(self) -> bool:
        """Whether more pairs are needed: some output lacks a reading, and has samples or all do."""
        lacking = [own for own in self.outputs if not own.reading]
        return len(lacking) == len(self.outputs) or any(own.usable for own in lacking)

    @property
    def least(self) -> float:
        """The narrowest step that may be asked for."""
        return min(max(self.subspace.least, self.floor), self.most)

    @property
    def most(self) -> float:
        """The widest step that may be asked for: two cells short of an edge, jitter included."""
        return self.subspace.clip(self.edge / GRID_RATIO**2)

    @property
    def is_cut_short(self) -> bool:
        """Whether a bound or an edge has left no room beyond the widest step that worked."""
        return not self.usable or GRID_RATIO**2 * self.usable[-1].step > self.most

    def pairs_at(self, step: float) -> int:
        """Return how many pairs around the nearest step that is allowed have had an outcome."""
        sums = self._sums.get(self.cell(step))
        return sums.count + sums.failed if sums else 0

    def request(self, step: float, pairs: int) -> list[Request]:
        """Ask for `pairs` pairs around the nearest step that is allowed."""
        if pairs <= 0:
            return []
        cell, probing = self.reserve(step, pairs)
        request = _Pairs(self, cell, pairs)
        request.probing = probing
        return [request]

    def reserve(self, step: float, pairs: int) -> tuple[int, bool]:
        """Count `pairs` as spent; return their cell, and whether it lies beyond all that worked."""
        cell = self.open_cell(step)
        self._line.spent += pairs
        return cell, all(known.step < self._line.steps[cell] for known in self.usable)

    def note_error(self, cell: int, error: BaseException) -> None:
        """Keep an exception, to be judged by the output with the fewest failures of its own."""
        outputs = [own for own in self.outputs if cell in own._sums]
        own = min(outputs, key=lambda own: own.centre.failed + sum(s.failed for s in own.tried))
        own._sums[cell].error = error

    def repeat(self, step: float) -> list[Request]:
        """Ask again for the extreme pairs near `step`, to see whether the function is random."""
        known = [sums for own in (self, *self.outputs) for sums in own.usable if sums.extremes]
        sums = min(known, key=lambda sums: abs(math.log(sums.step / step)))
        extremes = list({extreme.step: extreme for extreme in sums.extremes}.values())
        self._line.spent += len(extremes)
        return [_Repeats(self, extremes)]

    def open_cell(self, step: float) -> int:
        """Return the cell for `step`, and make that its step if it has none yet."""
        cell = self.cell(step)
        self._line.steps.setdefault(cell, self._allowed(step))
        return cell

    def add(self, cell: int, steps: Array, values: Array) -> None:
        """Take pairs at `steps` near the cell's, with values of shape (pairs, calls, outputs)."""
        self.centre.of_outputs(values.shape[2])
        outputs = self.outputs[: values.shape[2]]
        for own in outputs:
            if cell not in own._sums:
                own._sums[cell] = StepSums(self._line.steps[cell])
                own.tried = [own._sums[known] for known in sorted(own._sums)]
        sums, (ahead, behind) = [own._sums[cell] for own in outputs], self.subspace.ends(values)
        quotients = add_pairs(sums, steps, ahead.T, behind.T, self.subspace.order)
        for own in outputs:
            own.has_failed |= sums[own.output].failed > 0
            if not own.centre.random:
                sums[own.output].note_extremes(quotients[own.output], steps, values)

    def _allowed(self, step: float) -> float:
        return min(max(step, self.least), self.most)

    def cell(self, step: float) -> int:
        """Return the cell of the nearest step that is allowed."""
        return round(math.log(self._allowed(step) / self.guesses[0], GRID_RATIO))


class _Pairs(Request):
    """Pairs around one step."""

    finds_edges = elastic = True

    def __init__(self, direction: Direction, cell: int, pairs: int) -> None:
        super().__init__(pairs)
        self._direction, self._cell, self.calls = direction, cell, direction.subspace.calls
        self._awaited: dict[int, Array] = {}

    def points(self, start: int, stop: int) -> Array:
        direction, line = self._direction, self._direction._line
        first = line.made[self._cell]
        line.made[self._cell] += stop - start
        steps = jittered(line.steps[self._cell], direction.subspace, first, first + stop - start)
        if first == 0 and self.pairs == 2 == len(steps):
            random = all(centre.random for centre in direction.centre.outputs)
            steps[1] = direction.subspace.clip(steps[0] * (1 - (0 if random else _TWIN_GAP)))
        self._awaited[start] = steps
        return direction.subspace.pairs(steps[:, None] * direction.signs)

    def record(self, start: int, values: Array) -> None:
        self._direction.add(self._cell, self._awaited.pop(start), values)

    def note_error(self, error: BaseException) -> None:
        self._direction.note_error(self._cell, error)


class _Repeats(Request):
    """Pairs that have been made before, with the values that they had then."""

    def __init__(self, direction: Direction, extremes: list[Extreme]) -> None:
        super().__init__(len(extremes))
        self._direction, self._extremes, self.calls = direction, extremes, direction.subspace.calls

    def points(self, start: int, stop: int) -> Array:
        steps = np.array([[extreme.step] for extreme in self._extremes[start:stop]])
        return self._direction.subspace.pairs(steps * self._direction.signs)

    def record(self, start: int, values: Array) -> None:
        before = [extreme.values for extreme in self._extremes[start : start + len(values)]]
        self._direction.centre.compare(np.concatenate(before), np.concatenate(list(values)))
