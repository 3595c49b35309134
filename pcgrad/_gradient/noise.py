"""The variance of a pair at each step, from few replicates and without false precision."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtr

from pcgrad._typing import Array

_EPS = {np.float32: 2.0**-24, np.float64: 2.0**-53}
# The pool counts as this many observations at each step, so that a few equal values, as from a
# rare event, do not pass for an absence of noise.
_POOL_WEIGHT = 2.0
# A step keeps the pooled variance unless its own is this many standard errors above or below.
# Too small a variance does more harm than too large a one, so the first limit is the nearer.
_ERRORS_ABOVE = 1.5
_ERRORS_BELOW = 3.0
# Noise grows with the step if the narrower half of the steps has less than this share of the pool.
_GROWTH_RATIO = 0.05
# Independent calls have no reason to be quiet at narrow steps, so chance must be ruled out firmly.
_FALSE_GROWTH = 1e-7
# Under common random numbers a pair's variance goes as step**2 on smooth paths. A little less
# leans the steps away from the very narrow, where a jump in the paths would never be met.
_SMOOTH_POWER = 1.85
# Quotients show jumps if they vary more than narrower ones do, by this many standard errors.
_JUMP_ERRORS = 1.0
# A spread that fewer than this many extreme values explain, among many times more, is due to rare
# jumps. It is then counted as if this many more had been seen.
_FEW_JUMPS, _UNSEEN_JUMPS = 8, 2
# Degrees of freedom below which a variance is too unsure to stand alone.
_LEAST_DOF = 4


def pooled_variances(dof: Array, squares: Array) -> Array:
    """Return the pooled variance at each step, or nearly its own where that clearly differs."""
    pool = squares.sum() / max(dof.sum(), 1)
    own = (squares + _POOL_WEIGHT * pool) / (dof + _POOL_WEIGHT)
    error = np.sqrt(2 / (dof + _POOL_WEIGHT))
    low, high = own * np.exp(-_ERRORS_ABOVE * error), own * np.exp(_ERRORS_BELOW * error)
    return np.asarray(np.minimum(np.maximum(pool, low), high))


def random_variances(steps: Array, dof: Array, squares: Array, coupled: bool) -> Array:
    """Return variances for ascending `steps`, whether the noise is level or grows with the step.

    `coupled` says that the two calls of a pair share their random numbers.
    """
    half = (len(steps) + 1) // 2
    narrow_dof = dof[:half].sum()
    narrow = squares[:half].sum() / max(narrow_dof, 1)
    ratio = narrow / (squares.sum() / dof.sum()) if squares.any() else 1.0
    grows = narrow_dof > 0 and ratio < _GROWTH_RATIO
    if grows and not coupled:
        # Independent calls that agree exactly have missed a rare event; they are not quiet.
        grows = 0 < chdtr(narrow_dof, narrow_dof * ratio) < _FALSE_GROWTH
    if not grows:
        return pooled_variances(dof, squares)
    relative = steps / steps[-1]
    growth = relative**_SMOOTH_POWER
    first = int(np.searchsorted(np.cumsum(dof), 1 if coupled else _LEAST_DOF)) + 1
    base = squares[:first].sum() / dof[:first].sum()
    smooth = growth * squares.sum() / (dof @ growth)
    trend = base + np.maximum(smooth, _jump_variances(relative, dof, squares))
    return np.asarray(np.maximum(squares / np.maximum(dof, 1), trend))


def _jump_variances(steps: Array, dof: Array, squares: Array) -> Array:
    """Return the variance due to jumps in the paths, which narrow steps may not have met yet.

    The chance of a jump is proportional to the step, and so is this variance.
    """
    quotients = squares / steps**2
    own_dof, below_dof = np.maximum(dof, 1), np.maximum(np.cumsum(dof) - dof, 1)
    own = quotients / own_dof * np.exp(-_JUMP_ERRORS * np.sqrt(2 / own_dof))
    below = np.concatenate([[np.inf], np.cumsum(quotients)[:-1]]) / below_dof
    rates = np.maximum(own - below * np.exp(_JUMP_ERRORS * np.sqrt(2 / below_dof)), 0) * steps
    return np.asarray(np.maximum.accumulate(rates[::-1])[::-1] * steps)


def unseen_jumps(reach: Array, squares: Array, counts: Array) -> Array:
    """Return the variance to add at ascending steps whose spread rests on a few jumps, or on none.

    `reach` is the range of each step's values. A count of rare events that falls short by chance
    makes the mean and its error too small together.
    """
    jumps = np.where(squares < _FEW_JUMPS * reach**2, reach, 0.0)
    for step in np.flatnonzero(squares[:-1] == 0)[::-1]:
        jumps[step] = jumps[step + 1]
    return np.asarray(_UNSEEN_JUMPS * jumps**2 / counts * (counts > _FEW_JUMPS**2))


def roughness_variances(dof: Array, squares: Array) -> Array:
    """Return variances for the jittered, ascending steps of a deterministic function.

    They are level where round-off rules and soar where curvature does, so a step borrows from the
    narrower ones only.
    """
    so_far = np.cumsum(dof)
    pooled = np.cumsum(squares) / np.maximum(so_far, 1)
    sure = min(int(np.searchsorted(so_far, _LEAST_DOF)), len(dof) - 1)
    pooled[:sure] = pooled[sure]
    return np.asarray(np.maximum(squares / np.maximum(dof, 1), pooled))


def relative_round_off(values: Array) -> float:
    """Return the rounding error of float32 if that type holds all the values, else float64's."""
    with np.errstate(over="ignore"):
        single = bool(np.all(values.astype(np.float32) == values))
    return _EPS[np.float32 if single else np.float64]


def staircase_rise(plus: Array, minus: Array) -> float:
    """Return the rise between the treads of a rounded function, or 0 if it has none.

    The values must all come from different points, the nearest first, so that a repeat marks a
    tread. One tread alone is a flat stretch, as of a hinge, whose slope is truly zero.
    """
    repeats = [side[1:][side[1:] == side[:-1]] for side in (np.sort(plus), np.sort(minus))]
    if len(np.unique(np.concatenate(repeats))) < 2:
        return 0.0
    values = np.unique([plus, minus])
    centre = int(np.searchsorted(values, plus[0]))
    return float(np.diff(values[max(centre - 1, 0) : centre + 2]).max())
