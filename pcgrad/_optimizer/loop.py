"""A run as one loop over phases: ask the phase for a batch, and tell it the values.

`minimize`, ask and tell, and a run from a checkpoint all drive this loop.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._evaluation.outputs import NO_VALUE
from pcgrad._optimizer.descent.layout import least_round
from pcgrad._optimizer.descent.start import Start
from pcgrad._optimizer.explore.exploring import Explore, planned_calls
from pcgrad._optimizer.fit.fitting import Fitting
from pcgrad._optimizer.models.interface import power_of_two
from pcgrad._optimizer.phases import (
    Batch,
    Context,
    Measure,
    Ongoing,
    Phase,
    Rounds,
    Search,
    begin_descent,
)
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.problem import Limits, Problem
from pcgrad._optimizer.result import (
    ENDINGS,
    EXPLORED,
    HINDRANCES,
    MAXITER,
    RUNNING,
    Status,
    describe,
)
from pcgrad._optimizer.tally import Ending, Tally
from pcgrad._typing import Array, Indices
from pcgrad._warnings import warn

# Such a constant exceeds all other values so far by this factor. Probes widen too slowly for a
# function's own growth to make that leap.
_LEAP = 1e3

# Fourth powers stay finite up to this many units. Higher probes are clipped to it, and the run
# begins anew at a lower one, with a new unit.
_MOST_VALUE = 1e60
# Failures are judged by their share once there have been this many, which is no chance.
_ENOUGH_FAILURES = 100


@dataclass(frozen=True)
class Forbidden:
    """What the values so far say about such a constant."""

    # The size of the largest ordinary value.
    usual: float = 0.0
    # The latest value to make the leap, and whether it has come a second time.
    suspect: float = math.nan
    confirmed: bool = False
    # Whether one point has given both that value and another, which makes it a real, rare loss.
    by_chance: bool = False

    def updated(self, points: Array, values: Array) -> Forbidden:
        """Return the state after one more batch."""
        finite, found = values[np.isfinite(values)], self
        if self.by_chance or not len(finite):
            return self
        top = float(finite.max())
        usual = float(np.abs(finite[finite < top]).max(initial=self.usual))
        if not self.confirmed:
            if not top > _LEAP * usual > 0:
                return replace(self, usual=max(usual, abs(top)))
            found = Forbidden(usual, top, bool(top == self.suspect or np.sum(finite == top) > 1))
        struck, spared = points[values == found.suspect], points[values < found.suspect]
        both = {x.tobytes() for x in struck} & {x.tobytes() for x in spared}
        if not (found.confirmed and both):
            return found
        return replace(found, confirmed=False, by_chance=True)

    def masked(self, values: Array) -> Array:
        """Return `values` with NaN for the constant."""
        return np.where(values == self.suspect, np.nan, values) if self.confirmed else values


@dataclass(frozen=True)
class Run:
    """A run between two batches. Its methods return a new run, and leave this one as it is."""

    coordinates: Coordinates
    limits: Limits
    tally: Tally
    # None if the run is yet to begin at its best point, as after an upgrade.
    phase: Phase | None = None
    # A power of two near the first values, in units of which the phases work.
    unit: float = 0.0
    forbidden: Forbidden = field(default_factory=Forbidden)
    # The causes of failed calls that the user has been warned of.
    warned: tuple[str, ...] = ()
    # Whether some call has used its rng.
    drew: bool = False
    # The calls of the search of the box, and its failures, which say nothing about func near x.
    explored: list[int] = field(default_factory=lambda: [0, 0])

    @classmethod
    def begin(cls, problem: Problem, limits: Limits, entropy: int, start: Start | None) -> Run:
        """Begin a run, from `start` if a fitted estimator gave one."""
        run = cls(Coordinates(problem), limits, Tally(entropy))
        if problem.observed and not run.coordinates.reduced.dim:
            raise ValueError("bounds and equalities fix every coordinate. A fit needs a free one.")
        if problem.explore and run.coordinates.reduced.dim and planned_calls(run.context):
            return replace(run, phase=Explore.begin(run.context, *run._previous()))
        if start is not None:
            run = replace(run, unit=power_of_two(np.sqrt([start.noise.variance])))
            start = replace(start, noise=start.noise.scaled(run.unit or 1.0))
        return replace(run, phase=_local_phase(run.context, run.coordinates.reduced.x0, start))

    @property
    def context(self) -> Context:
        """What the phases see of the run."""
        return Context(
            self.coordinates.reduced,
            self.limits,
            self.tally,
            self.unit,
            self.drew,
            self.forbidden.by_chance,
        )

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask."""
        return self._status is not RUNNING

    @cached_property
    def batch(self) -> Batch:
        """The next batch, in the free coordinates. It depends on the state alone."""
        assert self.phase is not None
        return self.phase.ask(self.context)

    def ask(self) -> Array:
        """Return the points of the next batch."""
        return self.coordinates.points(self.batch.points)

    def streams(self) -> Indices:
        """Return a number for each of those points. Under `crn`, equal ones share a stream."""
        if self.batch.streams is None:
            return np.arange(len(self.batch.points)) // (1 + self.coordinates.problem.crn)
        return self.batch.streams.copy()

    def tell(
        self,
        values: Array,
        cause: str = NO_VALUE,
        extra_calls: int = 0,
        drew: bool = False,
        names: tuple[str, ...] | None = None,
    ) -> Run:
        """Take the batch's `values`, a column per output, and the commonest `cause` of NaN so far.

        It also counts `extra_calls`, and notes whether the function `drew` from its rng.
        """
        assert self.phase is not None
        run = replace(self.charged(len(values) + extra_calls), drew=self.drew or drew)
        tally, problem = run.tally, self.coordinates.problem
        tally.batches += 1
        if not np.isnan(values).all():
            tally.width, tally.names = values.shape[1], list(names) if names else None
        values = values * np.append(problem.sign, np.ones(values.shape[1] - 1))
        needed = values
        if problem.observed is not None:
            lost = np.isnan(values).all()
            residuals = values if lost else run.context.misfit.residuals(values)
            needed = np.sum(residuals**2, axis=1, keepdims=True)
            values = values if isinstance(self.phase, Fitting) else needed
        forbidden = self.forbidden.updated(self.batch.points, needed[:, 0])
        failed = np.isnan(forbidden.masked(needed[:, 0])) | ~np.isfinite(needed).all(axis=1)
        values = np.where(failed[:, None], np.nan, values)
        tally.n_failed += int(failed.sum())
        unit = 1.0 if isinstance(self.phase, Fitting) else self.unit or power_of_two(values[:, 0])
        run = replace(run, unit=unit, forbidden=forbidden)
        with np.errstate(over="ignore"):
            values[:, 0] /= run.unit or 1.0
        if isinstance(self.phase, Search | Rounds):
            if self.forbidden.confirmed and forbidden.by_chance:
                # The losses that were dropped so far have misled the run.
                return run.restarted(self.coordinates.reduced.x0)
            if np.any(values[:, 0] < -_MOST_VALUE):
                return run.restarted(self.batch.points[np.nanargmin(values[:, 0])])
            values[:, 0] = np.minimum(values[:, 0], _MOST_VALUE)
        phase = self.phase.tell(run.context, self.batch, values.reshape(-1, 2, values.shape[1]))
        if isinstance(self.phase, Explore):
            run = replace(run, explored=[tally.nfev, tally.n_failed])
        calls, failures = np.subtract([tally.nfev, tally.n_failed], run.explored)
        if (tally.finished or failures >= _ENOUGH_FAILURES) and 2 * failures > calls:
            tally.ending = Ending.FAILING
        tally.finished |= tally.ending == Ending.FAILING
        if forbidden.confirmed:
            cause = f"gave {forbidden.suspect:g}, which is taken as inf,"
        warns = bool(failed.any()) and cause not in self.warned and tally.ending != Ending.FAILING
        if warns:
            warn(
                f"func {cause} in most of the calls that have failed, {tally.n_failed} of "
                f"{tally.nfev} so far. Pairs with a failed call are dropped, and n_failed counts "
                "such calls. If they lie beyond the edge of func's domain, give bounds."
            )
        return replace(run, phase=phase, warned=self.warned + (cause,) * warns)

    def result(self, status: Status | None = None) -> OptimizeResult:
        """Return the result so far."""
        return describe(self.coordinates, self.tally, status or self._status)

    def resumed(self) -> Run:
        """Return a run from a checkpoint, ready to go on. That needs its constraints' functions."""
        if isinstance(self.phase, Search) and not self.phase.replays(self.coordinates.reduced):
            warn(
                "The saved scale search asks for other points here, as it may on another "
                "processor. It starts again, and its calls so far count but go unused."
            )
            return self.restarted()
        return self if self.phase or self.tally.finished else self.restarted()

    def restarted(self, origin: Array | None = None) -> Run:
        """Return a run that begins anew at `origin`, by default at its best point."""
        run = replace(self.charged(0), unit=0.0)
        run.tally.ending, run.tally.finished = None, False
        if origin is None:
            origin = self.tally.best.x if self.tally.best else self.coordinates.reduced.x0
        return replace(run, phase=_local_phase(run.context, origin, None))

    def with_limits(self, limits: Limits) -> Run:
        """Go on under new limits, taking up the rounds again if the old ones had ended them."""
        run, ending = replace(self.charged(0), limits=limits), self.tally.ending
        more_calls = ending == Ending.BUDGET and limits.maxfev > self.limits.maxfev
        if not (more_calls or (ending == Ending.TOLERANCE and limits.tol != self.limits.tol)):
            return run
        last, context = self._ongoing, run.context
        left = last.pairs_left(context) if isinstance(last, Rounds) else context.pairs_left()
        if left < least_round(limits):
            return run
        run.tally.ending, run.tally.finished = None, False
        return replace(run, phase=last.affordable(context)) if last else run.restarted()

    def charged(self, calls: int) -> Run:
        """Return the run with a tally of its own, which counts so many more calls."""
        tally = copy.copy(self.tally)
        tally.nfev += calls
        return replace(self, tally=tally)

    def _previous(self) -> tuple[Array, Array]:
        """Return the earlier calls that agree with the fixed and the implied coordinates."""
        coordinates, problem = self.coordinates, self.coordinates.problem
        table = (
            np.empty((0, problem.dim + problem.outputs))
            if problem.previous is None
            else problem.previous
        )
        points, values = table[:, : problem.dim], table[:, problem.dim :].copy()
        values[:, 0] *= problem.sign
        same = np.isclose(coordinates.points(points[:, coordinates.free]), points).all(axis=1)
        return points[same][:, coordinates.free], values[same]

    @property
    def _ongoing(self) -> Ongoing | None:
        last = self.phase.before if isinstance(self.phase, Measure) else self.phase
        return last if isinstance(last, Ongoing) else None

    @property
    def _status(self) -> Status:
        if self.tally.finished:
            status, success, message = ENDINGS[self.tally.ending]
            if self.tally.ending == Ending.BUDGET and (last := self._ongoing):
                hints = HINDRANCES | (EXPLORED if self.coordinates.problem.explore else {})
                message += hints[last.hindrance(self.context)]
            return status, success, message
        if self.limits.maxiter is None or len(self.tally.history) < self.limits.maxiter:
            return RUNNING
        last = self._ongoing
        escaping = isinstance(last, Rounds) and last.is_escaping(self.coordinates.reduced)
        return ENDINGS[Ending.DIVERGED] if escaping else MAXITER


def _local_phase(context: Context, origin: Array, start: Start | None) -> Phase:
    if context.problem.observed is not None:
        return Fitting.begin(context, origin)
    if context.problem.unordered.all():
        context.tally.ending = Ending.FLAT
        return Measure(origin)
    return begin_descent(context, origin, start)
