"""Drive a session with the user's function: evaluate, checkpoint, report and call back."""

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
from pcgrad._optimizer.problem import Limits, Problem
from pcgrad._optimizer.session import Session
from pcgrad._optimizer.start.first_probes import Start
from pcgrad._optimizer.storage import checkpoint
from pcgrad._optimizer.tally import Ending
from pcgrad._typing import Array, Indices, Mask
from pcgrad._validation import DOMAIN_ERRORS


def open_session(
    problem: Problem,
    limits: Limits,
    entropy: int,
    seeded: bool,
    path: Path | None,
    start: Start | None,
) -> Session:
    """Resume the run at `path` if there is one, and else start one.

    If it is `seeded`, the user has chosen the `entropy`, and a resumed run must have the same.
    """
    if path is None or not path.exists():
        session = Session.start(problem, limits, entropy, start)
        # A path that cannot be written must fail before any call is spent.
        _save(session, path)
        return session
    saved = checkpoint.read(path)
    unlike = checkpoint.differences(saved.problem, problem)
    session = Session(saved if unlike else replace(saved, problem=problem))
    if seeded and entropy != session.tally.entropy:
        unlike.append("random_state")
    if limits.maxfev < session.limits.maxfev:
        unlike.append(f"maxfev (it was {session.limits.maxfev}, and may only grow)")
    if unlike:
        raise ValueError(
            f"The checkpoint {str(path)!r} is from another problem: it differs in "
            f"{', '.join(unlike)}. It is left as it is: repeat the call that wrote it, delete it "
            "or choose another path."
        )
    session.change_limits(limits)
    return session


def drive(
    session: Session,
    evaluate: Evaluator,
    progress: Progress,
    callback: Callable[..., Any] | None,
    path: Path | None,
) -> OptimizeResult:
    """Run to the end. Whatever is raised on the way carries the result so far."""
    try:
        return _loop(session, evaluate, progress, callback, path)
    except BaseException as error:
        resume = "" if path is None else f" The same call resumes from {str(path)!r}."
        attach_partial_result(error, session.result(), resume)
        raise


def _loop(
    session: Session,
    evaluate: Evaluator,
    progress: Progress,
    callback: Callable[..., Any] | None,
    path: Path | None,
) -> OptimizeResult:
    while not session.done:
        iterations = len(session.tally.history)
        values, extra_calls, error = _evaluate(session, evaluate)
        session.tell(values, extra_calls, error)
        if session.tally.ending == Ending.FAILING:
            # Not saved, so that the run can go on once func is mended.
            raise RuntimeError(session.result().message) from error
        _save(session, path)
        if best := session.tally.best:
            progress.show(f"fun={best.fun:.6g} ± {best.fun_stderr:.2g}")
        if callback is not None and len(session.tally.history) > iterations:
            try:
                _call_back(callback, session)
            except StopIteration:
                return session.result(result.STOPPED)
    return session.result()


def _evaluate(session: Session, evaluate: Evaluator) -> tuple[Array, int, BaseException | None]:
    """Return the next batch's values, the calls spent beside it, and an exception let pass.

    The probes' width is our choice, so one that leaves func's domain must not end the run. An
    exception marks such an edge only if it comes again while the centre still works.
    """
    points, centre, run = session.ask(), session.centre(), session.run
    searching, function = run.search is not None, evaluate.function
    # A vectorized function fails as a whole, which hides the probe that is at fault.
    probing = np.any(points != centre, axis=1) & (not function.vectorized)
    streams = session.streams() if function.crn else None
    batch = evaluate(_batch(points, run.seed("noise"), streams, probing))
    values, error = batch.values, batch.error
    if error is None or function.skips_errors:
        return values, 0, error
    suspects = points[np.isnan(values).all(axis=1) & probing]
    if not (searching or isinstance(error, DOMAIN_ERRORS)):
        raise error
    if session.tally.nfev + len(points) + 2 > session.limits.maxfev:
        raise error
    retry = _batch(np.array([suspects[0], centre]), run.seed("retry"), None, np.ones(2, dtype=bool))
    failed = np.isnan(evaluate(retry).values[:, 0])
    if retry.error is None or failed.tolist() != [True, False]:
        raise error
    return values, len(failed), error


def _batch(
    points: Array, seed: np.random.SeedSequence, streams: Indices | None, probing: Mask
) -> Batch:
    sources = [(np.random.PCG64(seed), len(points) if streams is None else int(streams.max()) + 1)]
    return Batch(points, sources, streams, ANY_ERROR * probing, quiet=bool(probing.any()))


def _call_back(callback: Callable[..., Any], session: Session) -> None:
    """Follow scipy: a lone parameter named intermediate_result gets a result, any other gets x."""
    try:
        names = set(inspect.signature(callback).parameters)
    except (TypeError, ValueError):
        names = set()
    if names == {"intermediate_result"}:
        callback(intermediate_result=session.result())
    else:
        callback(session.result().x)


def _save(session: Session, path: Path | None) -> None:
    if path is not None:
        checkpoint.write(path, session.snapshot())
