"""Between the user's terms and a run's: the options and the values going in, the result coming out.

Every face of the optimizer passes here, so that the loop needs no names and no sign.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._optimizer.descent.start import Start, fitted_start
from pcgrad._optimizer.loop import Run
from pcgrad._optimizer.notes import Notes, Trials
from pcgrad._optimizer.previous import in_order_of_outputs
from pcgrad._optimizer.printing import FitResult, NamedResult
from pcgrad._optimizer.problem.coordinates import with_feasible_start
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import Ending
from pcgrad._optimizer.verdict import Status, warn_of_open_parameters
from pcgrad._space.labels import is_default
from pcgrad._space.names import Names
from pcgrad._space.tables import Reader


class Job(NamedTuple):
    """A problem with its notes, what reads its points by name, and a fitted estimator's start."""

    problem: Problem
    notes: Notes
    reader: Reader
    start: Start | None = None


def read_job(names: Names, x0: Any, estimator: Any, **options: Any) -> Job:
    """Check the options of `PCSPSA`, for the numbers `x0` of a point with those `names`."""
    if estimator is not None and not hasattr(estimator, "get_params"):
        raise TypeError(f"estimator must be a PCGradientEstimator or None; got {estimator!r}.")
    pilot = {} if estimator is None else names.options(estimator.get_params())
    fitted = list(getattr(estimator, "feature_names_in_", ()))
    if set(fitted) & set(names.names) and fitted != names.names:
        raise ValueError(
            f"estimator was fitted on {fitted}, but x0 has {names.names}. Fit it at x0, or pass "
            "one that is not fitted."
        )
    with names.in_errors():
        problem = with_feasible_start(
            Problem.from_options(x0, pilot=pilot, **names.options(options))
        )
    are_distinct = len(set(names.names)) == len(names.names)
    is_named = names.are_keywords or (are_distinct and not is_default(names.names))
    notes = Notes(names=names.names if is_named else None)
    reader = names if is_named else Names()
    return Job(problem, notes, reader, fitted_start(estimator, pilot, problem))


def told(
    run: Run,
    notes: Notes,
    batch: Trials,
    names: tuple[str, ...] | None,
    beside: Trials | None = None,
    **facts: Any,
) -> tuple[Run, Notes]:
    """Tell a run its `batch`, whose outputs have those `names`, and the calls made `beside` it."""
    request = run.request()
    run, notes = noted(run, notes, batch, names)
    if beside:
        run, notes = noted(run, notes, beside, names)
    calls = replace(request.calls, values=notes.signed(batch.values))
    extra = len(beside.points) if beside else 0
    run = run.tell(calls, request, names=names, extra_calls=extra, **facts)
    if run.tally.finished and run.tally.ending != Ending.FAILING:
        warn_of_open_parameters(run.coordinates, run.tally, notes.names)
    return run, notes


def noted(
    run: Run, notes: Notes, calls: Trials, names: tuple[str, ...] | None
) -> tuple[Run, Notes]:
    """List `calls` among the trials, and match earlier calls to the outputs that they show."""
    if notes.earlier is not None and not np.isnan(calls.values).all():
        table = in_order_of_outputs(run.problem, notes, run.calls, calls.values.shape[1], names)
        run, notes = replace(run, calls=table), replace(notes, earlier=None)
    return run, replace(notes, trials=notes.trials and notes.trials.joined(calls))


def shown(run: Run, notes: Notes, status: Status | None = None) -> OptimizeResult:
    """Return the result so far, in the user's sign and by name if x0 has names."""
    result = run.result(status)
    result.fun, result.history["fun"] = notes.sign * result.fun, notes.sign * result.history["fun"]
    if "output_names" not in result:
        limited = (run.tally.names or [])[1:]
        result.output_names = limited or None
    is_fit = run.problem.observed is not None
    if notes.names is None:
        return FitResult(result) if is_fit else result
    labels = tuple(notes.names)
    return (FitResult if is_fit else NamedResult)(
        result,
        params=Names(labels, whole=run.coordinates.problem.whole).params(result.x),
        params_stderr=Names(labels).params(result.x_stderr),
    )
