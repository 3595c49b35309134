"""Pure parts of the scale search, which climbs from small steps until the function bends.

It climbs because a step that is too wide can alias a wave or jump over a feature and look straight,
while a step that is too small merely shows noise.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from pcgrad._box import Box
from pcgrad._typing import Array

# The first rung, as a share of a coordinate's typical size. Features are rarely finer than this,
# and float32 arithmetic still resolves it.
FIRST_RUNG = 1e-4
# No step exceeds this multiple of the larger of 1 and the typical size. It lets x = 0 be in units
# of a thousand, and bounds the probes on a function that shows nothing but noise.
_REACH = 1e3
# Chance that one look at a straight function reports a bend. A search takes about ten looks.
_FALSE_BEND = 0.002


def typical_size(x: Array, x_scale: Array | None, box: Box) -> Array:
    """Return `x_scale` if given; else |x|, or at zero the box's width or 1, within that width."""
    if x_scale is not None:
        return x_scale
    width = np.where(box.width > 0, box.width, np.inf)
    at_zero = np.where(np.isfinite(width), width, 1.0)
    return np.minimum(np.where(x == 0, at_zero, np.abs(x)), width)


def widest_step(size: Array, x_scale: Array | None) -> Array:
    """Return the limit on any step for coordinates of the given typical size."""
    return _REACH * (np.maximum(size, 1.0) if x_scale is None else size)


def misfit(basis: Array, means: Array, variances: Array) -> float:
    """Return the chi-square of `means` about their best multiple of `basis`."""
    scale = 1 / np.sqrt(variances)
    column, values = basis * scale, means * scale
    column = column / np.max(np.abs(column))
    residuals = values - column * (column @ values) / (column @ column)
    return float(residuals @ residuals)


def is_significant(chi_square: float, dof: int) -> bool:
    """Return whether a `misfit` with `dof` degrees of freedom shows a bend."""
    return dof > 0 and chi_square > chdtri(dof, _FALSE_BEND)
