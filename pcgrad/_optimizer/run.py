"""One run from start to finish: the scale search, the rounds, and the measurement of the answer."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from pcgrad._optimizer.descent import PATIENCE, Descent
from pcgrad._optimizer.layout import LEAST_PAIRS, Layout
from pcgrad._optimizer.noise import Noise, clipped_mean, independent
from pcgrad._optimizer.problem import Limits, Problem
from pcgrad._optimizer.progress import Ending, Record, Tally
from pcgrad._optimizer.search import Search
from pcgrad._typing import Array

# The share of the budget that measures the answer, and limits on that in calls.
_FINAL_SHARE, _LEAST_FINAL, _MOST_FINAL = 0.02, 4, 1000
# The first pilot is this much wider than a barely visible bend, as it is then narrowed by n1**beta.
_FIRST_WIDTH = 2.0
# Values are clipped to this many units, so that their fourth powers stay finite.
_MOST_VALUE = 1e60
# A run that gets this many times farther than the scale search would look has diverged.
_ESCAPED = 1e9
# So has one that ends this many scales away with a move of the first share of that distance, or
# beyond the search's horizon with a move of the second.
_FAR, _SPEEDING, _STILL_GOING = 30.0, 0.25, 0.01
# The last move is undone if it is this many standard errors worse: too rare to bias the value.
_CLEARLY_WORSE = 5.0
# From this many calls at a point, their own spread is a better guide than the pooled noise.
_ENOUGH_CALLS = 20
# Failures are judged by their share once there have been this many.
_ENOUGH_FAILURES = 100

_PURPOSES = ("directions", "noise", "retry")


@dataclass(frozen=True)
class Batch:
    """Points to evaluate, and for a round how they were laid out."""

    points: Array
    layout: Layout | None = None


@dataclass
class Run:
    """All that changes during a run. Its methods take the problem in its free coordinates.

    Its parts replace their arrays and lists and never change them in place, so copies are cheap.
    """

    tally: Tally
    search: Search | None = None
    descent: Descent | None = None
    noise: Noise = field(default_factory=Noise)
    # A power of two near the first values, in units of which the search and the descent work.
    unit: float = 0.0

    @classmethod
    def start(cls, problem: Problem, limits: Limits, entropy: int) -> Run:
        """Begin with the scale search, unless the pilot's step is given or nothing can move."""
        if problem.dim == 0:
            return cls(Tally(entropy, ending=Ending.FLAT))
        if problem.design.delta1 is None:
            return cls(Tally(entropy), search=Search.start(problem, limits.maxfev))
        return cls(
            Tally(entropy),
            descent=_start_descent(problem, limits, problem.design.delta1, 0 * problem.x0),
        )

    def copy(self) -> Run:
        """Return a run that can go on without changing this one."""
        descent = None if self.descent is None else self.descent.copy()
        return Run(copy.copy(self.tally), copy.copy(self.search), descent, self.noise, self.unit)

    def seed(self, purpose: Literal["directions", "noise", "retry"]) -> np.random.SeedSequence:
        """Return a seed that belongs to the next batch."""
        key = (self.tally.batches, _PURPOSES.index(purpose))
        return np.random.SeedSequence(self.tally.entropy, spawn_key=key)

    def centre(self, problem: Problem) -> Array:
        """Return the point that the next batch probes or measures."""
        if self.descent is None:
            return problem.x0
        exact = self.tally.ending in {Ending.FLAT, Ending.PRECISION}
        return self.descent.x if exact else self.descent.trial

    def batch(self, problem: Problem, limits: Limits) -> Batch:
        """Return the next batch. It depends on the state alone, so it need not be saved."""
        rng = np.random.default_rng(self.seed("directions"))
        if self.tally.ending is not None:
            return Batch(np.tile(self.centre(problem), (self._final_batch(limits), 1)))
        if self.search is not None:
            return Batch(self.search.points(problem, rng))
        assert self.descent is not None
        layout = self.descent.lay_out(problem, limits.maxfev // 2, self._pairs_left(limits), rng)
        return Batch(layout.points(problem.box), layout)

    def absorb(self, problem: Problem, limits: Limits, batch: Batch, values: Array) -> None:
        """Take the values of `batch`, NaN where a call failed."""
        tally = self.tally
        tally.batches += 1
        tally.nfev += len(values)
        tally.n_failed += int(np.isnan(values).sum())
        self.unit = self.unit or _unit(values)
        with np.errstate(over="ignore"):
            pairs = np.clip(values / (self.unit or 1.0), -_MOST_VALUE, _MOST_VALUE).reshape(-1, 2)
        if tally.ending is not None:
            self._finish(problem, pairs)
        elif self.search is not None:
            self._absorb_search(problem, limits, self.search, pairs)
        elif self.descent is not None and batch.layout is not None:
            self._absorb_round(problem, limits, self.descent, batch.layout, pairs)
        telling = tally.finished or tally.n_failed >= _ENOUGH_FAILURES
        if telling and tally.n_failed > tally.nfev / 2:
            tally.ending = Ending.FAILING
        tally.finished |= tally.ending == Ending.FAILING
        if tally.ending is None and self._pairs_left(limits) < LEAST_PAIRS:
            tally.ending = Ending.DIVERGED if self.is_escaping(problem) else Ending.BUDGET

    def reopen(self, problem: Problem, limits: Limits) -> None:
        """Take up the rounds again, if `limits` leave room for one."""
        if self.descent is not None and self._pairs_left(limits) >= LEAST_PAIRS:
            self.tally.ending, self.tally.finished = None, False

    def is_escaping(self, problem: Problem) -> bool:
        """Return whether x is far beyond its scale, and still on its way."""
        if self.descent is None:
            return False
        # Only the distance covered under way counts: noise alone may move x far as well.
        covered = self.descent.frame.scale
        move = self.descent.trial - self.descent.x
        limit = np.where(move > 0, problem.box.upper, problem.box.lower)
        share = np.where(covered > problem.horizon, _STILL_GOING, _SPEEDING)
        far = np.isinf(limit) & (covered > _FAR * problem.scale)
        return bool(np.any(far & (np.abs(move) > share * covered)))

    def _pairs_left(self, limits: Limits) -> int:
        return (limits.maxfev - self.tally.nfev - _final_calls(limits)) // 2

    def _final_batch(self, limits: Limits) -> int:
        calls = limits.maxfev - self.tally.nfev
        if self.tally.ending != Ending.BUDGET:
            # A run that ends early measures its answer in proportion to what it has spent.
            calls = min(calls, _final_calls(replace(limits, maxfev=self.tally.nfev)))
        return calls - calls % 2

    def _absorb_search(
        self, problem: Problem, limits: Limits, search: Search, pairs: Array
    ) -> None:
        first, at_start = search.batches == 0, search.start_values(pairs)
        if first and not len(independent(at_start, problem.crn)):
            if self.tally.batches >= PATIENCE or self._pairs_left(limits) < 2 * len(pairs):
                self.tally.ending = Ending.FAILING
            return
        self.noise = search.absorb(problem, pairs, self.noise)
        if first:
            self.tally.best = self._record(problem, problem.x0, at_start)
        if not search.goes_on(problem, 2 * (self._pairs_left(limits) - LEAST_PAIRS)):
            widths = _FIRST_WIDTH * search.widths(problem) / math.sqrt(problem.dim)
            self.search, self.descent = None, _start_descent(problem, limits, widths, search.least)

    def _absorb_round(
        self, problem: Problem, limits: Limits, descent: Descent, layout: Layout, pairs: Array
    ) -> None:
        tally, first = self.tally, descent.rounds == 0
        values = pairs.reshape(layout.plan.repeats, -1, 2)
        self.noise, moved = descent.absorb(problem, layout, values, self.noise, limits.maxfev // 2)
        if moved:
            tally.best = self._record(problem, descent.x, values[:, : layout.plan.centres])
        # The first round probes x0, so it is no iteration.
        if not first:
            self._log_iteration()
        tally.ending = self._verdict(problem, limits, descent)

    def _verdict(self, problem: Problem, limits: Limits, descent: Descent) -> Ending | None:
        if descent.failed_rounds >= 2 * PATIENCE:
            return Ending.FAILING
        if np.any(np.abs(descent.x - problem.x0) > _ESCAPED * problem.horizon):
            return Ending.DIVERGED
        if limits.tol is not None and max(descent.gaps) * self.unit <= limits.tol:
            return Ending.TOLERANCE
        if descent.is_exhausted(self.noise, limits.maxfev // 2):
            return Ending.FLAT if np.array_equal(descent.x, problem.x0) else Ending.PRECISION
        return None

    def _finish(self, problem: Problem, pairs: Array) -> None:
        """Adopt the last move with its fresh measurement, unless it failed or is clearly worse."""
        tally, observations = self.tally, independent(pairs, problem.crn)
        tally.finished = True
        if len(observations) and not self._is_clearly_worse(problem, observations):
            tally.best = self._record(problem, self.centre(problem), pairs)
        if tally.best is None:
            tally.ending = Ending.FAILING
        self._log_iteration()

    def _is_clearly_worse(self, problem: Problem, observations: Array) -> bool:
        if self.descent is None:
            return False
        variance = self.noise.of_observation(problem.crn)
        error = math.sqrt(
            self.descent.level_variance + self.noise.of_mean(len(observations), problem.crn)
        )
        level = clipped_mean(observations, math.sqrt(variance))
        return level > self.descent.level + _CLEARLY_WORSE * error

    def _log_iteration(self) -> None:
        tally = self.tally
        if tally.best is not None:
            tally.history = [*tally.history, replace(tally.best, nfev=tally.nfev)]

    def _record(self, problem: Problem, x: Array, pairs: Array) -> Record:
        """Describe `x` by the plain mean of the calls there, which is unbiased for any noise."""
        observations = independent(pairs, problem.crn)
        count, pooled = len(observations), self.noise.of_observation(problem.crn)
        # Measured from the first, equal values have exactly that mean and no variance.
        offsets = observations - observations[0]
        own = float(np.var(offsets, ddof=1)) if count > 1 else pooled
        variance = own if count >= _ENOUGH_CALLS else max(own, pooled)
        frame = None if self.descent is None else self.descent.frame
        step = np.full(problem.dim, np.nan) if frame is None else frame.step * frame.widths
        mean, unit = float(observations[0] + offsets.mean()), self.unit
        stderr, sd = math.sqrt(variance / count), math.sqrt(pooled)
        return Record(self.tally.nfev, x, mean * unit, stderr * unit, step, sd * unit)


def _final_calls(limits: Limits) -> int:
    return 2 * (min(max(int(_FINAL_SHARE * limits.maxfev), _LEAST_FINAL), _MOST_FINAL) // 2)


def _start_descent(problem: Problem, limits: Limits, delta1: Array, least: Array) -> Descent:
    """Begin the rounds at the paper's wider pilot step, ``delta1 * n1**beta``."""
    design = problem.design
    return Descent.start(problem, delta1 * design.steps(design.size(limits.maxfev // 2))[0], least)


def _unit(values: Array) -> float:
    """Return a power of two near the typical size of `values`, or 0 if they show none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return math.ldexp(0.5, math.frexp(np.sort(sizes)[len(sizes) // 2])[1]) if len(sizes) else 0.0
