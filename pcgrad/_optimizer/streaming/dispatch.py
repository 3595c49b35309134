"""Hand out a run's calls one at a time, and take their values in any order.

The search and the last measurement plan around the calls that are out. A round of the descent needs
half of its values at once. While it waits, the run is asked for another round at the same point.
The first round to be ready moves the run on, and the calls that come later join its next fit.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcgrad._evaluation.outputs import NO_VALUE
from pcgrad._evaluation.streams import Seeds, draw_seeds
from pcgrad._optimizer.calls import Calls, Role, first_alike
from pcgrad._optimizer.door import noted
from pcgrad._optimizer.loop import Request, Run
from pcgrad._optimizer.notes import Notes, Trials
from pcgrad._optimizer.previous import given_calls
from pcgrad._typing import Array

# The bits that a short seed keeps of its four words.
_SHORT_SEED = np.array([2**31 - 1, 0, 0, 0], dtype=np.uint32)


class Call(NamedTuple):
    """A call to make at `point`, from that `row` of its batch."""

    point: Array
    seed: Seeds
    row: int
    # Its entry in the run's table, without values.
    entry: Calls
    # The point that its batch probes.
    centre: Array


@dataclass(frozen=True)
class Dispatch:
    """A `run`, and the calls that it has yet to hear of. Its methods return a new one.

    Calls that are told in the order of asking, each before the next is asked, give the path and the
    seeds of a run in whole batches.
    """

    run: Run
    notes: Notes
    # Whether each seed has 31 bits, as any program can take.
    has_short_seeds: bool = False
    # The batches that the run has asked for since it last heard, and their calls: those that are
    # not handed out yet, those that are out, and those that have been told.
    requests: tuple[Request, ...] = ()
    queue: tuple[Call, ...] = ()
    out: tuple[Call, ...] = ()
    told: tuple[Calls, ...] = ()
    # The first number that no call has, and the calls that have been spent to no use.
    numbered: int = 0
    extra_calls: int = 0
    # Whether the run has planned for another budget, or without calls that nobody asked for.
    is_outdated: bool = False
    # As for `Run.tell`.
    names: tuple[str, ...] | None = None
    cause: str = NO_VALUE
    drew: bool = False

    @property
    def spent(self) -> int:
        """The calls that have been told, or are out."""
        return self.run.tally.nfev + len(self.told) + self.extra_calls + len(self.out)

    @property
    def is_waiting(self) -> bool:
        """Whether the next call would belong to a batch that has not heard of the last one."""
        return bool(self.out) and not self.queue

    @property
    def is_exhausted(self) -> bool:
        """Whether there is no call to hand out."""
        return not self._ready.queue

    def asked(self) -> tuple[Dispatch, Call | None]:
        """Hand out the next call. If there is none, nothing changes."""
        if not (ready := self._ready).queue:
            return self, None
        call = ready.queue[0]
        return replace(ready, queue=ready.queue[1:], out=(*ready.out, call)), call

    def find(self, point: Array, seed: Seeds, row: int) -> tuple[Dispatch, Call | None]:
        """Return the call with that point and seed, as one that is out, if it is out or due.

        Under common random numbers two may have both, and the one in that `row` comes first.
        """
        for is_next in (False, True):
            own = self._ready if is_next else self
            for call in sorted((*own.out, *own.queue), key=lambda call: call.row != row):
                if np.array_equal(call.seed, seed) and np.array_equal(call.point, point):
                    out = (*_without(own.out, call), call)
                    return replace(own, queue=_without(own.queue, call), out=out), call
        return self, None

    def answered(self, call: Call | None, trial: Trials, names: tuple[str, ...] | None) -> Dispatch:
        """Take the one `trial` of a `call` that is out, or of none, which makes it a sample."""
        own, values = self._noted(trial, names), self.notes.signed(trial.values)
        if call is not None:
            told = (*self.told, replace(call.entry, values=values))
            return replace(own, out=_without(self.out, call), told=told)
        given = given_calls(self.run.coordinates, trial.points, values, values[:, 0])
        if not given or np.any(given.points[:, self.run.problem.in_logs] <= 0):
            # It was made when the space had other ranges, and has no place in this one.
            return self.charged(trial, names)
        first = max(self.numbered, self.run.calls.next_number)
        sample = Calls.singles(first, given.points, given.values, given.costs, Role.SAMPLE)
        return replace(own, told=(*self.told, sample), numbered=first + 1, is_outdated=True)

    def charged(self, trials: Trials, names: tuple[str, ...] | None) -> Dispatch:
        """Count and list `trials` that tell the run nothing new."""
        return replace(
            self._noted(trials, names), extra_calls=self.extra_calls + len(trials.points)
        )

    def withdrawn(self, calls: Iterable[Call]) -> Dispatch:
        """Stop waiting for `calls` that are out. They are the next to be handed out."""
        own = self
        for call in reversed([*calls]):
            own = replace(own, out=_without(own.out, call), queue=(call, *own.queue))
        return own

    def with_budget(self, maxfev: int) -> Dispatch:
        """Go on with another number of calls in all."""
        if maxfev == (limits := self.run.limits).maxfev:
            return self
        limits = replace(limits, maxfev=maxfev)
        if self.run.tally.ending is None:
            return replace(self, run=replace(self.run, limits=limits), is_outdated=True)
        own = self._heard(None)
        return replace(own, run=own.run.with_limits(limits), is_outdated=True)

    @cached_property
    def settled(self) -> Run:
        """The run as it would be if it went on now, from all that has been told."""
        if not (self.told or self.extra_calls or self.is_outdated or self.run.pending):
            return self.run
        if not self.out and self._ready.run is not self.run and not self._ready.told:
            return self._ready.run
        return self._closed().run

    @cached_property
    def _ready(self) -> Dispatch:
        """The state in which the head of the queue is the next call, if there is one."""
        if self.spent >= self.run.limits.maxfev:
            return replace(self, queue=())
        if self.queue and self.queue[0].row % 2:
            # Its mate is out.
            return self
        if self.is_outdated and not self.run.tally.history and not self.run.least_told:
            return self._designed_anew()._opened()
        fullest, share = self._fullest
        if share == 1 or (len(self.requests) > 1 and share >= self.run.least_told):
            return self._heard(fullest)._opened()
        if self.queue and (self.run.tally.ending or self._ahead.context.pairs_left > 0):
            return self
        if fullest and share < self.run.least_told and self._ahead.has_room:
            return self._with_request(self._ahead.charged(0, batches=len(self.requests)))
        is_behind = self.told or self.out or self.requests or self.is_outdated or self.run.pending
        return (self._closed() if is_behind else self)._opened()

    @cached_property
    def _ahead(self) -> Run:
        """The run with the budget that is left, but without the values that it has yet to hear."""
        return replace(self.run.charged(len(self.told) + self.extra_calls), pending=self._pending)

    @property
    def _pending(self) -> Calls | None:
        return Calls.gathered([call.entry for call in self.out]) if self.out else None

    @cached_property
    def _fullest(self) -> tuple[Request | None, float]:
        """The open batch of which the greatest share has been told, and that share."""
        numbers = [own.numbers[0] for own in self.told]
        shares = [float(np.isin(own.calls.numbers, numbers).mean()) for own in self.requests]
        return (self.requests[np.argmax(shares)], max(shares)) if shares else (None, 0.0)

    def _noted(self, trials: Trials, names: tuple[str, ...] | None) -> Dispatch:
        run, notes = noted(self.run, self.notes, trials, names)
        return replace(self, run=run, notes=notes, names=names or self.names)

    def _closed(self) -> Dispatch:
        """Let the run go on now: from the fullest batch, if enough of that has been told."""
        request, share = self._fullest
        return self._heard(request if self.told and share >= self.run.least_told else None)

    def _heard(self, request: Request | None) -> Dispatch:
        """Tell the run all that has been told, and give up its open batches."""
        run = replace(self.run, pending=self._pending)
        calls = Calls.gathered(self.told) if self.told else run.calls.select(slice(0))
        run = run.charged(0, batches=max(len(self.requests) - 1, 0)).tell(
            calls,
            request,
            names=self.names,
            cause=self.cause,
            drew=self.drew,
            extra_calls=self.extra_calls,
        )
        return replace(
            self, run=run, requests=(), queue=(), told=(), extra_calls=0, is_outdated=False
        )

    def _designed_anew(self) -> Dispatch:
        """Fit the first design to the budget and to the calls, as they are now."""
        own = self._heard(None)
        is_searching = own.run.tally.ending is None and not own.run.least_told
        return replace(own, run=own.run.restarted()) if is_searching else own

    def _opened(self) -> Dispatch:
        return self._with_request(self.run) if self.run.has_room else self

    def _with_request(self, run: Run) -> Dispatch:
        """Queue the next batch of `run`."""
        request = run.request(self.numbered)
        entries, streams = request.calls, request.calls.streams - request.calls.numbers[0]
        source = np.random.PCG64(run.context.seed("noise"))
        seeds = draw_seeds(source, int(streams.max()) + 1)[streams]
        seeds = seeds & _SHORT_SEED if self.has_short_seeds else seeds
        points, centre = map(run.coordinates.points, (entries.points, request.batch.centre))
        rows = np.arange(len(entries)).reshape(-1, 2)
        if self.out:
            # A round cannot be judged without the calls that repeat a point, so they go first.
            repeats = (
                np.bincount(firsts := first_alike(np.vstack([centre, points])))[firsts[1:]] > 1
            )
            rows = rows[np.argsort(~repeats[rows].any(axis=1), kind="stable")]
        queue = tuple(
            Call(points[row], seeds[row], row, entries.select(slice(row, row + 1)), centre)
            for row in rows.ravel().tolist()
        )
        requests = (*self.requests, request)
        return replace(self, requests=requests, queue=queue, numbered=entries.next_number)


def _without(calls: Sequence[Call], call: Call) -> tuple[Call, ...]:
    return tuple(own for own in calls if own is not call)
