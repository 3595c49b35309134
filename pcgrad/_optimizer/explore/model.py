"""The global model: a Gaussian process for the objective, for each limit, and for failure."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr

from pcgrad._box import Box
from pcgrad._optimizer.calls import first_alike
from pcgrad._optimizer.explore.cube import DRAW, LEADERS, Cube
from pcgrad._optimizer.explore.damping import Damping
from pcgrad._optimizer.explore.gaussian import TINY, Means, Process
from pcgrad._optimizer.explore.sites import Sites
from pcgrad._optimizer.report import Record, Surroundings
from pcgrad._typing import Array, Mask

# A point counts as within the limits from this chance on.
_LIKELY = 0.9
# The descent's first probes go this share of the lengths.
_PROBE_SHARE = 0.5
# The model's errors at its best point are so many times too small, in value and in place. It is
# never quite right, and the best point is where it errs most on the hopeful side.
_MISFIT = 2.0
# The places that may hold the minimum are drawn anew so many times, which lets their spread settle.
_RESAMPLINGS = 5
# Places that are spread by this share of a range are nearly anywhere: an even spread has 0.29.
_ANYWHERE = 0.25
# This share of the points counts as low: enough to meet a rare loss, and few enough to miss a wall.
_LOW_SHARE = 1 / 3


class GlobalModel:
    """The processes for some `sites`, of which those that are `allowed` may be the answer.

    `thetas` has the parameters of each at its last fit, as far as there was one.
    """

    def __init__(self, cube: Cube, sites: Sites, allowed: Mask, thetas: list[Array]) -> None:
        self.cube, self._points, problem = cube, sites.points[allowed], cube.problem
        self._pending = np.repeat(sites.points, sites.pending.astype(int), axis=0)[-DRAW:]
        sites, self._limits = sites.thinned(allowed), problem.output_limits
        features, dim = cube.features(sites.points), problem.exists(sites.points).sum(axis=1).mean()
        means, counts, squares = sites.means, sites.counts, sites.squares
        ordered = int(cube.ordered.sum())
        data = [
            Means(features[has], means[has, k], counts[has, k], squares[has, k], ordered, dim)
            for k, has in enumerate(sites.counts.T > 0)
        ]
        if data[-1].values.any():
            self._limits = self._limits.joined(Box(np.array([-np.inf]), np.array([0.5])))
        else:
            data.pop()
        self.damping = Damping.likeliest(data[0], thetas[0] if thetas else None)
        self._costs, data[0] = data[0].values, self.damping.applied(data[0])
        self.objective, *self._others = (
            Process(own, thetas[k] if k < len(thetas) else None) for k, own in enumerate(data)
        )

    @property
    def thetas(self) -> list[Array]:
        """The parameters of each process."""
        return [own.theta for own in (self.objective, *self._others)]

    @cached_property
    def ranked(self) -> Array:
        """The allowed points, the best first."""
        return self._points[np.argsort(-self.merit(self._points), kind="stable")]

    def mattering(self, x: Array) -> float:
        """Return about how many of the coordinates that a descent from x would move have an effect.

        It is their number if all have the same length, and less if a few are much shorter.
        """
        weights = 1 / self.cube.by_coordinate(self.objective.lengths, 1.0)
        weights = weights[self.cube.problem.movable(x)]
        return float(weights.sum() ** 2 / np.sum(weights**2)) if len(weights) else 0.0

    def merit(self, points: Array) -> Array:
        """Return how good each point is as an answer, less one standard error.

        One that may break a limit comes last.
        """
        features = self.cube.features(points)
        mean, variance, _ = self.objective.predict(features)
        doubt = np.minimum(self._log_chance(features) - math.log(_LIKELY), 0)
        # No mean of n values lies further than n of their standard deviations from the others.
        last = doubt - len(self._points) - DRAW
        return np.where(doubt < 0, last, -mean - np.sqrt(variance))

    def promise(self, points: Array, leader: Array) -> Array:
        """Return the logarithm of the expected gain on `leader`, where the limits hold."""
        features = self.cube.features(np.vstack([leader, points]))
        mean, variance, covariance = self.objective.predict(features)
        gains = _log_gain(mean[0] - mean, variance + variance[0] - 2 * covariance(0))
        return np.asarray((gains + self._log_chance(features))[1:])

    def challengers(self, rng: np.random.Generator, held: Mask | bool = False) -> Array:
        """Return the allowed points, the best first, and other points that may beat that one."""
        ranked = self.ranked
        drawn = self.cube.candidates(
            ranked[:LEADERS], self.objective, lambda own: self.promise(own, ranked[0]), rng, held
        )
        pool = np.vstack([ranked[:DRAW], drawn])
        return pool[np.unique(first_alike(pool))]

    def answer(self, rng: np.random.Generator) -> Array:
        """Return the point with the greatest merit, which need not have been called."""
        pool = self.cube.candidates(self.ranked[:LEADERS], self.objective, self.merit, rng)
        return np.asarray(pool[np.argmax(self.merit(pool))])

    def choose(self, pool: Array, called: Mask, count: int, calls: int, repeats: float) -> Array:
        """Return up to `count` points of `pool`, each for so many `calls`. The first one leads.

        Each is the point that promises most on the leader, as if the pending calls and those before
        it had been made. One that has been `called` or chosen gives way to the leader, if that
        tells more of their difference. There are no more than so many `repeats`.
        """
        features = self.cube.features(np.vstack([pool, self._pending]))
        mean, variance, covariance = self.objective.predict(features)
        noise, chance = self.objective.noise / calls, self._log_chance(features)
        best, shared, known = mean[0], covariance(0), np.empty((0, len(features)))
        called, chosen = called.copy(), list[int]()

        def suppose(row: int, noise: float) -> None:
            nonlocal best, shared, known, variance
            told = (covariance(row) - known[:, row] @ known) / math.sqrt(variance[row] + noise)
            known, variance = np.vstack([known, told]), np.maximum(variance - told**2, TINY)
            shared, best = shared - told[0] * told, min(best, mean[row])

        for row in range(len(pool), len(features)):
            suppose(row, self.objective.noise)
        while len(chosen) < count and (repeats > 0 or not called.all()):
            scores = _log_gain(best - mean, variance + variance[0] - 2 * shared) + chance
            rows = np.flatnonzero(~called | (repeats > 0))
            row = int(rows[np.argmax(scores[rows])])
            tells = (variance[[0, row]] - shared[row]) ** 2 / (variance[[0, row]] + noise)
            row = 0 if called[row] and tells[0] > tells[1] else row
            suppose(row, noise)
            repeats, called[row] = repeats - called[row], True
            chosen.append(row)
        return pool[chosen]

    def forecast(self, x: Array, unit: float) -> Record:
        """Describe x by the model's mean there, with an error that allows for its being wrong."""
        process, step = self.objective, np.full(len(x), np.nan)
        mean, variance, _ = process.predict(features := self.cube.features(x[None]))
        fun = self.damping.undone(process.level + process.spread * mean)
        size = float(unit * process.spread / self.damping.slopes(fun)[0])
        hidden = unit * self._hidden_losses()
        error = math.hypot(_MISFIT * process.doubt * size * math.sqrt(variance[0]), hidden.mean())
        noise = math.hypot(size * math.sqrt(process.noise), *hidden / math.sqrt(len(hidden)))
        record = Record(x, unit * float(fun[0]), error, step, noise)
        if not self._limited:
            return record
        means, errors = np.hstack([own.in_units(features) for own in self._limited])
        return replace(record, outputs=means, outputs_stderr=errors)

    def widths(self, x: Array) -> Array:
        """Return the widths for the descent's first probes around x.

        Probes that reach where a limited output soars would misjudge its slope, and not narrow.
        """
        features = self.cube.features(x[None])[0]
        each = [self.objective.lengths, *(own.lengths_at(features) for own in self._limited)]
        lengths = np.minimum(self.cube.by_coordinate(np.min(each, axis=0), 1.0), 1)
        dim = self.cube.problem.exists(x).sum()
        return np.asarray(_PROBE_SHARE * lengths * self.cube.widths / dim**0.25)

    def surroundings(self, x: Array, rng: np.random.Generator) -> Surroundings:
        """Return how far from x the minimum may be, under the choices of x.

        That is the spread of the lowest places of functions that are drawn from the model. The next
        draw is made at those places, moved by the differences between them, and now and then far
        along one coordinate, lest they shrink to a point.
        """
        cube, problem = self.cube, self.cube.problem
        centre, free = cube.places(x), problem.movable(x)
        shape = DRAW, len(x)
        places = centre + (rng.random(shape) - centre) * rng.random((DRAW, 1))
        for _ in range(_RESAMPLINGS):
            pool = np.vstack([x, cube.points(np.where(free, places, centre))])
            features = cube.features(pool)
            costs = self.objective.draws(features, DRAW, rng)
            for k, process in enumerate(self._others):
                excess = self._limits.part(k).excess(process.draws(features, DRAW, rng))
                costs[excess > 0] = np.inf
            lowest = pool[costs.argmin(axis=1)]
            places = cube.places(lowest)
            places += rng.random((DRAW, 1)) * (rng.permutation(places) - rng.permutation(places))
            leaps = rng.random(shape) < 0.5 / len(x)
            places += leaps * (rng.random(shape) - places) * rng.random(shape)
        errors = _MISFIT * np.sqrt(np.mean(problem.with_implied((lowest - x).T) ** 2, axis=1))
        errors[: len(x)][~free | (cube.places(lowest).std(axis=0) > _ANYWHERE)] = np.inf
        return Surroundings(minimum=x, minimum_stderr=errors)

    @property
    def _limited(self) -> list[Process]:
        """The processes of the limited outputs, without that of failure."""
        return self._others[: self.cube.problem.outputs - 1]

    def _hidden_losses(self) -> Array:
        """Return what the damping took from each mean that the other points expect to be low.

        A high value there is a rare loss, which may strike at the best point as well.
        """
        damping, expected = self.damping, self.objective.left_out()
        rows = np.argsort(expected)[: math.ceil(_LOW_SHARE * len(expected))]
        costs, usual = self._costs[rows], damping.undone(expected[rows])
        return np.asarray(np.maximum(costs - damping(costs) - (usual - damping(usual)), 0))

    def _log_chance(self, features: Array) -> Array:
        """Return the logarithm of the chance that all limits hold at each row."""
        total, limits = np.zeros(len(features)), self._limits
        for process, low, high in zip(self._others, limits.lower, limits.upper, strict=True):
            mean, sd = process.in_units(features)
            total += log_ndtr((high - mean) / sd) + log_ndtr((mean - low) / sd)
        return total


def _log_gain(gain: Array, variance: Array) -> Array:
    """Return the logarithm of the expected positive part of a normal `gain`."""
    sd = np.sqrt(np.maximum(variance, TINY**2))
    z = gain / sd
    expected = z * ndtr(z) + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    # Far below zero that underflows, and z alone keeps the order.
    return np.asarray(np.log(sd * np.maximum(expected, TINY)) + z * (expected < TINY))
