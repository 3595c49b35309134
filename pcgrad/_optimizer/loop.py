"""A run as one loop: ask the phase for a batch, enter its calls, and act on the phase's report.

The loop owns the table of calls, the budget, the last measurement and the verdict. `minimize`, ask
and tell, and a run from a checkpoint all drive it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._evaluation.outputs import NO_VALUE
from pcgrad._optimizer.budget import Limits, Need, last_pairs, offered_pairs
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.descent.phases import begin_descent
from pcgrad._optimizer.descent.start import Start
from pcgrad._optimizer.explore.exploring import Exploring, is_unfinished
from pcgrad._optimizer.failures import Failures
from pcgrad._optimizer.fit.fitting import Fitting
from pcgrad._optimizer.lifting import Lifting
from pcgrad._optimizer.measure import Measurement
from pcgrad._optimizer.models.interface import power_of_two
from pcgrad._optimizer.phase import Context, NextBatch, OptimizerPhase
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.recall import Recall
from pcgrad._optimizer.repeats import Repeats
from pcgrad._optimizer.report import MOST_COST, Candidate, Ending, Handover, Report
from pcgrad._optimizer.result import describe
from pcgrad._optimizer.tally import CLEARLY_WORSE, Tally
from pcgrad._optimizer.verdict import RUNNING, Status, refutes_convergence, verdict
from pcgrad._typing import Array, Indices
from pcgrad._warnings import warn

# So many batches in a row may be answered from the table alone. A descent that finds no new point
# converges in far fewer.
_MOST_RECALLED = 50


class Request(NamedTuple):
    """A phase's `batch`, and the `calls` that func is to make for it, which have no values yet."""

    batch: NextBatch
    calls: Calls
    # Where the other rows get their values, if the table knows any.
    recall: Recall | None


@dataclass(frozen=True)
class Run:
    """A run between two batches. Its methods return a new run, and leave this one as it is."""

    coordinates: Coordinates
    limits: Limits
    tally: Tally
    calls: Calls
    # None if there is nothing to move, or if the run is yet to begin anew, as after an upgrade.
    phase: OptimizerPhase | None = None
    # A power of two near the first costs, in multiples of which the phases work.
    unit: float = 0.0
    failures: Failures = field(default_factory=Failures)
    repeats: Repeats = field(default_factory=Repeats)
    # Whether some call has used its rng.
    drew: bool = False
    # The calls that are out beside the next batch. A checkpoint does not wait for them.
    pending: Calls | None = None

    @classmethod
    def begin(
        cls,
        problem: Problem,
        limits: Limits,
        entropy: int,
        *,
        start: Start | None = None,
        previous: Calls | None = None,
    ) -> Run:
        """Begin a run, from a fitted estimator's `start` and after `previous` calls, if any."""
        coordinates = Coordinates(problem)
        if problem.observed and not coordinates.reduced.dim:
            raise ValueError("bounds and equalities fix every coordinate. A fit needs a free one.")
        run = cls(
            coordinates, limits, Tally(entropy), previous or Calls.none(coordinates.reduced.dim)
        )
        if is_unfinished(run.context, run.problem.x0):
            return run._advanced(*Exploring.begin(run.context))
        if start is not None:
            run = replace(run, unit=power_of_two(np.sqrt([start.noise.variance])))
            start = replace(start, noise=start.noise.scaled(run.unit or 1.0))
        elif (lifting := Lifting.if_needed(run.context)) is not None:
            return run._advanced(lifting, Report())
        return run._descending(Handover(run.problem.x0), start)

    @property
    def problem(self) -> Problem:
        """The problem in its free coordinates."""
        return self.coordinates.reduced

    @property
    def calls_left(self) -> int:
        """The calls that the budget still allows."""
        return self.limits.maxfev - self.tally.nfev

    @property
    def context(self) -> Context:
        """What the phases see of the run."""
        tally, pending = self.tally, self.pending or Calls.none(self.problem.dim)
        spent = tally.nfev + len(pending)
        context = Context(
            problem=self.problem,
            limits=self.limits,
            calls=self.calls,
            pending=pending,
            nfev=spent,
            pairs_left=offered_pairs(self.problem, self.limits, spent, self._need),
            batches=tally.batches,
            iterations=len(tally.history),
            entropy=tally.entropy,
            width=tally.width,
            names=tally.names,
            unit=self.unit,
            drew=self.drew,
            has_rare_losses=self.failures.forbidden.by_chance,
            repeats=self.repeats,
        )
        if context.is_mostly_pending:
            # No answer is worth measuring yet, so nothing is kept for that.
            return replace(context, pairs_left=(self.limits.maxfev - spent) // 2)
        return context

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask."""
        maxiter = self.limits.maxiter
        return self.tally.finished or (maxiter is not None and len(self.tally.history) >= maxiter)

    @property
    def has_room(self) -> bool:
        """Whether the budget has room for a batch, beside the pending calls."""
        if self.done:
            return False
        if self.tally.ending is not None:
            return self._measurement.pairs_left > 0
        assert self.phase is not None
        return self.phase.least_pairs(context := self.context) <= context.pairs_left

    @property
    def least_told(self) -> float:
        """The share of a batch's calls that must have values before the run can go on from it."""
        return self.phase.least_told if self.phase and self.tally.ending is None else 0.0

    @cached_property
    def batch(self) -> NextBatch:
        """The next batch, in the free coordinates. It depends on the state alone."""
        if self.tally.ending is not None:
            return self._measurement.ask()
        assert self.phase is not None
        batch = self.phase.ask(context := self.context)
        if len(batch.points) > 2 * context.pairs_left:
            raise AssertionError("A phase asks for more calls than it was offered.")
        return batch

    def request(self, first: int = 0) -> Request:
        """Return the next batch with its calls, whose numbers are `first` or more."""
        return self._request(self._recall, first)

    def ask(self) -> Array:
        """Return the points of the next batch that func is to be called at."""
        return self.coordinates.points(self._asked(self._recall).points)

    def streams(self) -> Indices:
        """Return a number for each of those points. Under `crn`, equal ones share a stream."""
        return self._asked(self._recall).numbered_streams(self.problem.crn)

    def tell(
        self,
        calls: Calls,
        request: Request | None,
        *,
        names: tuple[str, ...] | None = None,
        cause: str = NO_VALUE,
        drew: bool = False,
        extra_calls: int = 0,
    ) -> Run:
        """Take `calls` from any batch or none, with NaN for each output that failed.

        The run goes on from the `request`, with those of its calls that are among them. `cause` is
        the commonest of the failures so far, and `drew` says whether func has used its rng. The
        `extra_calls` were spent as well, but are of no use.
        """
        run = self._told(calls, request, names, drew, extra_calls)
        for _ in range(_MOST_RECALLED):
            if not (
                run._spares_repeats and run.has_room and run._recall and run._recall.is_complete
            ):
                break
            known = run._request(run._recall.unasked())
            run = run._told(known.calls, known, None, False, 0)
        if run.tally.ending == Ending.FAILING or run.failures.prevail(run.tally):
            return replace(run, tally=replace(run.tally, ending=Ending.FAILING, finished=True))
        if run.tally.n_failed > self.tally.n_failed:
            return replace(run, failures=run.failures.announced(cause, run.tally))
        return run

    @property
    def verdict(self) -> Status:
        """How the run has ended, or that it has not."""
        if not self.done:
            return RUNNING
        return verdict(
            self.coordinates, self.context, self.tally.answered(self.problem), self.phase
        )

    def result(self, status: Status | None = None) -> OptimizeResult:
        """Return the result so far, with the verdict unless the caller has a `status`."""
        run = self
        if self.pending and self.tally.ending is not None and self.calls.having(Role.MEASURE):
            # The calls that are still out may never be told.
            run = self._with_tally(self._measurement.concluded())
        return describe(self.coordinates, run.tally.answered(self.problem), status or self.verdict)

    def resumed(self) -> Run:
        """Return a run from a checkpoint, ready to go on. That needs its constraints' functions."""
        if self.tally.finished or (self.phase and self.phase.is_intact(self.context)):
            return self
        if self.phase:
            warn(
                "The saved scale search asks for other points here, as it may on another "
                "processor. It starts again, and its calls so far count."
            )
        return self.restarted()

    def restarted(self, origin: Array | None = None) -> Run:
        """Return a run that begins anew: in its search of the box, or at `origin` or its best."""
        run = replace(self._reopened(), phase=None, unit=0.0)
        if origin is None:
            origin = self.tally.best.x if self.tally.best else self.problem.x0
        if is_unfinished(run.context, origin):
            run = replace(run, unit=power_of_two(run.calls.having(Role.SAMPLE).costs))
            return run._advanced(*Exploring.begin(run.context))
        return run._descending(Handover(origin))

    def with_limits(self, limits: Limits) -> Run:
        """Go on under new limits, taking up the phase again if the old ones had ended it."""
        run, ending = replace(self, limits=limits), self.tally.ending
        more_calls = ending == Ending.BUDGET and limits.maxfev > self.limits.maxfev
        if not (more_calls or (ending == Ending.TOLERANCE and limits.tol != self.limits.tol)):
            return run
        if self.phase is None:
            reopened = run.restarted()
        else:
            reopened = run._reopened()._advanced(*self.phase.replanned(run.context))
        return run if reopened.tally.ending else reopened

    def charged(self, calls: int, batches: int = 0) -> Run:
        """Return the run with so many more calls spent, and the seeds of so many batches."""
        nfev, batches = self.tally.nfev + calls, self.tally.batches + batches
        return replace(self, tally=replace(self.tally, nfev=nfev, batches=batches))

    @property
    def _spares_repeats(self) -> bool:
        """Whether func has no noise, in a search of the box, whose calls are taken to be dear."""
        return self.repeats.exact and self.problem.explore and self.problem.observed is None

    @cached_property
    def _recall(self) -> Recall | None:
        """What the table knows of the next batch. The last measurement always has fresh calls."""
        if not self._spares_repeats or self.tally.ending is not None:
            return None
        return Recall.of(self.problem, self.calls, self.batch.points)

    def _asked(self, recall: Recall | None) -> NextBatch:
        batch = self.batch
        return replace(batch, points=batch.points[recall.asked], streams=None) if recall else batch

    def _request(self, recall: Recall | None, first: int = 0) -> Request:
        asked, first = self._asked(recall), max(first, self.calls.next_number, self.tally.nfev)
        costs = np.full(len(asked.points), np.nan)
        values = np.repeat(costs[:, None], self.calls.values.shape[1], axis=1)
        calls = Calls.singles(first, asked.points, values, costs, asked.role)
        return Request(self.batch, calls.in_pairs(asked.numbered_streams(self.problem.crn)), recall)

    def _told(
        self,
        calls: Calls,
        request: Request | None,
        names: tuple[str, ...] | None,
        drew: bool,
        extra_calls: int,
    ) -> Run:
        """Enter the `calls`, and pass the whole batch on."""
        run, calls = replace(self, drew=self.drew or drew)._entered(calls, names, extra_calls)
        if self.tally.finished:
            run = run._with_tally(run.tally)
            return run._gone_on() if refutes_convergence(run.context, run.tally) else run
        if self.tally.ending is not None:
            # A run that has ended for lack of noise goes on if its measurement finds some.
            is_refuted = self._spares_repeats and not run.repeats.exact
            if is_refuted and (reopened := run.restarted()).tally.ending is None:
                return reopened
            return run._measured()
        if (origin := run._fresh_start(self, calls)) is not None:
            return run.restarted(origin)
        assert self.phase is not None
        beside = calls.without(request.calls) if request else calls
        if self.least_told and run._is_outdone(beside.having(Role.SAMPLE)):
            return run._advanced(*Exploring.begin(run.context))
        phase = self.phase.joined(run.context, beside) if beside else self.phase
        if request is None:
            return run._advanced(*phase.replanned(run.context))
        batch, calls = request.batch, request.calls.filled(calls)
        if request.recall:
            values, roles = (
                request.recall.filled(calls.values),
                np.full(len(batch.points), batch.role),
            )
            roles[request.recall.asked] = calls.roles
            calls = Calls.singles(self.tally.nfev, batch.points, values, values[:, 0], batch.role)
            calls = replace(calls, roles=roles).in_pairs(batch.numbered_streams(self.problem.crn))
        return run._advanced(*phase.tell(run.context, batch, calls))

    def _entered(
        self, calls: Calls, names: tuple[str, ...] | None, extra_calls: int
    ) -> tuple[Run, Calls]:
        """Return the run with the `calls` counted and in its table, and those with their costs."""
        tally, values = self.tally, calls.values
        if not np.isnan(values).all():
            tally = replace(tally, width=values.shape[1], names=list(names) if names else None)
        costs = self.problem.costs(values, tally.names)
        forbidden = self.failures.forbidden.updated(calls.points, costs)
        if forbidden.confirmed:
            # The other outputs of such a call mean nothing either.
            values = np.where(costs[:, None] == forbidden.suspect, np.nan, values)
            costs = np.where(costs == forbidden.suspect, np.nan, costs)
        missing = self.problem.missing(values, costs, tally.names)
        calls = replace(calls, values=values, costs=costs)
        if tally.ending is None or tally.finished:
            calls = calls.released()
        failures = replace(self.failures, forbidden=forbidden)
        run = replace(
            self,
            tally=replace(tally, n_failed=tally.n_failed + int(missing.any(axis=1).sum())),
            calls=self.calls.joined(calls.thinned()).thinned(),
            repeats=self.repeats.updated(self.problem, self.calls, calls, self.drew),
            unit=self.unit or power_of_two(costs),
            failures=failures.counted(calls.roles, np.asarray(missing.all(axis=1)), extra_calls),
        )
        return run.charged(len(calls) + extra_calls, batches=1), calls

    def _fresh_start(self, before: Run, calls: Calls) -> Array | None:
        """Return where to begin anew, if the latest `calls` have made the phase's state useless."""
        if before.failures.forbidden.confirmed and self.failures.forbidden.by_chance:
            # The losses that were dropped have misled the run, but hardly a search of the box.
            best = self.tally.best
            return best.x if best and self.problem.explore else self.problem.x0
        if np.any(calls.costs < -MOST_COST * self.unit):
            # Such costs need a new unit.
            return np.asarray(calls.points[np.nanargmin(calls.costs)])
        return None

    def _is_outdone(self, samples: Calls) -> bool:
        """Return whether one of the `samples` that came after the search is clearly the best."""
        if (best := self.tally.best) is None or not samples:
            return False
        excess = self.problem.output_limits.excess(self.context.scaled(samples)[:, 1:])
        level = best.fun - CLEARLY_WORSE * np.hypot(best.noise, best.fun_stderr)
        return bool(np.any((samples.costs < level) & np.all(excess == 0, axis=1)))

    def _advanced(self, phase: OptimizerPhase, report: Report) -> Run:
        """Act on a phase's report, and end the phase if the budget has no room for it."""
        run = replace(self, phase=phase)._with_tally(self.tally.with_report(self.problem, report))
        if report.is_iteration:
            run = replace(run, tally=run.tally.logged(self.problem))
        if report.handover is not None:
            return run._descending(report.handover)
        if report.ending is not None:
            return run._ended(report.ending)
        if phase.least_pairs(context := run.context) <= context.pairs_left:
            return run
        return run._ended(Ending.DIVERGED if phase.is_escaping(context) else Ending.BUDGET)

    def _descending(self, handover: Handover, start: Start | None = None) -> Run:
        """Begin the local method that suits the problem."""
        run = replace(self, phase=None)
        if not handover.trusts_box:
            # The unit may have come from probes that were far too wide.
            run = replace(run, unit=power_of_two(self.calls.at(handover.origin).costs))
        if self.problem.observed is not None:
            return run._advanced(Fitting.begin(run.context, handover.origin), Report())
        if not self.problem.movable(handover.origin).any():
            return run._ended(Ending.FLAT)
        return run._advanced(begin_descent(run.context, handover, start), Report())

    def _ended(self, ending: Ending) -> Run:
        """Turn to the last measurement, unless the calls refute that `ending` already."""
        run = replace(self, tally=replace(self.tally, ending=ending))
        return run._gone_on() if refutes_convergence(run.context, run.tally) else run._measured()

    def _measured(self) -> Run:
        """Close the run with its answer, once the last measurement has all its calls."""
        measurement = self._measurement
        if measurement.pairs_left > 0 or self.context.pending.having(Role.MEASURE):
            return self
        run = self._with_tally(measurement.concluded())
        if refutes_convergence(run.context, run.tally):
            if (reopened := run._gone_on()).tally.ending is None:
                return reopened
            run = replace(run, tally=replace(run.tally, ending=Ending.BUDGET))
        tally = run.tally.answered(self.problem).logged(self.problem)
        tally = replace(tally, ending=tally.ending if tally.best else Ending.FAILING, finished=True)
        return replace(self, tally=tally, calls=self.calls.released().thinned())

    def _gone_on(self) -> Run:
        """Begin anew at the answer so far, which is not the minimum that a phase took it for."""
        return replace(self, tally=self.tally.answered(self.problem)).restarted()

    def _reopened(self) -> Run:
        tally = replace(self.tally, ending=None, finished=False, is_measured=True, shortfall=0.0)
        return replace(self, tally=tally, calls=self.calls.released())

    def _with_tally(self, tally: Tally) -> Run:
        """Adopt `tally`, and set its best point beside the lowest call if func has no noise."""
        if self.repeats.exact and tally.best is not None:
            at_best = self.calls.at(tally.best.x).having(*set(Role) - {Role.GIVEN})
            roughness = self.phase.roughness(self.context) if self.phase else 0.0
            return replace(
                self, tally=tally.with_lowest(self.problem, self.repeats.lowest, at_best, roughness)
            )
        return replace(self, tally=replace(tally, lower=None))

    @property
    def _measurement(self) -> Measurement:
        context, tally = self.context, self.tally
        assert tally.ending is not None
        if self.phase is None:
            x = tally.best.x if tally.best else self.problem.x0
            candidate = Candidate(x, context.recorder(RunningNoise()))
        else:
            candidate = self.phase.candidate(context, Ending(tally.ending))
        spent = context.nfev - len(context.asked(Role.MEASURE))
        early = tally.ending != Ending.BUDGET
        pairs = last_pairs(self.problem, self.limits, spent, self._need, early)
        return Measurement(context, tally, candidate, pairs)

    @property
    def _need(self) -> Need:
        if self._spares_repeats:
            return "confirm"
        return "report" if self.phase and self.phase.has_proven_gain else "decide"
