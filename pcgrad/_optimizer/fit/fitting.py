"""The phase that fits a function's outputs to data, by Gauss-Newton moves in a trust region.

A round of probes gives the outputs' slopes. Calls then try moves on those slopes, in a radius that
shrinks until one succeeds. Once the noise hides the gain of a move, the rounds are pooled in a
regression, which also judges the moves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.descent.comparison import SIGNIFICANT
from pcgrad._optimizer.descent.descent import AFTER_RISE, AFTER_SHORTFALL, PATIENCE, is_unsettled
from pcgrad._optimizer.fit.axes import Axes
from pcgrad._optimizer.fit.differences import Probes, Reading
from pcgrad._optimizer.fit.misfit import LocalMisfit
from pcgrad._optimizer.fit.moves import Attempts
from pcgrad._optimizer.fit.outlook import Outlook, described
from pcgrad._optimizer.fit.pool import POOL_RADIUS, Pool, have_exploded
from pcgrad._optimizer.fit.recorder import MisfitRecorder
from pcgrad._optimizer.phase import Context, NextBatch, OptimizerPhase, Step
from pcgrad._optimizer.problem.coordinates import Warp
from pcgrad._optimizer.problem.feasible import FeasibleSet
from pcgrad._optimizer.report import POLISH, Candidate, Ending, Hindrance, Report
from pcgrad._typing import Array, Mask

# The first move changes the coordinates by at most about this share of their sizes, and so seldom
# changes a sign.
_FIRST_RADIUS = 0.5
# But it may remove this share of the residuals, since the sizes may be far too small.
_FIRST_GAIN = 0.01
# A call goes at most this share of the way to a bound, since models are often singular there.
_ROOM_USED = 0.9
# A move may end on a bound that is within this share of the coordinate's size.
_AT_BOUND = 0.01
# Failed calls mark an edge for as long as so many rounds of differences take. It is then tried
# again, since they may be chance.
_REMEMBERED = 4
# The last move may go this many times as far as the probes.
_UNCHECKED = 2.0
# A round whose misfit has grown by this factor would spoil the regression, and is forgotten.
_SPOILING = 100.0
# Noise at a trial beyond this many times that at x is no excuse for a higher misfit.
_MOST_NOISE = 10.0
# After a move that kept its promise, the trust radius is at least this multiple of its length.
_WIDER_RADIUS = 2.0
# The decrease that remains allows for this many more moves like the last.
_NEWTON_MOVES_LEFT = 5
# Central differences need a budget for so many rounds. Fewer calls go further in other ways.
_LEAST_ROUNDS = 2
# A round of the pool needs so many calls that work, which is more than its centre has.
_LEAST_WORKED = 3


@dataclass(frozen=True)
class Fitting(OptimizerPhase):
    """The state between batches, in the coordinates of `warp`."""

    warp: Warp
    # The probes: differences along the axes, until there is a pool.
    axes: Axes
    pool: Pool | None
    # The centre of the next round, and its outputs if a call has confirmed the move there.
    trial: Array
    confirmed: Array | None = None
    # What the last round that was accepted has shown, and the calls that try moves from there.
    outlook: Outlook | None = None
    attempts: Attempts | None = None
    # In the frame of the probes. It is 0 while the sizes are to suggest it.
    radius: float = 0.0
    # The least that the misfit can have been in the first round.
    first_misfit: float = -math.inf
    # The misfit when the steps were last wide.
    wide_misfit: float = math.inf
    # Rounds in a row that failed, that met `tol`, and that led to no move.
    failed_rounds: int = 0
    met_rounds: int = 0
    idle_rounds: int = 0
    is_converged: bool = False

    @classmethod
    def begin(cls, context: Context, origin: Array) -> Fitting:
        """Begin at `origin`."""
        warp = Warp.of_bounds(context.problem, origin)
        inner = warp.apply(context.problem)
        return cls(warp, Axes.begin(inner, inner.x0), None, inner.x0)._within_budget(context)

    def least_pairs(self, context: Context) -> int:
        if self.attempts is not None:
            return len(self.attempts.points) // 2
        return (self.pool or self.axes).least_pairs(context)

    def ask(self, context: Context) -> NextBatch:
        inner, centre, probes = self.warp.apply(context.problem), self.trial, None
        room = _short_of(inner.box, centre, 0.0)
        if self.attempts is not None:
            points = self.attempts.points
        elif self.pool is not None:
            points = self.pool.points(context, inner, room, centre)
            # Beside an edge, pairs become one-sided.
            points[~self._feasible(context, centre).allows(points)] = centre
        else:
            probes = self.axes.probes(inner, room, centre)
            points = probes.points(2 * self.axes.least_pairs(context))
            points = inner.feasible.admit(points, centre, np.diag(self.axes.steps))
        # A move that no call has tried may leave func's domain, just as a probe may.
        known = self.outlook.record.x if self.outlook else self._to_x(context, centre)
        return NextBatch(self._to_x(context, points), known, Role.LOCAL, notes=probes)

    def tell(self, context: Context, batch: NextBatch, calls: Calls) -> Step:
        calls = self._usable(context, calls)
        if self.attempts is not None:
            told = self._tried(context, self.attempts, calls)
        elif self.pool is not None:
            told = self._pooled_round(context, self.pool, calls)
        else:
            told = self._differenced(context, batch.notes, calls)
        report = Report(ending=told._ending())
        if (seen := told.outlook) is not None and seen is not self.outlook:
            # The first round probes the start, so it is no iteration.
            report = replace(report, is_iteration=bool(self.outlook and not self.attempts))
            report = replace(report, best=seen.record, surroundings=seen.surroundings)
        return told._within_budget(context), report

    def candidate(self, context: Context, ending: Ending) -> Candidate:
        if (outlook := self.outlook) is None:
            return Candidate(self.warp.origin, context.recorder(RunningNoise()))
        record, around, x = outlook.record, outlook.surroundings, outlook.record.x
        winner = self.attempts.winner if self.attempts else None
        if winner is not None or self.confirmed is not None:
            x = self._to_x(context, self.trial if winner is None else winner)
            # No round has probed there, so the minimum may be as far again.
            assert around.minimum_stderr is not None
            errors = np.hypot(around.minimum_stderr, context.problem.with_implied(x - record.x))
            around = replace(around, minimum_stderr=errors)
        elif self.pool is not None and self.pool.calls is not None:
            # The last measurement sees only gross errors, so the last move stays near the probes.
            is_near = self._moved <= _UNCHECKED * self.pool.step
            last = self.trial if is_near else outlook.tangent.centre
            if (local := self._last_models.get(context.iterations)) is None:
                local = self._last_models[context.iterations] = self.pool.refitted(context, last)[1]
            record, around = described(context, self.warp, local, self.trial, self.pool.steps)
            x = record.x
        recorder = MisfitRecorder(context.misfit, record, outlook.variances * self._has_noise)
        return Candidate(x, recorder, around, saw_bowl=True)

    @property
    def has_proven_gain(self) -> bool:
        seen = self.outlook
        return seen is not None and seen.misfit + SIGNIFICANT * seen.error < self.first_misfit

    def roughness(self, context: Context) -> float:
        if (seen := self.outlook) is None:
            return 0.0
        if self.pool is not None and self.axes.roughness.any():
            # The pool follows the trend, and among its many calls some lie below that by luck.
            return seen.scatter
        return seen.error if self.is_converged else 0.0

    def replanned(self, context: Context) -> Step:
        if self.pool is None or self.pool.settled_pairs:
            return replace(self, met_rounds=0), Report()
        # Only the budget had ended the differences.
        state = replace(self, pool=None, attempts=None, radius=0.0, met_rounds=0)
        return state._within_budget(context), Report()

    def hindrance(self, context: Context, improvement: float) -> Hindrance:
        seen = self.outlook
        if not (seen and self.pool) or is_unsettled(seen.promise, seen.noise_loss, improvement):
            return "budget"
        around = seen.surroundings
        if around.minimum_stderr is None or np.isinf(around.minimum_stderr).any():
            return "budget" if around.lacks_calls else "plateau"
        # Then x is within a tenth of the errors that the data give it.
        is_polished = seen.promise + SIGNIFICANT * seen.noise_loss <= POLISH * seen.per_datum
        return "local" if is_polished else "noise"

    def _ending(self) -> Ending | None:
        if self.failed_rounds >= 2 * PATIENCE:
            return Ending.FAILING
        if self.is_converged:
            return Ending.PRECISION
        return Ending.TOLERANCE if self.met_rounds >= PATIENCE else None

    @cached_property
    def _last_models(self) -> dict[int, LocalMisfit]:
        """The candidate's model, by iteration. The loop asks for it at each step of measuring."""
        return {}

    @property
    def _has_noise(self) -> bool:
        """Whether repeats have differed, or the pool takes roughness for noise."""
        return self.pool is not None or self.axes.noise is not None

    @property
    def _moved(self) -> float:
        """The length of the move to the centre of the next round."""
        if self.outlook is None:
            return 0.0
        shape, move = (self.pool or self.axes).shape, self.trial - self.outlook.tangent.centre
        return float(np.linalg.norm(np.linalg.solve(shape, move)))

    def _to_x(self, context: Context, points: Array) -> Array:
        return context.problem.box.clip(self.warp.to_x(points))

    def _usable(self, context: Context, calls: Calls) -> Calls:
        """Return `calls` in the coordinates of the warp. Explosions count as failed."""
        costs = np.where(have_exploded(calls, context.unit), np.nan, calls.costs)
        values = np.where(np.isnan(costs)[:, None], np.nan, calls.values)
        return replace(calls, points=self.warp.to_u(calls.points), values=values, costs=costs)

    def _since(self, context: Context, first: int) -> Calls:
        """Return the calls around x from the one with the number `first`."""
        calls = context.calls
        return self._usable(
            context, calls.select((calls.numbers >= first) & (calls.roles == Role.LOCAL))
        )

    def _recent(self, context: Context) -> Calls:
        """Return the calls of the last few rounds."""
        last = 0 if self.outlook is None else context.nfev - self.outlook.first_call
        return self._since(context, context.nfev - _REMEMBERED * max(last, 2 * len(self.trial) + 4))

    def _failed(self, context: Context, calls: Calls) -> Mask:
        """Return which calls have failed. Unless gaps come by chance, one output is enough."""
        seen = self.outlook
        if seen is None or (seen.has_gaps and self._has_noise):
            return np.isnan(calls.costs)
        return np.asarray(
            np.isnan(calls.values[:, context.misfit.used & ~np.isnan(seen.means)]).any(1)
        )

    def _feasible(self, context: Context, x: Array) -> FeasibleSet:
        """Return where a move from x may end: not on the side where the last calls have failed."""
        inner, calls = self.warp.apply(context.problem), self._recent(context)
        feasible = replace(inner.feasible, box=_short_of(inner.box, x, _AT_BOUND * self.axes.sizes))
        if self.outlook is None or not (failed := self._failed(context, calls)).any():
            return feasible
        shape = self.pool.shape if self.pool else np.diag(self.axes.sizes)
        return feasible.walled(calls.points[~failed], calls.points[failed], x, shape)

    def _seen(self, outlook: Outlook, tol: float | None) -> Fitting:
        """Return the state with the `outlook` of a round that has worked."""
        remaining = _NEWTON_MOVES_LEFT * outlook.promise + SIGNIFICANT * outlook.noise_loss
        first = outlook.misfit - SIGNIFICANT * outlook.error
        return replace(
            self,
            confirmed=None,
            outlook=outlook,
            first_misfit=self.first_misfit if self.outlook else first,
            wide_misfit=outlook.misfit if math.isinf(self.wide_misfit) else self.wide_misfit,
            failed_rounds=0,
            met_rounds=(self.met_rounds + 1) * (tol is not None and remaining <= tol),
        )

    def _differenced(self, context: Context, probes: Probes, calls: Calls) -> Fitting:
        """Take a round of differences, and go on to try moves."""
        inner, x = self.warp.apply(context.problem), self.trial
        if np.isnan(calls.costs[-np.count_nonzero(~np.isnan(probes.offsets)) :]).all():
            return replace(self, axes=self.axes.narrowed(), failed_rounds=self.failed_rounds + 1)
        expected = self.outlook.means if self.outlook and self.confirmed is None else self.confirmed
        reading = Reading(probes, calls.values, inner.crn, expected)
        axes, fit = self.axes.absorbed(context, inner, probes, reading)
        local = LocalMisfit(fit, context, x, axes.shape)
        seen = Outlook.of(context, self.warp, local, calls, np.abs(np.diag(probes.directions)))
        reach = float(np.linalg.norm(axes.weights * axes.sizes))
        radius = self.radius or max(
            _FIRST_RADIUS * reach, _FIRST_GAIN * math.sqrt(max(seen.misfit, 0))
        )
        return replace(self, axes=axes)._seen(seen, context.limits.tol)._trying(context, radius)

    def _trying(self, context: Context, radius: float) -> Fitting:
        """Return the state with moves to try within `radius`, if calls could confirm their gain."""
        seen, feasible = self._outlook, self._feasible(context, self.trial)
        # Steps that are yet to be mended cannot polish an answer.
        is_crude = not (self.axes.is_calibrated or self.axes.is_forward)
        least = max(seen.confirmable, is_crude * POLISH * seen.per_datum)
        attempts = Attempts.within(
            seen.tangent, feasible, radius, context.limits.whole_pairs, least
        )
        state = replace(self, attempts=attempts, radius=radius)
        return state if attempts else state._idle(context)

    def _tried(self, context: Context, attempts: Attempts, calls: Calls) -> Fitting:
        """Take the calls at the `attempts`: go on from the best, follow the curve, or shorten."""
        seen = self._outlook
        # An output that is missing here or at x counts neither for the move nor against it.
        outputs = np.where(np.isnan(calls.values), seen.means, calls.values)
        data = context.misfit.around(seen.means, seen.errors)
        residuals = data.residuals(np.where(np.isnan(seen.means), np.nan, outputs))
        residuals[self._failed(context, calls)] = np.nan
        gains = seen.misfit + seen.call_bias - np.sum(residuals**2, axis=1)
        attempts = attempts.told(outputs, gains, self.radius)
        if curved := attempts.curved(seen.tangent, self._feasible(context, self.trial), residuals):
            return replace(self, attempts=curved)
        if attempts.winner is None:
            return self._trying(context, attempts.radius)
        moved = replace(
            self, trial=attempts.winner, confirmed=attempts.outputs, radius=attempts.radius
        )
        return replace(moved, attempts=None, idle_rounds=0)

    def _idle(self, context: Context) -> Fitting:
        """No move can be confirmed. Mend the steps, turn to the pool, or else x is a minimum."""
        seen, axes, idle = self._outlook, self.axes, self.idle_rounds + 1
        state = replace(self, axes=replace(axes, is_forward=False), idle_rounds=idle, radius=0.0)
        calls, least = self._since(context, seen.first_call), POLISH * seen.per_datum
        if axes.noise is not None:
            is_over = axes.is_calibrated or idle >= 2 * PATIENCE
            return state._pooling(context, calls) if is_over else state
        inner, is_flat = self.warp.apply(context.problem), ~seen.tangent.slopes.any(axis=1)
        if is_flat.any() and np.array_equal(self.trial, inner.x0) and idle == 1:
            # A start at zero is often a saddle, as for a product of parameters.
            aside = self.trial + is_flat * inner.step_limits.open_side * axes.last_steps
            found = inner.feasible.nearest(aside, np.diag(axes.sizes), inner.feasible.nonlinear)
            return state if found is None else state._begun_anew(context, found)
        if self.wide_misfit - seen.misfit > least + seen.confirmable:
            # Narrow steps miss the trend of a function that jumps, so wide ones have a look too.
            return state._begun_anew(context, self.trial)
        is_hidden = axes.roughness.any() and seen.confirmable + seen.noise_loss > least
        if axes.is_calibrated and not (is_hidden or self._failed(context, calls).any()):
            around = replace(seen.surroundings, minimum=seen.record.x)
            return replace(state, is_converged=True, outlook=replace(seen, surroundings=around))
        return state._pooling(context, calls) if idle >= 2 * PATIENCE else state

    def _begun_anew(self, context: Context, x: Array) -> Fitting:
        """Return the state with wide differences around x."""
        axes = Axes.begin(self.warp.apply(context.problem), x, self.axes.sizes)
        axes = replace(axes, forward=self.axes.forward)
        fresh = replace(self, axes=axes, pool=None, trial=x, radius=0.0)
        return replace(fresh, wide_misfit=math.inf, idle_rounds=0)

    def _within_budget(self, context: Context) -> Fitting:
        """Turn to forward differences, or under noise to the pool, if the budget is short."""
        if self.pool or self.attempts:
            return self
        pairs = self.axes.least_pairs(context)
        if self.outlook and self.axes.noise is None:
            is_short = context.pairs_left < _LEAST_ROUNDS * pairs and not self.idle_rounds
            return replace(self, axes=replace(self.axes, is_forward=True)) if is_short else self
        pairs += 2 * context.limits.whole_pairs * bool(self.outlook)
        return self if context.pairs_left >= _LEAST_ROUNDS * pairs else self._pooling(context)

    def _pooling(self, context: Context, calls: Calls | None = None) -> Fitting:
        """Begin the pool with the recent calls. If the last `calls` probed x, move from there."""
        # One round's calibration is rough, so the pool goes halfway from the last steps to it.
        steps = np.sqrt(self.axes.steps * self.axes.last_steps)
        steps = np.minimum(steps, self.axes.widest(self.warp.apply(context.problem), self.trial))
        pool = Pool.begin(context, steps, self._recent(context), self.trial)
        state = replace(self, pool=pool, radius=POOL_RADIUS * len(steps) ** 0.25)
        if not calls or pool.calls is None:
            return state
        return state._moving(context, *pool.refitted(context, self.trial), calls)

    def _pooled_round(self, context: Context, before: Pool, calls: Calls) -> Fitting:
        """Take a round of the pool. Accept its centre, unless that is clearly worse than x."""
        worked, seen, moved = ~np.isnan(calls.costs), self.outlook, self._moved
        pool, is_open = before.joined(context, calls), seen and moved and self.confirmed is None
        has_centre = worked[np.all(calls.points == calls.points[0], axis=1)].any()
        if pool.calls is None or not has_centre or worked.sum() < _LEAST_WORKED:
            state = replace(self, failed_rounds=self.failed_rounds + 1)
            if seen and is_open and not has_centre:
                return replace(state, trial=seen.tangent.centre, radius=AFTER_RISE * moved)
            return replace(state, pool=before.narrowed())
        pool, local = pool.refitted(context, self.trial)
        if not (seen and is_open) or np.any(np.isnan(seen.means) & ~np.isnan(local.means)):
            return self._moving(context, pool, local, calls)
        misfit, error = local.misfit()
        margin = SIGNIFICANT * math.hypot(seen.error, min(error, _MOST_NOISE * seen.error))
        if misfit > seen.misfit + margin:
            spoils = before.calls and misfit > _SPOILING * (abs(seen.misfit) + margin)
            pool, local = (before if spoils else pool).refitted(context, seen.tangent.centre)
            radius = AFTER_RISE * moved
        elif seen.misfit - misfit + margin < seen.tangent.promise(self.trial) / 4:
            radius = AFTER_SHORTFALL * moved
        else:
            radius = max(self.radius, _WIDER_RADIUS * moved)
        return replace(self, radius=radius)._moving(context, pool, local, calls)

    def _moving(self, context: Context, pool: Pool, local: LocalMisfit, calls: Calls) -> Fitting:
        """Move to the regression's minimum, which the next round judges."""
        trial, gain = local.minimise(self._feasible(context, local.centre), self.radius)
        seen = Outlook.of(context, self.warp, local, calls, pool.steps, trial)
        pool = pool.adapted(
            local, trial, gain, calls, self.axes.widest(self.warp.apply(context.problem), trial)
        )
        state = replace(self, pool=pool, trial=trial)._seen(seen, context.limits.tol)
        if not self.idle_rounds or self.axes.noise is not None or math.isinf(self.wide_misfit):
            return state
        # Without noise, the pool has only to get past the edge or saddle that stopped the moves.
        if 2 * (seen.misfit + SIGNIFICANT * seen.error) < self.wide_misfit:
            return state._begun_anew(context, local.centre)
        # Unless func is rough, one lower call is enough.
        costs = np.where(self._failed(context, calls), np.inf, calls.costs)
        if costs.min() + seen.per_datum < self.wide_misfit and not self.axes.roughness.any():
            return state._begun_anew(context, calls.points[costs.argmin()])
        return state

    @property
    def _outlook(self) -> Outlook:
        assert self.outlook is not None
        return self.outlook


def _short_of(box: Box, x: Array, near: Array | float) -> Box:
    """Return the part of `box` that a call from x may use: no bound, unless that is `near`."""
    ends = (
        np.where(np.abs(end - x) <= near, end, x + _ROOM_USED * (end - x))
        for end in (box.lower, box.upper)
    )
    return Box(*ends)
