"""How far the steps go where the calls show no bend (docs/method.md, "Where no bend shows").

The lines through a point answer that together. If one shows that the size of its input is that
input's unit, all keep to their sizes, and so to their signs. If none does, all may go further.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcgrad._calibration.analysis import Analyses, Analysis
from pcgrad._calibration.limits import UNLIKE
from pcgrad._calibration.line import FAR, Line
from pcgrad._calibration.smoothness import CLEAR
from pcgrad._typing import Array, Mask

# A function of a plain number near 1 may have any elasticity below that of a square root.
_ELASTIC = 0.5
# Far from 1, an elasticity of half that is no accident.
_ELASTIC_FAR_FROM_ONE = 0.25
# Near 1, the change must also be this many times a pair's noise. Under more noise the best step is
# often beyond zero, and staying short of it would cost much of the accuracy.
_STRONG = 40.0
# A line has outgrown its size if its change still grows at this multiple of it.
_OUTGROWN = 4.0
# An input is tiny if zero holds its steps this many times below those of the second guess. Were
# that the true scale, the squared error would be some hundred times what it could be.
_TINY = 25.0
# A tiny input is moved away from zero by these shares of the second guess.
LOOK_AHEAD = (0.125, 0.5)
# Between those, a slope's change grows fourfold. Beyond this factor it is an explosion.
_EVEN_GROWTH = 8.0
# The narrower change may be too low by this many times a pair's noise.
_LOW_BY_CHANCE = 2.0


def is_elastic(line: Line, slopes: Array) -> Mask:
    """Return whether each output's slope moves it by a good share of its value over x's size."""
    least = _ELASTIC if _is_near_one(line) else _ELASTIC_FAR_FROM_ONE
    return np.asarray(np.abs(slopes) * line.guesses[0] > least * np.abs(line.centre.even.mean))


def shows_unit(analysis: Analysis, row: int) -> bool:
    """Return whether a row changes, or bends, on the scale of its input's size."""
    data, seen, line = analysis.data, analysis.smoothness, analysis.lines[row]
    size = line.guesses[0]
    widest = int(np.sum(data.sampled[row] & (data.steps[row] <= size))) - 1
    if widest < 0 or FAR * seen.max_smooth_step[row] < size:
        return False
    step, signal = data.steps[row, widest], seen.signal[row, widest]
    elastic = (
        signal > CLEAR and is_elastic(line, data.odd[row, widest] / step)[analysis.outputs[row]]
    )
    if not _is_near_one(line):
        return bool(elastic or (seen.bent[row] and seen.max_smooth_step[row] < size))
    # Under common random numbers, wider steps gain little at any noise.
    strong = data.centre.coupled or signal > _STRONG * np.sqrt(data.counts[row, widest])
    return bool(elastic and strong)


def settle_units(found: Analyses) -> bool:
    """Note at the centre what noisy lines have shown of the units; return whether that is news."""
    centre, parts = found.lines[0].centre, [part for part, _ in found.parts]
    if before := centre.sizes_are_units:
        return False
    rows = ((part, k) for part in parts for k, line in enumerate(part.lines) if line.has_size)
    if any(shows_unit(*row) for row in rows):
        centre.sizes_are_units = True
    elif any(map(_has_outgrown, parts)):
        centre.sizes_are_units = False
    return centre.sizes_are_units is not before


def release_if_held(lines: Sequence[Line]) -> bool:
    """Let all `lines` cross zero if it holds one back for no reason; return whether it did."""
    if lines[0].centre.sizes_are_units or not any(line.is_held for line in lines):
        return False
    for line in lines:
        line.release()
    return True


def may_be_near_zero(line: Line) -> bool:
    """Return whether a line is held to a tiny size that its own calls do not bear out."""
    own = line.subspace
    # A one-sided scheme that leads towards zero is the user's word that the other side is closed.
    if not (line.centre.sizes_are_units and line.keeps_sign and own.limits.scheme == "central"):
        return False
    if _TINY * own.to_zero > own.away_from_zero().most:
        return False
    if line.settled.any():
        return bool(
            np.any(line.reading.cramped > 0) and not is_elastic(line, line.reading.slope).any()
        )
    return not any(part.smoothness.growing.any() for part, _ in Analyses([line]).parts)


def changes_evenly(line: Line) -> bool:
    """Return whether some output has followed a slope through the steps of `LOOK_AHEAD`."""
    for part, _ in Analyses([line]).parts:
        change, seen = np.abs(part.data.odd), part.smoothness
        most = _EVEN_GROWTH * (change[:, 0] + _LOW_BY_CHANCE * seen.noise[:, 0])
        if np.any(seen.growing[:, -1] & (change[:, -1] < most)):
            return True
    return False


def _is_near_one(line: Line) -> bool:
    sizes = np.sort(np.abs(line.subspace.limits.x[line.subspace.index]))
    return bool(1 / UNLIKE < sizes[len(sizes) // 2] < UNLIKE)


def _has_outgrown(analysis: Analysis) -> bool:
    beyond = analysis.data.steps > _OUTGROWN * analysis.data.guesses[:, :1]
    return bool(np.any(analysis.smoothness.growing & analysis.smoothness.quiet & beyond))
