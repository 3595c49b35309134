"""Confidence intervals for the length of a vector that is seen through noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from pcgrad._gradient.result import GradientResult
from pcgrad._typing import Array

# Noise lengthens a vector. The upper limit takes credit for only this share of that, since the
# standard errors are themselves estimates.
_TRUSTED_NOISE = 0.7


class Length(NamedTuple):
    """An estimate with its confidence limits."""

    value: float
    low: float
    high: float


def length(offsets: Array, estimate: GradientResult, weights: Array, alpha: float) -> Length:
    """Return the length of ``weights * offsets``, where `offsets` has the errors of `estimate`.

    Each limit fails with a chance of about `alpha`.
    """
    seen = weights * offsets
    stderr, bias = weights * estimate.stderr, weights * estimate.bias
    errors = estimate._half_width(1 - alpha) * weights / ndtri(1 - alpha / 2)
    square, radius = float(seen @ seen), _norm_quantile(errors, 1 - alpha)
    # The error along the true vector. Biases may all point that way, where noise does not.
    along = min(float(ndtri(1 - alpha) * errors.max() + np.linalg.norm(bias)), radius)
    sure_noise = _TRUSTED_NOISE * _norm_quantile(stderr, alpha) ** 2
    high = min(
        math.sqrt(square) + radius, along + math.sqrt(along**2 + max(square - sure_noise, 0))
    )
    low = max(math.sqrt(square) - radius, math.sqrt(along**2 + max(square - radius**2, 0)) - along)
    # A fault in a few coordinates stands out better one coordinate at a time.
    beyond = np.abs(seen) - weights * estimate._half_width(1 - alpha / len(seen))
    low = max(low, float(np.linalg.norm(np.maximum(beyond, 0))))
    value = math.sqrt(max(square - float(stderr @ stderr), 0))
    return Length(min(max(value, low), high), min(low, high), high)


def from_projections(projected: Length, count: int, alpha: float) -> Length:
    """Return a vector's length, given that of its products with `count` random sign vectors."""
    return Length(
        projected.value / math.sqrt(count),
        projected.low / math.sqrt(chdtri(count, alpha)),
        projected.high / math.sqrt(chdtri(count, 1 - alpha)),
    )


def _norm_quantile(errors: Array, chance: float) -> float:
    """Return a quantile of the length of independent normals, by Satterthwaite's chi-square."""
    if not errors.any():
        return 0.0
    variances = (errors / errors.max()) ** 2
    dof = variances.sum() ** 2 / (variances @ variances)
    return float(errors.max()) * math.sqrt(variances.sum() * chdtri(dof, 1 - chance) / dof)
