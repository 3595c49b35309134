"""What a run has spent and found. Only the loop and its last measurement write it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._optimizer.calls import Calls
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import Record, Report, Surroundings
from pcgrad._typing import Array

# A point is safe to fall back on if its outputs are this many standard errors within their limits,
# which leaves about one chance in fifteen that they are not.
_SAFE = 1.5
# A point is clearly worse than another from this many standard errors: too rare to bias a value.
CLEARLY_WORSE = 5.0
# A call is lower than the best point from this share of their cost, or of the gain on x0. Rounds
# without noise end with less than that left, even at a kink.
_RESOLVED = 1e-10
# The gradient at the best point says something of a call within this many steps, as its probes are.
_NEAR = 10.0


@dataclass(frozen=True)
class Tally:
    """The counts and results so far."""

    # All random numbers derive from this and from the number of batches told.
    entropy: int
    batches: int = 0
    nfev: int = 0
    n_failed: int = 0
    # The number of func's outputs and their names, once a call has shown them.
    width: int = 0
    names: list[str] | None = None
    # The best point, and the latest measurement at x0, each with the model around it.
    best: Record | None = None
    surroundings: Surroundings = field(default_factory=Surroundings)
    start: Record | None = None
    start_surroundings: Surroundings = field(default_factory=Surroundings)
    # The latest point whose limited outputs were well within their limits.
    safe: Record | None = None
    history: list[Record] = field(default_factory=list)
    # The value of an `Ending`, once the phases are over.
    ending: str | None = None
    # Whether the answer has been measured as well.
    finished: bool = False
    # The improvement and its error, if pairs with common random numbers have measured it.
    paired: list[float] | None = None
    # Whether the answer looked no better than x0, and gave way to it.
    returned: bool = False
    # False if all the calls that were to measure the answer have failed.
    is_measured: bool = True
    # For a function without noise: a feasible call that is lower than the best point.
    lower: Record | None = None
    # By how much the calls have shown the phases to be wrong about their best point.
    shortfall: float = 0.0

    def with_report(self, problem: Problem, report: Report) -> Tally:
        """Return the tally with the points that a phase has reported."""
        tally = self
        if report.start is not None:
            tally = replace(tally, start=report.start[0], start_surroundings=report.start[1])
        if (best := report.best) is not None:
            tally = tally.with_best(problem, best)
            is_limited = problem.outputs > 1 and best.outputs is not None
            if is_limited and not best.violations(problem, -_SAFE).any():
                tally = replace(tally, safe=best)
        return tally.with_surroundings(report.surroundings)

    def with_best(self, problem: Problem, record: Record) -> Tally:
        """Return the tally with `record` as its best point."""
        start = record if np.array_equal(record.x, problem.x0) else self.start
        return replace(self, best=record, start=start, paired=None, returned=False)

    def with_surroundings(self, found: Surroundings | None) -> Tally:
        """Return the tally with what was `found` around its best point, if anything."""
        if found is None or self.best is None:
            return self
        at_start = found if self.best is self.start else self.start_surroundings
        return replace(self, surroundings=found, start_surroundings=at_start)

    def back_at_start(self) -> Tally:
        """Return the tally with x0 as its best point. The minimum stays where it was seen."""
        seen = self.surroundings
        around = replace(
            self.start_surroundings, minimum=seen.minimum, minimum_stderr=seen.minimum_stderr
        )
        return replace(self, best=self.start, surroundings=around, returned=True)

    def with_lowest(
        self, problem: Problem, lowest: Calls | None, at_best: Calls, roughness: float
    ) -> Tally:
        """Return the tally with the `lowest` feasible call, if that beats the calls `at_best`."""
        if lowest is None or (best := self.best) is None:
            return replace(self, lower=None)
        cost, known = float(lowest.costs[0]), at_best.costs[~np.isnan(at_best.costs)]
        level = float(known[-1]) if len(known) else best.fun
        size = max(abs(cost), self.start.fun - cost if self.start else 0)
        margin = max(_RESOLVED * size, CLEARLY_WORSE * roughness)
        if level - cost <= margin and not best.violations(problem).any():
            return replace(self, lower=None)
        outputs = lowest.values[0, (problem.observed is None) :]
        lower = Record(lowest.points[0], cost, 0.0, best.step, 0.0, outputs, 0 * outputs)
        return replace(self, lower=lower)

    def answered(self, problem: Problem) -> Tally:
        """Return the tally with the answer: its best point, unless a call or x0 is lower."""
        if self.best is None:
            return self
        if (lower := self.lower) is not None:
            around, moves = self.surroundings, np.abs(lower.x - self.best.x)
            if around.gradient is None or not np.all(moves <= _NEAR * self.best.step):
                around = Surroundings()
            elif around.gradient_stderr is not None:
                errors = np.hypot(around.gradient_stderr, around.gradient)
                around = replace(around, gradient_stderr=errors)
            shortfall = max(self.shortfall, self.best.fun - lower.fun)
            tally = self.with_best(problem, lower)
            return replace(tally, surroundings=around, lower=None, shortfall=shortfall)
        improvement, error = self.improvement
        was_feasible = self.start is not None and not self.start.violations(problem, 0.0).any()
        return (
            self.back_at_start() if was_feasible and improvement < -CLEARLY_WORSE * error else self
        )

    def logged(self, problem: Problem) -> Tally:
        """Return the tally with its answer added to the history."""
        if (best := (answered := self.answered(problem)).best) is None:
            return self
        record = replace(best, nfev=self.nfev, x_stderr=answered.x_stderr(problem))
        return replace(self, history=[*self.history, record])

    def x_stderr(self, problem: Problem) -> Array | None:
        """Return how far the best point may be from the minimum, if a model has said."""
        minimum, errors = self.surroundings.minimum, self.surroundings.minimum_stderr
        if self.best is None or minimum is None or errors is None:
            return None
        return np.asarray(np.hypot(errors, problem.with_implied(self.best.x - minimum)))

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
