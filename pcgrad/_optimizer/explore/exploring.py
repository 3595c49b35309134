"""The phase that searches the whole box, and hands its best region to the descent."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.calls import Calls, Role, first_alike, is_among
from pcgrad._optimizer.explore.choices import owed_points, rivals
from pcgrad._optimizer.explore.cube import DRAW, Cube
from pcgrad._optimizer.explore.model import GlobalModel
from pcgrad._optimizer.explore.sites import Sites
from pcgrad._optimizer.phase import Context, NextBatch, OptimizerPhase, Step
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import Candidate, Ending, Handover, Report, Surroundings
from pcgrad._typing import Array, Mask

# The search takes this share of the calls.
_SHARE = 0.6
# It takes no more than so many for the ordered coordinates, since a fit costs their cube.
_MOST_CALLS = 240
# If more coordinates than this matter, a descent gains more from a call, and the search's calls
# fall as the square.
_FEW_COORDINATES = 16
# It keeps this share of them, which is about what it takes to find the few that matter most.
_LEAST_KEPT = 1 / 3
# It goes on up to this share while the choice of a category is in doubt.
_RACE_SHARE = 0.7
# It is in doubt while another promises this share of the standard error of all the calls left. The
# race then lasts until the choices are about three of their own standard errors apart.
_DOUBT = 0.01
# A fit to data learns far more from a call than the search can, and leaves it this share of that.
_FITTING_SHARE = 0.5
# It is not worth beginning with fewer calls than this, or than a batch.
_LEAST_CALLS = 8
# A descent is not worth beginning with fewer than this, and the search keeps them.
_LEAST_DESCENT = 50
# This share of the search is a Sobol design, before any model.
_DESIGN_SHARE = 0.25
# This share of later calls goes to gaps between the others. A model that has stretched one end of a
# range takes the rest for known, and would never look there.
_GAP_SHARE = 0.1
# They begin after so many calls. Until then the model's own doubt spreads the calls.
_FIRST_GAP = 40
# Each batch adds this share to the calls, which makes about fifteen fits.
_GROWTH = 0.1
# Among so many points of a design, one of a small space is hardly ever missing.
_ALL_POINTS = 16 * DRAW


@dataclass(frozen=True)
class Exploring(OptimizerPhase):
    """The next batch of the search. Its model is fitted anew to the run's table each time."""

    asked: Array
    # The best point so far, and the parameters of each process at its last fit.
    best: Array
    thetas: list[Array]
    # The calls of the search for which its design was made.
    planned: int
    # The variance of one call, once the search has ended on `best`.
    variance: float = 0.0

    least_told: ClassVar[float] = 0.0

    @classmethod
    def begin(cls, context: Context) -> Step:
        """Ask for x0 and a design, as far as the samples so far do not make up for them."""
        problem, cube, calls = context.problem, Cube(context.problem), _planned_calls(context)
        inside = int(np.sum(~problem.box.excess(Sites.of(context, cube).points).any(axis=1)))
        count, samples = (
            _batch_size(context, _DESIGN_SHARE * calls - inside, calls),
            _samples(context),
        )
        if len(samples) and not (count and _DESIGN_SHARE * calls > max(inside, len(samples))):
            return cls(problem.x0[None], problem.x0, [], calls).replanned(context)
        points = np.vstack([problem.x0, cube.design(count := max(count, 2), _generator(context))])
        points = _distinct(points[int(is_among(points[:1], samples)[0]) :])
        return cls(_filled(context, points[:count]), problem.x0, [], calls), Report()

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
        cube, rng = Cube(context.problem), _generator(context)
        # A budget that has grown gets the rest of its design.
        grown = _planned_calls(context) - self.planned
        if (missing := _DESIGN_SHARE * grown) >= _LEAST_CALLS and (
            count := _batch_size(context, missing, grown)
        ):
            asked = _filled(context, _distinct(cube.design(count, rng))[:count])
            return replace(self, asked=asked, planned=self.planned + grown), Report()
        sites = Sites.of(context, cube)
        # An output that has never worked leaves no point to choose.
        allowed = sites.worked & sites.counts.any(axis=0).all() & cube.holds(sites.points)
        if not allowed.any():
            count = _next_size(context, sites, _planned_calls(context))
            if count or sites.pending.any():
                return replace(self, asked=cube.design(count, rng)[: max(count, 2)]), Report()
            return self, Report(ending=Ending.FAILING)
        model = GlobalModel(cube, sites, allowed, self.thetas)
        told = replace(self, best=model.ranked[0], thetas=model.thetas)
        report = Report(best=model.forecast(told.best, context.unit))
        planned = _planned_calls(context, told.best, model.mattering(told.best))
        if context.problem.observed is None and 2 * context.pairs_left < _LEAST_DESCENT:
            # A race may have taken the calls that were meant for the descent.
            planned = context.nfev + 2 * context.pairs_left
        if count := _next_size(context, sites, planned):
            if len(asked := _searched(context, model, sites, allowed, count, rng)):
                return replace(told, asked=asked), report
            # Every point has been called, and func has no noise.
            best = told.best if (lowest := context.repeats.lowest) is None else lowest.points[0]
            sure = Surroundings(minimum=best, minimum_stderr=cube.problem.with_implied(0 * best))
            report = Report(model.forecast(best, context.unit), sure, ending=Ending.PRECISION)
            return replace(told, best=best), report
        told = replace(told, best=model.answer(rng))
        if len(asked := _raced(context, model, sites, told.best, rng)):
            return replace(told, asked=asked), report
        return told._ended(context, model, report, rng)

    def _ended(
        self, context: Context, model: GlobalModel, report: Report, rng: np.random.Generator
    ) -> Step:
        """Hand the best point to the descent, or to the last measurement."""
        problem = context.problem
        if problem.observed is None:
            report = replace(report, surroundings=model.surroundings(self.best, rng))
            if 2 * context.pairs_left < _LEAST_DESCENT or not _can_descend(problem, self.best):
                # The last measurement may have too few calls to correct a noise that is too low.
                noise = model.forecast(self.best, 1.0).noise * model.objective.doubt
                variance = noise**2 * (not context.repeats.exact)
                return replace(self, variance=variance), replace(report, ending=Ending.BUDGET)
        handover = Handover(self.best, model.widths(self.best), found=report.surroundings)
        return self, replace(report, handover=handover)


def is_unfinished(context: Context, origin: Array) -> bool:
    """Return whether a run that begins, or begins anew at `origin`, has the box still to search."""
    problem = context.problem
    if not (problem.explore and problem.dim):
        return False
    # An earlier format of checkpoint loses the samples once the descent has begun.
    has_samples = len(_samples(context)) > 0 or not context.nfev
    is_planned = has_samples and _planned_calls(context, origin) > context.nfev
    return is_planned or not problem.movable(origin).any()


def _searched(
    context: Context,
    model: GlobalModel,
    sites: Sites,
    allowed: Mask,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Return a batch of `count` calls anywhere in the box, or fewer if repeats are of no use."""
    # Until repeats have told whether func has noise, each batch has one.
    owed = model.ranked[: not (context.repeats.noisy or context.repeats.exact)]
    owed = owed[~is_among(owed, context.pending.points)]
    if (samples := len(_samples(context))) < _MOST_CALLS:
        neglected = owed_points(model, sites, allowed, count - len(owed), rng)
        owed = _distinct(np.vstack([owed, neglected]))
        gaps = int(rng.binomial(count - len(owed), _GAP_SHARE * (samples >= _FIRST_GAP)))
        owed = np.vstack([owed, model.cube.gaps(np.vstack([sites.points, owed]), gaps, rng)])
    pool = model.challengers(rng)
    if context.repeats.exact and np.sum(~sites.has(pool)) < count:
        pool = _distinct(np.vstack([pool, model.cube.design(_ALL_POINTS, rng)]))
    return _chosen(context, model, pool, owed, count)


def _raced(
    context: Context, model: GlobalModel, sites: Sites, leader: Array, rng: np.random.Generator
) -> Array:
    """Return a batch that sets `leader` beside other choices of its categories, or none.

    The race lasts while one of them promises more than the calls that are left could resolve.
    """
    left = 2 * context.pairs_left
    count = _next_size(context, sites, int(_RACE_SHARE * (context.nfev + left)))
    if not (count and model.cube.choices) or context.repeats.exact:
        return sites.points[:0]
    others = rivals(model, leader, model.challengers(rng))
    resolved = _DOUBT * math.sqrt(model.objective.noise / left)
    if not np.any(model.promise(others, leader) > math.log(resolved)):
        return sites.points[:0]
    return _chosen(context, model, np.vstack([leader, others]), sites.points[:0], count)


def _chosen(context: Context, model: GlobalModel, pool: Array, owed: Array, count: int) -> Array:
    """Return a batch of up to `count` calls: those that are `owed`, and the best of `pool`.

    Late in a long search each point gets several calls, so that the model has room for them all.
    """
    samples = _samples(context)
    called = is_among(pool, np.vstack([context.problem.as_called(samples), owed]))
    calls = 1 + len(samples) // _MOST_CALLS * context.repeats.noisy
    rest, repeats = count - len(owed), context.repeats.worth_asking
    points = model.choose(pool, called, math.ceil(rest / calls), calls, repeats)
    return _filled(context, np.vstack([owed, np.repeat(points, calls, axis=0)[:rest]]))


def _filled(context: Context, points: Array) -> Array:
    """Return `points` in whole batches. Those of a pair differ, since they may share a stream."""
    whole = 2 * context.limits.whole_pairs
    points = np.resize(points, (len(points) + -len(points) % whole, points.shape[1]))
    rows = np.argsort(first_alike(points), kind="stable")
    return points[rows.reshape(2, -1).T.ravel()]


def _can_descend(problem: Problem, x: Array) -> bool:
    """Return whether a descent from x could visit more points than the search has room for."""
    movable = problem.movable(x)
    places = np.log1p(problem.box.width[movable]).sum()
    return bool(not problem.whole[movable].all() or places > math.log(_MOST_CALLS))


def _planned_calls(context: Context, x: Array | None = None, mattering: float = 1.0) -> int:
    """Return the calls of the search: none if it gives way at once.

    That depends on its best point x, and on the number of coordinates that are `mattering` there.
    """
    problem, whole = context.problem, 2 * context.limits.whole_pairs
    calls = context.nfev + 2 * context.pairs_left
    if context.is_mostly_pending or (x is not None and not _can_descend(problem, x)):
        return calls
    planned = int(min(_SHARE * calls, max(_MOST_CALLS, 2 * whole)))
    planned = int(planned * np.clip((_FEW_COORDINATES / mattering) ** 2, _LEAST_KEPT, 1))
    if problem.observed is not None:
        planned = int(_FITTING_SHARE * planned)
    elif planned > calls - _LEAST_DESCENT:
        planned = calls
    return planned * (planned >= max(_LEAST_CALLS, whole))


def _next_size(context: Context, sites: Sites, planned: int) -> int:
    """Return the size of the next batch of a search of so many calls."""
    samples = len(_samples(context))
    known = min(sites.calls.sum(), samples + _MOST_CALLS if context.repeats.noisy else _MOST_CALLS)
    return _batch_size(context, _GROWTH * known, planned - samples)


def _batch_size(context: Context, wanted: float, left: int) -> int:
    """Return about `wanted` calls, in whole batches that the budget has room for."""
    whole = 2 * context.limits.whole_pairs
    room = min(whole * round(left / whole), whole * (context.pairs_left * 2 // whole))
    return max(min(whole * max(round(wanted / whole), 1), room), 0)


def _samples(context: Context) -> Array:
    """Return the points of the search's calls, told or pending."""
    return np.vstack([own.having(Role.SAMPLE).points for own in (context.calls, context.pending)])


def _distinct(points: Array) -> Array:
    return points[np.unique(first_alike(points))]


def _generator(context: Context) -> np.random.Generator:
    return np.random.default_rng(context.seed("directions"))
