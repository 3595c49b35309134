"""What a profile shows of the function's shape: a bend, a signal, a staircase or a cliff."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import fdtrc

from pcgrad._gradient.profile import Profile
from pcgrad._typing import Array

# Means within this many standard errors of zero are level; a search looks at about twenty.
_LEVEL_ERRORS = 3.5
# Across a staircase's treads, the even part stays below this share of the odd part, where a
# hinge's equals it, and quotients agree to within the same share.
_STAIR_TOLERANCE = 0.35
# A smooth bend grows at most as step**5 from the last rung, where it was within a few standard
# errors. A leap of this many more is a cliff, such as a penalty outside the domain.
_CLIFF_ERRORS = 10.0


# A ladder asks several times about each profile.
@lru_cache(maxsize=1)
def straightness(profile: Profile) -> float:
    """Return the p-value of the hypothesis that the function is a parabola along the ray."""
    steps = profile.steps / profile.steps[-1]
    odd_basis = [steps] if profile.order == 2 else [steps, steps**2]
    chi_square, dof = _misfit(odd_basis, profile.odd[:, 0], profile.odd_variance)
    if profile.even is not None and profile.even_variance is not None:
        even = profile.even - profile.even[0]
        even_square, even_dof = _misfit([1.0, steps**2], even, profile.even_variance)
        chi_square, dof = chi_square + even_square, dof + even_dof
    return float(fdtrc(dof, profile.dof, chi_square / dof)) if dof else 1.0


def signal(profile: Profile) -> float:
    """Return how much the function has changed at the widest step, in units of a pair's noise."""
    curved = 0.0 if profile.even is None else float(np.ptp(profile.even))
    return max(abs(float(profile.odd[-1, 0])), curved) / math.sqrt(profile.pair_variance.min())


def level_steps(profile: Profile) -> int:
    """Return how many of the narrowest steps show no change in the function at all."""
    changed = profile.odd[:, 0] ** 2 > _LEVEL_ERRORS**2 * profile.odd_variance
    if profile.even is not None and profile.even_variance is not None:
        variance = profile.even_variance + profile.even_variance[0]
        changed |= (profile.even - profile.even[0]) ** 2 > _LEVEL_ERRORS**2 * variance
    return int(np.argmax(changed)) if changed.any() else len(changed)


def rises_from_tread(profile: Profile) -> bool:
    """Whether the widest step has a slope that the level steps rule out, and is no hinge."""
    level = level_steps(profile)
    if not 0 < level < len(profile.steps):
        return False
    rise = abs(float(profile.odd[-1, 0]))
    expected = rise * profile.steps[level - 1] / profile.steps[-1]
    hinge = (
        profile.even is not None
        and abs(profile.even[-1] - profile.even[0]) > _STAIR_TOLERANCE * rise
    )
    return bool(expected**2 > _LEVEL_ERRORS**2 * profile.odd_variance[level - 1]) and not hinge


def ends_straight(profile: Profile) -> bool:
    """Whether the quotients at the two widest steps roughly agree."""
    narrower, wider = profile.odd[-2:, 0] / profile.steps[-2:]
    return bool(abs(narrower - wider) < _STAIR_TOLERANCE * abs(wider))


def cliff(profile: Profile) -> int | None:
    """Return the first step whose mean leaps further than any smooth bend would take it."""
    steps, errors = profile.steps, np.sqrt(profile.odd_variance)
    ratios, odd = steps[1:] / steps[:-1], profile.odd[:, 0]
    leaps = np.abs(odd[1:] - ratios * odd[:-1])
    if profile.order == 1:
        # A parabola's quotient changes by a like amount over the step before.
        leaps[1:] -= ratios[1:] ** 3 * leaps[:-1]
    steep = leaps > _CLIFF_ERRORS * np.maximum(ratios**5 * errors[:-1], errors[1:])
    return int(np.argmax(steep)) + 1 if steep[1:].any() and not steep[0] else None


def _misfit(basis: Sequence[Array | float], means: Array, variances: Array) -> tuple[float, int]:
    """Return the chi-square of `means` about their best fit in `basis`, and its freedom."""
    if len(means) <= len(basis):
        return 0.0, 0
    # Gram-Schmidt on two columns costs a fraction of a call to LAPACK.
    scale = np.sqrt(variances[0] / variances)
    residuals, columns = means * scale, [column * scale for column in basis]
    while columns:
        unit = columns.pop(0)
        dual = unit / unit.dot(unit)
        residuals -= unit * dual.dot(residuals)
        columns = [column - unit * dual.dot(column) for column in columns]
    return float(residuals.dot(residuals) / variances[0]), len(means) - len(basis)
