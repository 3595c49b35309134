"""Divide a point's budget into stages, and stop early if a tolerance is met."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcgrad._calibration.calibrator import STAGES, Stage
from pcgrad._calibration.formulas import pairs_factor
from pcgrad._calibration.requests import NoUsablePairs, Rounds
from pcgrad._gradient.design import Estimate
from pcgrad._gradient.driver import PointRun
from pcgrad._gradient.plan import Plan
from pcgrad._gradient.result import half_width
from pcgrad._typing import Array
from pcgrad._validation import check_tolerance

# The bookkeeping of a stage of so many pairs still fits in memory.
_LARGEST_STAGE = 2**22
# So does that of a pilot which is sized for so many calls.
MOST_PLANNED = 10**9
# The level of the intervals that a tolerance is about.
_LEVEL = 0.95
# Under a tolerance the design is sized for this many calls per slope, since it may need no more.
FIRST_CALLS = 64
# A stage then makes this share of the pairs that seem to be missing, since that forecast is rough.
_AIM = 0.5
# It stays within these multiples of the pairs so far, so that stages are few and none overshoots.
_STAGE_RANGE = (0.1, 2.0)
# A design that cannot adapt is replaced once it needs this many times the calls that it was sized
# for. Its own are then a small loss.
_OUTGROWN = 4.0
# A half-width of this many tolerances is as good as out of reach.
_HOPELESS = 1e8
# So many calls show any event that strikes three times in 10,000, at odds of 19 to 1.
_CALLS_FOR_RARE_EVENTS = 10_000
# Without repeats that differ, a standard error shows noise from this share of the largest slope.
_SHOWN_NOISE = 1e-3


@dataclass(frozen=True)
class Goal:
    """Half-widths of at most ``atol + rtol * abs(estimate)``."""

    rtol: float
    atol: float

    @classmethod
    def from_params(cls, rtol: Any, atol: Any) -> Goal | None:
        """Check the user's tolerances; return None if there are none."""
        if rtol is None and atol is None:
            return None
        goal = cls(check_tolerance("rtol", rtol), check_tolerance("atol", atol))
        if not (goal.rtol or goal.atol):
            raise ValueError("rtol or atol must be positive. Leave both at None for no tolerance.")
        return goal

    def growth(self, estimate: Estimate) -> Array:
        """Return the share by which each slope's pairs must grow; 0 where it is good enough."""
        value = estimate.gradient
        widths = half_width(estimate.stderr, estimate.bias, estimate.dof, _LEVEL)
        allowed = np.maximum(self.atol + self.rtol * np.abs(value), widths / _HOPELESS)
        # An exact zero beside other slopes is that of an output which ignores the coordinate.
        ignored = (value == 0) & np.any(np.abs(value) > 0)
        ratios = np.where((widths > allowed) & ~ignored, widths, 0) / np.where(
            allowed > 0, allowed, 1
        )
        return np.asarray(np.maximum(pairs_factor(ratios) - 1, 0))

    def required_calls(self, run: PointRun) -> float:
        """Return the budget that would meet the goal: 0 if it is met, and inf if none would."""
        growth = self.growth(run.plan.estimate())
        if not growth.any():
            return 0
        missing = run.plan.missing_pairs(growth) if growth.max() < _HOPELESS else 0
        return (
            max(run.nfev + 2 * missing, (1 + _STAGE_RANGE[0]) * run.nfev) if missing else math.inf
        )


def hides_its_noise(run: PointRun) -> bool:
    """Return whether func draws random numbers that have had no effect yet, as with rare events."""
    if not run.account.drew or run.account.varied:
        return False
    found = run.plan.estimate()
    largest = np.nanmax(np.abs(found.gradient), initial=0)
    return not (largest and np.any(found.stderr > _SHOWN_NOISE * largest))


def awaits_rare_events(run: PointRun) -> bool:
    """Return whether a run must go on, whatever its errors say."""
    if not hides_its_noise(run):
        return False
    return run.nfev < _CALLS_FOR_RARE_EVENTS or not np.any(abs(run.plan.estimate().gradient) > 0)


def rough_budget(calls: float) -> int | None:
    """Return a forecast of `calls` to the two digits that it deserves, or None if there is none."""
    return int(float(f"{calls:.2g}")) if 0 < calls < math.inf else None


def spend(run: PointRun, rng: np.random.Generator) -> Rounds:
    """Spend the rest of the budget, or as much of it as the design can use."""
    stages = STAGES
    while stages and run.plan.left and (left := int(run.account.left) // 2):
        ample = left > stages * _LARGEST_STAGE
        yield from run.plan.stage(Stage(min(left, stages * _LARGEST_STAGE), stages), rng)
        stages -= not ample


def pursue(
    run: PointRun, goal: Goal, replan: Callable[[int], Plan], rng: np.random.Generator
) -> Rounds:
    """Spend growing stages until the goal is met. `replan` gives a plan for so many calls."""
    account, before = run.account, -1
    while (left := int(account.left) // 2) and account.spent > before:
        plan, before = run.plan, account.spent
        try:
            growth = None if awaits_rare_events(run) else goal.growth(plan.estimate())
        except NoUsablePairs:
            growth = None
        if growth is None:
            pairs = min(max(plan.left, before // 2), left, _LARGEST_STAGE)
            yield from plan.stage(Stage(pairs, 1), rng)
            continue
        if not (missing := plan.missing_pairs(growth)):
            return
        planned = int(min(2 * _AIM * missing, _OUTGROWN**2 * run.planned, 2 * left, MOST_PLANNED))
        adapts = all(design.adapts for design in plan.designs)
        if not adapts and planned > (_OUTGROWN * _AIM) * run.planned:
            plan = replan(planned)
            yield from plan.pilot(rng)
            yield from plan.stage(Stage(int(min(plan.left, account.left / 2)), 2), rng)
            run.plan, run.planned = plan, planned
            continue
        pairs = int(np.clip(_AIM * missing, *np.multiply(_STAGE_RANGE, before / 2))) + 1
        pairs = min(pairs, _LARGEST_STAGE)
        yield from plan.stage(Stage(min(2 * pairs, left), 1 + (2 * pairs <= left), growth), rng)
