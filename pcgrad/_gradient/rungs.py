"""Where a ladder's rungs lie.

Two scales are plausible beforehand: `size`, which x suggests, and `span`, which allows for units
of 1 where x is small. Rungs are dense near each, and sparse elsewhere. Both are in steps.
"""

from __future__ import annotations

from pcgrad._gradient.site import Frame
from pcgrad._scale import FIRST_RUNG

# Rungs double from this share of a plausible scale upward, and quadruple below. Doubling cannot
# jump over a feature whose width is half its distance.
FINE_ZONE = 1 / 40
FINE_RATIO, COARSE_RATIO = 2.0, 4.0
# Without noise, or far below any plausible scale, a bend is plain when it comes.
_HASTY_RATIO = 8.0
# The fine zone of a small |x| ends at this multiple of it.
_FINE_ZONE_END = 16.0
# Rungs allowed for crossing the empty stretch between the two scales.
_CROSSING_RUNGS = 4
# Ten rungs reach the typical size, and two more see a bend there. A ladder that cannot afford as
# many is coarse throughout.
USUAL_COUNT = 12


def first(frame: Frame, size: float, affordable: int) -> float:
    """Return a step below both scales, or as low as a short ladder can afford to start."""
    if affordable < USUAL_COUNT:
        return size / COARSE_RATIO ** max(affordable - 2, 2)
    unit = size if frame.site.x_scale is not None else 1 / float(frame.scale.max())
    return min(FIRST_RUNG * size, FINE_ZONE * unit)


def ratio(top: float, size: float, span: float, coarse: bool, jittered: bool) -> float:
    """Return how many times wider than `top` the next rung is."""
    lowest, highest = FINE_ZONE * size, FINE_ZONE * span
    if _FINE_ZONE_END * size <= top < highest:
        gap = highest / (_FINE_ZONE_END * size)
        return max(float(gap ** (1 / _CROSSING_RUNGS)), COARSE_RATIO)
    if top < lowest:
        return _HASTY_RATIO if jittered or top < FIRST_RUNG * lowest else COARSE_RATIO
    return COARSE_RATIO if coarse else FINE_RATIO
