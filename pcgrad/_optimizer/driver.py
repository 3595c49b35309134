"""Drive a run with the user's function: evaluate, checkpoint, report and call back."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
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
from pcgrad._optimizer.descent.start import Start
from pcgrad._optimizer.loop import Run
from pcgrad._optimizer.notes import Notes
from pcgrad._optimizer.previous import as_first_read, mark, read_previous
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import Ending
from pcgrad._optimizer.verdict import STOPPED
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
    # Turns a result into the one that the user sees.
    present: Callable[[OptimizeResult], OptimizeResult] = OptimizeResult

    @own_work()
    def solve(
        self,
        problem: Problem,
        notes: Notes,
        limits: Limits,
        start: Start | None,
        previous: Any,
        encode: Callable[[Any], Array] | None = None,
    ) -> OptimizeResult:
        """Begin or resume a run, and take it to its end. `encode` reads points by name."""
        function, shown = self.function, check_flag("disp", self.disp)
        path = None if self.checkpoint is None else as_path("checkpoint", self.checkpoint)
        book = None if self.journal is None else Journal(self.journal)
        job, own = _job(problem, notes, limits, previous), None
        if book is None:
            entropy = root_entropy(self.random_state)
        elif book.path == path:
            raise ValueError("journal and checkpoint must be two different files.")
        else:
            own = book.path, (name := (identity := function.identity).name(job))
            entropy = book.entropy(identity, job, self.random_state)
        with nullcontext() if path is None else locked(path):
            if path is not None and path.exists():
                seeded = isinstance(self.random_state, Integral)
                run = _resumed(path, problem, notes, limits, entropy if seeded else None)
            else:
                reader = partial(read_previous, problem, notes, previous, own, encode)
                if book is None or previous is None:
                    earlier = reader()
                else:
                    earlier = as_first_read(reader, book, name, entropy)
                run = Run.begin(problem, limits, entropy, start=start, previous=earlier)
                # A path that cannot be written must fail before any call is spent.
                _save(run, notes, path)
            function.outputs = problem.expected_outputs(run.tally.width, run.tally.names)
            ledger = None
            if book is not None:
                given = None if previous is None else mark(run.calls.having(Role.GIVEN))
                ledger = Ledger(
                    book, identity, job, run.tally.entropy, function.skips_errors, previous=given
                )
            bar = Progress(shown, limits.maxfev, self.label, run.tally.nfev)
            evaluate = Evaluator(
                function, self.n_jobs, bar, ledger=ledger, batch_size=limits.batch_size
            )
            with bar, evaluate:
                return self._drive(run, notes, evaluate, bar, path)

    def _drive(
        self, run: Run, notes: Notes, evaluate: Evaluator, bar: Progress, path: Path | None
    ) -> OptimizeResult:
        """Run to the end. Whatever is raised on the way carries the result so far."""
        try:
            while not run.done:
                iterations = len(run.tally.history)
                batch, extra_calls = _evaluate(run, evaluate)
                run = run.tell(
                    notes.signed(batch.values),
                    names=self.function.outputs.names,
                    cause=evaluate.cause,
                    drew=batch.drew,
                    extra_calls=extra_calls,
                )
                if run.tally.ending == Ending.FAILING:
                    # Not saved, so that the run can go on once func is mended.
                    raise RuntimeError(
                        self.present(notes.shown(run.result())).message
                    ) from evaluate.last_error
                _save(run, notes, path)
                if best := run.tally.best:
                    bar.show(f"fun={best.fun * notes.sign:.6g} ± {best.fun_stderr:.2g}")
                if (
                    self.callback
                    and len(run.tally.history) > iterations
                    and _stops(self.callback, run)
                ):
                    return self.present(notes.shown(run.result(STOPPED)))
            return self.present(notes.shown(run.result()))
        except BaseException as raised:
            resume = "" if path is None else f" The same call resumes from {str(path)!r}."
            attach_partial_result(raised, self.present(notes.shown(run.result())), resume)
            raise


def _job(problem: Problem, notes: Notes, limits: Limits, previous: Any) -> tuple[object, ...]:
    """Return what sets a run apart in a journal, beside the function's settings.

    A run that reads its own journal as `previous` is a new one, unless it is the same command.
    """
    if previous is None:
        return (notes.space,) if notes.space else ()
    return notes.space, problem.x0, problem.box, limits.maxfev


def _resumed(
    path: Path, problem: Problem, notes: Notes, limits: Limits, entropy: int | None
) -> Run:
    """Return the run at `path`, which must have the same `entropy` if the user has chosen that."""
    run, noted, *_ = read(path)
    unlike = differences(saved := run.coordinates.problem, problem) + noted.differences(notes)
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
    problem = replace(problem, x0=saved.x0)
    return replace(run, coordinates=Coordinates(problem)).resumed().with_limits(limits)


def _evaluate(run: Run, evaluate: Evaluator) -> tuple[Batch, int]:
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
        return batch, 0
    suspects = points[np.isnan(values).all(axis=1) & probing]
    if not (searching or isinstance(error, DOMAIN_ERRORS)):
        raise error
    if run.tally.nfev + len(points) + 2 > run.limits.maxfev:
        raise error
    retry = _batch(
        np.array([suspects[0], centre]), run.context.seed("retry"), None, np.ones(2, dtype=bool)
    )
    failed = np.isnan(evaluate(retry).values[:, 0])
    if retry.error is None or failed.tolist() != [True, False]:
        raise error
    return batch, len(failed)


def _batch(
    points: Array, seed: np.random.SeedSequence, streams: Indices | None, probing: Mask
) -> Batch:
    sources = [(np.random.PCG64(seed), len(points) if streams is None else int(streams.max()) + 1)]
    return Batch(points, sources, streams, ANY_ERROR * probing, quiet=bool(probing.any()))


def _stops(callback: Callable[..., Any], run: Run) -> bool:
    """Call back as scipy does: a lone parameter named intermediate_result gets more than x."""
    try:
        names = set(inspect.signature(callback).parameters)
    except (TypeError, ValueError):
        names = set()
    result = run.result()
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
