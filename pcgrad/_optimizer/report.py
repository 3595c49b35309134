"""What a phase tells the loop, in the user's units and the free coordinates.

These are claims. The loop decides which of them reach the result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Literal, Protocol, TypeAlias

import numpy as np
from scipy.special import chdtri

from pcgrad._calibration.running_noise import RunningNoise, clipped_mean
from pcgrad._optimizer.calls import Calls
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array

# Fourth powers of costs stay finite up to this many units. Higher ones are clipped to it.
MOST_COST = 1e60
# From this many calls at a point, their own spread is a better guide than the pooled noise.
ENOUGH_CALLS = 20
# Fewer still rule out a pooled noise that would give so small a spread with only this chance.
_UNLIKELY = 1e-3
# An output is beyond its limit from this many standard errors, which chance gives once in 160 runs.
_BEYOND = 2.5
# It must also be beyond by this share of its size, which exceeds the round-off of a projection.
_OUTPUT_ROUND_OFF = 1e-9
# A decrease below this share of the improvement so far would only polish the answer.
POLISH = 0.01

# What keeps x from being better: too few calls, the noise, a plateau, or that it is a minimum.
Hindrance: TypeAlias = Literal["budget", "noise", "plateau", "local"]


class Ending(StrEnum):
    """Why the phases ended. Checkpoints store these words."""

    TOLERANCE = "tolerance"
    PRECISION = "precision"
    FLAT = "flat"
    BUDGET = "budget"
    DIVERGED = "diverged"
    FAILING = "failing"


@dataclass(frozen=True)
class Record:
    """A point, and the cost there."""

    x: Array
    fun: float
    fun_stderr: float
    # The calibrated step of each coordinate, and the standard deviation of one call.
    step: Array
    noise: float
    # The means of the limited or fitted outputs, and their errors.
    outputs: Array | None = None
    outputs_stderr: Array | None = None
    # In the history: the calls so far, and how far the free and then the implied coordinates may be
    # from the minimum.
    nfev: int = 0
    x_stderr: Array | None = None

    def violations(self, problem: Problem, errors: float = _BEYOND) -> Array:
        """Return how far each output is beyond its limits, where that exceeds so many `errors`."""
        if problem.observed or self.outputs is None or self.outputs_stderr is None:
            return np.zeros(problem.outputs - 1)
        excess = problem.output_limits.excess(self.outputs)
        allowed = errors * self.outputs_stderr + _OUTPUT_ROUND_OFF * np.abs(self.outputs)
        return np.where(excess > allowed, excess, 0)


@dataclass(frozen=True)
class Surroundings:
    """What a local model says of the function around a point. None stands for unknown."""

    gradient: Array | None = None
    gradient_stderr: Array | None = None
    # Where it puts the minimum, and the errors of its free and then its implied coordinates.
    minimum: Array | None = None
    minimum_stderr: Array | None = None
    # In a fit to data: the outputs' slopes, and a root of the point's covariance.
    outputs_jac: Array | None = None
    covariance_root: Array | None = None
    # Whether more calls might determine the coordinates whose errors are inf.
    lacks_calls: bool = True


@dataclass(frozen=True)
class Handover:
    """Asks that the local method begin at `origin`, with probes of `widths` if those are known."""

    origin: Array
    widths: Array | None = None
    # False once the box has turned out to be far wider than the function's scale.
    trusts_box: bool = True
    # What a search of the box knows of the minimum's place.
    found: Surroundings | None = None


@dataclass(frozen=True)
class Report:
    """What one batch has shown."""

    # The phase's current point, if it is new or newly measured, and the model around that point.
    best: Record | None = None
    surroundings: Surroundings | None = None
    # The same for x0, if the batch has measured that as well.
    start: tuple[Record, Surroundings] | None = None
    # Whether the batch counts as an iteration, and so gets a row in the history.
    is_iteration: bool = False
    # The phase has nothing more to ask if it gives one of these.
    ending: Ending | None = None
    handover: Handover | None = None


class Recorder(Protocol):
    """Describes a point by the calls there, with the help of what a phase knows of their noise."""

    def described(self, x: Array, calls: Calls) -> Record | None:
        """Return the unbiased record of x, or None if too many of its `calls` have failed."""

    def without_outliers(self, x: Array, calls: Calls) -> Record | None:
        """Return one for comparisons, which a rare, huge value does not sway."""

    def decrease(self, before: Calls, after: Calls) -> list[float] | None:
        """Return the mean decrease between calls with the same random numbers, and its error."""


@dataclass(frozen=True)
class MeanRecorder:
    """The `Recorder` of a run that minimises the mean cost."""

    # In multiples of `unit`.
    noise: RunningNoise
    unit: float
    crn: bool
    step: Array
    # The variance of one call of each limited output, in its own units.
    output_variances: Array

    def __call__(self, x: Array, costs: Array) -> Record:
        """Describe x by independent `costs`, in multiples of `unit`."""
        variance = self.noise.of_observation(self.crn)
        mean, stderr = _mean_and_error(costs, variance)
        noise = math.sqrt(variance) * self.unit
        return Record(x, mean * self.unit, stderr * self.unit, self.step, noise)

    def described(self, x: Array, calls: Calls) -> Record | None:
        if not len(costs := self._scaled(calls.costs)):
            return None
        found = map(_mean_and_error, calls.values.T[1:], self.output_variances)
        means, errors = np.reshape([*found], (-1, 2)).T
        return replace(self(x, costs), outputs=means, outputs_stderr=errors)

    def without_outliers(self, x: Array, calls: Calls) -> Record | None:
        if not len(costs := self._scaled(calls.costs)):
            return None
        mean = clipped_mean(costs, math.sqrt(self.noise.of_observation(self.crn)))
        error = math.sqrt(self.noise.of_mean(len(costs), self.crn))
        return replace(self(x, costs), fun=mean * self.unit, fun_stderr=error * self.unit)

    def decrease(self, before: Calls, after: Calls) -> list[float] | None:
        if len(changes := self._scaled(before.costs - after.costs)) < 2:
            return None
        return [part * self.unit for part in _mean_and_error(changes, 0)]

    def _scaled(self, costs: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip(costs[~np.isnan(costs)] / (self.unit or 1.0), -MOST_COST, MOST_COST)


@dataclass(frozen=True)
class Candidate:
    """The point `x` that a phase ends on, which no call may have checked yet."""

    x: Array
    recorder: Recorder
    # The model around x, unless that has been reported already.
    surroundings: Surroundings | None = None
    # Whether the probes saw a bowl, in which they can find a gain too small to measure.
    saw_bowl: bool = False


def _mean_and_error(values: Array, pooled: float) -> tuple[float, float]:
    """Return the plain mean, which is unbiased for any noise, and its standard error.

    `pooled` is the variance of one value, as other calls have shown it.
    """
    if not len(values := values[~np.isnan(values)]):
        return math.nan, math.nan
    # Measured from the first, equal values have exactly that mean and no variance.
    offsets = values - values[0]
    own = float(np.var(offsets, ddof=1)) if len(values) > 1 else pooled
    if own > 0 and len(values) > 1:
        pooled = min(pooled, own * (len(values) - 1) / chdtri(len(values) - 1, 1 - _UNLIKELY))
    variance = own if len(values) >= ENOUGH_CALLS else max(own, pooled)
    return float(values[0] + offsets.mean()), math.sqrt(variance / len(values))
