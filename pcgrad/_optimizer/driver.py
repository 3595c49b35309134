"""Drive a run with the user's function: evaluate, checkpoint, report and call back."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._evaluation.evaluator import Batch, Evaluator, Progress
from pcgrad._evaluation.faults import attach_partial_result
from pcgrad._evaluation.function import ANY_ERROR
from pcgrad._optimizer import result
from pcgrad._optimizer.feasible.space import Space
from pcgrad._optimizer.loop import Run
from pcgrad._optimizer.phases import Search
from pcgrad._optimizer.problem import Limits, Problem
from pcgrad._optimizer.start.first_probes import Start
from pcgrad._optimizer.storage import checkpoint
from pcgrad._optimizer.tally import Ending
from pcgrad._typing import Array, Indices, Mask
from pcgrad._validation import DOMAIN_ERRORS


def open_run(
    problem: Problem,
    limits: Limits,
    entropy: int,
    seeded: bool,
    path: Path | None,
    start: Start | None,
) -> Run:
    """Resume the run at `path` if there is one, and else start one.

    If it is `seeded`, the user has chosen the `entropy`, and a resumed run must have the same.
    """
    if path is None or not path.exists():
        run = Run.begin(problem, limits, entropy, start)
        # A path that cannot be written must fail before any call is spent.
        _save(run, path)
        return run
    run = checkpoint.read(path)[0]
    unlike = checkpoint.differences(run.space.problem, problem)
    if seeded and entropy != run.tally.entropy:
        unlike.append("random_state")
    if limits.maxfev < run.limits.maxfev:
        unlike.append(f"maxfev (it was {run.limits.maxfev}, and may only grow)")
    if unlike:
        raise ValueError(
            f"The checkpoint {str(path)!r} is from another problem: it differs in "
            f"{', '.join(unlike)}. It is left as it is: repeat the call that wrote it, delete it "
            "or choose another path."
        )
    return replace(run, space=Space(problem)).resumed().with_limits(limits)


def drive(
    run: Run,
    evaluate: Evaluator,
    progress: Progress,
    callback: Callable[..., Any] | None,
    path: Path | None,
) -> OptimizeResult:
    """Run to the end. Whatever is raised on the way carries the result so far."""
    try:
        while not run.done:
            iterations = len(run.tally.history)
            batch, extra_calls = _evaluate(run, evaluate)
            run = run.tell(batch.values, error := batch.error, extra_calls, batch.drew)
            if run.tally.ending == Ending.FAILING:
                # Not saved, so that the run can go on once func is mended.
                raise RuntimeError(run.result().message) from error
            _save(run, path)
            if best := run.tally.best:
                progress.show(f"fun={best.fun:.6g} ± {best.fun_stderr:.2g}")
            if (
                callback is not None
                and len(run.tally.history) > iterations
                and _stops(callback, run)
            ):
                return run.result(result.STOPPED)
        return run.result()
    except BaseException as raised:
        resume = "" if path is None else f" The same call resumes from {str(path)!r}."
        attach_partial_result(raised, run.result(), resume)
        raise


def _evaluate(run: Run, evaluate: Evaluator) -> tuple[Batch, int]:
    """Return the next batch with its values, and the calls spent beside it.

    The probes' width is our choice, so one that leaves func's domain must not end the run. An
    exception marks such an edge only if it comes again while the centre still works.
    """
    points, centre = run.ask(), run.space.points(run.batch.centre)
    searching, function = isinstance(run.phase, Search), evaluate.function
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
    try:
        if names == {"intermediate_result"}:
            callback(intermediate_result=run.result())
        else:
            callback(run.result().x)
    except StopIteration:
        return True
    return False


def _save(run: Run, path: Path | None) -> None:
    if path is not None:
        checkpoint.write(path, run)
