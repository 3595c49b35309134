"""The scale search: which steps to try, until it is clear where a noisy function bends.

It starts thinly over a range of steps, and goes either way from there. Every decision is taken
afresh from all the samples, so none is final.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.analysis import Analyses, Analysis
from pcgrad._calibration.differences import WELL_SAMPLED
from pcgrad._calibration.line import Line
from pcgrad._calibration.reach import shows_unit
from pcgrad._calibration.requests import Request
from pcgrad._calibration.smoothness import CLEARING_PAIRS
from pcgrad._typing import Array

# Neighbouring steps are this far apart near a plausible scale, and twice as far elsewhere.
_RATIO = 4.0
# The first round's widest step, as a share of the scale. It and the next keep the sign of x.
_FIRST = 0.18
# Below it each gap is this many times the one before, since narrow steps show ever less.
_WIDENING = 1.5
# No gap is wider than this ratio, beyond which a bend could not be seen coming.
_WIDEST_GAP = 16.0
# The first round has a step for so many of the pairs allowed, which leaves most for the climb.
_PAIRS_PER_STEP = 14
# So many steps reach down to a millionth of the scale.
_MOST_STEPS = 6
# A step below this share of the lesser scale only stands guard, and gets the fewest pairs.
_NARROW = 0.003
# A gap beside the last quiet step is halved, in logarithms, until it is below this ratio.
_GAP = 10.0
# Each descent doubles the range of the steps, in logarithms, but goes at most this far at once.
_DEEPEST = 1e3
# A change is visible from this many standard errors.
_SHOWS_CHANGE = 3.0
# Beyond both scales, a straight function is left alone at this many. Its slope is then well known.
_AMPLE = 50.0
# The scatter of this many of the widest smooth steps tells a lone break from roughness.
_TELLING_STEPS = 2
# A function that seems rough is believed to be deterministic once this many calls have repeated.
_REPEATED_CALLS = 8
# On a small budget, it is one call for every so many pairs.
_PAIRS_PER_REPEAT = 4
# One that draws from its rng is never believed, and this share of its calls may be repeats.
_REPEATED_SHARE = 0.01


class Wish(NamedTuple):
    """A step that an output wants, with the number of pairs that it should have in all."""

    output: int
    step: float
    pairs: int


@dataclass(frozen=True)
class Search:
    """What one output needs along a line, with about `pairs` pairs at each step."""

    line: Line
    output: int
    pairs: int

    def first(self, allowance: int) -> list[Wish]:
        """Return the first round: steps that are dense at the top, and sparser below."""
        steps, ratio = [min(_FIRST * self.line.first_scale, self.line.most[self.output])], _RATIO
        count = min(max(allowance // _PAIRS_PER_STEP, 2), _MOST_STEPS)
        while len(steps) < count and steps[-1] > self.line.subspace.least:
            steps.append(steps[-1] / ratio)
            ratio = min(ratio * _WIDENING, _WIDEST_GAP)
        return self._wishes(steps)

    def descend(self) -> list[Wish]:
        """Return a step below all so far, and no wider than the second guess suggests."""
        tried = self.line.sums.steps
        ratio = min(max(tried[-1] / tried[0], _RATIO), _DEEPEST)
        return self._wishes([min(tried[0] / ratio, _FIRST * self.line.guesses[1])])

    def next(self, analysis: Analysis, row: int) -> list[Wish]:
        """Return what is still needed, the most urgent first."""
        seen, climb = analysis.smoothness, self._climb(analysis, row)
        in_doubt = seen.first_break[row] < math.inf
        # Where the noise may yet turn out to be greater, narrow steps can wait.
        if climb and (in_doubt or not analysis.data.centre.noisy):
            return climb
        if in_doubt or analysis.scatter.tied[row, 0]:
            steps = self.line.sums.steps[self.line.usable[self.output]]
            smooth = steps[steps <= seen.max_smooth_step[row] * math.sqrt(2)]
            if telling := self._wishes(smooth[::-1][:_TELLING_STEPS].tolist(), WELL_SAMPLED):
                return telling
        if step := seen.step_to_clear[row]:
            climb += self._wishes([step], CLEARING_PAIRS)
        return self._fill(analysis, row) + climb

    def _wishes(self, steps: list[float], pairs: int = 0) -> list[Wish]:
        """Return wishes for those of the `steps` that have too few pairs so far."""
        line, output = self.line, self.output
        narrow, fewest = _NARROW * min(line.guesses), 1 + int(line.centre.random[output])
        wishes = [
            Wish(
                output,
                line.allowed(step, output),
                pairs or (fewest if step < narrow else self.pairs),
            )
            for step in steps
        ]
        return [wish for wish in wishes if line.pairs_at(wish.step) < wish.pairs]

    def _climb(self, analysis: Analysis, row: int) -> list[Wish]:
        """Return the next wider step, or none if the climb is over."""
        data, seen = analysis.data, analysis.smoothness
        (likely, second), top = self.line.guesses, data.steps[row, -1]
        column = int(data.sampled[row].sum()) - 1
        signal, span = seen.signal[row, column], max(likely, second)
        # Wider steps gain nothing on a constant, and little under common random numbers.
        futile = not seen.signal[row].any() or data.centre.coupled
        # Where the sizes are units, wider ones would only be absurd.
        futile |= bool(self.line.centre.sizes_are_units) and self.line.has_size
        over = futile or signal > _AMPLE or not seen.quiet[row, column]
        if seen.bent[row] or (top >= span / 2 and over):
            return []
        scales = (likely, second) if signal > _SHOWS_CHANGE else (likely,)
        near = any(scale / _RATIO**2.5 < top < scale * _RATIO for scale in scales)
        step = top * _RATIO * (1 if near else 2)
        # Once the likely scale has shown no unit, nothing lies between it and the other.
        if not near or (top > likely / 2 and not shows_unit(analysis, row)):
            step = max(step, _FIRST * span / _RATIO)
        return self._wishes([min(step, math.sqrt(top * data.edge[row, 0]))])

    def _fill(self, analysis: Analysis, row: int) -> list[Wish]:
        """Return a step that closes a gap beside the last quiet one, if there is any."""
        steps, last = analysis.data.steps[row], analysis.smoothness.last[row]
        # A parabola can be drawn through any one step, so a visible one needs a near one below it.
        if analysis.smoothness.signal[row, last] > _SHOWS_CHANGE:
            if last == 0:
                return self.descend()
            if steps[last] > _GAP * steps[last - 1]:
                return self._wishes([math.sqrt(steps[last] * steps[last - 1])])
        if last + 1 < len(steps) and steps[last + 1] > _GAP * steps[last]:
            return self._wishes([math.sqrt(steps[last] * steps[last + 1])])
        return []


def repeats(found: Analyses, planned: int) -> list[Request]:
    """Ask again for pairs that make a function seem rough, in case it is only rarely random."""
    centre = found.lines[0].centre
    account, most = centre.limits.account, min(_REPEATED_CALLS, planned // _PAIRS_PER_REPEAT)
    most += int(_REPEATED_SHARE * account.spent) * account.drew
    if centre.repeated >= most or centre.random.all() or not found.complete:
        return []
    steps = found.table(_rough_steps)
    if not len(places := np.argwhere(np.isfinite(steps))):
        return []
    output, column = map(int, places[centre.repeated // 2 % len(places)])
    return found.lines[column].repeat(steps[output, column], output)


def _rough_steps(analysis: Analysis) -> Array:
    """Return the step at which each row is roughest or breaks; inf if none, or if it is random."""
    data = analysis.data
    if data.centre.random or data.centre.noisy:
        return np.full(len(data.steps), np.inf)
    roughest = np.take_along_axis(data.steps, data.odd_scatter.argmax(axis=1)[:, None], 1)[:, 0]
    return np.where(analysis.rough, roughest, analysis.smoothness.first_break)
