"""What is searched in logarithms, where the user has named no scale."""

from __future__ import annotations

import numpy as np

from pcgrad._box import Box
from pcgrad._typing import Mask

# Positive bounds with this ratio or more are meant as a range of magnitudes.
DECADES = 1000.0


def spans_decades(box: Box) -> Mask:
    """Return which bounds are positive, finite and `DECADES` apart."""
    return (box.lower > 0) & (box.upper >= DECADES * box.lower) & np.isfinite(box.upper)
