"""Ask and tell, as both public forms of the optimizer use them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._optimizer.feasible.space import Space
from pcgrad._optimizer.problem import Limits, Problem
from pcgrad._optimizer.result import ENDINGS, MAXITER, RUNNING, Status, describe
from pcgrad._optimizer.run import Query, Run
from pcgrad._optimizer.start.first_probes import Start
from pcgrad._optimizer.start.warp import Warp
from pcgrad._optimizer.storage.checkpoint import Snapshot
from pcgrad._optimizer.tally import Ending, Tally
from pcgrad._typing import Array, Indices
from pcgrad._warnings import warn


class Session:
    """A run together with its problem and limits, and the batch that awaits its values."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.problem, self.limits, self.asked = snapshot.problem, snapshot.limits, snapshot.asked
        self.run, self.stale = snapshot.run, snapshot.stale
        self._space = Space(self.problem)
        self._reduced = self._space.reduced
        self._batch: Query | None = None
        self._warned = False
        waiting = self.tally.ending is None and not (self.run.search or self.run.descent)
        if waiting and not self.problem.lacks_functions:
            self.run.begin(self._reduced, self.limits)

    @classmethod
    def start(cls, problem: Problem, limits: Limits, entropy: int, start: Start | None) -> Session:
        """Begin a run, from `start` if a fitted estimator gave one."""
        reduced = Space(problem).reduced
        run = Run(Tally(entropy), Warp.plain(reduced.x0))
        run.begin(reduced, limits, start)
        return cls(Snapshot(problem, limits, run, asked=False))

    @property
    def tally(self) -> Tally:
        """The counts and results so far."""
        return self.run.tally

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask."""
        return self._outcome() is not RUNNING

    def change_limits(self, limits: Limits) -> None:
        """Go on under new limits, reopening a run that the old ones had ended."""
        ending = self.tally.ending
        more_calls = ending == Ending.BUDGET and limits.maxfev > self.limits.maxfev
        if more_calls or (ending == Ending.TOLERANCE and limits.tol != self.limits.tol):
            self.run.reopen(self._reduced, limits)
        self.limits, self._batch = limits, None

    def ask(self) -> Array:
        """Return the points of the next batch."""
        self.asked, self.stale = True, False
        return self._space.points(self._pending().points)

    def streams(self) -> Indices:
        """Return a number for each of those points. Under `crn`, equal ones share a stream."""
        batch = self._pending()
        if batch.streams is None:
            return np.arange(len(batch.points)) // (1 + self.problem.crn)
        return batch.streams.copy()

    def discard(self, calls: int) -> None:
        """Count the calls of a batch that an earlier algorithm asked for, and begin again."""
        tally = replace(self.tally, nfev=self.tally.nfev + calls, ending=None)
        self.run, self._batch = Run(tally, self.run.warp), None
        self.run.begin(self._reduced, self.limits)
        self.asked = self.stale = False

    def centre(self) -> Array:
        """Return the point around which the next batch probes."""
        return self._space.points(self.run.centre(self._reduced))

    def tell(self, values: Array, extra_calls: int = 0, error: BaseException | None = None) -> None:
        """Take the batch's `values`, a column per output, of which the NaN may be due to `error`.

        The work is done on a copy, so that an interrupt leaves the run as it was.
        """
        run = self.run.copy()
        run.tally.nfev += extra_calls
        run.absorb(self._reduced, self.limits, self._pending(), values)
        failed = run.tally.n_failed - self.tally.n_failed
        self.run, self._batch, self.asked = run, None, False
        if failed and not self._warned and run.tally.ending != Ending.FAILING:
            self._warned = True
            cause = "gave NaN or inf" if error is None else f"raised {error!r}"
            if run.forbidden.confirmed:
                cause = f"gave {run.forbidden.suspect:g}, which is taken as inf,"
            warn(
                f"func {cause} in {failed} of {len(values)} calls of a batch. Pairs with a failed "
                "call are dropped, and n_failed counts such calls. If they lie beyond the edge of "
                "func's domain, give bounds."
            )

    def result(self, outcome: Status | None = None) -> OptimizeResult:
        """Return the result so far."""
        return describe(self._space, self.tally, outcome or self._outcome())

    def snapshot(self) -> Snapshot:
        """Return what a checkpoint holds."""
        return Snapshot(self.problem, self.limits, self.run, self.asked, self.stale)

    def _pending(self) -> Query:
        if self._batch is None:
            self._batch = self.run.batch(self._reduced, self.limits)
        return self._batch

    def _outcome(self) -> Status:
        if self.tally.finished:
            return ENDINGS[self.tally.ending]
        if self.limits.maxiter is not None and len(self.tally.history) >= self.limits.maxiter:
            failure = self.run.is_escaping(self._reduced)
            return ENDINGS[Ending.DIVERGED] if failure else MAXITER
        return RUNNING
