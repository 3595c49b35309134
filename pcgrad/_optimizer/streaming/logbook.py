"""Keep a dispatch and its journal in step.

The path depends on the order in which calls are asked and told. So each line also says how many had
been asked for, and under which budget, and a run that resumes goes through the same steps again. If
that leads elsewhere, as another version of pcgrad may, the remaining lines count as samples.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pcgrad._evaluation.journal import Ledger, Stored, as_stored, order_of_outputs
from pcgrad._evaluation.outputs import Outputs
from pcgrad._evaluation.streams import Seeds, seed_from_text, seed_text
from pcgrad._optimizer.loop import Run
from pcgrad._optimizer.notes import Trials
from pcgrad._optimizer.streaming.dispatch import Call, Dispatch
from pcgrad._space.space import Space
from pcgrad._typing import Array

# The row in the line of a call that belongs to no batch: a sample, or one that is only counted.
_SAMPLE, _EXTRA = -1, -2
# The seed of a call whose random numbers are unknown.
_NO_SEED = np.zeros(4, dtype=np.uint32)


class Logbook:
    """The `dispatch` of a search of `space`, whose calls go to `ledger` as they are told."""

    def __init__(
        self, dispatch: Dispatch, space: Space, outputs: Outputs, ledger: Ledger | None
    ) -> None:
        self.dispatch, self._space, self._outputs, self._ledger = dispatch, space, outputs, ledger
        # The calls that have been asked for, and whether the next line is the first since a resume.
        self._asked, self._is_resumed = 0, False
        # The seed and the point of each call that has been told.
        self._known = set[bytes]()

    def ask(self) -> Call | None:
        """Hand out the next call, if there is one."""
        self.dispatch, call = self.dispatch.asked()
        self._asked += call is not None
        return call

    def tell(self, call: Call, stored: Stored, **more: object) -> None:
        """Take what a call that is out gave. Its line gets `more` keys."""
        self._enter(self.dispatch, call, call.row, call.point, call.seed, stored, more)

    def tell_other(self, point: Array, seed: Seeds | None, stored: Stored, **more: object) -> None:
        """Take a call that is not out: one from before a resume, or one that nobody asked for."""
        seed = _NO_SEED if seed is None else seed
        self._enter(*self._placed(point, seed, _SAMPLE), point, seed, stored, more)

    def charge(self, point: Array, seed: Seeds, stored: Stored) -> None:
        """Count a call that only served as a check."""
        self._enter(self.dispatch, None, _EXTRA, point, seed, stored, {})

    def resume(self, lines: Iterable[tuple[dict[str, Any], Array]]) -> None:
        """Take up the calls in a journal's `lines`, but for those that the run has already."""
        run, trials = self.dispatch.run, self.dispatch.notes.trials
        assert trials is not None
        had, in_step = Counter(x.tobytes() for x in trials.points), True
        for entry, point in lines:
            self._is_resumed = True
            if had[point.tobytes()] > 0:
                had[point.tobytes()] -= 1
                continue
            # The steps are counted from the run's beginning, which a checkpoint has passed.
            in_step = self._replay(
                entry, point, not run.tally.nfev and (in_step or bool(entry.get("resumed")))
            )
        self.dispatch = self.dispatch.withdrawn(self.dispatch.out).with_budget(run.limits.maxfev)

    def _replay(self, entry: dict[str, Any], point: Array, in_step: bool) -> bool:
        """Repeat the steps of one line, and return whether the run is still on the line's path."""
        if entry.get("resumed") or not in_step:
            self.dispatch = self.dispatch.withdrawn(self.dispatch.out)
        if "asked" in entry and in_step:
            in_step = self._caught_up(int(entry["asked"]), int(entry["maxfev"]))
        seed, row = seed_from_text(entry["seed"]), int(entry["row"])
        dispatch, call, own = (
            self._placed(point, seed, row) if row != _EXTRA else (self.dispatch, None, row)
        )
        if self._outputs.names is None and (names := order_of_outputs(entry)):
            self._outputs.admit(len(names), names)
        self._enter(dispatch, call, own, point, seed, as_stored(entry), None)
        return in_step and (call is not None or row < 0)

    def _caught_up(self, asked: int, maxfev: int) -> bool:
        """Ask under that budget until so many calls are `asked`, and return whether they are."""
        if not (run := self.dispatch.run).tally.batches and not self.dispatch.spent:
            problem, limits = run.coordinates.problem, replace(run.limits, maxfev=maxfev)
            run = Run.begin(problem, limits, run.tally.entropy, previous=run.calls)
            self.dispatch = replace(self.dispatch, run=run)
        self.dispatch = self.dispatch.with_budget(maxfev)
        return all(self.ask() for _ in range(asked - self._asked))

    def _placed(self, point: Array, seed: Seeds, row: int) -> tuple[Dispatch, Call | None, int]:
        """Return the call that has this point and seed if there is one, and the row of its line."""
        if not seed.any():
            return self.dispatch, None, _SAMPLE
        dispatch, call = self.dispatch.find(point, seed, row)
        # The same random numbers at the same point are no new evidence.
        is_twin = seed.tobytes() + point.tobytes() in self._known
        return dispatch, call, call.row if call else _EXTRA if is_twin else _SAMPLE

    def _enter(
        self,
        dispatch: Dispatch,
        call: Call | None,
        row: int,
        point: Array,
        seed: Seeds,
        stored: Stored,
        more: dict[str, object] | None,
    ) -> None:
        """Tell a call, after writing its line with `more` keys unless it comes from the journal."""
        values = self._outputs.read_rows([math.nan if stored.value is None else stored.value])
        trial = Trials(point[None], values, np.array([stored.seconds]), [stored.error])
        dispatch, names = replace(dispatch, drew=dispatch.drew or stored.drew), self._outputs.names
        told = (
            dispatch.charged(trial, names)
            if row == _EXTRA
            else dispatch.answered(call, trial, names)
        )
        if (ledger := self._ledger) is not None and more is not None:
            steps = {"asked": self._asked, "maxfev": dispatch.run.limits.maxfev}
            steps |= {"resumed": True} if self._is_resumed else {}
            line = ledger.line(seed_text(seed), row, point, stored, self._space, **steps, **more)
            with ledger.journal.appending() as file:
                ledger.append(
                    file, line, math.inf if math.isnan(stored.seconds) else stored.seconds
                )
            self._is_resumed = False
        self.dispatch = told
        self._known.add(seed.tobytes() + point.tobytes())
