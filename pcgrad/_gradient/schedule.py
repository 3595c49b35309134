"""Divide a point's budget into stages, and stop early if a tolerance is met."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcgrad._calibration.calibrator import STAGES
from pcgrad._calibration.requests import NoUsablePairs, Rounds
from pcgrad._calibration.stages import Stage
from pcgrad._calibration.step_rule import pairs_factor
from pcgrad._gradient.designs.interface import Estimate, Sampler
from pcgrad._gradient.driver import PointRun
from pcgrad._gradient.result import half_width
from pcgrad._typing import Array
from pcgrad._validation import check_tolerance

# A stage has at most this many pairs, and a design is sized for at most this many calls. Their
# bookkeeping then fits in memory on any budget.
_LARGEST_STAGE, MOST_PLANNED = 2**22, 10**9
# The level of the intervals that a tolerance is about.
_LEVEL = 0.95
# Under a tolerance the design is sized for this many calls per slope, since it may need no more.
FIRST_CALLS = 64
# A stage then makes this share of the pairs that seem to be missing, since that forecast is rough,
# but between these multiples of the pairs so far.
_AIM, _STAGE_RANGE = 0.5, (0.1, 2.0)
# A design that cannot adapt is replaced once it needs this many times the calls that it was sized
# for. Its own are then a small loss.
_OUTGROWN = 4.0
# A half-width of this many tolerances is as good as out of reach.
_HOPELESS = 1e8
# So many calls show any event that strikes three times in 10,000, at odds of 19 to 1.
_CALLS_FOR_RARE_EVENTS = 10_000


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
        growth = self.growth(run.design.estimate())
        if not growth.any():
            return 0
        missing = run.design.missing_pairs(growth) if growth.max() < _HOPELESS else 0
        return (
            max(run.nfev + 2 * missing, (1 + _STAGE_RANGE[0]) * run.nfev) if missing else math.inf
        )


def hides_its_noise(run: PointRun) -> bool:
    """Return whether func draws random numbers that have had no effect yet, as with rare events."""
    if not run.account.drew or run.account.varied:
        return False
    found = run.design.estimate()
    largest = np.nanmax(np.abs(found.gradient), initial=0)
    return not (largest and np.any(found.stderr > largest / _HOPELESS))


def awaits_rare_events(run: PointRun) -> bool:
    """Return whether a run must go on, whatever its errors say."""
    if not hides_its_noise(run):
        return False
    return run.nfev < _CALLS_FOR_RARE_EVENTS or not np.any(abs(run.design.estimate().gradient) > 0)


def rough_budget(calls: float) -> int | None:
    """Return a forecast of `calls` to the two digits that it deserves, or None if there is none."""
    return int(float(f"{calls:.2g}")) if 0 < calls < math.inf else None


def spend(run: PointRun, rng: np.random.Generator) -> Rounds:
    """Spend the rest of the budget, or as much of it as the design can use."""
    stages = STAGES
    while stages and run.design.left and (left := int(run.account.left) // 2):
        ample = left > stages * _LARGEST_STAGE
        yield from run.design.stage(Stage(min(left, stages * _LARGEST_STAGE), stages), rng)
        stages -= not ample


def pursue(
    run: PointRun, goal: Goal, replan: Callable[[int], Sampler], rng: np.random.Generator
) -> Rounds:
    """Spend growing stages until the goal is met. `replan` gives a design for so many calls."""
    account, before = run.account, -1
    while (left := int(account.left) // 2) and account.spent > before:
        design, before = run.design, account.spent
        try:
            growth = None if awaits_rare_events(run) else goal.growth(design.estimate())
        except NoUsablePairs:
            growth = None
        if growth is None:
            pairs = min(max(design.left, before // 2), left, _LARGEST_STAGE)
            yield from design.stage(Stage(pairs, 1), rng)
            continue
        if not (missing := design.missing_pairs(growth)):
            return
        planned = int(min(2 * _AIM * missing, _OUTGROWN**2 * run.planned, 2 * left, MOST_PLANNED))
        if not design.adapts and planned > (_OUTGROWN * _AIM) * run.planned:
            design = replan(planned)
            yield from design.pilot(rng)
            yield from design.stage(Stage(int(min(design.left, account.left / 2)), 2), rng)
            run.design, run.planned = design, planned
            continue
        pairs = int(np.clip(_AIM * missing, *np.multiply(_STAGE_RANGE, before / 2))) + 1
        pairs = min(pairs, _LARGEST_STAGE)
        yield from design.stage(Stage(min(2 * pairs, left), 1 + (2 * pairs <= left), growth), rng)
