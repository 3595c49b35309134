"""The paper's pilot (Algorithm 2): its size, its steps, and the curvature that it yields."""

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
        """Return n1, the even number of pairs that the pilot takes out of `pairs`."""
        return max(2 * math.floor(pairs**self.gamma / 2 + _ROUNDING_SLACK), LEAST_PILOT_PAIRS)

    def steps(self, size: int) -> Array:
        """Return the steps of a pilot of `size` pairs, widest first, in units of delta1."""
        count = min(_REGRESSION_STEPS, max(size // 2, 3)) if self.regression else 2
        return np.asarray(size**self.beta * self.c ** np.linspace(0, 1, count))


def share(pairs: int, parts: int) -> Indices:
    """Divide `pairs` into `parts` as evenly as possible, the first getting the extras."""
    return pairs // parts + (np.arange(parts) < pairs % parts)


def deal(pairs: int, weights: Array) -> Indices:
    """Divide `pairs` in proportion to `weights`."""
    if np.ptp(weights) == 0:
        return share(pairs, len(weights))
    ends: Indices = np.rint(np.cumsum(weights) / weights.sum() * pairs).astype(np.intp)
    return np.asarray(np.diff(ends, prepend=0))


def curvature_weights(steps: Array, counts: Array | Indices, order: int = 2) -> Array:
    """Return the weights that give B of the fit ``mean = g * step + B * step**(order + 1)``.

    They apply to a mean at each step, of `counts` differences ``(f(x + step) - f(x - step)) / 2``,
    or ``f(x + step) - f(x)`` for `order` 1. With two steps this is the paper's two-point formula,
    and with more its regression pilot.
    """
    widest = np.abs(steps).max()
    line = steps / widest
    bend = line ** (order + 1)
    # The part of the bend that no slope explains. The second pass removes the first's round-off.
    for _ in range(2):
        bend = bend - line * (counts * line @ bend) / (counts * line @ line)
    square = counts * bend @ bend
    return np.asarray(counts * bend / (square if square > 0 else np.inf) / widest ** (order + 1))
