"""Drive a run with the user's function: evaluate, checkpoint, report and call back."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._evaluation.evaluator import Batch, Evaluator, Progress
from pcgrad._evaluation.faults import attach_partial_result
from pcgrad._evaluation.feeder import Feeder
from pcgrad._evaluation.function import ANY_ERROR, UserFunction
from pcgrad._evaluation.journal import Journal, Ledger
from pcgrad._evaluation.threads import own_work, users_work
from pcgrad._files import locked
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.calls import Role
from pcgrad._optimizer.checkpoint import differences, read, write
from pcgrad._optimizer.door import Job, shown, told
from pcgrad._optimizer.loop import Run
from pcgrad._optimizer.notes import Notes, Trials
from pcgrad._optimizer.previous import as_first_read, mark, read_previous
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.report import Ending
from pcgrad._optimizer.streaming.dispatch import Dispatch
from pcgrad._optimizer.streaming.logbook import Logbook
from pcgrad._optimizer.streaming.pace import Pace
from pcgrad._optimizer.streaming.stream import Stream
from pcgrad._optimizer.verdict import STOPPED, Status
from pcgrad._space.space import Space
from pcgrad._typing import Array, Indices, Mask, RandomStateLike
from pcgrad._validation import DOMAIN_ERRORS, as_path, check_flag, root_entropy

_OF_A_TUNER = (
    "holds calls of a Tuner, which are not reused. To learn from them, pass it as previous."
)


@dataclass(frozen=True)
class Driver:
    """The options that concern calling func and keeping its calls, as the user gave them."""

    function: UserFunction
    random_state: RandomStateLike
    n_jobs: int | None
    checkpoint: Any
    journal: Any
    disp: bool
    callback: Callable[..., Any] | None = None
    # The name of the progress bar.
    label: str = "PCSPSA"
    # Returns the result that the user sees.
    present: Callable[[Run, Notes, Status | None], OptimizeResult] = shown
    # These two need a job whose reader is a space.
    asynchronous: bool = False
    pace: Pace | None = None

    @own_work()
    def solve(self, job: Job, limits: Limits, previous: Any) -> OptimizeResult:
        """Begin or resume a run, and take it to its end."""
        function, is_shown = self.function, check_flag("disp", self.disp)
        path = None if self.checkpoint is None else as_path("checkpoint", self.checkpoint)
        book = None if self.journal is None else Journal(self.journal)
        settings, name = self._settings(job, limits, previous), ""
        if book is None:
            entropy = root_entropy(self.random_state)
        elif book.path == path:
            raise ValueError("journal and checkpoint must be two different files.")
        else:
            name = (identity := function.identity).name(settings)
            entropy = book.entropy(identity, settings, self.random_state)
            if previous is None and any("maximize" in own for own in book.entries("maximize")):
                book.say(_OF_A_TUNER)
        with nullcontext() if path is None else locked(path):
            if path is not None and path.exists():
                seeded = isinstance(self.random_state, Integral)
                run, notes = _resumed(path, job, limits, entropy if seeded else None)
                given = book and book.previous_of(name, run.tally.entropy)
                given = None if previous is None else given or mark(run.calls.having(Role.GIVEN))
            else:
                run, notes, given = begun(job, limits, entropy, previous, book, name)
                # A path that cannot be written must fail before any call is spent.
                _save(run, notes, path)
            function.outputs = job.problem.expected_outputs(run.tally.width, run.tally.names)
            ledger = None
            if book is not None:
                entropy, skips = run.tally.entropy, function.skips_errors
                ledger = Ledger(book, identity, settings, entropy, skips, previous=given)
            if self.asynchronous or self.pace or (ledger and ledger.is_dispatched):
                assert isinstance(job.reader, Space)
                logbook = Logbook(Dispatch(run, notes), job.reader, function.outputs, ledger)
                return self._stream(logbook, ledger, is_shown, path)
            bar = Progress(is_shown, limits.maxfev, self.label, run.tally.nfev)
            evaluate = Evaluator(
                function,
                self.n_jobs,
                bar,
                ledger=ledger,
                batch_size=limits.batch_size,
                timed=notes.trials is not None,
            )
            with bar, evaluate:
                return self._drive(run, notes, Watch(self, evaluate, bar, path, run))

    def has_begun(self, job: Job, limits: Limits, previous: Any) -> bool:
        """Return whether the checkpoint, or without one the journal, holds calls of this `job`."""
        if (
            self.checkpoint is not None
            and (path := as_path("checkpoint", self.checkpoint)).exists()
        ):
            run, notes, *_ = read(path)
            return not _differences(run, notes, job)
        if self.journal is None:
            return False
        name = self.function.identity.name(self._settings(job, limits, previous))
        book = Journal(self.journal)
        # Runs with other ranges may have the same name, but a run's first call is at its start.
        return any(np.array_equal(book.point(own), job.problem.x0) for own in book.entries(name))

    def _settings(self, job: Job, limits: Limits, previous: Any) -> tuple[object, ...]:
        """Return what sets a run apart in a journal, beside the function's settings.

        A run that reads its own journal as `previous` is a new one, unless it is the same command.
        """
        meaning = job.notes.space or (self.function.by_name and job.notes.names) or ""
        if previous is None:
            return (meaning,) if meaning else ()
        return meaning, job.problem.x0, job.problem.box, limits.maxfev

    def _drive(self, run: Run, notes: Notes, watch: Watch) -> OptimizeResult:
        """Run to the end in whole batches."""
        evaluate = watch.evaluate
        try:
            while not run.done:
                batch, retry = _evaluate(run, evaluate)
                names, beside = self.function.outputs.names, _as_trials(retry) if retry else None
                facts = {"cause": evaluate.cause, "drew": batch.drew}
                run, notes = told(run, notes, _as_trials(batch), names, beside, **facts)
                if watch.heard(run, notes):
                    return self.present(run, notes, STOPPED)
            return self.present(run, notes, None)
        except BaseException as raised:
            watch.attach(raised, run, notes)
            raise

    def _stream(
        self, book: Logbook, ledger: Ledger | None, is_shown: bool, path: Path | None
    ) -> OptimizeResult:
        """Run to the end call by call."""
        if ledger is not None and (lines := [*ledger.usable()]):
            ledger.warn_of_reuse()
            book.resume(lines)
        run = book.dispatch.run
        bar = Progress(is_shown, run.limits.maxfev, self.label, book.dispatch.spent)
        feeder = Feeder(self.function, self.n_jobs, bar, timed=True)
        with bar, feeder:
            watch = Watch(self, feeder, bar, path, run)
            try:
                status = Stream(book, feeder, self.asynchronous, self.pace, watch.heard).run()
            except BaseException as raised:
                book.dispatch = book.dispatch.withdrawn(book.dispatch.out)
                watch.attach(raised, book.dispatch.settled, book.dispatch.notes)
                raise
            finally:
                own = book.dispatch.withdrawn(book.dispatch.out)
                if own.settled.tally.ending != Ending.FAILING:
                    _save(own.settled, own.notes, path)
        return self.present(own.settled, own.notes, status)


class Watch:
    """What the user sees of a run that goes on from `run`: its checkpoint, bar and callback."""

    def __init__(
        self, driver: Driver, evaluate: Evaluator, bar: Progress, path: Path | None, run: Run
    ) -> None:
        self.evaluate, self._driver, self._bar, self._path = evaluate, driver, bar, path
        self._iterations = len(run.tally.history)

    def heard(self, run: Run, notes: Notes) -> bool:
        """Take a new state of the run, and return whether the callback stops it there."""
        present, callback = self._driver.present, self._driver.callback
        if run.tally.ending == Ending.FAILING:
            # Not saved, so that the run can go on once func is mended.
            raise RuntimeError(present(run, notes, None).message) from self.evaluate.last_error
        _save(run, notes, self._path)
        if best := run.tally.best:
            self._bar.show(f"fun={best.fun * notes.sign:.6g} ± {best.fun_stderr:.2g}")
        before, self._iterations = self._iterations, len(run.tally.history)
        if callback is None or self._iterations == before:
            return False
        return _stops(callback, present(run, notes, None))

    def attach(self, raised: BaseException, run: Run, notes: Notes) -> None:
        """Give whatever ends the run the result so far."""
        path = self._path
        resume = "" if path is None else f" The same call resumes from {str(path)!r}."
        attach_partial_result(raised, self._driver.present(run, notes, None), resume)


def begun(
    job: Job, limits: Limits, entropy: int, previous: Any, book: Journal | None, name: str
) -> tuple[Run, Notes, str | None]:
    """Begin the run of that `name` in its journal. Return the mark of any `previous` calls too."""
    own = None if book is None else (book.path, name)
    earlier = read_previous(job.problem, job.notes, previous, job.reader, own)
    if book is not None and previous is not None:
        earlier = as_first_read(earlier, book, name, entropy)
    run = Run.begin(job.problem, limits, entropy, start=job.start, previous=earlier.calls)
    given = None if previous is None else mark(earlier.calls)
    return run, replace(job.notes, earlier=earlier.columns), given


def _differences(run: Run, notes: Notes, job: Job) -> list[str]:
    saved, given = run.coordinates.problem, job.problem
    if (
        saved.observed
        and given.observed
        and given.observed.continues(saved.observed, run.tally.names)
    ):
        given = replace(given, observed=saved.observed)
    return differences(saved, given) + notes.differences(job.notes)


def _resumed(path: Path, job: Job, limits: Limits, entropy: int | None) -> tuple[Run, Notes]:
    """Return the run at `path`, which must have the same `entropy` if the user has chosen that."""
    run, notes, *_ = read(path)
    unlike = _differences(run, notes, job)
    if entropy not in (None, run.tally.entropy):
        unlike.append("random_state")
    if limits.maxfev < run.limits.maxfev:
        unlike.append(f"maxfev (it was {run.limits.maxfev}, and may only grow)")
    if unlike:
        raise ValueError(
            f"The checkpoint {str(path)!r} is from another problem: it differs in "
            f"{', '.join(unlike)}. It is left as it is: repeat the call that wrote it, delete it "
            "or choose another path."
        )
    coordinates = Coordinates(replace(job.problem, x0=run.coordinates.problem.x0))
    trials = notes.trials or job.notes.trials
    if trials and not notes.trials and len(own := run.calls.select(run.calls.roles != Role.GIVEN)):
        # An earlier format has kept only the calls of its table.
        trials = Trials.untimed(coordinates.points(own.points), notes.signed(own.values))
    notes = replace(notes, names=job.notes.names, trials=trials)
    return replace(run, coordinates=coordinates).resumed().with_limits(limits), notes


def _as_trials(batch: Batch) -> Trials:
    errors = [*map(batch.errors.get, range(len(batch.points)))]
    return Trials(batch.points, batch.values, batch.seconds, errors)


def _evaluate(run: Run, evaluate: Evaluator) -> tuple[Batch, Batch | None]:
    """Return the next batch with its values, and the calls spent beside it.

    The probes' width is our choice, so one that leaves func's domain must not end the run. An
    exception marks such an edge only if it comes again while the centre still works.
    """
    points, centre = run.ask(), run.coordinates.points(run.batch.centre)
    searching, function = run.batch.role is Role.SCALE, evaluate.function
    # A vectorized function fails as a whole, which hides the probe that is at fault.
    probing = np.any(points != centre, axis=1) & (not function.vectorized)
    streams = run.streams() if function.crn else None
    batch = evaluate(_batch(points, run.context.seed("noise"), streams, probing))
    values, error = batch.values, batch.error
    if error is None or function.skips_errors:
        return batch, None
    suspects = points[np.isnan(values).all(axis=1) & probing]
    if not (searching or isinstance(error, DOMAIN_ERRORS)):
        raise error
    # The last calls are better spent on the answer, if the run has met failures before.
    is_last = run.tally.nfev + len(points) + 2 > run.limits.maxfev
    if run.tally.n_failed and (is_last or run.batch.role is Role.MEASURE):
        return batch, None
    if is_last:
        raise error
    retry = _batch(
        np.array([suspects[0], centre]), run.context.seed("retry"), None, np.ones(2, dtype=bool)
    )
    failed = np.isnan(evaluate(retry).values).all(axis=1)
    if retry.error is None or failed.tolist() != [True, False]:
        raise error
    return batch, retry


def _batch(
    points: Array, seed: np.random.SeedSequence, streams: Indices | None, probing: Mask
) -> Batch:
    sources = [(np.random.PCG64(seed), len(points) if streams is None else int(streams.max()) + 1)]
    return Batch(points, sources, streams, ANY_ERROR * probing, quiet=bool(probing.any()))


def _stops(callback: Callable[..., Any], result: OptimizeResult) -> bool:
    """Call back as scipy does: a lone parameter named intermediate_result gets more than x."""
    try:
        names = set(inspect.signature(callback).parameters)
    except (TypeError, ValueError):
        names = set()
    try:
        with users_work():
            if names == {"intermediate_result"}:
                callback(intermediate_result=result)
            else:
                callback(result.x)
    except StopIteration:
        return True
    return False


def _save(run: Run, notes: Notes, path: Path | None) -> None:
    if path is not None:
        write(path, run, notes)
