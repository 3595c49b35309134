"""What a run has spent and found, apart from how the algorithm goes about it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from pcgrad._optimizer.problem import Problem
from pcgrad._typing import Array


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
