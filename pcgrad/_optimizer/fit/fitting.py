"""The phase that fits a function's outputs to data, by Gauss-Newton steps in a trust region."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.descent.comparison import SIGNIFICANT
from pcgrad._optimizer.descent.descent import AFTER_RISE, AFTER_SHORTFALL, PATIENCE, is_unsettled
from pcgrad._optimizer.descent.layout import AMPLE_PAIRS
from pcgrad._optimizer.fit.misfit import LocalMisfit, OutputRegression, PooledPairs
from pcgrad._optimizer.fit.recorder import MisfitRecorder
from pcgrad._optimizer.models.interface import coarse, orthogonal_directions
from pcgrad._optimizer.models.surface import coordinate_errors
from pcgrad._optimizer.phase import Context, NextBatch, OptimizerPhase, Step
from pcgrad._optimizer.problem.coordinates import Warp
from pcgrad._optimizer.problem.feasible import FeasibleSet
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import (
    POLISH,
    Candidate,
    Ending,
    Hindrance,
    Record,
    Report,
    Surroundings,
)
from pcgrad._typing import Array

# In units of the scale, times the fourth root of the dimension: the first probes,
_FIRST_STEP = 0.1
# the first trust radius,
_FIRST_RADIUS = 0.3
# and the first guess at the distance over which the outputs bend.
_FIRST_LENGTH = 1.0
# Each round tries that distance, and the coupling of pairs, at these factors too.
_RIVALS = (0.5, 2.0)
# The outputs may bend sooner along some coordinates, so it tries one scale at these factors,
_RIVAL_SCALES = (2 / 3, 3 / 2)
# which must lower the deviance by what Akaike's criterion asks of one more parameter.
_PRICE = 2.0
# Under common random numbers, a pair's odd part has at most this share of its even part's variance.
_MOST_COUPLING = 0.99
# The last move may go this many times as far as the probes.
_UNCHECKED = 2.0
# A coordinate is left open if the open directions hold this share of an even part of its variation.
# The noise in their slopes gives the others a little too.
_INVOLVED = 0.02
# Probes go at most this many scales, if the bounds allow.
_WIDEST = 3.0
# Below this share of the scale or of x, round-off would blur them.
_NARROWEST = 1e-7
# In one round their width changes by no more than these factors.
_CHANGES = (0.25, 2.0)
# Probes are shortened at random to no less than this share, which tells a bend from a level.
_LEAST_LENGTH = 0.5
# Narrow probes find the minimum best, but its covariance needs the slopes. So one pair in so many
# is wide, and stretched once more along the valleys.
_WIDE_EVERY = 3
# They widen by this factor a round, and else narrow,
_ADJUST = 1.25
# until the weakest slope's square is this many times its variance, for an error of 15%,
_ENOUGH_STRENGTH = 45.0
# and within these multiples of the others. At 6 they bias a fit that cannot match its data.
_WIDENINGS = (1.0, 3.0)
# Once noise limits the progress, each round adds this share to the pairs spent in that state.
_GROWTH = 0.25
# A round has at least this share of the budget, which limits the number of fits.
_LEAST_SHARE = 0.01
# The smallest has a pair at its centre and one around it.
_LEAST_PAIRS = 2
# It has at most so many distinct pairs, or one for each coordinate, and repeats them.
_MOST_DISTINCT = 16
# The pairs of so many such rounds are kept, but no more than take a second to fit.
_KEPT_ROUNDS, _MOST_KEPT = 9, 800
# Failed calls mark an edge for so many rounds. It is then tried again, since they may be chance.
_REMEMBERED = 4
# Pairs beyond this many times the probes' width would only cost precision.
_MOST_DISTANCE = 100.0
# A trial whose misfit has grown by this factor would spoil the regression, and is forgotten.
_WILD = 100.0
# After a move that kept its promise, the trust radius is at least this multiple of its length.
_WIDER_RADIUS = 2.0
# A coordinate's scale is halved or doubled if it moves the outputs this much more, or less, than
# is typical.
_UNEVEN = 5.0
# Probes are stretched along a valley by this power of its flatness,
_STRETCH_POWER = 0.25
# but by no more than this factor.
_MOST_STRETCH = 4.0
# The decrease that remains allows for this many more moves like the last.
_NEWTON_MOVES_LEFT = 5


@dataclass(frozen=True)
class Fitting(OptimizerPhase):
    """The state between rounds, in the coordinates of `warp`.

    Lengths are in the frame ``x = centre + shape @ z``: the `scale` of each coordinate, times a
    `stretch` along the valleys of the misfit.
    """

    warp: Warp
    scale: Array
    stretch: Array
    # The last point that was accepted, and the centre of the next round.
    x: Array
    trial: Array
    # The probes' width, the trust radius, and the regression's two parameters.
    step: float
    radius: float
    length: float
    coupling: float
    calls: PooledPairs | None = None
    # The points that failed in each of the last rounds.
    failures: list[Array] = field(default_factory=list)
    # How much further than the others the wide probes go.
    widening: float = 2.0
    # The misfit at x and its error, the decrease that the trial promises, and the loss from noise.
    misfit: float = math.inf
    error: float = math.inf
    gain: float = math.inf
    noise_loss: float = 0.0
    # The decrease that the slopes alone promise, which shows whether x is a minimum.
    promise: float = math.inf
    # The least that the misfit can have been in the first round.
    first_misfit: float = -math.inf
    # Pairs spent on rounds that the noise held back.
    settled_pairs: int = 0
    # Rounds in a row that failed, that met `tol`, and that found nothing to gain without noise.
    failed_rounds: int = 0
    met_rounds: int = 0
    idle_rounds: int = 0

    @classmethod
    def begin(cls, context: Context, origin: Array) -> Fitting:
        """Begin at `origin`, with the box's scale if it gives one."""
        warp, dim = Warp.of_bounds(context.problem, origin), len(origin)
        inner = warp.apply(context.problem)
        scale = np.where(inner.boxed, inner.box.width, inner.step_limits.guesses[0])
        step, radius, length = dim**0.25 * np.array([_FIRST_STEP, _FIRST_RADIUS, _FIRST_LENGTH])
        coupling = _MOST_COUPLING if inner.crn else 1.0
        return cls(warp, scale, np.eye(dim), inner.x0, inner.x0, step, radius, length, coupling)

    @property
    def shape(self) -> Array:
        """The frame."""
        return self.scale[:, None] * self.stretch

    def least_pairs(self, context: Context) -> int:
        return _LEAST_PAIRS + -_LEAST_PAIRS % context.limits.whole_pairs

    def ask(self, context: Context) -> NextBatch:
        problem, inner = context.problem, self.warp.apply(context.problem)
        pairs, dim = self._round_size(context), problem.dim
        rng = np.random.default_rng(context.seed("directions"))
        directions = orthogonal_directions(min(pairs - 1, max(dim, _MOST_DISTINCT)), dim, rng)
        steps = self.step * rng.uniform(_LEAST_LENGTH, 1, (len(directions), 1))
        z = steps * directions
        z[1::_WIDE_EVERY] = self.widening * z[1::_WIDE_EVERY] @ self.stretch
        half = coarse(z @ self.shape.T)
        half = np.copysign(np.clip(np.abs(half), inner.min_step, inner.max_step), half)
        moves = np.vstack([np.zeros((2, dim)), np.stack([half, -half], axis=1).reshape(-1, dim)])
        points = inner.box.clip(self.trial + moves)
        if inner.constraints is not None:
            points = inner.feasible.admit(points, self.trial, self.shape)
        # Beside an edge, pairs become one-sided.
        points[~self._feasible(inner).allows(points)] = self.trial
        points = np.resize(problem.box.clip(self.warp.to_x(points)), (2 * pairs, dim))
        if self._looks_back(context):
            points[-2:] = problem.x0
        return NextBatch(points, points[0], Role.LOCAL)

    def tell(self, context: Context, batch: NextBatch, calls: Calls) -> Step:
        rows, report = calls.pairs(), Report()
        values, points = calls.values[rows], self.warp.to_u(calls.points)[rows]
        worked = np.asarray(~np.isnan(calls.costs[rows]))
        usable = np.asarray(worked.all(axis=1))
        if self._looks_back(context):
            if usable[-1] and usable.sum() > 2:
                first = replace(self, calls=PooledPairs.pooled(points[usable], values[usable]))
                local = first._refitted(context, points[-1, 0])[1]
                report = Report(start=first._described(context, local, context.problem.x0))
            usable[-1] = False
        told = replace(self, failures=[*self.failures, points[~worked]][-_REMEMBERED:])
        if usable.sum() < 2 or not worked[0].any():
            told = told._retreated(worked[0].any())
            return told, replace(report, ending=told._ending(context))
        told, local = told._judged(context, PooledPairs.pooled(points[usable], values[usable]))
        told = told._advanced(
            context, local, len(values), at_edge=usable[0] and usable.mean() < 0.5
        )
        best, around = told._described(context, local)
        # The first round probes the start, so it is no iteration.
        report = replace(report, is_iteration=self.calls is not None, ending=told._ending(context))
        return told, replace(report, best=best, surroundings=around)

    def candidate(self, context: Context, ending: Ending) -> Candidate:
        if self.calls is None:
            return Candidate(self.warp.origin, context.recorder(RunningNoise()))
        # The last measurement sees only gross errors, so the last move stays near the probes.
        last = self.trial if self._moved <= _UNCHECKED * self.step else self.x
        local = self._refitted(context, last)[1]
        forecast, around = self._described(context, local)
        recorder = MisfitRecorder(context.misfit, forecast, local.fit.noise)
        return Candidate(forecast.x, recorder, around, saw_bowl=True)

    @property
    def has_proven_gain(self) -> bool:
        return self.misfit + SIGNIFICANT * self.error < self.first_misfit

    def replanned(self, context: Context) -> Step:
        return replace(self, met_rounds=0), Report()

    def hindrance(self, context: Context, improvement: float) -> Hindrance:
        if is_unsettled(self.promise, self.noise_loss, improvement):
            return "budget"
        return "noise" if self.noise_loss > POLISH * improvement else "local"

    def _ending(self, context: Context) -> Ending | None:
        if self.failed_rounds >= 2 * PATIENCE:
            return Ending.FAILING
        if self.idle_rounds >= PATIENCE and not context.drew:
            return Ending.PRECISION
        return Ending.TOLERANCE if self.met_rounds >= PATIENCE else None

    @property
    def _moved(self) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.shape, self.trial - self.x)))

    def _looks_back(self, context: Context) -> bool:
        """Return whether the round's last pair measures x0, as the first after a search does."""
        return self.calls is None and not np.array_equal(self.warp.origin, context.problem.x0)

    def _feasible(self, inner: Problem) -> FeasibleSet:
        """Return the feasible set, less the side on which the last calls have failed."""
        if self.calls is None or not any(map(len, self.failures)):
            return inner.feasible
        worked = self.calls.points.reshape(-1, inner.dim)
        return inner.feasible.walled(worked, np.vstack(self.failures), self.x, self.shape)

    def _round_size(self, context: Context) -> int:
        left, whole, problem = (
            context.pairs_left,
            context.limits.whole_pairs,
            context.problem,
        )
        least = max(problem.dim + 1, 3, _LEAST_SHARE * min(context.limits.maxfev // 2, AMPLE_PAIRS))
        least += self._looks_back(context)
        pairs = whole * math.ceil(max(least, _GROWTH * self.settled_pairs) // 1 / whole)
        most = max(problem.batch_pairs * problem.dim // max(problem.dim, context.width), 3)
        pairs = min(left if left < pairs + max(pairs // 2, 2) else pairs, most)
        return max(pairs // whole * whole, self.least_pairs(context))

    def _retreated(self, centre_worked: bool) -> Fitting:
        """After a round that has failed, probe more narrowly, or go back to x."""
        state = replace(self, failed_rounds=self.failed_rounds + 1)
        if self._moved and not centre_worked:
            return replace(state, trial=self.x, radius=AFTER_RISE * self._moved)
        return replace(state, step=_CHANGES[0] * self.step)

    def _judged(self, context: Context, calls: PooledPairs) -> tuple[Fitting, LocalMisfit]:
        """Add a round. Accept the trial unless it is clearly worse, and adapt the radius."""
        if self.calls is not None:
            most = min(_KEPT_ROUNDS * max(len(self.x) + 1, _MOST_DISTINCT), _MOST_KEPT)
            calls = self.calls.joined(calls, most)
        told, local = replace(self, calls=calls, failed_rounds=0)._refitted(context, self.trial)
        told, local = told._rescaled(local, context.iterations % len(self.x))
        (misfit, error), moved = local.misfit(), self._moved
        # Far more noise at the trial than at x is no excuse for it.
        margin = SIGNIFICANT * math.hypot(self.error, min(error, math.sqrt(_WILD) * self.error))
        if moved and misfit > self.misfit + margin:
            kept = self if misfit > _WILD * (abs(self.misfit) + margin) else told
            return replace(kept, radius=AFTER_RISE * moved)._refitted(context, self.x)
        fell_short = moved and self.misfit - misfit + margin < self.gain / 4
        radius = AFTER_SHORTFALL * moved if fell_short else max(self.radius, _WIDER_RADIUS * moved)
        return replace(told, x=self.trial, radius=radius), local

    def _refitted(self, context: Context, centre: Array) -> tuple[Fitting, LocalMisfit]:
        """Regress the outputs around `centre`, with whichever parameters explain them best."""
        rivals = [replace(self, length=self.length * factor) for factor in (1, *_RIVALS)]
        if context.problem.crn:
            couplings = (min(self.coupling * factor**3, _MOST_COUPLING) for factor in _RIVALS)
            rivals += [replace(self, coupling=coupling) for coupling in couplings]
        calls, data = self._calls_near(centre), context.misfit
        fits = [rival._regress(calls, centre) for rival in rivals]
        best = int(np.argmin([fit.deviance[data.used].sum() for fit in fits]))
        return rivals[best], LocalMisfit(fits[best], data, centre, self.shape)

    def _rescaled(self, local: LocalMisfit, coordinate: int) -> tuple[Fitting, LocalMisfit]:
        """Change the scale of one coordinate, if that explains the outputs clearly better."""
        calls, used = self._calls_near(local.centre), local.data.used
        for factor in _RIVAL_SCALES:
            factors = np.where(np.arange(len(self.x)) == coordinate, factor, 1)
            rival = replace(self, scale=self.scale * factors)
            fit = rival._regress(calls, local.centre)
            if fit.deviance[used].sum() < local.fit.deviance[used].sum() - _PRICE:
                return rival, LocalMisfit(fit, local.data, local.centre, rival.shape)
        return self, local

    def _calls_near(self, centre: Array) -> PooledPairs:
        assert self.calls is not None
        z = (self.calls.points - centre) @ np.linalg.inv(self.shape).T
        distances = np.linalg.norm(z, axis=2).max(axis=1)
        near = distances <= _MOST_DISTANCE * max(self.step, distances.min())
        return PooledPairs(*(part[near] for part in vars(self.calls).values()))

    def _regress(self, calls: PooledPairs, centre: Array) -> OutputRegression:
        z = (calls.points - centre) @ np.linalg.inv(self.shape).T
        return OutputRegression(z, calls, self.length, self.coupling)

    def _advanced(self, context: Context, local: LocalMisfit, pairs: int, at_edge: bool) -> Fitting:
        """Choose the next trial, and the probes around it, after a round of `pairs`."""
        inner, tol, noise_loss = (
            self.warp.apply(context.problem),
            context.limits.tol,
            local.noise_loss(),
        )
        trial, gain = local.minimise(feasible := self._feasible(inner), self.radius)
        moved = float(np.linalg.norm(local.moves_to(trial)))
        settled = self.settled_pairs + pairs * (gain < 2 * noise_loss)
        step = local.balanced_step(trial, pairs + settled, self.coupling)
        step = np.clip(step, _CHANGES[0] * self.step, (0.5 if at_edge else _CHANGES[1]) * self.step)
        least = _NARROWEST * np.max(np.abs(self.x) / self.scale, initial=1)
        most = math.sqrt(inner.dim) * np.min(inner.box.width / self.scale / 3, initial=_WIDEST)
        remaining = _NEWTON_MOVES_LEFT * gain + SIGNIFICANT * noise_loss
        met = tol is not None and remaining <= tol and moved < self.radius / 2
        misfit, error = local.misfit()
        widen = _ADJUST if local.strengths[0][0] < _ENOUGH_STRENGTH and not at_edge else 1 / _ADJUST
        return replace(
            self._reshaped(inner, local),
            trial=trial,
            widening=float(np.clip(self.widening * widen, *_WIDENINGS)),
            step=float(min(max(step, least), most)),
            first_misfit=misfit - SIGNIFICANT * error
            if math.isinf(self.misfit)
            else self.first_misfit,
            misfit=misfit,
            error=error,
            gain=gain,
            promise=local.promise(feasible, self.radius),
            noise_loss=noise_loss,
            settled_pairs=settled,
            met_rounds=(self.met_rounds + 1) * met,
            idle_rounds=(self.idle_rounds + 1) * bool(moved < least and local.is_exact()),
        )

    def _reshaped(self, inner: Problem, local: LocalMisfit) -> Fitting:
        """Even out how far the coordinates move the outputs, and stretch along valleys."""
        inverse = np.linalg.inv(self.stretch)
        curvature = inverse.T @ local.curvature @ inverse
        logs = np.log(np.diag(curvature)) / 2
        logs -= np.median(logs)
        scale = self.scale * 2.0 ** (-np.sign(logs) * (np.abs(logs) > math.log(_UNEVEN)))
        scale = np.minimum(scale, np.max([inner.scale, self.scale, np.abs(self.x - inner.x0)], 0))
        sizes, axes = np.linalg.eigh(curvature * np.outer(scale / self.scale, scale / self.scale))
        logs = -_STRETCH_POWER * np.log(np.maximum(sizes, _NARROWEST**2 * sizes[-1]))
        stretch = np.clip(np.exp(logs - logs.mean()), 1 / _MOST_STRETCH, _MOST_STRETCH)
        return replace(self, scale=scale, stretch=axes * stretch @ axes.T)

    def _described(
        self, context: Context, local: LocalMisfit, x: Array | None = None
    ) -> tuple[Record, Surroundings]:
        """Describe the centre of `local`, which is `x` to the user."""
        problem, fit = context.problem, local.fit
        x = problem.box.clip(self.warp.to_x(local.centre)) if x is None else x
        shape = local.shape / self.warp.derivative(x)[:, None]
        misfit, error = local.misfit(fitted=not np.array_equal(x, problem.x0))
        (means, slopes), inverse, fun = fit.at(0 * x), np.linalg.inv(shape), max(misfit, 0.0)
        step = self.step * np.sqrt(np.mean(shape**2, axis=1))
        gradient, covariance = local.gradient()
        noise_root, data_root, flat = local.parameter_roots()
        if problem.observed and problem.observed.sigma is None:
            spare = local.data.used.sum() - len(data_root)
            data_root = data_root * (math.sqrt(fun / spare) if spare > 0 else math.nan)
        record = Record(x, fun, error, step, local.noise(), means, fit.mean_variance**0.5)
        return record, Surroundings(
            gradient=gradient @ inverse,
            gradient_stderr=np.abs(np.diag(inverse.T @ covariance @ inverse)) ** 0.5,
            minimum=self.warp.to_x(self.trial),
            minimum_stderr=coordinate_errors(
                noise_root, flat, problem.with_implied(shape), _INVOLVED
            ),
            outputs_jac=slopes.T @ inverse,
            covariance_root=data_root @ shape.T,
        )
