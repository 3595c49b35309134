"""The paper's pilot, repeated in every round and averaged over the recent ones.

Each pilot direction is probed at the pilot's steps, which gives the third-order term along it. The
mean square of those terms bounds the bias of the simultaneous-perturbation gradient.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._optimizer.model import Plan
from pcgrad._optimizer.noise import OUTLIER
from pcgrad._optimizer.pairs import Pairs
from pcgrad._pilot import fit_curvature
from pcgrad._typing import Array

# The weight that the averages keep from one round to the next.
_RETAINED = 0.7
# The reach is right where the terms' mean square is this many times what noise alone would give.
_TOLERATED = 3.0
# Under common random numbers the odd parts are taken to have at least this share of the variance.
_LEAST_SHARE = 1e-12


@dataclass(frozen=True)
class RunningPilot:
    """Weighted sums over the rounds."""

    weight: float = 0.0
    # Of the terms' mean square over its value under noise alone.
    ratio: float = 0.0
    # Of their mean square without that noise, at a step of one unit.
    excess: float = 0.0

    def updated(self, pairs: Pairs, plan: Plan, unit: Array) -> RunningPilot:
        """Return the sums after one more round."""
        steps = plan.pilot_steps
        rows = slice(plan.centres, plan.centres + len(steps) * plan.pilot_directions)
        odd = pairs.odd[rows].reshape(len(steps), -1)
        odd = odd[:, np.isfinite(odd).all(axis=0)]
        if not odd.size:
            return self
        weights = fit_curvature(steps, np.ones(len(steps)), np.eye(len(steps)))
        noise = pairs.variance * float(weights @ weights)
        ratio = float(np.minimum((weights @ odd) ** 2 / noise, OUTLIER**2 * _TOLERATED).mean())
        reach = float(np.linalg.norm(pairs.half[plan.centres] / unit))
        return RunningPilot(
            _RETAINED * self.weight + 1,
            _RETAINED * self.ratio + ratio,
            _RETAINED * self.excess + (ratio - 1) * noise / reach**6,
        )

    def headroom(self) -> float:
        """Return the factor by which the reach could grow; the terms grow with its cube."""
        if not self.weight:
            return 1.0
        surplus = self.ratio / self.weight - 1
        return ((_TOLERATED - 1) / surplus) ** (1 / 6) if surplus > 0 else math.inf

    def third_order(self) -> float:
        """Return the root mean square of the third-order term at a step of one unit."""
        return math.sqrt(max(self.excess, 0.0) / self.weight) if self.weight else 0.0

    def odd_variance(self, variance: float, crn: bool) -> float:
        """Return the variance of a pair's odd part, given that of its even part."""
        if not (crn and self.weight):
            return variance
        return variance * min(max(self.ratio / self.weight, _LEAST_SHARE), 1.0)
