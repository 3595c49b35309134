"""The trade of bias against noise that sets every step in the package.

A difference quotient over `pairs` pairs has the bias ``curvature * step**order``. Its two points
lie ``order * step`` apart: `order` is 2 for a central difference and 1 for a one-sided one.
"""

from __future__ import annotations

import numpy as np

from pcgrad._typing import Array


def difference_mse(
    step: Array | float,
    curvature: Array | float,
    noise_variance: Array | float,
    pairs: float,
    order: int = 2,
) -> Array:
    """Return squared bias plus variance (the paper's equation 4)."""
    bias = curvature * np.asarray(step) ** order
    return np.asarray(bias**2 + 2 * noise_variance / (pairs * (order * step) ** 2))


def balanced_step(
    curvature: Array | float, noise_variance: Array | float, pairs: float, order: int = 2
) -> Array:
    """Return the step that minimises `difference_mse` (the paper's equation 5).

    It is infinite without curvature, and else zero without noise; callers truncate it. For
    simultaneous perturbation in p dimensions, pass ``B_sp`` and p times the noise variance.
    """
    spread = np.sqrt(2 * np.asarray(noise_variance) / (order**3 * pairs))
    size = np.abs(curvature)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(size == 0, np.inf, (spread / size) ** (1 / (order + 1)))


def pairs_factor(error_ratio: Array | float, order: int = 2) -> Array:
    """Return how many times more pairs divide the error at the balanced step by `error_ratio`."""
    return np.asarray(error_ratio ** (2 * (order + 1) / order))
