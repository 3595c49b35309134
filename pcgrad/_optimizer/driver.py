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
from pcgrad._optimizer.verdict import STOPPED, Status
from pcgrad._typing import Array, Indices, Mask, RandomStateLike
from pcgrad._validation import DOMAIN_ERRORS, as_path, check_flag, root_entropy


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

    @own_work()
    def solve(self, job: Job, limits: Limits, previous: Any) -> OptimizeResult:
        """Begin or resume a run, and take it to its end."""
        function, is_shown = self.function, check_flag("disp", self.disp)
        path = None if self.checkpoint is None else as_path("checkpoint", self.checkpoint)
        book = None if self.journal is None else Journal(self.journal)
        settings, own = self._settings(job, limits, previous), None
        if book is None:
            entropy = root_entropy(self.random_state)
        elif book.path == path:
            raise ValueError("journal and checkpoint must be two different files.")
        else:
            own = book.path, (name := (identity := function.identity).name(settings))
            entropy = book.entropy(identity, settings, self.random_state)
        with nullcontext() if path is None else locked(path):
            if path is not None and path.exists():
                seeded = isinstance(self.random_state, Integral)
                run, notes = _resumed(path, job, limits, entropy if seeded else None)
                given = (book and book.previous_of(name, run.tally.entropy)) or mark(
                    run.calls.having(Role.GIVEN)
                )
            else:
                earlier = read_previous(job.problem, job.notes, previous, job.reader, own)
                if book is not None and previous is not None:
                    earlier = as_first_read(earlier, book, name, entropy)
                run = Run.begin(
                    job.problem, limits, entropy, start=job.start, previous=earlier.calls
                )
                notes, given = replace(job.notes, earlier=earlier.columns), mark(earlier.calls)
                # A path that cannot be written must fail before any call is spent.
                _save(run, notes, path)
            function.outputs = job.problem.expected_outputs(run.tally.width, run.tally.names)
            ledger = None
            if book is not None:
                ledger = Ledger(
                    book,
                    identity,
                    settings,
                    run.tally.entropy,
                    function.skips_errors,
                    previous=None if previous is None else given,
                )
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
                return self._drive(run, notes, evaluate, bar, path)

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

    def _drive(
        self, run: Run, notes: Notes, evaluate: Evaluator, bar: Progress, path: Path | None
    ) -> OptimizeResult:
        """Run to the end. Whatever is raised on the way carries the result so far."""
        try:
            while not run.done:
                iterations = len(run.tally.history)
                batch, retry = _evaluate(run, evaluate)
                names, beside = self.function.outputs.names, _as_trials(retry) if retry else None
                run, notes = told(
                    run,
                    notes,
                    _as_trials(batch),
                    names,
                    beside,
                    cause=evaluate.cause,
                    drew=batch.drew,
                )
                if run.tally.ending == Ending.FAILING:
                    # Not saved, so that the run can go on once func is mended.
                    message = self.present(run, notes, None).message
                    raise RuntimeError(message) from evaluate.last_error
                _save(run, notes, path)
                if best := run.tally.best:
                    bar.show(f"fun={best.fun * notes.sign:.6g} ± {best.fun_stderr:.2g}")
                if (
                    self.callback
                    and len(run.tally.history) > iterations
                    and _stops(self.callback, self.present(run, notes, None))
                ):
                    return self.present(run, notes, STOPPED)
            return self.present(run, notes, None)
        except BaseException as raised:
            resume = "" if path is None else f" The same call resumes from {str(path)!r}."
            attach_partial_result(raised, self.present(run, notes, None), resume)
            raise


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
