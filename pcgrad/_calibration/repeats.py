"""Repeat the pairs that make a function seem rough, in case it is only rarely random."""

from __future__ import annotations

import numpy as np

from pcgrad._calibration.inference.analyses import Analyses
from pcgrad._calibration.inference.analysis import Analysis
from pcgrad._calibration.requests import Request
from pcgrad._calibration.samples.centre import Centre
from pcgrad._typing import Array

# Such a function is believed to be deterministic once this many calls have repeated. On a small
# budget, it is one call for every so many pairs.
_REPEATED_CALLS, _PAIRS_PER_REPEAT = 8, 4


def during_search(found: Analyses, planned: int) -> list[Request]:
    """Return the next repeats of a search that is sized for `planned` pairs per direction."""
    centre = found.directions[0].centre
    repeated = max(own.repeated for own in centre.outputs)
    enough = repeated >= min(_REPEATED_CALLS, planned // _PAIRS_PER_REPEAT)
    if enough or _all_random(centre) or not found.complete:
        return []
    return _near(found, found.table(_rough_steps), turn=repeated // 2)


def _all_random(centre: Centre) -> bool:
    return all(own.random for own in centre.outputs)


def _near(found: Analyses, steps: Array, turn: int) -> list[Request]:
    """Repeat pairs near one of the finite `steps`, which take turns."""
    if not len(places := np.argwhere(np.isfinite(steps))):
        return []
    output, column = map(int, places[turn % len(places)])
    return found.directions[column].outputs[output].repeat(steps[output, column])


def _rough_steps(analysis: Analysis) -> Array:
    """Return the step at which each row stops being smooth; inf if it never does, or is random."""
    steps = analysis.smoothness.first_break
    if analysis.data.centre.random or analysis.data.centre.noisy:
        return np.full(len(steps), np.inf)
    return np.asarray(np.where(analysis.rough, np.minimum(steps, analysis.noise.top[:, 0]), steps))
