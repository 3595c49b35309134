"""What is searched in logarithms where the user has named no scale, and how far into a tail."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._box import Box
from pcgrad._typing import Mask

# Positive bounds with this ratio or more are meant as a range of magnitudes. It is higher than the
# ratio for a space, since bounds are often only a guard around a good start.
_DECADES = 1000.0


def spans_decades(box: Box) -> Mask:
    """Return which bounds are positive, finite and `_DECADES` apart."""
    return (box.lower > 0) & (box.upper >= _DECADES * box.lower) & np.isfinite(box.upper)


@dataclass(frozen=True)
class Defaults:
    """How a release reads what a space leaves open."""

    # Positive ends with this ratio or more are searched in logarithms: of floats, and of a `range`.
    real_ratio: float
    whole_ratio: float
    # The share of a distribution that is left out at each end.
    tail: float
    # Version 0.3 knew a choice by its whole state, fitted or not, took `uniform` and `loguniform`
    # for their ends, and rescaled no range of extreme size.
    is_version_0_3: bool = False


# On the wrong scale a run leaves several times the gap, either way. Up to about this ratio, even
# spacing costs a parameter that acts by factors no more than logarithms cost one that adds up, some
# five times. Beyond it the first cost grows much faster, to twenty times at a ratio of 1,000.
_RATIO = 100.0
# A random search of a thousand draws goes about this far into a tail.
_TAIL = 1e-3

DEFAULTS = Defaults(_RATIO, _RATIO, _TAIL)
# Those of earlier releases, under which their runs resume. A change of `DEFAULTS` adds one here.
EARLIER_DEFAULTS = (Defaults(_DECADES, math.inf, 0.0, is_version_0_3=True),)
