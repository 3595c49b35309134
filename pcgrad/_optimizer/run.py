"""One run from start to finish: the scale search, the rounds, and the measurement of the answer."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from pcgrad._calibration.running_noise import RunningNoise, independent, is_discrete
from pcgrad._optimizer import answer
from pcgrad._optimizer.comparison import Decrease
from pcgrad._optimizer.forbidden import Forbidden
from pcgrad._optimizer.models.pairs import power_of_two
from pcgrad._optimizer.problem import Limits, Problem
from pcgrad._optimizer.rounds.descent import PATIENCE, Descent
from pcgrad._optimizer.rounds.layout import Layout, least_round
from pcgrad._optimizer.start.first_probes import Start
from pcgrad._optimizer.start.saved_search import Replay
from pcgrad._optimizer.start.scale_search import search_pairs
from pcgrad._optimizer.start.warp import Warp
from pcgrad._optimizer.tally import Ending, Tally
from pcgrad._typing import Array, Indices

# Values are clipped to this many units, so that their fourth powers stay finite.
_MOST_VALUE = 1e60
# A run that gets this many scales away has diverged.
_ESCAPED = 1e12
# Failures are judged by their share once there have been this many.
_ENOUGH_FAILURES = 100

# Full batches may take a search to this share of the calls. A run of fewer batches has none.
_SEARCH_ROOM, _LEAST_BATCHES = 0.45, 12

# A point is safe to fall back on if its outputs are this many standard errors within their limits.
_SAFE = 1.5

_PURPOSES = ("directions", "noise", "retry")


@dataclass(frozen=True)
class Query:
    """Points to evaluate, and for a round how they were laid out."""

    points: Array
    # Under common random numbers, a number for each row's stream. By default each pair has its own.
    streams: Indices | None = None
    layout: Layout | None = None


@dataclass
class Run:
    """All that changes during a run. Its methods take the problem in its free coordinates.

    Its parts replace their arrays and lists and never change them in place, so copies are cheap.
    """

    tally: Tally
    # The coordinates in which the descent works.
    warp: Warp
    search: Replay | None = None
    descent: Descent | None = None
    noise: RunningNoise = field(default_factory=RunningNoise)
    forbidden: Forbidden = field(default_factory=Forbidden)
    # A power of two near the first values, in units of which the search and the descent work.
    unit: float = 0.0

    def begin(self, problem: Problem, limits: Limits, start: Start | None = None) -> None:
        """Begin at the warp's origin: with the rounds if their `start` is known, else a search."""
        origin, pairs = self.warp.origin, search_pairs(self._pairs_left(problem, limits))
        if problem.dim == 0:
            self.tally.ending = Ending.FLAT
        elif start is not None:
            self.unit = power_of_two(np.sqrt([start.noise.variance]))
            noise = start.noise.scaled(self.unit or 1.0)
            self._descend(problem, limits, replace(start, noise=noise))
        elif problem.design.delta1 is None and pairs and self._has_room_to_search(limits):
            self.search = Replay(origin, pairs, int(self.seed("directions").generate_state(1)[0]))
            if limits.batch_size > 1:
                left = limits.maxfev - self.tally.nfev
                self.search.batch_size, self.search.calls = limits.batch_size, _SEARCH_ROOM * left
        else:
            self._descend(problem, limits, Start.unsearched(self.warp.apply(problem)))
        self._check_budget(problem, limits)

    def copy(self) -> Run:
        """Return a run that can go on without changing this one."""
        descent = None if self.descent is None else self.descent.copy()
        return replace(
            self, tally=copy.copy(self.tally), search=copy.copy(self.search), descent=descent
        )

    def seed(self, purpose: Literal["directions", "noise", "retry"]) -> np.random.SeedSequence:
        """Return a seed that belongs to the next batch."""
        key = (self.tally.batches, _PURPOSES.index(purpose))
        return np.random.SeedSequence(self.tally.entropy, spawn_key=key)

    def centre(self, problem: Problem) -> Array:
        """Return the point that the next batch probes or measures."""
        if self.descent is None:
            return self.warp.origin
        exact = self.tally.ending in {Ending.FLAT, Ending.PRECISION}
        return self._to_x(problem, self.descent.x if exact else self.descent.trial)

    def batch(self, problem: Problem, limits: Limits) -> Query:
        """Return the next batch. It depends on the state alone, so it need not be saved."""
        if self.tally.ending is not None:
            at_start = answer.at_start(problem, self._final_pairs(problem, limits))
            return Query(np.where(at_start.reshape(-1, 1), problem.x0, self.centre(problem)))
        if self.search is not None:
            return Query(self.search.points(problem))
        assert self.descent is not None
        rng, inner = np.random.default_rng(self.seed("directions")), self.warp.apply(problem)
        layout = self.descent.lay_out(inner, limits, self._pairs_left(problem, limits), rng)
        points = self._to_x(problem, layout.points(inner.box))
        if problem.confined and problem.domain.kept:
            # Taking a pair apart again may have moved it a rounding error beyond a constraint.
            points = problem.domain.admit(points, self.descent.trial, self.descent.frame.shape)
        return Query(points, layout.streams(), layout)

    def absorb(self, problem: Problem, limits: Limits, batch: Query, values: Array) -> None:
        """Take the values of `batch`, with a column for each output and NaN where a call failed."""
        tally, self.forbidden = self.tally, self.forbidden.updated(values[:, 0])
        failed = np.isnan(self.forbidden.masked(values[:, 0])) | np.isnan(values).any(axis=1)
        values = np.where(failed[:, None], np.nan, values)
        tally.batches += 1
        tally.nfev += len(values)
        tally.n_failed += int(failed.sum())
        self.unit = self.unit or power_of_two(values[:, 0])
        with np.errstate(over="ignore"):
            values[:, 0] = np.clip(values[:, 0] / (self.unit or 1.0), -_MOST_VALUE, _MOST_VALUE)
        pairs = values.reshape(-1, 2, problem.outputs)
        if tally.ending is not None:
            self._finish(problem, pairs)
        elif self.search is not None:
            self._absorb_search(problem, limits, self.search, pairs[..., 0])
        elif self.descent is not None and batch.layout is not None:
            self._absorb_round(problem, limits, self.descent, batch.layout, pairs)
        telling = tally.finished or tally.n_failed >= _ENOUGH_FAILURES
        if telling and tally.n_failed > tally.nfev / 2:
            tally.ending = Ending.FAILING
        tally.finished |= tally.ending == Ending.FAILING
        self._check_budget(problem, limits)

    def reopen(self, problem: Problem, limits: Limits) -> None:
        """Take up the rounds again, if `limits` leave room for one."""
        if problem.dim and self._pairs_left(problem, limits) >= least_round(limits):
            self.tally.ending, self.tally.finished = None, False
            if self.descent is None:
                self.begin(problem, limits)

    def is_escaping(self, problem: Problem) -> bool:
        """Return whether x is far beyond its scale, and still on its way."""
        return self.descent is not None and self.descent.is_escaping(self.warp.apply(problem))

    def _has_room_to_search(self, limits: Limits) -> bool:
        return limits.maxfev - self.tally.nfev >= _LEAST_BATCHES * 2 * limits.whole_pairs

    def _to_x(self, problem: Problem, points: Array) -> Array:
        return problem.box.clip(self.warp.to_x(points))

    def _descend(self, problem: Problem, limits: Limits, start: Start) -> None:
        """Begin the rounds at the paper's wider pilot step, ``delta1 * n1**beta``."""
        widths = start.delta1 * problem.design.steps(problem.design.size(limits.maxfev // 2))[0]
        self.warp, self.noise, self.search = start.warp, start.noise, None
        self.descent = Descent.start(start.warp.apply(problem), widths, start.least)

    def _check_budget(self, problem: Problem, limits: Limits) -> None:
        if self.tally.ending is not None:
            return
        needed = (
            least_round(limits) if self.search is None else len(self.search.points(problem)) // 2
        )
        if self._pairs_left(problem, limits) < needed:
            self.tally.ending = Ending.DIVERGED if self.is_escaping(problem) else Ending.BUDGET
            self.tally.finished, self.search = self.tally.nfev + 2 > limits.maxfev, None

    def _reserve(self, problem: Problem, budget: int) -> int:
        proven = self.descent is not None and self.descent.reference.proven
        return answer.final_pairs(problem, budget, proven)

    def _pairs_left(self, problem: Problem, limits: Limits) -> int:
        left = (limits.maxfev - self.tally.nfev) // 2
        # Whole batches come as near to the reserve as they can, but leave some of it.
        slack = min(limits.whole_pairs, reserve := self._reserve(problem, limits.maxfev)) // 2
        return left - reserve + slack

    def _final_pairs(self, problem: Problem, limits: Limits) -> int:
        pairs = (limits.maxfev - self.tally.nfev) // 2
        # A run that ends early measures its answer in proportion to what it has spent.
        early = self.tally.ending != Ending.BUDGET
        return min(pairs, self._reserve(problem, self.tally.nfev) if early else problem.batch_pairs)

    def _absorb_search(
        self, problem: Problem, limits: Limits, search: Replay, pairs: Array
    ) -> None:
        # A batch that is lost as a whole says nothing about the function, and is asked for again.
        search.losses = search.losses + 1 if np.isnan(pairs).all() else 0
        if search.losses and not search.told and search.losses >= PATIENCE:
            self.tally.ending = Ending.FAILING
        if search.losses and (search.losses == 1 or not search.told):
            return
        start = search.absorb(problem, pairs)
        observations = independent(search.at_origin, problem.crn)
        if len(observations):
            self.noise = RunningNoise().updated([observations], problem.crn, is_discrete(pairs))
            self._adopt(problem, search.origin, observations)
        if start is not None:
            noise = start.noise if self.noise.absent else self.noise
            self._descend(problem, limits, replace(start, noise=noise))

    def _absorb_round(
        self, problem: Problem, limits: Limits, descent: Descent, layout: Layout, pairs: Array
    ) -> None:
        first, inner = descent.rounds == 0, self.warp.apply(problem)
        self.noise, at_x = descent.absorb(
            inner, layout, pairs, self.noise, limits.maxfev // 2, self._pairs_left(problem, limits)
        )
        if len(at_x):
            self._adopt(problem, self._to_x(problem, descent.x), at_x)
        self._note_model(descent, at_trial=False)
        # The first round probes the start, so it is no iteration.
        if not first:
            self.tally.log_iteration(problem)
        self.tally.ending = self._verdict(problem, limits, descent)

    def _verdict(self, problem: Problem, limits: Limits, descent: Descent) -> Ending | None:
        if descent.failed_rounds >= 2 * PATIENCE:
            return Ending.FAILING
        if np.any(np.abs(self.warp.to_x(descent.x) - self.warp.origin) > _ESCAPED * problem.scale):
            return Ending.DIVERGED
        if limits.tol is not None and max(descent.gaps) * self.unit <= limits.tol:
            return Ending.TOLERANCE
        if descent.is_exhausted(self.noise, limits.maxfev // 2):
            unmoved = np.array_equal(self._to_x(problem, descent.x), problem.x0)
            return Ending.FLAT if unmoved else Ending.PRECISION
        return None

    def _finish(self, problem: Problem, pairs: Array) -> None:
        tally, descent, x = self.tally, self.descent, self.centre(problem)
        tally.finished = True
        adopted = answer.measure(problem, tally, x, pairs, self._recorder(problem, x))
        if adopted and descent and not np.array_equal(x, self._to_x(problem, descent.x)):
            self._note_model(descent, at_trial=True)
        vouched = descent is not None and descent.rise.is_sound
        to_start, values = answer.at_start(problem, len(pairs)), pairs[..., 0]
        usual = Decrease.between(values[to_start], values[~to_start], self.noise, None, 0.0)
        if answer.looks_worse(problem, tally, vouched, better=adopted and usual.sign > 0):
            tally.return_to_start()
        if tally.best is None:
            tally.ending = Ending.FAILING
        tally.log_iteration(problem)

    def _adopt(self, problem: Problem, x: Array, observations: Array) -> None:
        record = self._recorder(problem, x)(x, observations)
        if self.descent is not None and (outputs := self.descent.outputs):
            means, errors = np.array(
                [[own.mean * own.unit, own.stderr * own.unit] for own in outputs]
            ).T
            record = replace(record, outputs=means, outputs_stderr=errors)
            if not answer.violations(problem, record, -_SAFE).any():
                self.tally.safe = record
        self.tally.adopt(record, problem.x0)

    def _note_model(self, descent: Descent, at_trial: bool) -> None:
        """Take the gradient at the best point and the place of the minimum, in the user's units."""
        tally, advice = self.tally, descent.advice
        if tally.best is None or advice is None:
            return
        slopes = self.warp.derivative(tally.best.x)
        gradient = advice.target_gradient if at_trial else advice.gradient
        tally.note_gradient(
            gradient * slopes * self.unit, advice.gradient_stderr * slopes * self.unit
        )
        # A run that has a warp has no implied coordinates.
        slopes = np.append(slopes, np.ones(len(advice.minimum_stderr) - len(slopes)))
        tally.minimum = self.warp.to_x(advice.minimum)
        tally.minimum_stderr = advice.minimum_stderr / slopes

    def _recorder(self, problem: Problem, x: Array) -> answer.Recorder:
        step, noise = np.full(problem.dim, np.nan), self.noise
        if self.descent is not None:
            step = self.descent.frame.step * self.descent.frame.widths / self.warp.derivative(x)
        variance, roughness = noise.of_observation(problem.crn), 4 * noise.variance * noise.rough
        outputs = np.zeros(problem.outputs - 1)
        for k, own in enumerate(self.descent.outputs if self.descent else []):
            outputs[k] = own.measured.of_observation(problem.crn) * own.unit**2
        return answer.Recorder(self.tally.nfev, step, variance, roughness, self.unit, outputs)
