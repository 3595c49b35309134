"""The phase that lifts a start from the low end of a range in logarithms.

A tiny lower bound may only keep a coordinate positive. The function is then flat over the lowest
decades, and probes in logarithms would never see the rest. So each such coordinate is tried higher
up, and the local method begins at the highest place that is as good as any.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._calibration.running_noise import RunningNoise, independent
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.descent.comparison import SIGNIFICANT
from pcgrad._optimizer.phase import Context, NextBatch, OptimizerPhase, Step
from pcgrad._optimizer.report import Candidate, Ending, Handover, Report
from pcgrad._typing import Indices

# A start is low within this share of its range's logarithm. From there the first probes, which span
# nearly half of it, miss the top fifth.
_LOW = 1 / 3
# It is tried at these shares of its upper bound, where a mere guard has its minimum, and at the
# middle of its range. That makes two pairs.
_TOP_DECADES = np.array([1e-1, 1e-2, 1e-3])
# So many pairs at the start give a first idea of the noise.
_CENTRE_PAIRS = 3
# The phase is left out if it would take more than this share of the budget.
_MOST_SHARE = 0.25


@dataclass(frozen=True)
class Lifting(OptimizerPhase):
    """One batch, with two pairs at higher places for each of the `low` coordinates."""

    low: Indices

    @classmethod
    def if_needed(cls, context: Context) -> Lifting | None:
        """Return the phase if x0 is low in some coordinate, and the budget has room to look."""
        problem = context.problem
        logs = np.flatnonzero(problem.in_logs)
        lower, x0, upper = np.log(
            [problem.box.lower[logs], problem.x0[logs], problem.box.upper[logs]]
        )
        phase = cls(logs[x0 - lower < _LOW * (upper - lower)])
        has_room = phase.least_pairs(context) <= _MOST_SHARE * context.pairs_left
        return phase if len(phase.low) and has_room and problem.design.delta1 is None else None

    def least_pairs(self, context: Context) -> int:
        return context.limits.rounded_up(2 * len(self.low) + _CENTRE_PAIRS)

    def ask(self, context: Context) -> NextBatch:
        x0, box = context.problem.x0, context.problem.box.part(self.low)
        points = np.tile(x0, (2 * self.least_pairs(context), 1))
        places = np.column_stack(
            [np.outer(box.upper, _TOP_DECADES), np.sqrt(box.lower) * np.sqrt(box.upper)]
        )
        places = np.maximum(places, x0[self.low, None])
        points[np.arange(places.size), np.repeat(self.low, places.shape[1])] = places.ravel()
        return NextBatch(points, x0, Role.SCALE)

    def tell(self, context: Context, batch: NextBatch, calls: Calls) -> Step:
        problem, origin, rows = context.problem, context.problem.x0.copy(), calls.pairs()
        values, tried = context.scaled(calls), rows[: 2 * len(self.low)].reshape(len(self.low), -1)
        at_x0 = independent(values[rows[2 * len(self.low) :], 0], problem.crn)
        if not len(at_x0):
            return self, Report(handover=Handover(problem.x0))
        noise = RunningNoise().updated([at_x0], problem.crn, discrete=False)
        margin = SIGNIFICANT * math.sqrt(2 * noise.of_observation(problem.crn))
        # A place beyond the limit of an output is no better start.
        beyond = np.any(problem.output_limits.excess(values[:, 1:]) > 0, axis=1)
        costs = np.where(beyond, np.nan, values[:, 0])
        for coordinate, own in zip(self.low, tried, strict=True):
            good = costs[own] <= np.nanmin([at_x0.mean(), *costs[own]]) + margin
            origin[coordinate] = calls.points[own[good], coordinate].max(initial=origin[coordinate])
        # The mean of a fit's costs is not its misfit.
        best = None if problem.observed else context.recorder(noise)(problem.x0, at_x0)
        return self, Report(best=best, handover=Handover(origin))

    def candidate(self, context: Context, ending: Ending) -> Candidate:
        return Candidate(context.problem.x0, context.recorder(RunningNoise()))
