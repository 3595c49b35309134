"""The paper's formulas: the pilot, its estimates of B and the noise, and the step that they give.

A quotient at the step delta has the bias ``B * delta**order``, and its two points lie
``order * delta`` apart. The paper's central differences have `order` 2; one-sided ones have 1.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcgrad._typing import Array, Indices
from pcgrad._validation import check_between, check_choice, per_coordinate

# Two steps with two pairs each: the least that gives both a curvature and a variance.
LEAST_PILOT_PAIRS = 4
# Steps of the regression pilot. Four leave two degrees of freedom and still replicate well.
_REGRESSION_STEPS = 4
# Keeps n**gamma from falling just short of a whole number by round-off, as 128**(5/7) would.
_ROUNDING_SLACK = 1e-9

PILOT_DEFAULTS: Mapping[str, Any] = {
    "delta1": "auto",
    "c": 0.5,
    # The pair with the best second-order rate under constant noise (Corollary 3).
    "gamma": 5 / 7,
    "beta": -0.1,
    "pilot": "two_point",
}


@dataclass(frozen=True)
class PilotDesign:
    """Validated pilot parameters. `delta1` has shape (p,), or is None for a scale search."""

    delta1: Array | None
    c: float
    gamma: float
    beta: float
    regression: bool

    @classmethod
    def from_params(cls, params: Mapping[str, Any], dim: int) -> PilotDesign:
        """Read delta1, c, gamma, beta and pilot from `params`, with defaults for those missing."""
        given = {**PILOT_DEFAULTS, **params}
        delta1 = given["delta1"]
        if isinstance(delta1, str) and delta1 != "auto":
            raise ValueError(f'delta1 must be "auto" or positive, in (0, inf); got {delta1!r}.')
        return cls(
            None if isinstance(delta1, str) else per_coordinate("delta1", delta1, dim),
            check_between("c", given["c"], 0, 1),
            check_between("gamma", given["gamma"], 0, 1),
            check_between("beta", given["beta"], -1 / 6, 0, "(-1/6, 0)"),
            check_choice("pilot", given["pilot"], ("two_point", "regression")) == "regression",
        )

    def size(self, pairs: int) -> int:
        """Return the pilot's share of n `pairs`: ``n1 = 2 floor(n^gamma / 2)``."""
        return max(2 * math.floor(pairs**self.gamma / 2 + _ROUNDING_SLACK), LEAST_PILOT_PAIRS)

    def steps(self, size: int) -> Array:
        """Return the pilot's steps over delta1: from ``n1^beta`` down to ``c n1^beta``."""
        count = min(_REGRESSION_STEPS, max(size // 2, 3)) if self.regression else 2
        return np.asarray(size**self.beta * self.c ** np.linspace(0, 1, count))


def curvature_weights(steps: Array, counts: Array | Indices, order: int = 2) -> Array:
    """Return the weights that give the pilot's B from the mean half-difference y at each step.

    Two steps give Algorithm 2's ``B = (d2 y1 - d1 y2) / (d2 d1^3 - d1 d2^3)``. More give the
    regression pilot: least squares for ``y = g d + B d^3``, with `counts` pairs at each step.
    """
    if len(steps) == 2:
        d1, d2 = steps
        return np.asarray(np.array([d2, -d1]) / (d1 * d2 * (d1**order - d2**order) or np.inf))
    widest = np.abs(steps).max()
    line = steps / widest
    bend = line ** (order + 1)
    # The part of the bend that no slope explains. The second pass removes the first's round-off.
    for _ in range(2):
        bend = bend - line * (counts * line @ bend) / (counts * line @ line)
    square = counts * bend @ bend
    return np.asarray(counts * bend / (square if square > 0 else np.inf) / widest ** (order + 1))


def pilot_variance(sample_variance: Array, order: Array | int) -> Array:
    """Return Algorithm 2's ``sigma^2 = 2 S^2``, from the variance of y at the wider step."""
    return sample_variance * order**2 / 2


def difference_mse(
    step: Array | float,
    curvature: Array | float,
    noise_variance: Array | float,
    pairs: float,
    order: int = 2,
) -> Array:
    """Return ``B^2 delta^4 + sigma^2 / (2 n delta^2)`` for n `pairs` (equation 4)."""
    bias = curvature * np.asarray(step) ** order
    return np.asarray(bias**2 + 2 * noise_variance / (pairs * (order * step) ** 2))


def balanced_step(
    curvature: Array | float, noise_variance: Array | float, pairs: float, order: int = 2
) -> Array:
    """Return Algorithm 3's ``delta = (sigma^2 / (4 n B^2))^(1/6)``, which minimises the MSE.

    It is infinite without curvature, and else zero without noise; callers truncate it.
    """
    spread = np.sqrt(2 * np.asarray(noise_variance) / (order**3 * pairs))
    size = np.abs(curvature)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(size == 0, np.inf, (spread / size) ** (1 / (order + 1)))


def simultaneous_step(curvatures: Array, noise_variance: Array, pairs: float, order: int) -> Array:
    """Return Algorithm 5's ``h = (p sigma^2 / (4 n B_sp^2))^(1/6)``, with ``B_sp = |G| / 6``.

    The last axis of `curvatures` holds each ``G_i / 6``. For p = 1 this is `balanced_step`.
    """
    p, b_sp = curvatures.shape[-1], np.linalg.norm(curvatures, axis=-1)
    return balanced_step(b_sp, p * noise_variance, pairs, order)


def pairs_factor(error_ratio: Array | float, order: int = 2) -> Array:
    """Return how many times more pairs divide the error at the balanced step by `error_ratio`."""
    return np.asarray(error_ratio ** (2 * (order + 1) / order))
