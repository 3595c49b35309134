"""The variance of a pair at each step, from few replicates and without false precision."""

from __future__ import annotations

import numpy as np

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
# Under common random numbers a pair's variance goes as step**2 on smooth paths, and as step**1
# on paths that jump. A narrow step may have met no jump yet, so smooth-looking data get a power
# in between: it keeps the steps as wide as their bias allows, where jumps would show.
_JUMP_POWER = 1.0
_SMOOTH_POWER = 1.7
# Quotients that vary this many times more at the wide steps than at the narrow ones show jumps.
_JUMP_RATIO = 2.0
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
    level = narrow >= _GROWTH_RATIO * squares.sum() / max(dof.sum(), 1)
    # Independent calls that agree exactly have missed a rare event; they are not quiet.
    if level or not narrow_dof or not (narrow or coupled):
        return pooled_variances(dof, squares)
    relative = steps / steps[-1]
    narrow_quotients = (squares / relative**2)[:half].sum() / narrow_dof
    jumps = squares.sum() / (dof @ relative**2) > _JUMP_RATIO * narrow_quotients
    growth = relative ** (_JUMP_POWER if jumps else _SMOOTH_POWER)
    own = squares / np.maximum(dof, 1)
    trend = own[0] + growth * squares.sum() / (dof @ growth)
    return np.asarray(np.maximum(own, trend))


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
    """Return the least rise between the treads of a rounded function, or 0 if it has none.

    The values must all come from different points, so that a repeat marks a tread. One tread alone
    is a flat stretch, as of a hinge, whose slope is truly zero.
    """
    repeats = [side[1:][side[1:] == side[:-1]] for side in (np.sort(plus), np.sort(minus))]
    if len(np.unique(np.concatenate(repeats))) < 2:
        return 0.0
    return float(np.diff(np.unique([plus, minus])).min())
