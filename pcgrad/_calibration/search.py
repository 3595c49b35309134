"""The scale search: which steps to try, until it is clear where the function bends.

It starts thinly over a range of steps, and goes either way from there. Every decision is taken
afresh from all the samples, so none is final.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from pcgrad._calibration.inference.analysis import Analysis
from pcgrad._calibration.inference.differences import WELL_SAMPLED
from pcgrad._calibration.inference.smoothness import CLEARING_PAIRS
from pcgrad._calibration.samples.direction import Direction

# Neighbouring steps are this far apart near a plausible scale, and twice as far elsewhere.
_RATIO = 4.0
# The first round's widest step, as a share of the scale. It and the next keep the sign of x.
_FIRST = 0.18
# Below it each gap is this many times the one before, up to this ratio.
_WIDENING, _WIDEST_GAP = 1.5, 16.0
# It has a step for so many of the pairs allowed, and no more steps than this.
_PAIRS_PER_STEP, _MOST_STEPS = 14, 6
# A step below this share of the lesser scale only stands guard, and gets the fewest pairs.
_NARROW = 0.003
# A gap beside the last quiet step is halved, in logarithms, until it is below this ratio.
_GAP = 10.0
# Each descent doubles the range of the steps, in logarithms, but goes at most this far at once.
_DEEPEST = 1e3
# A change is visible from this many standard errors. Beyond both scales, a straight function is
# left alone at the second: a wider step would only polish a slope that is well known.
_VISIBLE, _AMPLE = 3.0, 50.0
# The scatter of this many of the widest smooth steps tells a lone break from roughness.
_TELLING_STEPS = 2


class Wish(NamedTuple):
    """A step along a direction, with the number of pairs that it should have in all."""

    direction: Direction
    step: float
    pairs: int

    @property
    def is_new(self) -> bool:
        """Whether the step has fewer so far."""
        return self.direction.pairs_at(self.step) < self.pairs


class Search:
    """The rules of the search, with about `repeats` pairs at each step."""

    def __init__(self, repeats: int) -> None:
        self._pairs = max(repeats, 2)

    def first(self, direction: Direction, allowance: int) -> list[Wish]:
        """Return the first round: steps that are dense at the top, and sparser below."""
        steps, ratio = [min(_FIRST * direction.first_scale, direction.most)], _RATIO
        count = min(max(allowance // _PAIRS_PER_STEP, 2), _MOST_STEPS)
        while len(steps) < count and steps[-1] > direction.subspace.least:
            steps.append(steps[-1] / ratio)
            ratio = min(ratio * _WIDENING, _WIDEST_GAP)
        return self._wishes(direction, steps)

    def retreat(self, direction: Direction) -> list[Wish]:
        """Return what to try when all steps so far have failed."""
        return self._wishes(direction, [_descent(direction)])

    def next(self, analysis: Analysis, row: int) -> list[Wish]:
        """Return what one direction still needs, the most urgent first."""
        direction, seen = analysis.directions[row], analysis.smoothness
        climb = [w for w in self._wishes(direction, _climb(analysis, row)) if w.is_new]
        in_doubt = seen.first_break[row] < math.inf
        # Where the noise may yet turn out to be greater, narrow steps can wait.
        if climb and (in_doubt or not direction.centre.noisy):
            return climb
        if in_doubt or analysis.tied[row, 0]:
            smooth = [s.step for s in direction.usable if s.step <= seen.reach[row] * math.sqrt(2)]
            telling = [
                Wish(direction, step, WELL_SAMPLED) for step in smooth[::-1][:_TELLING_STEPS]
            ]
            if telling := [wish for wish in telling if wish.is_new]:
                return telling
        if step := seen.unchecked[row]:
            climb.append(Wish(direction, step, CLEARING_PAIRS))
        return self._wishes(direction, _fill(analysis, row)) + climb

    def _wishes(self, direction: Direction, steps: list[float]) -> list[Wish]:
        narrow, fewest = _NARROW * min(direction.guesses), 2 if direction.centre.random else 1
        return [Wish(direction, step, fewest if step < narrow else self._pairs) for step in steps]


def _climb(analysis: Analysis, row: int) -> list[float]:
    """Return the next wider step, or none if the climb is over."""
    direction, seen = analysis.directions[row], analysis.smoothness
    (likely, second), top = direction.guesses, analysis.data.steps[row, -1]
    column = int(analysis.data.sampled[row].sum()) - 1
    signal, span = seen.signal[row, column], max(likely, second)
    # Wider steps gain nothing on a constant, and little under common random numbers.
    futile = not seen.signal[row].any() or direction.centre.coupled
    over = futile or signal > _AMPLE or not seen.quiet[row, column]
    if seen.bent[row] or (top >= span / 2 and over):
        return []
    scales = (likely, second) if signal > _VISIBLE else (likely,)
    if any(scale / _RATIO**2.5 < top < scale * _RATIO for scale in scales):
        step = top * _RATIO
    else:
        step = max(2 * _RATIO * top, _FIRST * span / _RATIO)
    return [min(step, math.sqrt(top * direction.edge))]


def _fill(analysis: Analysis, row: int) -> list[float]:
    """Return a step that closes a gap beside the last quiet one, if there is any."""
    steps, last = analysis.data.steps[row], analysis.smoothness.last[row]
    # A parabola can be drawn through any one step, so a visible one needs a near one below it.
    if analysis.smoothness.signal[row, last] > _VISIBLE:
        if last == 0:
            return [_descent(analysis.directions[row])]
        if steps[last] > _GAP * steps[last - 1]:
            return [math.sqrt(steps[last] * steps[last - 1])]
    if last + 1 < len(steps) and steps[last + 1] > _GAP * steps[last]:
        return [math.sqrt(steps[last] * steps[last + 1])]
    return []


def _descent(direction: Direction) -> float:
    """Return a step below all so far, and no wider than the second guess suggests."""
    tried = direction.tried
    ratio = min(max(tried[-1].step / tried[0].step, _RATIO), _DEEPEST)
    return min(tried[0].step / ratio, _FIRST * direction.guesses[1])
