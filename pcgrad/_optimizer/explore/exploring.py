"""The phase that searches the whole box, and hands its best region to the descent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from pcgrad._box import Box
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.explore.gaussian import GlobalModel, Process
from pcgrad._optimizer.phase import Context, NextBatch, OptimizerPhase, Step
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import Candidate, Ending, Handover, Record, Report
from pcgrad._typing import Array, Mask

# The search takes this share of the calls.
_SHARE = 0.6
# It takes no more than so many, since a fit costs their cube.
_MOST_CALLS = 240
# Beyond this many coordinates a descent gains more from a call, and the share falls as the square.
_FEW_COORDINATES = 16
# A fit to data learns far more from a call than the search can, and leaves it this share of that.
_FITTING_SHARE = 0.5
# It is not worth beginning with fewer calls than this, or than a batch.
_LEAST_CALLS = 8
# A descent is not worth beginning with fewer than this, and the search keeps them.
_LEAST_DESCENT = 50
# This share of the search is a Sobol design, before any model.
_DESIGN_SHARE = 0.25
# Each batch adds this share to the calls, which makes about fifteen fits.
_GROWTH = 0.1
# Of earlier calls it keeps so many, for the time of a fit.
_MOST_PREVIOUS = 160
# Candidates come in draws of so many: one over the box, and then some around the best so far.
_CANDIDATES, _REFINEMENTS = 256, 3
# Those are drawn around this many points.
_LEADERS = 6
# Their moves range between these shares of the model's length scales.
_MOVES = (0.01, 1.0)
# A projection takes up to milliseconds, so no more than this many candidates get one in each draw.
_PROJECTED = 8
# A point counts as within the limits from this chance on.
_LIKELY = 0.9
# The descent's first probes go this share of the length scales.
_PROBE_SHARE = 0.5


class Cube:
    """The box as a unit cube, in logarithms where it spans decades. Whole numbers share evenly."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._logs = problem, problem.in_logs
        self._low = self._stretched(problem.box.lower) - problem.whole / 2
        self.widths = self._stretched(problem.box.upper) + problem.whole / 2 - self._low

    def places(self, points: Array) -> Array:
        """Return where `points` lie in the cube."""
        return np.asarray((self._stretched(points) - self._low) / self.widths)

    def features(self, points: Array) -> Array:
        """Return their places, with a column for each of a category's choices at the end."""
        problem = self.problem
        choices = [
            (points[:, [k]] == np.arange(problem.box.upper[k] + 1)) / 2
            for k in np.flatnonzero(problem.unordered)
        ]
        return np.hstack([self.places(points)[:, ~problem.unordered], *choices])

    def points(self, places: Array, least: int) -> Array:
        """Return the feasible points among `places`, and projections of others up to `least`."""
        problem, points = self.problem, self._low + self.widths * np.clip(places, 0, 1)
        points[:, self._logs] = np.exp(points[:, self._logs])
        points = problem.box.clip(np.where(problem.whole, np.rint(points), points))
        if problem.constraints is None:
            return points
        feasible, shape = problem.feasible, np.diag(self.widths)
        allowed = feasible.allows(points)
        if feasible.nonlinear:
            slacks = [feasible.slacks(x, feasible.nonlinear)[0] for x in points[allowed]]
            allowed[allowed] = [np.all(own >= 0) for own in slacks]
        others = points[~allowed][: max(least - allowed.sum(), 0)]
        moved = (feasible.nearest(x, shape, feasible.nonlinear) for x in others)
        return np.vstack([points[allowed], *(problem.x0 if x is None else x for x in moved)])

    def _stretched(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self._logs, np.log(points), points)


@dataclass(frozen=True)
class Exploring(OptimizerPhase):
    """The next batch of the search. Its model is fitted anew to the run's table each time."""

    asked: Array
    # The best point so far, and the parameters of each process at its last fit.
    best: Array
    thetas: list[Array]
    # The variance of one call, once the search has ended on `best`.
    variance: float = 0.0

    @classmethod
    def begin(cls, context: Context) -> Step:
        """Go on from the samples so far. Without any, ask for x0 and a design."""
        problem, cube, calls = context.problem, Cube(context.problem), _planned_calls(context)
        if len(context.calls.having(Role.SAMPLE)):
            return cls(problem.x0[None], problem.x0, []).replanned(context)
        inside = np.count_nonzero(~problem.box.excess(_known(context, cube).points).any(axis=1))
        count = max(_batch_size(context, _DESIGN_SHARE * calls - inside, calls), 2)
        asked = np.vstack([problem.x0, _design(context, cube, count - 1)])
        return cls(asked, problem.x0, []), Report()

    def least_pairs(self, context: Context) -> int:
        return len(self.asked) // 2

    def ask(self, context: Context) -> NextBatch:
        return NextBatch(self.asked, self.best, Role.SAMPLE)

    def tell(self, context: Context, batch: NextBatch, calls: Calls) -> Step:
        phase, report = self.replanned(context)
        return phase, replace(report, is_iteration=True)

    def candidate(self, context: Context, ending: Ending) -> Candidate:
        return Candidate(self.best, context.recorder(RunningNoise.known(self.variance)))

    def replanned(self, context: Context) -> Step:
        """Fit the model, and choose the next batch or else the point to go on from."""
        problem, cube = context.problem, Cube(context.problem)
        known = _known(context, cube)
        left = _planned_calls(context) - len(known.having(Role.SAMPLE))
        count, values = _batch_size(context, _GROWTH * len(known), left), context.scaled(known)
        # An output that has never worked leaves no point to choose.
        worked = np.asarray(~np.isnan(values[:, 0]) & ~np.isnan(values).all(axis=0).any())
        allowed = worked & _are_feasible(problem, known.points)
        if not allowed.any():
            if count:
                return replace(self, asked=_design(context, cube, count)), Report()
            return self, Report(ending=Ending.FAILING)
        model = _fitted(problem, cube.features(known.points), values, worked, self.thetas)
        points, rng = known.points[allowed], np.random.default_rng(context.seed("directions"))

        def merit(candidates: Array) -> Array:
            features = cube.features(candidates)
            mean, variance, _ = model.objective.predict(features)
            doubt = np.minimum(model.log_chance(features) - math.log(_LIKELY), 0)
            return np.where(doubt < 0, doubt - len(values), -mean - np.sqrt(variance))

        best = points[np.argmax(merits := merit(points))]
        leaders = points[np.argsort(-merits)[:_LEADERS]]
        mean, variance, _ = model.objective.predict(cube.features(best[None]))
        report = Report(best=_forecast(context.unit, model.objective, best, mean[0], variance[0]))
        told = replace(self, best=best, thetas=[p.theta for p in (model.objective, *model.others)])
        lengths = np.ones(problem.dim)
        lengths[~problem.unordered] = model.objective.lengths[: np.sum(~problem.unordered)]
        if count:
            pool = _candidates(
                cube, leaders, lengths, lambda own: model.promise(cube.features(own), mean[0]), rng
            )
            chosen = model.choose(cube.features(pool), mean[0], count)
            return replace(told, asked=pool[chosen]), report
        pool = _candidates(cube, leaders, lengths, merit, rng)
        best = pool[np.argmax(merit(pool))]
        too_few = 2 * context.pairs_left < _LEAST_DESCENT
        if problem.observed is None and (too_few or problem.unordered.all()):
            told = replace(
                told, best=best, variance=model.objective.noise * model.objective.spread**2
            )
            return told, replace(report, ending=Ending.BUDGET)
        widths = _PROBE_SHARE * np.minimum(lengths, 1) * cube.widths / problem.dim**0.25
        return told, replace(report, handover=Handover(best, widths))


def is_unfinished(context: Context) -> bool:
    """Return whether a run that begins, or begins anew, has the box still to search."""
    problem = context.problem
    if not (problem.explore and problem.dim):
        return False
    # An earlier format of checkpoint loses the samples once the descent has begun.
    has_samples = len(context.calls.having(Role.SAMPLE)) > 0 or not context.nfev
    return bool(problem.unordered.all()) or (has_samples and _planned_calls(context) > context.nfev)


def _planned_calls(context: Context) -> int:
    """Return the calls of the search: none if it gives way to the descent at once."""
    problem = context.problem
    calls = context.nfev + 2 * context.pairs_left
    share = min(_FEW_COORDINATES / max(problem.dim, 1), 1) ** 2
    planned = int(share * min(_SHARE * calls, _MOST_CALLS))
    if problem.observed is not None:
        planned = int(_FITTING_SHARE * planned)
    elif _LEAST_CALLS <= planned > calls - _LEAST_DESCENT or problem.unordered.all():
        planned = min(calls, _MOST_CALLS)
    return planned * (planned >= max(_LEAST_CALLS, 2 * context.limits.whole_pairs))


def _known(context: Context, cube: Cube) -> Calls:
    """Return the calls that the model is fitted to: its own, and a choice of the earlier ones."""
    given = context.calls.having(Role.GIVEN)
    given = given.select(np.asarray(np.isfinite(cube.places(given.points)).all(axis=1)))
    if len(given) > _MOST_PREVIOUS:
        spread = np.linspace(0, len(given) - 1, _MOST_PREVIOUS - _LEADERS).astype(int)
        given = given.select(np.union1d(spread, np.argsort(given.costs)[:_LEADERS]))
    return given.joined(context.calls.having(Role.SAMPLE))


def _batch_size(context: Context, wanted: float, left: int) -> int:
    """Return about `wanted` calls, in whole batches that the budget has room for."""
    whole = 2 * context.limits.whole_pairs
    room = min(whole * round(left / whole), whole * (context.pairs_left * 2 // whole))
    return max(min(whole * max(round(wanted / whole), 1), room), 0)


def _design(context: Context, cube: Cube, count: int) -> Array:
    """Return `count` feasible points that are spread over the box."""
    sobol = qmc.Sobol(cube.problem.dim, seed=np.random.default_rng(context.seed("directions")))
    places = sobol.random_base2(math.ceil(math.log2(max(count, _CANDIDATES))))
    return cube.points(places, count)[:count]


def _are_feasible(problem: Problem, points: Array) -> Mask:
    inside = ~problem.box.excess(points).any(axis=1)
    if problem.has_constraints:
        inside &= problem.feasible.allows(points)
        inside[inside] = [*map(problem.feasible.holds, points[inside])]
    return np.asarray(inside)


def _fitted(
    problem: Problem, features: Array, values: Array, worked: Mask, thetas: list[Array]
) -> GlobalModel:
    """Fit the objective and the limited outputs. Failure is one more, whose chance is limited."""
    objective = values[worked, 0]
    # Only the low values matter, so those above the median count by their logarithm.
    middle = np.median(objective)
    span = middle - objective.min() or np.ptp(objective) or 1.0
    tamed = np.minimum(objective, middle) + span * np.log1p(
        np.maximum(objective - middle, 0) / span
    )
    data = [(features[worked], tamed)]
    data += [(features[~np.isnan(own)], own[~np.isnan(own)]) for own in values.T[1:]]
    limits = problem.output_limits
    if not worked.all():
        data.append((features, 1.0 * ~worked))
        limits = limits.joined(Box(np.array([-np.inf]), np.array([0.5])))
    fits = [Process(*own, thetas[k] if k < len(thetas) else None) for k, own in enumerate(data)]
    return GlobalModel(fits[0], fits[1:], limits)


def _candidates(
    cube: Cube,
    leaders: Array,
    lengths: Array,
    score: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Array:
    """Return the `leaders`, points all over the box, and more around those with a high `score`."""
    shape, unordered = (_CANDIDATES, len(lengths)), cube.problem.unordered
    pool = np.vstack([leaders, cube.points(rng.random(shape), _PROJECTED)])
    scores, (least, most) = score(pool), np.log(_MOVES)
    for _ in range(_REFINEMENTS):
        sizes = np.exp(rng.uniform(least, most, (_CANDIDATES, 1))) * np.minimum(lengths, 1)
        # Moving only some coordinates keeps what is good about the others.
        moved = rng.random(shape) < rng.random((_CANDIDATES, 1))
        places = np.resize(cube.places(leaders), shape)
        places += moved * sizes * rng.standard_normal(shape)
        places = np.where(unordered & moved & (rng.random(shape) < 0.5), rng.random(shape), places)
        drawn = cube.points(places, _PROJECTED)
        pool, scores = np.vstack([pool, drawn]), np.append(scores, score(drawn))
        leaders = pool[np.argsort(-scores)[:_LEADERS]]
    return pool


def _forecast(unit: float, process: Process, x: Array, mean: float, variance: float) -> Record:
    """Describe x by the model's `mean` and `variance` there."""
    size = process.spread * unit
    fun, step = process.level * unit + size * mean, np.full(len(x), np.nan)
    return Record(x, fun, size * math.sqrt(variance), step, size * math.sqrt(process.noise))
