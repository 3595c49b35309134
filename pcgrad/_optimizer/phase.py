"""What the loop asks of a phase, and what it lets a phase see."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.problem.losses import Misfit
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.repeats import Repeats
from pcgrad._optimizer.report import MOST_COST, Candidate, Ending, Hindrance, MeanRecorder, Report
from pcgrad._typing import Array, Indices

# What a batch needs random numbers for.
_PURPOSES = ("directions", "noise", "retry")


@dataclass(frozen=True)
class NextBatch:
    """Points to evaluate, each pair in two adjacent rows, and the `centre` that they probe."""

    points: Array
    centre: Array
    role: Role
    # Under common random numbers, a number for each row's stream. By default each pair has its own.
    streams: Indices | None = None
    # What the phase wants back with the calls.
    notes: Any = None

    def numbered_streams(self, crn: bool) -> Indices:
        """Return a number for each row's stream. Without `crn`, no rows share one."""
        if self.streams is None:
            return np.arange(len(self.points)) // (1 + crn)
        return self.streams.copy()


@dataclass(frozen=True)
class Context:
    """A run as its phase sees it: the problem in its free coordinates, and the calls so far."""

    problem: Problem
    limits: Limits
    calls: Calls
    # The calls that have been handed out, and have no values yet.
    pending: Calls
    # The calls that are spent or pending, and the pairs that the phases may still take.
    nfev: int
    pairs_left: int
    # The batches and the iterations so far.
    batches: int
    iterations: int
    entropy: int
    # The count of func's outputs and their names, once a call has shown them.
    width: int
    names: list[str] | None
    # A power of two near the first costs, or 0 before there are any.
    unit: float
    # Whether the function has drawn from its rng, and whether it has shown a huge, rare loss.
    drew: bool
    has_rare_losses: bool
    # Whether repeated calls agree.
    repeats: Repeats

    @cached_property
    def misfit(self) -> Misfit:
        """The data to fit, once a call has shown the outputs."""
        assert self.problem.observed is not None
        return self.problem.observed.matched(self.width, self.names)

    @property
    def is_mostly_pending(self) -> bool:
        """Whether more calls are out than have been told, so that it is too early to choose."""
        return 2 * len(self.pending) > self.nfev

    def asked(self, role: Role) -> Array:
        """Return the points of the calls in a `role`, told or pending."""
        return np.vstack([own.points[own.roles == role] for own in (self.calls, self.pending)])

    def scaled(self, calls: Calls) -> Array:
        """Return a column of the costs in `unit`s, and one for each limited output."""
        with np.errstate(over="ignore"):
            costs = np.minimum(calls.costs / (self.unit or 1.0), MOST_COST)
        limited = np.full((len(calls), self.problem.outputs - 1), np.nan)
        if calls.values.shape[1] == self.problem.outputs:
            limited = calls.values[:, 1:]
        return np.column_stack([costs, limited])

    def seed(self, purpose: Literal["directions", "noise", "retry"]) -> np.random.SeedSequence:
        """Return a seed that belongs to the next batch."""
        # A run must not repeat the design and the noise of the earlier calls that it was given.
        earlier = -int(self.calls.numbers[:1].min(initial=0))
        key = (self.batches, _PURPOSES.index(purpose), *[earlier] * (earlier > 0))
        return np.random.SeedSequence(self.entropy, spawn_key=key)

    def recorder(self, noise: RunningNoise) -> MeanRecorder:
        """Return what describes a point by its calls, for a phase that knows only their `noise`."""
        problem = self.problem
        step, outputs = np.full(problem.dim, np.nan), np.zeros(problem.outputs - 1)
        return MeanRecorder(noise, self.unit, problem.crn, step, outputs)


class OptimizerPhase(ABC):
    """A part of a run, as plain data that no method changes.

    It asks for batches within `Context.pairs_left`, and reports what they show. The loop ends it
    when it says so, or when its smallest batch no longer fits.
    """

    # It can be told a batch once this share has values. With eight workers, waiting for 70% leaves
    # a descent fewer rounds, and a gap 1.15 times as large.
    least_told: ClassVar[float] = 0.5

    @abstractmethod
    def least_pairs(self, context: Context) -> int:
        """Return the size of the smallest batch that it could ask for next."""

    @abstractmethod
    def ask(self, context: Context) -> NextBatch:
        """Return the next batch. It depends on the phase and the context alone."""

    @abstractmethod
    def tell(self, context: Context, batch: NextBatch, calls: Calls) -> Step:
        """Take the batch's calls, which the context's table has too."""

    @abstractmethod
    def candidate(self, context: Context, ending: Ending) -> Candidate:
        """Return the point to end on."""

    def joined(self, context: Context, calls: Calls) -> OptimizerPhase:
        """Take calls that belong to no batch that it will be told. The table has them too."""
        return self

    def replanned(self, context: Context) -> Step:
        """Go on without the last batch, as after an ending that new limits have lifted."""
        return self, Report()

    def is_intact(self, context: Context) -> bool:
        """Return whether it can go on from a checkpoint, which another machine may have written."""
        return True

    @property
    def has_proven_gain(self) -> bool:
        """Whether it has shown a gain on x0, which then needs a smaller measurement."""
        return False

    def roughness(self, context: Context) -> float:
        """Return the size of the fine structure that it has found in a function without noise."""
        return 0.0

    def hindrance(self, context: Context, improvement: float) -> Hindrance:
        """Return what keeps x from being better, after that `improvement` on x0."""
        return "budget"

    def is_escaping(self, context: Context) -> bool:
        """Return whether x is far beyond its scale, and still on its way."""
        return False


# The state that follows, and what the loop is to know.
Step = tuple[OptimizerPhase, Report]
