"""The optimizer by name: `tune`."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._evaluation.function import UserFunction
from pcgrad._optimizer.driver import Driver
from pcgrad._optimizer.problem import Limits, Problem
from pcgrad._optimizer.space import Space
from pcgrad._typing import RandomStateLike
from pcgrad._validation import check_flag

# The fields of the optimizer's result that say nothing of coordinates.
_FIELDS = (
    *("fun", "fun_stderr", "improvement", "improvement_stderr", "outputs", "outputs_stderr"),
    *("nfev", "n_failed", "nit", "status", "success"),
)
# The words of its messages, as they are here.
_WORDS = {"x0": "the start", "x": "params", "bounds": "ranges"}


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

        - ``(0.0, 1.0)``: real numbers, in logarithms if the ends are positive and 1,000-fold apart.
        - ``range(1, 9)``, or a list of numbers: ordered choices.
        - Any other list: categories. The search chooses one, and the descent keeps it.
        - `scipy.stats.uniform`, `~scipy.stats.loguniform` or `~scipy.stats.randint`: their range.
    start : dict, optional
        The first point to try, against which `improvement` is measured. By default, and for the
        names that it leaves out, the middle of each range and the first of each category.
    maximize : bool, default=False
    maxfev : int, default=200
        The budget of calls, at least 20, and never exceeded.
    previous : (points, values) or path, optional
        Calls made earlier: a list of dicts or a DataFrame with their values, or a journal of
        `tune`. Its ranges and choices may have been others.
    output_bounds, crn, n_jobs, batch_size, on_error, random_state, checkpoint, journal, disp
        As for `PCSPSA`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `params`, a dict of plain values; `params_stderr`, how far each may be from the best, which
        is inf where the calls cannot tell and NaN for a category; `fun`, the mean of fresh calls
        there; `improvement` on the start, which is positive if it is better; a ``_stderr`` for
        those two; `history`, with nfev, fun, fun_stderr, params and params_stderr for each
        iteration; and `outputs`, `outputs_stderr`, `nfev`, `n_failed`, `nit`, `status`, `success`
        and `message` as for `PCSPSA`.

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
    named = Space(space)
    function = UserFunction(func, crn=crn, on_error=on_error, by_name=named.params)
    x0, bounds = named.start(start), np.column_stack([named.column("low"), named.column("high")])
    _check_signature(func, {*space, *["rng"] * function.takes_rng})
    whole = [own.choices is not None for own in named.parameters]
    problem = replace(
        Problem.from_options(
            x0, bounds, None, None, None, None, crn, (), whole, output_bounds, True
        ),
        categories=~named.column("is_ordered"),
        logs=named.column("is_log"),
        sign=-1.0 if check_flag("maximize", maximize) else 1.0,
        space=Fingerprint([[p.name, p.choices] for p in named.parameters]).text,
    )
    limits = Limits.from_options(maxfev, None, None, batch_size, problem.dim)
    present = partial(_by_name, named)
    driver = Driver(function, random_state, n_jobs, checkpoint, journal, disp, present=present)
    return driver.solve(problem, limits, None, previous, named.points)


def _check_signature(func: Callable[..., Any], names: set[str]) -> None:
    try:
        signature = inspect.signature(func)
    except (TypeError, ValueError):
        return
    try:
        signature.bind_partial(**dict.fromkeys(names))
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"func is called with the names in space, but {error}. Make the two agree."
        ) from None


def _by_name(space: Space, result: OptimizeResult) -> OptimizeResult:
    history = result.history
    params = [*map(space.params, history["x"])]
    errors = [*map(space.errors, history["x"], history["x_stderr"])]
    names = space.column("name").tolist()
    return OptimizeResult(
        params=space.params(result.x),
        params_stderr=space.errors(result.x, result.x_stderr),
        **{name: result[name] for name in _FIELDS},
        message=re.sub(r"\w+", lambda word: _WORDS.get(word[0], word[0]), result.message),
        history={
            **{name: history[name] for name in ("nfev", "fun", "fun_stderr")},
            "params": {name: [row[name] for row in params] for name in names},
            "params_stderr": {name: np.array([row[name] for row in errors]) for name in names},
        },
    )
