"""The two phases of the descent: the search for the scales, and the rounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pcgrad._calibration.requests import Account
from pcgrad._calibration.running_noise import RunningNoise, independent, is_discrete
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.descent.descent import PATIENCE, Descent
from pcgrad._optimizer.descent.layout import least_round
from pcgrad._optimizer.descent.search import LiveSearch, search_pairs
from pcgrad._optimizer.descent.start import Start
from pcgrad._optimizer.descent.walls import is_short_of_walls
from pcgrad._optimizer.models.constrained import ConstrainedModel
from pcgrad._optimizer.models.interface import RoundPairs, power_of_two
from pcgrad._optimizer.models.polynomial import PolynomialModel
from pcgrad._optimizer.phase import Context, NextBatch, OptimizerPhase, Step
from pcgrad._optimizer.problem.coordinates import Warp
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import (
    Candidate,
    Ending,
    Handover,
    Hindrance,
    MeanRecorder,
    Record,
    Report,
    Surroundings,
)
from pcgrad._typing import Array

# A run that gets this many scales away has diverged.
_ESCAPED = 1e12
# Filling its batches may take a search to this share of the calls.
_SEARCH_ROOM = 0.45
# A search takes about half so many batches, so a run of fewer has none.
_LEAST_BATCHES = 12
# A doubtful box is a mere guard if all its first probes lie this many standard deviations of the
# noise above their centre. In a box that suits the function, some probe is about as low.
_FAR_ABOVE = 10.0
# The rounds start from the run's calls within so many times their reach. Further ones would get no
# weight, and their values may be of any size.
_RECALLED_REACH = 4.0
# They take the latest so many, which cost a fit as much as eight usual rounds do.
_MOST_RECALLED = 128


def begin_descent(context: Context, handover: Handover, start: Start | None) -> OptimizerPhase:
    """Begin with the rounds if the width of their probes is known, and else with a search."""
    problem = replace(context.problem, trusts_box=handover.trusts_box)
    limits, origin = context.limits, handover.origin
    if handover.widths is not None:
        start = Start.explored(problem, origin, handover.widths)
    pairs, left = search_pairs(context.pairs_left), limits.maxfev - context.nfev
    has_room = pairs > 0 and left >= _LEAST_BATCHES * 2 * limits.whole_pairs
    if start is None and problem.design.delta1 is None and has_room and not problem.unordered.any():
        seed = int(context.seed("directions").generate_state(1)[0])
        calls = _SEARCH_ROOM * left if limits.batch_size > 1 else math.inf
        return Searching(origin, pairs, seed, limits.batch_size, calls, handover.trusts_box).noted(
            problem
        )
    rounds = Descending.begin(context, start or Start.unsearched(problem, origin))
    return replace(rounds, found=handover.found)


def _all_far_above(context: Context, batch: NextBatch, calls: Calls) -> bool:
    """Return whether each probe of a round found no room, failed, or is far above the centre."""
    level = context.calls.having(Role.SCALE, Role.LOCAL).at(batch.centre).costs
    level, probes = level[~np.isnan(level)], calls.costs[np.any(calls.points != batch.centre, 1)]
    if len(level) < 2:
        return False
    return not np.any(probes - np.median(level) <= _FAR_ABOVE * np.std(level, ddof=1))


def _breaks_limits(context: Context, calls: Calls) -> bool:
    """Return whether the `calls` have no objective, and some an output beyond its limits."""
    excess = context.problem.output_limits.excess(context.scaled(calls)[:, 1:])
    return bool(np.isnan(calls.costs).all() and np.any(excess > 0))


@dataclass(frozen=True)
class Searching(OptimizerPhase):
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
    trusts_box: bool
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

    def least_pairs(self, context: Context) -> int:
        return len(self._replayed(context.problem).points) // 2

    def ask(self, context: Context) -> NextBatch:
        return NextBatch(self._replayed(context.problem).points, self.origin, Role.SCALE)

    def tell(self, context: Context, batch: NextBatch, calls: Calls) -> Step:
        problem, pairs = context.problem, context.scaled(calls)[calls.pairs(), 0]
        # A batch that is lost as a whole says nothing about the function, and is asked for again.
        losses = self.losses + 1 if np.isnan(pairs).all() else 0
        if losses and not self.told and _breaks_limits(context, calls):
            return Descending.begin(context, Start.unsearched(problem, self.origin)), Report()
        if losses >= PATIENCE and not self.told:
            return self, Report(ending=Ending.FAILING)
        if losses == 1 or (losses and not self.told):
            return replace(self, losses=losses), Report()
        central = (batch.points == self.origin).reshape(len(pairs), -1).all(axis=1)
        at_origin, noise, report = np.vstack([self.at_origin, pairs[central]]), self.noise, Report()
        if len(observations := independent(at_origin, problem.crn)):
            noise = RunningNoise().updated([observations], problem.crn, is_discrete(pairs))
            report = Report(best=context.recorder(noise)(self.origin, observations))
        (live := self._replayed(problem)).tell(pairs)
        if (start := live.result) is not None:
            start = start if noise.absent else replace(start, noise=noise)
            return Descending.begin(context, start), report
        told = replace(self, told=[*self.told, pairs], at_origin=at_origin, noise=noise)
        return replace(told, losses=losses).noted(problem), report

    def candidate(self, context: Context, ending: Ending) -> Candidate:
        return Candidate(self.origin, context.recorder(self.noise))

    def is_intact(self, context: Context) -> bool:
        return self._replayed(context.problem).hashes == self.hashes

    def noted(self, problem: Problem) -> Searching:
        """Return the search with the hash of its next batch, by which a replay is checked."""
        return replace(self, hashes=[*self._replayed(problem).hashes])

    def _replayed(self, problem: Problem) -> LiveSearch:
        if (live := self.live[0]) is None or live.batches != len(self.told):
            account = Account(self.calls, batch_size=self.batch_size)
            problem = replace(problem, trusts_box=self.trusts_box)
            live = LiveSearch(problem, self.origin, self.pairs, account, self.seed)
            for values, known in zip(self.told, self.hashes, strict=False):
                if live.result is None and live.hashes[-1] == known:
                    live.tell(values)
            self.live[0] = live
        return live


@dataclass(frozen=True)
class Descending(OptimizerPhase):
    """The rounds, which work in the coordinates of `warp`."""

    warp: Warp
    noise: RunningNoise
    descent: Descent
    # Whether the first probes took their widths from bounds that may be a mere guard.
    doubts_box: bool
    # Some functions skip the objective beyond a limit. From such a start the rounds minimise the
    # outputs' excess over their limits instead, in these units, until a call has an objective.
    excess_units: Array | None = None
    # Where a search of the box has put the minimum, which stands where the rounds cannot tell.
    found: Surroundings | None = None

    @classmethod
    def begin(cls, context: Context, start: Start) -> Descending:
        """Begin at the paper's wider pilot step, ``delta1 * n1**beta``."""
        design = context.problem.design
        widths = start.delta1 * design.steps(design.size(context.limits.maxfev // 2))[0]
        descent = Descent.start(start.warp.apply(context.problem), widths, start.least)
        # Calls that the user gave are left out, since func may have changed since then.
        own = context.calls.having(Role.SAMPLE, Role.SCALE, Role.LOCAL)
        return cls(start.warp, start.noise, descent, start.doubts_box).joined(context, own)

    def joined(self, context: Context, calls: Calls) -> Descending:
        """Give the calls near the next centre to the polynomials, as a round of lone calls."""
        descent, warp, model = self.descent, self.warp, self.descent.model
        # The filter for many dimensions needs whole blocks of directions.
        if not isinstance(model, PolynomialModel) or self.excess_units is not None:
            return self
        alike = np.all((calls.points == warp.origin) | warp.moved, axis=1)
        points, values = warp.to_u(calls.points)[:, warp.moved], context.scaled(calls)
        moves = np.linalg.solve(descent.frame.shape, (points - descent.trial).T)
        lengths, costs = np.linalg.norm(moves, axis=0), values[:, 0]
        rows = np.flatnonzero(alike & (lengths <= _RECALLED_REACH) & ~np.isnan(costs))
        rows = rows[-_MOST_RECALLED:][is_short_of_walls(costs[rows[-_MOST_RECALLED:]])]
        # Calls at the centre alone have told all they can, by their noise.
        if not (lengths[rows].any() and context.unit):
            return self
        groups = calls.streams * context.problem.crn
        rows = rows[np.argsort(groups[rows], kind="stable")]
        lone = partial(RoundPairs.from_lone_calls, descent.trial, points[rows], groups[rows])
        model = model.joined(lone(costs[None, rows], self.noise.variance))
        if isinstance(model, ConstrainedModel):
            model.outputs = [
                replace(own, model=own.model.joined(lone(told / own.unit, own.noise.variance)))
                if own.unit and not np.isnan(told).all()
                else own
                for own, told in zip(model.outputs, values.T[1:, None, rows], strict=True)
            ]
        return replace(self, descent=replace(descent, model=model))

    def least_pairs(self, context: Context) -> int:
        return least_round(context.limits)

    def ask(self, context: Context) -> NextBatch:
        problem, descent, inner = context.problem, self.descent, self.warp.apply(context.problem)
        rng = np.random.default_rng(context.seed("directions"))
        layout = descent.lay_out(inner, context.limits, context.pairs_left, rng)
        points = self._to_x(problem, layout.points(inner.box))
        if problem.has_constraints and problem.feasible.kept:
            # Taking a pair apart again may have moved it a rounding error beyond a constraint.
            points = problem.feasible.admit(points, descent.trial, descent.frame.shape)
        centre = self._to_x(problem, descent.trial)
        return NextBatch(points, centre, Role.LOCAL, layout.streams(), layout)

    def tell(self, context: Context, batch: NextBatch, calls: Calls) -> Step:
        problem, descent, total = context.problem, self.descent.copy(), context.limits.maxfev // 2
        if self.doubts_box and not descent.rounds and _all_far_above(context, batch, calls):
            return self, Report(handover=Handover(batch.centre, trusts_box=False))
        values, units, is_late = context.scaled(calls), self.excess_units, calls.roles == Role.LATE
        is_early = is_late.any() and not batch.notes.has_whole_probe(values[calls.pairs()])
        if is_early and np.isfinite(values[~is_late]).all():
            # Nothing has failed, and nothing can be judged yet.
            return self.joined(context, calls.select(~is_late)), Report()
        if units is None and not descent.rounds and _breaks_limits(context, calls.at(batch.centre)):
            units = np.array([power_of_two(own) or 1.0 for own in values.T[1:]])
        if units is not None:
            excess = np.sum(problem.output_limits.excess(values[:, 1:]) / units, axis=1)
            if len(worked := np.flatnonzero(~np.isnan(calls.costs))):
                origin = calls.points[worked[np.lexsort([calls.costs[worked], excess[worked]])[0]]]
                return self, Report(handover=Handover(origin))
            values[:, 0] = excess
        noise, at_x = descent.absorb(
            self.warp.apply(problem),
            batch.notes,
            values[calls.pairs()],
            is_late[calls.pairs()],
            self.noise,
            total,
            context.pairs_left,
            context.has_rare_losses,
        )
        told, x = (
            replace(self, noise=noise, descent=descent, excess_units=units),
            self._to_x(problem, descent.x),
        )
        if units is not None:
            return told, Report(ending=told._ending(context))
        return told, Report(
            best=told._record(context, x, at_x) if len(at_x) else None,
            surroundings=told._surroundings(context, x, at_trial=False),
            # The first round probes the start, so it is no iteration.
            is_iteration=self.descent.rounds > 0,
            ending=told._ending(context),
        )

    def candidate(self, context: Context, ending: Ending) -> Candidate:
        problem, descent = context.problem, self.descent
        exact = ending in {Ending.FLAT, Ending.PRECISION}
        x = self._to_x(problem, descent.x if exact else descent.trial)
        moved = np.any(x != self._to_x(problem, descent.x))
        around = self._surroundings(context, x, at_trial=True) if moved else None
        return Candidate(x, self._recorder(context, x), around, descent.bowl.is_likely)

    @property
    def has_proven_gain(self) -> bool:
        return self.descent.reference.proven

    def roughness(self, context: Context) -> float:
        return 2 * math.sqrt(self.noise.variance) * context.unit * self.noise.rough

    def hindrance(self, context: Context, improvement: float) -> Hindrance:
        return self.descent.hindrance(improvement / (context.unit or 1.0), self.noise)

    def is_escaping(self, context: Context) -> bool:
        return self.descent.is_escaping(self.warp.apply(context.problem))

    def _to_x(self, problem: Problem, points: Array) -> Array:
        """Return `points` in the problem's own coordinates."""
        return problem.box.clip(self.warp.to_x(points))

    def _recorder(self, context: Context, x: Array) -> MeanRecorder:
        frame, crn = self.descent.frame, context.problem.crn
        outputs = [own.measured.of_observation(crn) * own.unit**2 for own in self.descent.outputs]
        step = self.warp.spread(frame.step * frame.widths, 0.0) / self.warp.derivative(x)
        return replace(context.recorder(self.noise), step=step, output_variances=np.array(outputs))

    def _record(self, context: Context, x: Array, observations: Array) -> Record:
        record = self._recorder(context, x)(x, observations)
        if not (outputs := self.descent.outputs):
            return record
        means, errors = np.transpose([[o.mean * o.unit, o.stderr * o.unit] for o in outputs])
        return replace(record, outputs=means, outputs_stderr=errors)

    def _surroundings(self, context: Context, x: Array, at_trial: bool) -> Surroundings | None:
        """Return the gradient at x and the place of the minimum, in the user's units."""
        if (proposal := self.descent.proposal) is None:
            return None
        slopes, spread = self.warp.derivative(x), self.warp.spread
        gradient = proposal.target_gradient if at_trial else proposal.gradient
        errors, minimum = spread(proposal.minimum_stderr, np.inf), self.warp.to_x(proposal.minimum)
        # A run that has a warp has no implied coordinates.
        errors = errors / np.append(slopes, np.ones(len(errors) - len(slopes)))
        if (found := self.found) and found.minimum is not None and found.minimum_stderr is not None:
            minimum = np.where(np.isinf(errors[: len(x)]), found.minimum, minimum)
            errors = np.where(np.isinf(errors), found.minimum_stderr, errors)
        return Surroundings(
            gradient=spread(gradient, 0.0) * slopes * context.unit,
            gradient_stderr=spread(proposal.gradient_stderr, 0.0) * slopes * context.unit,
            minimum=minimum,
            minimum_stderr=errors,
        )

    def _ending(self, context: Context) -> Ending | None:
        problem, limits, descent = context.problem, context.limits, self.descent
        if descent.failed_rounds >= 2 * PATIENCE:
            return Ending.FAILING
        if np.any(np.abs(self.warp.to_x(descent.x) - self.warp.origin) > _ESCAPED * problem.scale):
            return Ending.DIVERGED
        if limits.tol is not None and max(descent.gaps) * context.unit <= limits.tol:
            return Ending.TOLERANCE
        if not context.drew and descent.is_exhausted(self.noise, limits.maxfev // 2):
            unmoved = np.array_equal(self._to_x(problem, descent.x), problem.x0)
            return Ending.FLAT if unmoved else Ending.PRECISION
        return None
