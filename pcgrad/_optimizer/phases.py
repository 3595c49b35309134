"""The phases of a run: the scale search, the rounds of the descent, and the last measurement.

Each has `ask`, which gives its next batch, and `tell`, which takes that batch's values and returns
the phase that follows. Neither changes the phase. Results go to the context's tally.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Protocol, runtime_checkable

import numpy as np

from pcgrad._calibration.requests import Account
from pcgrad._calibration.running_noise import RunningNoise, independent, is_discrete
from pcgrad._optimizer.descent.comparison import Decrease
from pcgrad._optimizer.descent.descent import PATIENCE, Descent
from pcgrad._optimizer.descent.layout import Layout, least_round
from pcgrad._optimizer.descent.search import LiveSearch, search_pairs
from pcgrad._optimizer.descent.start import Start
from pcgrad._optimizer.problem.coordinates import Warp
from pcgrad._optimizer.problem.observed import Misfit
from pcgrad._optimizer.problem.problem import Limits, Problem
from pcgrad._optimizer.tally import (
    Ending,
    Recorder,
    Tally,
    at_start,
    final_pairs,
    looks_worse,
    measure,
    violations,
)
from pcgrad._typing import Array, Indices

# A run that gets this many scales away has diverged.
_ESCAPED = 1e12
# Filling its batches may take a search to this share of the calls.
_SEARCH_ROOM = 0.45
# A search takes about half so many batches, so a run of fewer has none.
_LEAST_BATCHES = 12
# A point is safe to fall back on if its outputs are this many standard errors within their limits.
_SAFE = 1.5
# What a batch needs random numbers for.
_PURPOSES = ("directions", "noise", "retry")


@dataclass(frozen=True)
class Batch:
    """Points to evaluate, the point that they probe or measure, and for a round their layout."""

    points: Array
    centre: Array
    # Under common random numbers, a number for each row's stream. By default each pair has its own.
    streams: Indices | None = None
    layout: Layout | None = None


@dataclass(frozen=True)
class Context:
    """The problem in its free coordinates, and the run so far, with values in `unit`s."""

    problem: Problem
    limits: Limits
    tally: Tally
    unit: float
    # Whether the function has drawn from its rng, and whether it has shown a huge, rare loss.
    drew: bool
    has_rare_losses: bool

    @property
    def calls_left(self) -> int:
        """The calls that the budget still allows."""
        return self.limits.maxfev - self.tally.nfev

    @cached_property
    def misfit(self) -> Misfit:
        """The data to fit, once a call has shown the outputs."""
        assert self.problem.observed is not None
        return self.problem.observed.matched(self.tally.width, self.tally.names)

    def pairs_left(self, proven: bool = False) -> int:
        """Return the pairs left before the last batch, which a `proven` gain makes smaller."""
        reserve = final_pairs(self.problem, self.limits.maxfev, proven)
        # Whole batches come as near to the reserve as they can, but leave some of it.
        return self.calls_left // 2 - reserve + min(self.limits.whole_pairs, reserve) // 2

    def seed(self, purpose: Literal["directions", "noise", "retry"]) -> np.random.SeedSequence:
        """Return a seed that belongs to the next batch."""
        # A run must not repeat the design and the noise of the earlier calls that it was given.
        earlier = () if self.problem.previous is None else (len(self.problem.previous),)
        key = (self.tally.batches, _PURPOSES.index(purpose), *earlier)
        return np.random.SeedSequence(self.tally.entropy, spawn_key=key)

    def recorder(self, noise: RunningNoise) -> Recorder:
        """Return what describes a point by its calls, before there are any rounds."""
        problem, roughness = self.problem, 4 * noise.variance * noise.rough
        step, outputs = np.full(problem.dim, np.nan), np.zeros(problem.outputs - 1)
        variance = noise.of_observation(problem.crn)
        return Recorder(self.tally.nfev, step, variance, roughness, self.unit, outputs)


class Phase(Protocol):
    """A stage of a run."""

    def ask(self, context: Context) -> Batch:
        """Return the next batch."""

    def tell(self, context: Context, batch: Batch, values: Array) -> Phase:
        """Take its values, with shape (pairs, 2, outputs), and return the phase that follows."""


@runtime_checkable
class Ongoing(Phase, Protocol):
    """A phase that goes on for as long as the budget allows."""

    def affordable(self, context: Context) -> Phase:
        """Return the phase that asks next: this one, if the budget has room for it."""

    def hindrance(self, context: Context) -> str:
        """Return the key in `HINDRANCES` of what keeps x from being better."""


def begin_descent(context: Context, origin: Array, start: Start | None) -> Phase:
    """Begin at `origin`: with the rounds if their `start` is known, and else with a search."""
    problem, limits, pairs = context.problem, context.limits, search_pairs(context.pairs_left())
    has_room = pairs > 0 and context.calls_left >= _LEAST_BATCHES * 2 * limits.whole_pairs
    if start is None and problem.design.delta1 is None and has_room and not problem.unordered.any():
        seed = int(context.seed("directions").generate_state(1)[0])
        calls = _SEARCH_ROOM * context.calls_left if limits.batch_size > 1 else math.inf
        return Search(origin, pairs, seed, limits.batch_size, calls).affordable(context)
    return Rounds.begin(context, start or Start.unsearched(problem, origin))


@dataclass(frozen=True)
class Search:
    """The search for the first probes around `origin`, with about `pairs` pairs.

    The core's search is a generator, which cannot be saved. But it is deterministic, so the values
    that it was told are enough to rebuild it.
    """

    origin: Array
    pairs: int
    seed: int
    # The size that its batches are multiples of, and the calls that it may take to that end.
    batch_size: int
    calls: float
    # The values of each batch so far, with shape (pairs, 2), and a hash of each batch asked for.
    told: list[Array] = field(default_factory=list)
    hashes: list[int] = field(default_factory=list)
    # The pairs among them whose calls were both at the origin, and their noise.
    at_origin: Array = field(default_factory=lambda: np.empty((0, 2)))
    noise: RunningNoise = field(default_factory=RunningNoise)
    # Batches in a row in which every call failed.
    losses: int = 0
    # It holds the generator between batches, so that only a run that is resumed has to replay.
    live: list[LiveSearch | None] = field(default_factory=lambda: [None], metadata={"saved": False})

    def ask(self, context: Context) -> Batch:
        return Batch(self._replayed(context.problem).points, self.origin)

    def tell(self, context: Context, batch: Batch, values: Array) -> Phase:
        problem, pairs = context.problem, values[..., 0]
        # A batch that is lost as a whole says nothing about the function, and is asked for again.
        losses = self.losses + 1 if np.isnan(pairs).all() else 0
        if losses >= PATIENCE and not self.told:
            context.tally.ending = Ending.FAILING
            return Measure(self.origin)
        if losses == 1 or (losses and not self.told):
            return replace(self, losses=losses).affordable(context)
        central = (batch.points == self.origin).reshape(len(pairs), -1).all(axis=1)
        at_origin, noise = np.vstack([self.at_origin, pairs[central]]), self.noise
        if len(observations := independent(at_origin, problem.crn)):
            noise = RunningNoise().updated([observations], problem.crn, is_discrete(pairs))
            context.tally.adopt(context.recorder(noise)(self.origin, observations), problem.x0)
        (live := self._replayed(problem)).tell(pairs)
        if (start := live.result) is not None:
            return Rounds.begin(context, start if noise.absent else replace(start, noise=noise))
        told = replace(self, told=[*self.told, pairs], at_origin=at_origin, noise=noise)
        return replace(told, losses=losses).affordable(context)

    def affordable(self, context: Context) -> Phase:
        """Return this search if the budget has room for its next batch, and else the last phase."""
        live = self._replayed(context.problem)
        if context.pairs_left() < len(live.points) // 2:
            return Measure(self.origin, self.noise).after(context, Ending.BUDGET)
        return replace(self, hashes=[*live.hashes])

    def replays(self, problem: Problem) -> bool:
        """Return whether the values lead to the same points again, as on the same machine."""
        return self._replayed(problem).hashes == self.hashes

    def _replayed(self, problem: Problem) -> LiveSearch:
        if (live := self.live[0]) is None or live.batches != len(self.told):
            account = Account(self.calls, batch_size=self.batch_size)
            live = LiveSearch(problem, self.origin, self.pairs, account, self.seed)
            for values, known in zip(self.told, self.hashes, strict=False):
                if live.result is None and live.hashes[-1] == known:
                    live.tell(values)
            self.live[0] = live
        return live


@dataclass(frozen=True)
class Rounds:
    """The descent, which works in the coordinates of `warp`."""

    warp: Warp
    noise: RunningNoise
    descent: Descent

    @classmethod
    def begin(cls, context: Context, start: Start) -> Phase:
        """Begin at the paper's wider pilot step, ``delta1 * n1**beta``."""
        design = context.problem.design
        widths = start.delta1 * design.steps(design.size(context.limits.maxfev // 2))[0]
        descent = Descent.start(start.warp.apply(context.problem), widths, start.least)
        return cls(start.warp, start.noise, descent).affordable(context)

    def ask(self, context: Context) -> Batch:
        problem, descent, inner = context.problem, self.descent, self.warp.apply(context.problem)
        rng = np.random.default_rng(context.seed("directions"))
        layout = descent.lay_out(inner, context.limits, self.pairs_left(context), rng)
        points = self.to_x(problem, layout.points(inner.box))
        if problem.has_constraints and problem.feasible.kept:
            # Taking a pair apart again may have moved it a rounding error beyond a constraint.
            points = problem.feasible.admit(points, descent.trial, descent.frame.shape)
        return Batch(points, self.to_x(problem, descent.trial), layout.streams(), layout)

    def tell(self, context: Context, batch: Batch, values: Array) -> Phase:
        assert batch.layout is not None
        problem, descent, total = context.problem, self.descent.copy(), context.limits.maxfev // 2
        inner, left = self.warp.apply(problem), self.pairs_left(context)
        noise, at_x = descent.absorb(
            inner, batch.layout, values, self.noise, total, left, context.has_rare_losses
        )
        told = Rounds(self.warp, noise, descent)
        if len(at_x):
            told._adopt(context, at_x)
        told.note_model(context, at_trial=False)
        # The first round probes the start, so it is no iteration.
        if self.descent.rounds:
            context.tally.log_iteration(problem)
        if (ending := told._verdict(context)) is None:
            return told.affordable(context)
        exact = ending in {Ending.FLAT, Ending.PRECISION}
        x = self.to_x(problem, descent.x if exact else descent.trial)
        return Measure(x, noise, told).after(context, ending)

    def affordable(self, context: Context) -> Phase:
        """Return these rounds if the budget has room for another, and else the last phase."""
        if self.pairs_left(context) >= least_round(context.limits):
            return self
        ending = Ending.DIVERGED if self.is_escaping(context.problem) else Ending.BUDGET
        x = self.to_x(context.problem, self.descent.trial)
        return Measure(x, self.noise, self).after(context, ending)

    def pairs_left(self, context: Context) -> int:
        """Return the pairs that the rounds may still take."""
        return context.pairs_left(self.descent.reference.proven)

    def hindrance(self, context: Context) -> str:
        gained = context.tally.improvement[0] / (context.unit or 1.0)
        return self.descent.hindrance(gained, self.noise)

    def is_escaping(self, problem: Problem) -> bool:
        """Return whether x is far beyond its scale, and still on its way."""
        return self.descent.is_escaping(self.warp.apply(problem))

    def to_x(self, problem: Problem, points: Array) -> Array:
        """Return `points` in the problem's own coordinates."""
        return problem.box.clip(self.warp.to_x(points))

    def recorder(self, context: Context, x: Array) -> Recorder:
        """Return what describes the point `x` by its calls."""
        frame, crn = self.descent.frame, context.problem.crn
        outputs = [own.measured.of_observation(crn) * own.unit**2 for own in self.descent.outputs]
        step = self.warp.spread(frame.step * frame.widths, 0.0) / self.warp.derivative(x)
        return replace(context.recorder(self.noise), step=step, output_variances=np.array(outputs))

    def note_model(self, context: Context, at_trial: bool) -> None:
        """Take the gradient at the best point and the place of the minimum, in the user's units."""
        tally, proposal, unit = context.tally, self.descent.proposal, context.unit
        if tally.best is None or proposal is None:
            return
        slopes, spread = self.warp.derivative(tally.best.x), self.warp.spread
        gradient = proposal.target_gradient if at_trial else proposal.gradient
        tally.note_gradient(
            *(spread(g, 0.0) * slopes * unit for g in (gradient, proposal.gradient_stderr))
        )
        errors = spread(proposal.minimum_stderr, np.inf)
        # A run that has a warp has no implied coordinates.
        tally.minimum_stderr = errors / np.append(slopes, np.ones(len(errors) - len(slopes)))
        tally.minimum = self.warp.to_x(proposal.minimum)

    def _adopt(self, context: Context, observations: Array) -> None:
        x = self.to_x(context.problem, self.descent.x)
        record = self.recorder(context, x)(x, observations)
        if outputs := self.descent.outputs:
            means, errors = np.transpose([[o.mean * o.unit, o.stderr * o.unit] for o in outputs])
            record = replace(record, outputs=means, outputs_stderr=errors)
            if not violations(context.problem, record, -_SAFE).any():
                context.tally.safe = record
        context.tally.adopt(record, context.problem.x0)

    def _verdict(self, context: Context) -> Ending | None:
        problem, limits, descent = context.problem, context.limits, self.descent
        if descent.failed_rounds >= 2 * PATIENCE:
            return Ending.FAILING
        if np.any(np.abs(self.warp.to_x(descent.x) - self.warp.origin) > _ESCAPED * problem.scale):
            return Ending.DIVERGED
        if limits.tol is not None and max(descent.gaps) * context.unit <= limits.tol:
            return Ending.TOLERANCE
        if not context.drew and descent.is_exhausted(self.noise, limits.maxfev // 2):
            unmoved = np.array_equal(self.to_x(problem, descent.x), problem.x0)
            return Ending.FLAT if unmoved else Ending.PRECISION
        return None


@dataclass(frozen=True)
class Measure:
    """The last batch, at `x` and at x0. New limits may take up the phase `before` it again."""

    x: Array
    noise: RunningNoise = field(default_factory=RunningNoise)
    before: Ongoing | None = None

    @property
    def rounds(self) -> Rounds | None:
        """The rounds that led here, if any did."""
        return self.before if isinstance(self.before, Rounds) else None

    def after(self, context: Context, ending: Ending) -> Measure:
        """Note why the search or the rounds have ended, and return this phase."""
        context.tally.ending, context.tally.finished = ending, context.calls_left < 2
        return self

    def ask(self, context: Context) -> Batch:
        problem, most = context.problem, context.problem.batch_pairs
        if context.tally.ending != Ending.BUDGET:
            # A run that ends early measures its answer in proportion to what it has spent.
            proven = self.rounds is not None and self.rounds.descent.reference.proven
            most = final_pairs(problem, context.tally.nfev, proven)
        to_start = at_start(problem, min(context.calls_left // 2, most))
        return Batch(np.where(to_start.reshape(-1, 1), problem.x0, self.x), self.x)

    def tell(self, context: Context, batch: Batch, values: Array) -> Phase:
        problem, tally, rounds = context.problem, context.tally, self.rounds
        tally.finished = True
        recorder = rounds.recorder(context, self.x) if rounds else context.recorder(self.noise)
        adopted = measure(problem, tally, self.x, values, recorder)
        if adopted and rounds and np.any(self.x != rounds.to_x(problem, rounds.descent.x)):
            rounds.note_model(context, at_trial=True)
        # A search of the box has compared its answer with x0 already.
        saw_bowl = problem.explore or (rounds is not None and rounds.descent.rise.is_sound)
        to_start, objective = at_start(problem, len(values)), values[..., 0]
        usual = Decrease.between(objective[to_start], objective[~to_start], self.noise, None, 0.0)
        if looks_worse(problem, tally, saw_bowl, better=adopted and usual.sign > 0):
            tally.return_to_start()
        if tally.best is None:
            tally.ending = Ending.FAILING
        tally.log_iteration(problem)
        return self
