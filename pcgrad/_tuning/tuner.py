"""`Tuner`: `tune` for calls that run elsewhere, one trial at a time."""

from __future__ import annotations

import math
import os
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._evaluation.function import Identity
from pcgrad._evaluation.journal import Journal, Ledger, Stored
from pcgrad._evaluation.streams import Seeds
from pcgrad._evaluation.threads import own_work
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.driver import begun
from pcgrad._optimizer.streaming.dispatch import Call, Dispatch
from pcgrad._optimizer.streaming.logbook import Logbook
from pcgrad._optimizer.verdict import RUNNING
from pcgrad._space.space import Space
from pcgrad._tuning.result import by_name
from pcgrad._tuning.tune import tuning_job
from pcgrad._typing import Array, RandomStateLike
from pcgrad._validation import root_entropy

# A tuner never sees the function, so its journal knows it by the space alone.
_UNSEEN = Identity("Tuner", "", [], None)
# Told settings are those of a trial within this share of a range, which covers a trip through text.
_SAME_SETTING = 1e-9
# Threads take turns. A lock of its own would keep a tuner from being pickled.
_LOCK = threading.RLock()
_OTHER_SIGN = "holds calls of a Tuner with the other value of maximize. Check which one is meant."
_OTHER_CALLS = (
    "holds only calls of tune or of another space, which this Tuner does not go on from. To learn "
    "from them, pass the file as previous."
)


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """One call to make, from `Tuner.ask`. It can be pickled."""

    _params: dict[str, Any]
    _point: Array
    _seed: Seeds
    # What the point's coordinates stand for, the trial's own name, and the time of asking.
    _space: str
    _name: str
    _asked_at: float

    @property
    def params(self) -> dict[str, Any]:
        """The settings to try, in a new dict each time."""
        return dict(self._params)

    @property
    def seed(self) -> int:
        """The seed of the call's random numbers, below ``2**31``. Trials share one under `crn`."""
        return int(self._seed[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trial) and other._name == self._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __repr__(self) -> str:
        return f"Trial(params={self._params!r}, seed={self.seed})"


class Tuner:
    """Find the best named parameters of a noisy function that you evaluate yourself.

    This is the algorithm of `tune`. Any number of trials may be out at once, and one that is slow
    to be told holds up no other. Threads may share a tuner.

    Parameters
    ----------
    space, start, maximize, maxfev, output_bounds, previous, random_state
        As for `tune`.
    crn : bool, default=False
        Promise to draw all of a call's random numbers from its trial's `seed`.
    journal : path, optional
        Each call is appended there as it is told. A new tuner of the same space goes on from those
        calls, with their `random_state`. It accepts the earlier one's trials, but does not wait for
        them.

    Examples
    --------
    >>> import numpy as np
    >>> tuner = Tuner({"rate": (1e-5, 1.0), "depth": range(1, 9)}, maxfev=60, random_state=0)
    >>> while (trial := tuner.ask()) is not None:
    ...     rate, depth = trial.params["rate"], trial.params["depth"]
    ...     noise = np.random.default_rng(trial.seed).normal()
    ...     tuner.tell(trial, np.log10(rate / 0.01) ** 2 + (depth - 3) ** 2 + 0.1 * noise)
    >>> tuner.done, tuner.result().params["depth"]
    (True, 3)
    """

    @own_work()
    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        start: Mapping[str, Any] | None = None,
        maximize: bool = False,
        maxfev: int = 200,
        output_bounds: Any = None,
        previous: Any = None,
        crn: bool = False,
        random_state: RandomStateLike = None,
        journal: str | os.PathLike[str] | None = None,
    ) -> None:
        self._space = named = Space(space, start)
        job = tuning_job(named, maximize=maximize, output_bounds=output_bounds, crn=crn)
        limits = Limits.from_options(
            maxfev=maxfev, maxiter=None, tol=None, batch_size=None, dim=len(named.x0)
        )
        book, name = None if journal is None else Journal(journal), _UNSEEN.name(named.mark)
        lines, entropy = [] if book is None else [*book.entries(name)], root_entropy(random_state)
        entropy = int(lines[0]["entropy"], 16) if lines else entropy
        run, notes, given = begun(job, limits, entropy, previous, book, name)
        ledger = Ledger(book, _UNSEEN, named.mark, entropy, True, previous=given) if book else None
        self._outputs = job.problem.expected_outputs(0, None)
        self._book = Logbook(
            Dispatch(run, notes, has_short_seeds=True), named, self._outputs, ledger
        )
        # The trials that are out, each with its call, and the names of those that have been told.
        self._out, self._told = dict[Trial, Call](), {line.get("trial") for line in lines}
        self._maximize = bool(maximize)
        if book is not None:
            if any(line.get("maximize", self._maximize) != self._maximize for line in lines):
                book.say(_OTHER_SIGN)
            # A stale copy of a tuner may have written a trial again.
            once = {line.get("trial") or k: line for k, line in enumerate(lines)}
            self._book.resume((line, book.point(line)) for line in once.values())
            if not lines and previous is None and next(book.entries(), None):
                book.say(_OTHER_CALLS)

    @property
    def done(self) -> bool:
        """Whether `ask` has no more to give, and no trial is out."""
        with _LOCK, own_work():
            return not self._out and self._book.dispatch.is_exhausted

    def ask(self) -> Trial | None:
        """Return the next trial, or None once the budget is out or nothing is left to try."""
        with _LOCK, own_work():
            if (call := self._book.ask()) is None:
                return None
            params, mark = self._space.params(call.point), self._space.mark
            trial = Trial(params, call.point, call.seed, mark, uuid.uuid4().hex, time.time())
            self._out[trial] = call
            return trial

    def tell(self, trial: Trial | Mapping[str, Any], value: Any) -> None:
        """Report one call. A refused one changes nothing.

        Parameters
        ----------
        trial : Trial or dict
            A dict has the parameters that exist under its choices. If a trial with just those is
            out, it stands for that trial. Otherwise it counts as a call of its own, and is kept
            even if the budget is out.
        value : float, or a sequence or dict of them
            NaN for a call that failed or is given up. With `output_bounds` the objective is first.
        """
        with _LOCK, own_work():
            if not isinstance(trial, Trial):
                point = self._space.setting(trial)
                trial = next(self._out_at(point), trial)
            elif trial._name in self._told:
                raise ValueError(
                    f"{trial!r} has been told already. To report another call with its settings, "
                    "use tell(trial.params, value)."
                )
            elif trial not in self._out:
                point = self._space.setting(trial.params)
                point = trial._point if trial._space == self._space.mark else point
            stored = Stored(self._read(value), False, None, math.nan)
            if not isinstance(trial, Trial):
                self._book.tell_other(point, None, stored, maximize=self._maximize)
                return
            stored = stored._replace(seconds=max(time.time() - trial._asked_at, 0.0))
            keys = {"trial": trial._name, "maximize": self._maximize}
            if trial in self._out:
                self._book.tell(self._out[trial], stored, **keys)
            else:
                self._book.tell_other(point, trial._seed, stored, **keys)
            self._out.pop(trial, None)
            self._told.add(trial._name)

    def result(self) -> OptimizeResult:
        """Return the result from the calls that have been told, with the fields that `tune` gives.

        Until the run is `done` its status is -1, and `fun` may come from calls that chose `params`.
        """
        with _LOCK, own_work():
            dispatch = self._book.dispatch
            status = None if self.done else RUNNING
            return by_name(self._space, dispatch.settled, dispatch.notes, status)

    def _out_at(self, point: Array) -> Iterator[Trial]:
        """Yield the trials that are out with the settings of `point`, the earliest first."""
        space = self._space
        for trial in self._out:
            distance = np.abs(space.point(trial._params) - point)
            if np.all(distance <= _SAME_SETTING * np.minimum(space.box.width, 1 + np.abs(point))):
                yield trial

    def _read(self, value: Any) -> Any:
        """Return a value as a journal has it."""
        outputs = replace(self._outputs)
        try:
            if value is None:
                raise TypeError("Got None.")
            return outputs.plain(outputs.read_rows([value])[0])
        except (TypeError, ValueError) as error:
            more = outputs.count - 1
            wanted = f"the objective and {more} more output(s)" if more else "one number"
            raise type(error)(
                f"value must be {wanted}, or NaN for a call that failed. {error}"
            ) from error

    def __repr__(self) -> str:
        dispatch, out = self._book.dispatch, len(self._out)
        told = f"{dispatch.spent - out} of {dispatch.run.limits.maxfev} calls told"
        return f"<Tuner: {told}, {out} out>"
