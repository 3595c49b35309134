"""What a run has spent and found, and the last batch that checks it.

That batch measures the answer, and compares it with x0, on calls that did not choose it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from pcgrad._calibration.running_noise import clipped_mean
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Mask

# The share of the budget for that batch: if an improvement is proven already, and if not.
_PROVEN_SHARE, _UNPROVEN_SHARE = 0.04, 0.1
# It has a pair for each point at least. For a proven improvement, more pairs than the second number
# would only polish the report.
_LEAST_PAIRS, _AMPLE_PAIRS = 2, 1000
# The last move is undone if it is this many standard errors worse: too rare to bias the value.
_CLEARLY_WORSE = 5.0
# An answer from probes that saw a bowl gives way to x0 if it is this many standard errors worse.
# Wide probes often show a gain that is too small for the comparison to confirm.
_LOOKS_WORSE = 2.0
# Any other answer must be better by this many.
_LOOKS_BETTER = 0.5
# From this many calls at a point, their own spread is a better guide than the pooled noise.
_ENOUGH_CALLS = 20
# An output is beyond its limit from this many standard errors, and this share of its size.
_BEYOND, _OUTPUT_ROUND_OFF = 2.5, 1e-9
# From this many, an earlier point that was safe is the better answer.
_LIKELY_BEYOND = 1.0


class Ending(StrEnum):
    """Why the rounds ended."""

    TOLERANCE = "tolerance"
    PRECISION = "precision"
    FLAT = "flat"
    BUDGET = "budget"
    DIVERGED = "diverged"
    FAILING = "failing"


@dataclass(frozen=True)
class Record:
    """A point and what is known there, in the user's units and the free coordinates."""

    nfev: int
    x: Array
    fun: float
    fun_stderr: float
    # The calibrated step of each coordinate, and the standard deviation of one call.
    step: Array
    noise: float
    # The means of the limited outputs, and their errors.
    outputs: Array | None = None
    outputs_stderr: Array | None = None
    # In the history: how far the free, and then the implied coordinates may be from the minimum.
    x_stderr: Array | None = None


@dataclass
class Tally:
    """The counts and results so far."""

    # All random numbers derive from this and from the number of batches told.
    entropy: int
    batches: int = 0
    nfev: int = 0
    n_failed: int = 0
    best: Record | None = None
    history: list[Record] = field(default_factory=list)
    # The value of an `Ending`, once the rounds are over.
    ending: str | None = None
    # Whether the answer has been measured as well.
    finished: bool = False
    # The gradient at the best point.
    gradient: Array | None = None
    # The latest measurement at x0, and the gradient there.
    start: Record | None = None
    start_gradient: Array | None = None
    # The improvement and its error, if pairs with common random numbers have measured it.
    paired: list[float] | None = None
    # Whether the answer looked no better than x0, and gave way to it.
    returned: bool = False
    # The errors of the two gradients.
    gradient_stderr: Array | None = None
    start_gradient_stderr: Array | None = None
    # Where the local model puts the minimum, and the errors as in `Record.x_stderr`.
    minimum: Array | None = None
    minimum_stderr: Array | None = None
    # The latest point whose limited outputs were well within their limits.
    safe: Record | None = None
    # The number of func's outputs and their names, once a call has shown them.
    width: int = 0
    names: list[str] | None = None
    # In a fit to data: the outputs' slopes at the best point, and a root of its covariance.
    outputs_jac: Array | None = None
    covariance_root: Array | None = None

    def adopt(self, record: Record, x0: Array) -> None:
        """Make `record` the best point."""
        self.best, self.paired, self.returned = record, None, False
        if np.array_equal(record.x, x0):
            self.start = record

    def note_gradient(self, gradient: Array, stderr: Array) -> None:
        """Take the gradient at the best point."""
        self.gradient, self.gradient_stderr = gradient, stderr
        if self.best is self.start:
            self.start_gradient, self.start_gradient_stderr = gradient, stderr

    def return_to_start(self) -> None:
        """Give the best point up for x0."""
        self.best, self.returned = self.start, True
        self.gradient, self.gradient_stderr = self.start_gradient, self.start_gradient_stderr

    def x_stderr(self, problem: Problem) -> Array | None:
        """Return how far the best point may be from the minimum, if a model has said."""
        if self.best is None or self.minimum is None or self.minimum_stderr is None:
            return None
        return np.asarray(
            np.hypot(self.minimum_stderr, problem.with_implied(self.best.x - self.minimum))
        )

    def log_iteration(self, problem: Problem) -> None:
        """Add the best point to the history."""
        if self.best is not None:
            record = replace(self.best, nfev=self.nfev, x_stderr=self.x_stderr(problem))
            self.history = [*self.history, record]

    @property
    def improvement(self) -> tuple[float, float]:
        """The mean at x0 less that at the best point, and its standard error."""
        start, best = self.start, self.best
        if start is None or best is None:
            return math.nan, math.nan
        if np.array_equal(start.x, best.x):
            return 0.0, 0.0
        if self.paired:
            return self.paired[0], self.paired[1]
        return start.fun - best.fun, math.hypot(start.fun_stderr, best.fun_stderr)


def final_pairs(problem: Problem, budget: int, proven: bool) -> int:
    """Return the size of the last batch of a run of `budget` calls."""
    pairs = (
        min(_PROVEN_SHARE * budget / 2, _AMPLE_PAIRS)
        if proven and problem.outputs == 1
        else _UNPROVEN_SHARE * budget / 2
    )
    return min(max(int(pairs), _LEAST_PAIRS), problem.batch_pairs)


def at_start(problem: Problem, pairs: int) -> Mask:
    """Return which calls go to x0, with shape (pairs, 2). The others go to the answer."""
    turns = np.arange(pairs)[:, None]
    return np.asarray((turns + np.arange(2) * problem.crn) % 2 == 1)


@dataclass(frozen=True)
class Recorder:
    """Describes a point by the calls there, which are in multiples of `unit`."""

    nfev: int
    step: Array
    # The variance of one call, as other calls have shown it, and of the function's roughness.
    variance: float
    roughness: float
    unit: float
    # The variance of one call of each limited output, in its own units.
    output_variances: Array

    def __call__(self, x: Array, values: Array) -> Record:
        mean, stderr = _mean_and_error(values, self.variance)
        noise = math.sqrt(self.variance) * self.unit
        return Record(self.nfev, x, mean * self.unit, stderr * self.unit, self.step, noise)

    def with_outputs(self, x: Array, calls: Array) -> Record:
        """Describe a point by calls with a column for the objective and each limited output."""
        found = map(_mean_and_error, calls.T[1:], self.output_variances)
        means, errors = np.reshape([*found], (-1, 2)).T
        return replace(self(x, calls[:, 0]), outputs=means, outputs_stderr=errors)

    def clearly_exceed(self, values: Array, other: Record) -> bool:
        """Return whether `values`, outliers aside, are clearly above the `other` point's."""
        error = math.sqrt(self.variance / len(values) + self.roughness) * self.unit
        excess = clipped_mean(values, math.sqrt(self.variance)) * self.unit - other.fun
        return excess > _CLEARLY_WORSE * math.hypot(error, other.fun_stderr)


def measure(problem: Problem, tally: Tally, x: Array, pairs: Array, record: Recorder) -> bool:
    """Take the last batch, of shape (pairs, 2, outputs).

    Adopt `x`, and say so, unless it failed or is clearly worse than the best point so far.
    """
    to_start = at_start(problem, len(pairs))
    before, after = pairs[to_start], pairs[~to_start]
    if np.array_equal(x, problem.x0):
        before = after = pairs.mean(axis=1) if problem.crn else pairs.reshape(-1, problem.outputs)
    at_x0, at_x = (calls[np.isfinite(calls[:, 0])] for calls in (before, after))
    if len(at_x0):
        tally.start = record.with_outputs(problem.x0, at_x0)
    if not len(at_x):
        return False
    found, best = record.with_outputs(x, at_x), tally.best
    # With limited outputs the last move may well have paid for a margin, so only they judge it.
    if problem.outputs == 1 and best is not None and record.clearly_exceed(at_x[:, 0], best):
        return False
    safe = tally.safe
    if violations(problem, found, _LIKELY_BEYOND).any() and safe and not np.array_equal(safe.x, x):
        tally.adopt(safe, problem.x0)
        return False
    tally.adopt(found, problem.x0)
    changes = (before - after)[:, 0] if problem.crn else np.empty(0)
    if len(changes := changes[np.isfinite(changes)]) > 1:
        tally.paired = [part * record.unit for part in _mean_and_error(changes, 0)]
    return True


def violations(problem: Problem, record: Record | None, errors: float = _BEYOND) -> Array:
    """Return how far each output is beyond its limits, where that exceeds so many `errors`."""
    if (
        problem.observed
        or record is None
        or record.outputs is None
        or record.outputs_stderr is None
    ):
        return np.zeros(problem.outputs - 1)
    excess = problem.output_limits.excess(record.outputs)
    return np.where(
        excess > errors * record.outputs_stderr + _OUTPUT_ROUND_OFF * np.abs(record.outputs),
        excess,
        0,
    )


def looks_worse(problem: Problem, tally: Tally, saw_bowl: bool, better: bool) -> bool:
    """Return whether the best point should give way to x0.

    Its probes may have seen a bowl, and it may be clearly `better` but for outliers.
    """
    if violations(problem, tally.start, 0.0).any():
        return False
    if violations(problem, tally.best).any():
        return tally.start is not None
    improvement, error = tally.improvement
    if better:
        return improvement < -_LOOKS_WORSE * error
    if not (saw_bowl and tally.start):
        return improvement < _LOOKS_BETTER * error
    # More noise at the answer than at x0 is no excuse for it.
    return improvement < -_LOOKS_WORSE * min(error, math.sqrt(2) * tally.start.fun_stderr)


def _mean_and_error(values: Array, pooled: float) -> tuple[float, float]:
    """Return the plain mean, which is unbiased for any noise, and its standard error."""
    # Measured from the first, equal values have exactly that mean and no variance.
    offsets = values - values[0]
    own = float(np.var(offsets, ddof=1)) if len(values) > 1 else pooled
    variance = own if len(values) >= _ENOUGH_CALLS else max(own, pooled)
    return float(values[0] + offsets.mean()), math.sqrt(variance / len(values))
