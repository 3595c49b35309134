"""Drive a search call by call, for workers that never wait or for a time limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._evaluation.evaluator import Batch
from pcgrad._evaluation.feeder import Feeder
from pcgrad._evaluation.function import ANY_ERROR
from pcgrad._evaluation.journal import Stored
from pcgrad._evaluation.streams import Seeds, draw_seeds
from pcgrad._optimizer.calls import Role
from pcgrad._optimizer.loop import Run
from pcgrad._optimizer.notes import Notes
from pcgrad._optimizer.report import Ending
from pcgrad._optimizer.streaming.dispatch import Call
from pcgrad._optimizer.streaming.logbook import Logbook
from pcgrad._optimizer.streaming.pace import Pace
from pcgrad._optimizer.verdict import STOPPED, Status, timed_out
from pcgrad._typing import Array
from pcgrad._validation import DOMAIN_ERRORS

# A check of an exception, or of the workers' noise, takes so many calls.
_CHECK_CALLS = 2


@dataclass
class Stream:
    """A run between its `book` and its `feeder`.

    Unless it is `asynchronous`, a batch waits for the one before it. `heard` is shown each new
    state of the run, and returns whether to stop there.
    """

    book: Logbook
    feeder: Feeder
    asynchronous: bool
    pace: Pace | None
    heard: Callable[[Run, Notes], bool]
    # The calls that are under way, and those whose exceptions are yet to be examined.
    _running: dict[Batch, Call] = field(default_factory=dict)
    _held: dict[Batch, Call] = field(default_factory=dict)
    _is_stopped: bool = False
    # Whether an exception has proved to mark the edge of func's domain.
    _has_edge: bool = False
    _has_checked_noise: bool = False

    def run(self) -> Status | None:
        """Make the calls, and return the status if that is not the run's own verdict."""
        book, most = self.book, self.book.dispatch.run.limits.maxfev
        while self._start_calls():
            if (batch := self.feeder.next_ended()) is None:
                continue
            self._take(batch, call := self._running.pop(batch))
            if self.feeder.suspects_replay and not self._has_checked_noise:
                self._has_checked_noise = True
                self._checked(np.array([call.point] * _CHECK_CALLS))
            if self._held:
                self._examine()
            if self.pace and batch.ended.all() and book.dispatch.run.tally.ending is None:
                self.pace.note(float(batch.seconds[0]))
                own = book.dispatch
                budget = self.pace.budget(
                    own.run.limits.maxfev, most, own.spent, self.feeder.workers
                )
                book.dispatch = own.with_budget(budget)
        if self._is_stopped:
            return STOPPED
        if not (spent := book.dispatch.spent):
            return timed_out(None)
        if not book.dispatch.is_exhausted:
            book.dispatch = book.dispatch.with_budget(spent)
        if self.heard(run := book.dispatch.settled, book.dispatch.notes):
            return STOPPED
        is_cut = run.limits.maxfev < most and run.tally.ending == Ending.BUDGET
        return timed_out(run.verdict) if is_cut else None

    def _start_calls(self) -> bool:
        """Give each free worker a call, and return whether any is under way."""
        book = self.book
        for _ in range(self.feeder.free):
            if self._is_stopped or (self.pace and self.pace.is_over):
                break
            if book.dispatch.is_waiting and not self.asynchronous:
                break
            before = book.dispatch.run.tally
            if (call := book.ask()) is None:
                break
            own = book.dispatch
            if own.run.tally is not before and self.heard(own.run, own.notes):
                self._is_stopped, book.dispatch = True, own.withdrawn([call])
                break
            batch = self._batch(
                call.point[None], call.seed[None], np.any(call.point != call.centre)
            )
            self._running[batch] = call
            self.feeder.start(batch)
        return bool(self._running)

    def _batch(self, points: Array, seeds: Seeds, probing: bool | np.bool_) -> Batch:
        excused = np.full(len(points), ANY_ERROR * probing)
        deadline = self.pace.deadline if self.pace else math.inf
        batch = Batch(points, [], None, excused, bool(probing), deadline)
        batch.seeds = seeds
        return batch

    def _take(self, batch: Batch, call: Call) -> None:
        """Tell the run of a call, unless it was too late to start or has raised."""
        book, error = self.book, batch.error
        if not batch.ended.all():
            book.dispatch = book.dispatch.withdrawn([call])
            return
        if error is not None and not self.feeder.function.skips_errors:
            if not (call.entry.roles[0] == Role.SCALE or isinstance(error, DOMAIN_ERRORS)):
                raise error
            if not self._has_edge:
                self._held[batch] = call
                return
        book.dispatch = replace(book.dispatch, cause=self.feeder.cause)
        book.tell(call, self._stored(batch, 0))

    def _examine(self) -> None:
        """Let a probe's exception pass only if it comes again while the centre still works."""
        batch, call = next(iter(self._held.items()))
        assert batch.error is not None
        check = self._checked(np.array([call.point, call.centre]))
        if check is None:
            is_edge = bool(self.book.dispatch.settled.tally.n_failed)
        else:
            is_edge = check.error is not None and np.isnan(check.values).all(1).tolist() == [1, 0]
        if not is_edge:
            raise batch.error
        self._has_edge = True
        while self._held:
            self._take(*self._held.popitem())

    def _checked(self, points: Array) -> Batch | None:
        """Make calls at `points` on one worker, unless the budget, the time or a stop forbids."""
        own = self.book.dispatch
        if self._is_stopped or own.spent + len(points) > own.run.limits.maxfev:
            return None
        source = np.random.PCG64(own.run.context.seed("retry")).jumped(own.spent)
        self.feeder.start(check := self._batch(points, draw_seeds(source, len(points)), True))
        while (batch := self.feeder.next_ended()) is not check:
            if batch is not None:
                self._take(batch, self._running.pop(batch))
        for row in np.flatnonzero(check.ended).tolist():
            self.book.charge(points[row], check.seeds[row], self._stored(check, row))
        return check if check.ended.all() else None

    def _stored(self, batch: Batch, row: int) -> Stored:
        value = self.feeder.function.outputs.plain(batch.values[row])
        return Stored(value, batch.drew, batch.errors.get(row), float(batch.seconds[row]))
