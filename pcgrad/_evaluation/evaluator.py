"""Evaluate batches of points: from the journal, in this process, or on joblib's workers."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from tqdm import tqdm

from pcgrad._evaluation.function import Chunk, Outcome, UserFunction
from pcgrad._evaluation.journal import Ledger, Stored
from pcgrad._evaluation.outputs import NO_VALUE
from pcgrad._evaluation.replay import Draw, ReplayDetector
from pcgrad._evaluation.streams import Seeds, draw_seeds, seed_text
from pcgrad._evaluation.threads import users_work
from pcgrad._evaluation.workers import Workers
from pcgrad._typing import Array, Indices

# A task this long hides the millisecond that sending it costs, and still moves a progress bar.
_TASK_SECONDS = 0.2
# A journal hears of a task when it ends, so with one a task is only this long.
_JOURNALLED_SECONDS = 0.005
# With a journal, the time of a slow call fades by this factor with each quicker task.
_SLOW_MEMORY = 0.9
# A vectorized function with an rng gets one stream per call, so its calls must not depend on
# n_jobs. A batch of m rows is cut in about sqrt(m / 64): halves from 256 rows, 32 parts from 65536.
_VECTOR_ROWS = 64
# The clock counts nanoseconds.
_CLOCK_DIGITS = 9


class Batch:
    """Points to evaluate.

    Parameters
    ----------
    points : ndarray of shape (m, p)
    sources : sequence of (PCG64, int)
        Where the seeds come from, for so many streams each. A vectorized function's all come from
        the first.
    streams : ndarray of shape (m,) or None
        Each row's stream, numbered from 0 without gaps. By default each has its own.
    excused : ndarray of shape (m,) or None
    quiet : bool
    deadline : float
        As in `Chunk`.

    Attributes
    ----------
    values : ndarray of shape (m, outputs)
        NaN where a call failed or has not ended.
    ended : ndarray of bool, shape (m,)
    error : Exception or None
        An exception that was turned into NaN.
    drew : bool
        Whether any call has used its rng.
    seconds : ndarray of shape (m,)
    errors : dict
        The time of each call, and by row the text of each exception, if the evaluator is `timed`.
    """

    def __init__(
        self,
        points: Array,
        sources: Sequence[tuple[np.random.PCG64, int]],
        streams: Indices | None = None,
        excused: Indices | None = None,
        quiet: bool = False,
        deadline: float = math.inf,
    ) -> None:
        self._quiet, self._deadline = quiet, deadline
        self.points, self._sources, self._streams, self._excused = points, sources, streams, excused
        self.values = np.full((len(points), 1), np.nan)
        self.ended = np.zeros(len(points), dtype=bool)
        self.error: BaseException | None = None
        self.drew = False
        self.seconds, self.errors = np.full(len(points), np.nan), dict[int, str]()

    @cached_property
    def seeds(self) -> Seeds:
        """The seed of each row's stream."""
        seeds = np.concatenate([draw_seeds(source, count) for source, count in self._sources])
        return seeds if self._streams is None else seeds[self._streams]

    def store(self, rows: Indices, values: Array) -> None:
        """Take the values of `rows`. A single column of NaN stands for any number of them."""
        if values.shape[1] > self.values.shape[1]:
            self.values = self.values.repeat(values.shape[1], axis=1)
        place = _as_slice(rows)
        self.values[place], self.ended[place] = values, True

    def note(self, rows: Indices | int, seconds: float, error: str | None) -> None:
        """Take the time that each of `rows` took, and what their call raised."""
        self.seconds[rows] = seconds
        if error:
            self.errors |= dict.fromkeys(np.ravel(rows).tolist(), error)

    def chunk(self, function: UserFunction, rows: Indices, seed: Seeds | None) -> Chunk:
        """Return the chunk of `rows`, which has one `seed` if it is a block."""
        place = _as_slice(rows)
        if seed is None and function.takes_rng:
            seed = self.seeds[place]
        excused = None if self._excused is None else self._excused[place]
        probing = excused is not None and excused.any()
        excused = excused if probing else None
        return Chunk(self.points[place], seed, excused, self._quiet, self._deadline)

    def blocks(self, multiple: int) -> list[tuple[Indices, Seeds]]:
        """Return the calls of a vectorized function with an rng, each with its seed.

        Called again with the same seed, such a function gives row i the same draws again. So the
        rows of one stream go to the same place in separate calls.
        """
        tables = [np.arange(len(self.points))[:, None]]
        if self._streams is not None:
            sizes = np.bincount(self._streams)[self._streams]
            order = np.argsort(self._streams, kind="stable")
            tables = [order[sizes[order] == n].reshape(-1, n) for n in np.unique(sizes).tolist()]
        blocks = []
        for table in tables:
            count = int(2 ** math.floor(math.log2(max(table.size / _VECTOR_ROWS, 1)) / 2))
            parts = _split(table, count, multiple)
            seeds = draw_seeds(self._sources[0][0], len(parts))[:, None]
            blocks += [(side, seeds[k]) for k, part in enumerate(parts) for side in part.T]
        return blocks


def _split(rows: Indices, count: int, unit: int) -> list[Indices]:
    """Cut `rows` into at most `count` even parts, all but the last of a multiple of `unit`."""
    units = math.ceil(len(rows) / unit)
    count = min(count, units)
    ends = [unit * (units * k // count) for k in range(1, count + 1)]
    return [rows[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _as_slice(rows: Indices) -> slice | Indices:
    """Return ascending rows without gaps as a slice, which indexes without a copy."""
    whole = len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if whole else rows


class Progress:
    """A tqdm bar of calls spent; when not `enabled`, a context that does nothing."""

    def __init__(self, enabled: bool, total: int | None, label: str, spent: int = 0) -> None:
        self._bar = tqdm(total=total, initial=spent, desc=label, unit="call") if enabled else None

    @property
    def enabled(self) -> bool:
        """Whether anything is shown."""
        return self._bar is not None

    def advance(self, calls: int) -> None:
        """Count calls that have finished."""
        if self._bar is not None:
            self._bar.update(calls)

    def show(self, estimate: str) -> None:
        """Put the current estimate beside the bar."""
        if self._bar is not None:
            self._bar.set_postfix_str(estimate, refresh=False)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *raised: object) -> None:
        if self._bar is not None:
            self._bar.close()


class Task(NamedTuple):
    """Some rows of a batch, with their one seed if they are a block."""

    rows: Indices
    seed: Seeds | None = None


class Evaluator:
    """Fills in the values of batches. Use it as a context manager.

    Parameters
    ----------
    function : UserFunction
    n_jobs : int or None
    progress : Progress or None
    ledger : Ledger or None
    noisy : bool or None
        Whether an earlier run found that repeated calls differ.
    batch_size : int
        A vectorized function's calls have a multiple of this many rows, where the batch allows.
    timed : bool
        Whether each batch gets the time and the exception of each call.
    """

    def __init__(
        self,
        function: UserFunction,
        n_jobs: int | None = None,
        progress: Progress | None = None,
        *,
        ledger: Ledger | None = None,
        noisy: bool | None = None,
        batch_size: int = 1,
        timed: bool = False,
    ) -> None:
        self.function, self._workers = function, Workers(n_jobs)
        self._progress = progress or Progress(False, None, "")
        self._ledger, self._batch_size, self._timed = ledger, batch_size, timed
        self._stack, self._replay = ExitStack(), ReplayDetector(noisy)
        self._has_called_again = False
        # The time of a call, once one has worked.
        self._seconds = 0.0
        # The latest exception that was turned into NaN.
        self.last_error: BaseException | None = None
        # The failed calls by the type of their exception, or by "", and an example of each type.
        self._failures, self._examples = Counter[str](), dict[str, str]()

    @property
    def cause(self) -> str:
        """What func did in most of the calls that have failed, as the verb of a sentence."""
        kind = max(self._failures, key=self._failures.__getitem__, default="")
        return f"raised {self._examples[kind]}" if kind else NO_VALUE

    def __enter__(self) -> Evaluator:
        if self._ledger is not None:
            self._file = self._stack.enter_context(self._ledger.journal.appending())
        self._stack.callback(self._workers.close)
        return self

    def __exit__(self, *raised: object) -> None:
        self._stack.close()

    def __call__(self, batch: Batch) -> Batch:
        """Evaluate `batch` and return it. If this raises, it holds the calls that have ended."""
        function = self.function
        blocks = function.vectorized and function.takes_rng
        whole = [(np.arange(len(batch.points)), None)]
        tasks = [Task(*own) for own in (batch.blocks(self._batch_size) if blocks else whole)]
        try:
            if self._ledger is not None and self._ledger.may_recall:
                tasks = self._recall(batch, tasks)
            self._run(batch, tasks)
        finally:
            self._widen(batch)
        return batch

    def _widen(self, batch: Batch) -> None:
        """Give the batch a column for each output, although all its calls may have failed."""
        batch.store(np.arange(0), np.empty((0, max(self.function.outputs.count, 1))))

    def _run(self, batch: Batch, tasks: Sequence[Task]) -> None:
        workers = self._workers.count()
        with users_work():
            if workers < 2:
                self._run_here(batch, tasks)
            elif tasks and tasks[0].seed is not None:
                self._dispatch(batch, tasks, workers)
            elif tasks:
                self._spread(batch, tasks[0].rows, workers)

    def _run_here(self, batch: Batch, tasks: Sequence[Task]) -> None:
        for task in tasks:
            watched = self._timed or self._ledger is not None or self._progress.enabled
            watcher = partial(self._report, batch, task) if watched else None
            self._store(batch, task, self.function.run(batch.chunk(self.function, *task), watcher))

    def _spread(self, batch: Batch, rows: Indices, workers: int) -> None:
        """Cut rows into tasks that keep the workers busy, and that are short."""
        least = self._least_rows()
        if self.function.vectorized:
            self._dispatch(batch, [*map(Task, _split(rows, workers, max(least, 2)))], workers)
            return
        if not self._seconds:
            # A first wave shows how long the calls take.
            first, rows = rows[: workers * least], rows[workers * least :]
            self._dispatch(batch, [*map(Task, _split(first, workers, least))], workers)
        longest = _TASK_SECONDS if self._ledger is None else _JOURNALLED_SECONDS
        waves = math.ceil(len(rows) / workers / max(longest // (self._seconds or longest), 1))
        parts = _split(rows, workers * waves, self._least_rows())
        self._dispatch(batch, [*map(Task, parts)], workers)

    def _least_rows(self) -> int:
        return self._replay.least_rows if self._workers.copy_func else 1

    def _dispatch(self, batch: Batch, tasks: Sequence[Task], workers: int) -> None:
        """Run tasks on the workers. After a death, smaller waves single out the call at fault."""
        if not tasks or self._survives(batch, tasks):
            return
        if not self.function.vectorized:
            tasks = [Task(row) for task in tasks for row in task.rows[:, None]]
        left = [task for task in tasks if not batch.ended[task.rows[0]]]
        for start in range(0, len(left), workers):
            self._isolate(batch, left[start : start + workers])

    def _isolate(self, batch: Batch, tasks: Sequence[Task]) -> None:
        if not tasks or (self._workers.count() and self._survives(batch, tasks)):
            return
        if len(tasks) > 1:
            left = [task for task in tasks if not batch.ended[task.rows[0]]]
            self._isolate(batch, left[: len(left) // 2])
            self._isolate(batch, left[len(left) // 2 :])
            return
        outcome = Outcome.of_a_death(len(tasks[0].rows))
        self._report(batch, tasks[0], outcome)
        self._store(batch, tasks[0], outcome)

    def _survives(self, batch: Batch, tasks: Sequence[Task]) -> bool:
        chunks = [batch.chunk(self.function, *task) for task in tasks]

        def take(number: int, outcome: Outcome, draws: list[Draw]) -> None:
            self._take(batch, tasks[number], chunks[number], outcome, draws)

        alive = self._workers.run(self.function, chunks, self._replay.watching, take)
        self._replay.judge()
        return alive

    def _take(
        self, batch: Batch, task: Task, chunk: Chunk, outcome: Outcome, draws: list[Draw]
    ) -> None:
        """Take what a worker has sent back."""
        if np.isfinite(outcome.table()).any():
            # Quick calls must not put slow ones in groups, which a journal hears of late.
            kept = _SLOW_MEMORY * self._seconds * (self._ledger is not None)
            self._seconds = max((outcome.times[-1] - outcome.times[0]) / len(task.rows), kept)
        for call in range(len(outcome.values)):
            self._report(batch, task, outcome, call)
        self._store(batch, task, outcome)
        if self._workers.copy_func:
            self._replay.add(chunk, batch.values[task.rows], draws)

    def _store(self, batch: Batch, task: Task, outcome: Outcome) -> None:
        """Put a task's values into the batch, and raise what has ended it."""
        values, found = outcome.table(), outcome.outputs
        if found.count:
            values = values[:, self.function.outputs.admit(found.count, found.names)]
        batch.store(task.rows[: len(values)], values)
        batch.drew |= outcome.drew
        for row in np.flatnonzero(np.isnan(values).any(axis=1)).tolist():
            text = outcome.errors.get(row * (not self.function.vectorized), "")
            self._failures[kind := text.partition(":")[0]] += 1
            self._examples.setdefault(kind, text)
        if outcome.passed is not None and batch.error is None:
            batch.error = self.last_error = outcome.passed.error
        if outcome.fatal is not None:
            raise outcome.fatal.error

    def _report(self, batch: Batch, task: Task, outcome: Outcome, call: int | None = None) -> None:
        """Tell the progress bar and the journal of a call, by default the latest."""
        call = len(outcome.values) - 1 if call is None else call
        rows = task.rows if self.function.vectorized else task.rows[call : call + 1]
        self._progress.advance(len(rows))
        if self._ledger is None and not self._timed:
            return
        seconds, error = outcome.times[call + 1] - outcome.times[call], outcome.errors.get(call)
        batch.note(rows, each := round(seconds / len(rows), _CLOCK_DIGITS), error)
        if self._ledger is None:
            return
        lines = [
            self._ledger.line(
                _seed_of(batch, task, row),
                row,
                batch.points[row],
                Stored(value, outcome.drew, error, each),
                self.function.by_name,
            )
            for row, value in zip(rows.tolist(), outcome.plain(call), strict=True)
        ]
        self._ledger.append(self._file, "".join(lines), seconds)

    def _recall(self, batch: Batch, tasks: Sequence[Task]) -> list[Task]:
        """Take from the journal what it has of the tasks, and return the rest."""
        assert self._ledger is not None
        seeds = {row: _seed_of(batch, task, row) for task in tasks for row in task.rows.tolist()}
        stored, left = self._ledger.recall([seeds[row] for row in sorted(seeds)], batch.points), []
        self._settle_order(batch, tasks, stored)
        for task in tasks:
            # The rows of a block come from one call, which cannot be made in part.
            known = np.array([stored[row] is not None for row in task.rows.tolist()])
            known &= task.seed is None or known.all()
            outcome = Outcome(self.function.outputs)
            for row in task.rows[known].tolist():
                value, drew, error, seconds = cast(Stored, stored[row])
                batch.note(row, seconds, error)
                outcome.errors |= {len(outcome.values): error} if error else {}
                outcome.values.append(outcome.outputs.read(value, None, False))
                outcome.drew |= drew
            self._store(batch, Task(task.rows[known]), outcome)
            self._progress.advance(len(outcome.values))
            left += [task._replace(rows=task.rows[~known])] * (not known.all())
        return left

    def _settle_order(
        self, batch: Batch, tasks: Sequence[Task], stored: list[Stored | None]
    ) -> None:
        """Learn the order of func's named outputs, by one call again if the journal has lost it."""
        assert self._ledger is not None
        outputs = self.function.outputs
        if outputs.names is None and (names := self._ledger.outputs):
            outputs.admit(len(names), names)
        for task in tasks:
            for row in task.rows.tolist():
                if outputs.names or self._has_called_again:
                    return
                if (call := stored[row]) and isinstance(call.value, dict):
                    self._run(batch, [Task(np.array([row])) if task.seed is None else task])
                    self._has_called_again = not np.isnan(batch.values[row]).all()


def _seed_of(batch: Batch, task: Task, row: int) -> str:
    return seed_text(batch.seeds[row] if task.seed is None else task.seed[0])
