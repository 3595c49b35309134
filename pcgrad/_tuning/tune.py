"""`tune`: the optimizer over a space of named parameters."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._evaluation.function import UserFunction
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.door import Job
from pcgrad._optimizer.driver import Driver
from pcgrad._optimizer.notes import Notes, Trials
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.problem.structure import Structure
from pcgrad._optimizer.streaming.pace import Pace
from pcgrad._space.names import require_signature
from pcgrad._space.scales import EARLIER_DEFAULTS
from pcgrad._space.space import Space
from pcgrad._tuning.result import by_name
from pcgrad._typing import RandomStateLike
from pcgrad._validation import check_between, check_flag


def tune(
    func: Callable[..., Any],
    space: Mapping[str, Any],
    *,
    start: Mapping[str, Any] | None = None,
    maximize: bool = False,
    maxfev: int = 200,
    output_bounds: Any = None,
    previous: Any = None,
    crn: bool = False,
    n_jobs: int | None = None,
    batch_size: int | None = None,
    on_error: str = "raise",
    random_state: RandomStateLike = None,
    checkpoint: str | os.PathLike[str] | None = None,
    journal: str | os.PathLike[str] | None = None,
    disp: bool = False,
    callback: Callable[[OptimizeResult], Any] | None = None,
    timeout: float | None = None,
    asynchronous: bool = False,
) -> OptimizeResult:
    """Find the named parameters at which a noisy function has its best mean.

    This is ``PCSPSA(explore=True)``: it searches the whole space, and then descends.

    Parameters
    ----------
    func : callable
        ``func(**params)`` returns one noisy number. If it has a parameter named `rng`, it gets a
        `numpy.random.Generator` there.
    space : dict
        For each name, one of these.

        - ``(0.0, 1.0)``: real numbers. ``range(1, 9)``: whole numbers. Both are searched in
          logarithms if they are positive and span a factor of 100 or more.
        - ``(0.001, 0.3, "log")``, ``(0.001, 10.0, "linear")`` or ``(range(1, 201), "linear")``: the
          same on that scale. ``(4, 512, "log")`` has whole numbers, with both ends.
        - A distribution of `scipy.stats`: its quantiles from 0.001 to 0.999.
        - A list of numbers: ordered choices.
        - Any other list, or a tuple of other things than numbers: categories. They stay in
          contention until the calls tell them apart, and the descent keeps the winner.
        - ``{"svm": {"C": ...}, "none": {}}``: a category whose choices bring parameters of their
          own. `func`, `start` and `params` have only those that exist under the choices made.
    start : dict, optional
        The first point to try, against which `improvement` is measured. By default, and for the
        names that it leaves out, the middle of each range and the first of each category.
    maximize : bool, default=False
    maxfev : int, default=200
        The budget of calls, at least 20, and never exceeded.
    previous : table, (points, values) or path, optional
        Calls made earlier: a result's `trials`, or a DataFrame with a column ``value`` such as
        Optuna's; a list of dicts or a DataFrame with their values; or a journal of `tune`. The
        ranges and choices may have been others. One warning counts the rows that cannot be used.
    output_bounds, crn, n_jobs, batch_size, on_error, random_state, checkpoint, journal, disp
        As for `PCSPSA`.
    callback : callable, optional
        Gets the result so far after each iteration. If it raises StopIteration, no further call
        starts, and the run returns with status 99.
    timeout : float, optional
        Seconds, after which no call starts. The run plans for the calls that fit, measures its
        answer in good time, and returns with status 6 if those were fewer than `maxfev`.
    asynchronous : bool, default=False
        Give a worker its next call as soon as it is free. The path then depends on the timing.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `params`, a dict of plain values; `params_stderr`, how far each may be from the best, which
        is inf if that may be anywhere and NaN for a category; `fun`, the mean of fresh calls
        there; `improvement` on the start, which is positive if it is better; a ``_stderr`` for
        those two; `history`, with nfev, fun, fun_stderr, params and params_stderr for each
        iteration; `trials`, a dict of lists for `pandas.DataFrame`, with each call's ``value``,
        limited outputs, ``duration``, ``error`` and ``param_<name>``; `importance`, each
        parameter's share of the mean's variation over the space, by name, and `importance_stderr`,
        which is inf if the calls cannot tell; and `outputs`,
        `outputs_stderr`, `output_names`, `nfev`, `n_failed`, `nit`, `status`, `success` and
        `message` as for `PCSPSA`. It prints as a short table.

    Examples
    --------
    >>> import numpy as np
    >>> def score(rate, depth, loss, rng):
    ...     misses = np.log10(rate / 0.01) ** 2 + (depth - 3) ** 2 + (loss == "hinge")
    ...     return 0.9 - 0.1 * misses + 0.01 * rng.normal()
    >>> space = {"rate": (1e-5, 1.0), "depth": range(1, 9), "loss": ["hinge", "log"]}
    >>> result = tune(score, space, maximize=True, maxfev=60, random_state=0)
    >>> result.params["depth"], result.params["loss"], round(result.fun, 1)
    (3, 'log', 0.9)
    """
    pace = None if timeout is None else Pace(_seconds(timeout))
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far; got {callback!r}.")
    named = Space(space, start)
    function = UserFunction(func, crn=crn, on_error=on_error, by_name=named)
    require_signature(func, "space", named.names, named.always, function.takes_rng)
    read = partial(tuning_job, maximize=maximize, output_bounds=output_bounds, crn=crn)
    limits = Limits.from_options(
        maxfev=maxfev, maxiter=None, tol=None, batch_size=batch_size, dim=len(named.x0)
    )
    driver = Driver(function, random_state, n_jobs, checkpoint, journal, disp, label="tune")
    driver = replace(driver, asynchronous=check_flag("asynchronous", asynchronous), pace=pace)
    if callback is not None:
        driver = replace(driver, callback=lambda intermediate_result: callback(intermediate_result))
    if checkpoint is not None or journal is not None:
        # A run goes on with the start, the scales and the ends that it began with.
        readings = chain([named], _earlier_readings(space, start))
        named = next(
            (own for own in readings if driver.has_begun(read(own), limits, previous)), named
        )
        function.by_name = named
    return replace(driver, present=partial(by_name, named)).solve(read(named), limits, previous)


def tuning_job(space: Space, *, maximize: bool, output_bounds: Any, crn: bool) -> Job:
    """Return the search of a `space` as the optimizer sees it."""
    box = space.box
    problem = Problem.from_options(
        space.x0,
        bounds=np.column_stack([box.lower, box.upper]),
        crn=crn,
        integrality=space.flags("is_whole"),
        output_bounds=output_bounds,
        explore=True,
    )
    logs = space.flags("is_log") | (problem.in_logs & space.defaults.is_version_0_3)
    categories, structure = ~space.flags("is_ordered"), Structure.of(space)
    problem = replace(problem, categories=categories, logs=logs, structure=structure)
    trials = Trials.untimed(np.empty((0, problem.dim)), np.empty((0, problem.outputs)))
    sign = -1.0 if check_flag("maximize", maximize) else 1.0
    return Job(problem, Notes(sign, space.mark, trials=trials), space)


def _seconds(timeout: Any) -> float:
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    return math.inf if seconds == math.inf else check_between("timeout", seconds, 0, math.inf)


def _earlier_readings(space: Any, start: Any) -> Iterator[Space]:
    """Yield the space under the defaults of each earlier release that can read it."""
    for defaults in EARLIER_DEFAULTS:
        try:
            found = Space(space, start, defaults)
        except ValueError:
            continue
        # They began no run on ends so vast that their arithmetic overflows.
        with np.errstate(over="ignore"):
            is_finite = np.isfinite([found.x0, found.box.width]).all()
        if is_finite:
            yield found
