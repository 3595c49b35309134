"""The paper's pilot, repeated in every round and averaged over the recent ones.

Each pilot direction is probed at the pilot's steps, which gives the third-order term along it. The
mean square of those terms bounds the bias of the simultaneous-perturbation gradient.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pcgrad._calibration.formulas import curvature_weights
from pcgrad._calibration.running_noise import OUTLIER
from pcgrad._optimizer.models.interface import COUPLED_POWER, Plan
from pcgrad._optimizer.models.pairs import Pairs
from pcgrad._typing import Array

# The weight that the averages keep from one round to the next.
_RETAINED = 0.7
# The reach is right where the terms' mean square is this many times what noise alone would give.
_TOLERATED = 3.0
# The widest even parts may fall short of a parabola by this share, as a cosine's do at a quarter of
# its period, and by this many standard errors.
_SHORTFALL, _SIGNIFICANT = 0.15, 2.0
# Common random numbers are taken to leave at least this share of the variance.
LEAST_SHARE = 1e-12


@dataclass(frozen=True)
class RunningPilot:
    """What the pilots of the recent rounds have shown."""

    # Weighted sums over the directions: of 1, and of the term's square over its mean under noise
    # alone.
    weight: float = 0.0
    ratio: float = 0.0
    # That value under noise alone in the last round, at a step of one unit.
    noise: float = 0.0
    # The factor by which the reach could grow before the even parts level off, by the last round.
    even_headroom: float = math.inf
    # The variance of a pair's odd part at the reach, and that reach in units.
    odd_variance: float = 0.0
    reach: float = 0.0

    def updated(
        self, pairs: Pairs, plan: Plan, unit: Array, lift: float, crn: bool
    ) -> RunningPilot:
        """Return the sums after a round whose pilot has its middle `lift` above the centre."""
        steps = plan.pilot_steps
        rows = slice(plan.centres, plan.centres + len(steps) * plan.pilot_directions)
        odd = pairs.odd[rows].reshape(len(steps), -1)
        reach = float(np.linalg.norm(pairs.half[plan.centres] / unit))
        variance = (
            self._coupled_variance(odd, steps, reach, pairs.variance) if crn else pairs.variance
        )
        odd = odd[:, np.isfinite(odd).all(axis=0)]
        if not odd.size:
            return replace(self, odd_variance=variance, reach=reach)
        weights = curvature_weights(steps, np.ones(len(steps)))
        noise = variance * float(weights**2 @ steps ** (COUPLED_POWER * crn))
        # Outliers must not pass for a bend, so only the median may go far beyond the tolerance.
        ratios = np.minimum((weights @ odd) ** 2 / noise, OUTLIER**2 * _TOLERATED)
        ratio = float(
            max(np.minimum(ratios, _TOLERATED**2).mean(), np.sort(ratios)[(len(ratios) - 1) // 2])
        )
        return RunningPilot(
            _RETAINED * self.weight + odd.shape[1],
            _RETAINED * self.ratio + ratio * odd.shape[1],
            noise / reach**6,
            _even_headroom(pairs, plan, pairs.even[rows].reshape(len(steps), -1) - lift),
            variance,
            reach,
        )

    def headroom(self) -> float:
        """Return the factor by which the reach could grow; the terms grow with its cube."""
        if not self.weight:
            return 1.0
        surplus = self.ratio / self.weight - 1
        odd_headroom = ((_TOLERATED - 1) / surplus) ** (1 / 6) if surplus > 0 else math.inf
        return min(odd_headroom, self.even_headroom)

    def third_order(self) -> float:
        """Return the root mean square of the third-order term at a step of one unit."""
        if not self.weight:
            return 0.0
        # A surplus that is within chance would narrow the step for nothing.
        surplus = self.ratio / self.weight - 1 - _SIGNIFICANT / math.sqrt(self.weight)
        return math.sqrt(max(surplus, 0.0) * self.noise)

    def _coupled_variance(
        self, odd: Array, steps: Array, reach: float, even_variance: float
    ) -> float:
        """Update the noise that common random numbers leave, from twin directions."""
        before = self.odd_variance * (reach / self.reach) ** COUPLED_POWER if self.reach else None
        squares = (odd[:, 1::2] - odd[:, :-1:2]) ** 2 / 2 / steps[:, None] ** COUPLED_POWER
        squares = squares[np.isfinite(squares)]
        if not len(squares):
            return before or even_variance
        now = max(float(squares.mean()), LEAST_SHARE * even_variance)
        return now if before is None else _RETAINED * before + (1 - _RETAINED) * now


def _even_headroom(pairs: Pairs, plan: Plan, even: Array) -> float:
    """Compare the even parts, one row per step, with a parabola.

    Near a symmetric minimum the odd parts vanish at any reach, and cannot tell that it is too wide.
    """
    centres, even = pairs.even[: plan.centres], even[:, np.isfinite(even).all(axis=0)]
    centres = centres[np.isfinite(centres)]
    if not len(centres):
        return math.inf
    rises, ratio = even - np.median(centres), plan.pilot_steps[-1] ** -2.0
    shortfall = float(np.median(ratio * rises[-1] - rises[0]))
    variance = pairs.variance * ((ratio**2 + 1) / even.shape[1] + (ratio - 1) ** 2 / len(centres))
    allowed = _SHORTFALL * ratio * abs(np.median(rises[-1])) + _SIGNIFICANT * math.sqrt(variance)
    return math.sqrt(allowed / shortfall) if shortfall > 0 else math.inf
