"""The optimizer as a method of `scipy.optimize.minimize`."""

from __future__ import annotations

import difflib
import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from pcgrad._box import Box, check_form, reusable
from pcgrad._evaluation.function import UserFunction
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.door import read_job
from pcgrad._optimizer.driver import Driver
from pcgrad._optimizer.problem.feasible import as_list
from pcgrad._space.names import Names
from pcgrad._typing import PerCoordinate, RandomStateLike
from pcgrad._validation import as_point
from pcgrad._warnings import warn

# Names that other optimizers, and the estimator, give to our options.
_SYNONYMS = {"budget": "maxfev", "maxfun": "maxfev", "seed": "random_state", "verbose": "disp"}


def PCSPSA(
    fun: Callable[..., Any] | None = None,
    x0: PerCoordinate | None = None,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    integrality: PerCoordinate | None = None,
    output_bounds: Any = None,
    explore: bool = False,
    previous: Any = None,
    observed: Any = None,
    sigma: Any = None,
    loss: str = "linear",
    callback: Callable[..., Any] | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    tol: float | None = None,
    estimator: Any = None,
    x_scale: PerCoordinate | None = None,
    min_step: PerCoordinate | None = None,
    max_step: PerCoordinate | None = None,
    vectorized: bool = False,
    crn: bool = False,
    n_jobs: int | None = None,
    batch_size: int | None = None,
    on_error: str = "raise",
    random_state: RandomStateLike = None,
    checkpoint: str | os.PathLike[str] | None = None,
    journal: str | os.PathLike[str] | None = None,
    disp: bool = False,
    **others: Any,
) -> Any:
    """Minimise the mean of a noisy function by pilot-calibrated simultaneous perturbation.

    Use it as ``minimize(fun, x0, method=PCSPSA, options={...})``, or call it directly. Called with
    options alone, it returns itself with those options set. There are no gains to tune.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns one noisy number. If it has a parameter named `rng`, it gets a
        `numpy.random.Generator` there, and the result does not depend on `n_jobs`.
    x0 : array_like of shape (p,), or dict
        The start. One outside the bounds is moved onto them, with a warning. With a dict, `fun`
        gets keywords, and `bounds`, `integrality`, `x_scale`, `min_step` and `max_step` may be
        dicts of some of the names. Constraints, `callback` and arrays keep the dict's order.
    args : tuple, default=()
        Further arguments of `fun`. Beside a dict, use `functools.partial` instead.
    bounds : sequence of (low, high) or scipy.optimize.Bounds, optional
        `fun` is never called outside them. Give a pair for each coordinate, as to `minimize`, and
        not all lows and then all highs, as to `least_squares`.
    constraints : LinearConstraint, NonlinearConstraint, dict or a list of those, optional
        As in scipy, and free of noise. Linear ones hold at every call. Nonlinear ones and dicts
        hold at every iterate, and at every call with ``keep_feasible``. A start that breaks them is
        moved, with a warning.
    integrality : bool or array_like of shape (p,), optional
        The coordinates in which `fun` sees whole numbers only. Their order must mean something.
    output_bounds : sequence of (low, high), optional
        `fun` then returns the objective, followed by one number for each pair. Its mean must lie
        within that pair at the answer, which keeps a margin for the noise.
    explore : bool, default=False
        Search the whole box first, with a Gaussian process, and then descend from its best point.
        It needs finite bounds. `x0` is one candidate, and `improvement` is still measured from it.
    previous : (points, values), table or path, optional
        With `explore`: calls made earlier, as arrays, by name as for `tune`, or as a journal. They
        inform the search, may lie outside the bounds, and do not count in `nfev`.
    observed : float, array_like, dict or Series, optional
        Data to fit. `fun` then returns several outputs, and the run minimises the misfit of their
        means, ``sum(((means - observed) / sigma)**2)``. Names are matched; NaN is a missing datum.
    sigma : float, array_like, dict or Series, optional
        With `observed`: the data's standard errors, or their covariance matrix, as in
        `scipy.optimize.curve_fit` with ``absolute_sigma=True``. By default all weigh alike.
    loss : {"linear", "huber", "poisson"}, default="linear"
        With `observed`. "huber" limits the pull of a residual beyond two `sigma`, which it needs.
        "poisson" is for counts, zeros included. Its misfit is the deviance, without `sigma`.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. It may raise
        `StopIteration` to end the run.
    maxfev : int, optional
        The budget of calls, at least 20, and never exceeded. By default ``max(1000, 200 * p)``.
    maxiter : int, optional
        A limit on the iterations. Each is one move and one round of probes.
    tol : float, optional
        Stop once the mean of `fun` at x is within `tol` of its local minimum, allowing for the
        noise. By default a noisy function uses the whole budget.
    estimator : PCGradientEstimator, optional
        Supplies the pilot design: `delta1`, `c`, `gamma`, `beta` and `pilot`. Its `func` may be
        None. If it was fitted at or near x0, the run starts from the scales and the noise that it
        found, and skips its own search.
    x_scale : float or array_like of shape (p,), optional
        The typical size of a change in each coordinate. By default x0 and the bounds suggest it.
    min_step, max_step : float or array_like of shape (p,), optional
        Limits on how far a probe lies from the middle of its pair, in each coordinate.
    vectorized : bool, default=False
        Whether `fun` takes points of shape (m, p) and returns values of shape (m,).
    crn : bool, default=False
        Common random numbers: points that are compared get the same stream. It needs `rng`.
    n_jobs : int, optional
        The number of joblib workers.
    batch_size : int, optional
        The calls that can run at once. Batches then come in multiples of it, the last aside, if
        the budget holds four or more.
    on_error : {"raise", "skip"}, default="raise"
        Whether an exception in `fun` ends the run or counts as a failed call, as NaN does.
    random_state : int or numpy.random.Generator, optional
        Seeds the directions and the generators that `fun` gets.
    checkpoint : path, optional
        A file that is rewritten after every batch. If it exists, the run resumes from it.
    journal : path, optional
        A JSON Lines file that gets each call as it ends. The same command again reuses them.
    disp : bool, default=False
        Show a progress bar.
    **others
        scipy's `jac`, `hess` and `hessp`, which are ignored. An unknown option gets a warning.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `x`, and `x_stderr`, how far each coordinate may be from the local minimum; `fun`, the mean
        of fresh calls at x; `jac`, the local model's gradient there; `improvement`, the mean at x0
        less that at x, from calls that did not choose x; `outputs`, the limited outputs' means at
        x; a ``_stderr`` for each of those four; `output_names`, the names of those outputs or None;
        `maxcv`, the largest violation of a constraint;
        `nfev`, `n_failed` and `nit`; `history`, a dict of arrays with one row per iteration (nfev,
        x, x_stderr, fun, fun_stderr, step, noise); `success`, `message` and `status`. If the answer
        looks worse than a feasible x0, `x` is x0. The status is 0 (converged), 1 (`maxfev` spent),
        2 (`maxiter` done), 3 (diverged), 5 (a limit is broken) or 99 (stopped by the callback). The
        first three are successes.

        If x0 is a dict or a Series with names, `params` and `params_stderr` are `x` and `x_stderr`
        by name, and the result prints as a short table.

        With `observed`, the result prints as a table. `fun` is the misfit without the bias from
        noise, `dof` its degrees of freedom, and `p_value` the chance of so large a one if the model
        and the data's errors are true (NaN if those are unknown). `outputs` has every output's mean
        at x, `outputs_jac` their Jacobian, and `output_names` their names or None. In that order,
        `observed` and `observed_stderr` have the data, and `residuals` fitted less observed in
        standard errors. `x_covariance` is the covariance of x that comes from the data, by `sigma`
        or else by the residuals; `x_stderr` is the error that the noise of `fun` leaves.
        `active_mask` is -1 or 1 for a parameter on its lower or upper bound. Under noise all this
        comes from a regression of the calls, unless fresh calls at x refute it.

    Raises
    ------
    RuntimeError
        If most calls fail. Like any exception during the run, Ctrl-C included, it carries the
        result so far as its attribute `partial_result`.

    See Also
    --------
    tune : A search of the whole box, with parameters by name.
    PCSPSAOptimizer : The same algorithm, for functions that are evaluated elsewhere.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from pcgrad import PCSPSA
    >>> def loss(x, rng):
    ...     return np.sum((x - [1, -2]) ** 2) + rng.normal()
    >>> result = minimize(loss, [0, 0], method=PCSPSA, options={"maxfev": 500, "random_state": 0})
    >>> np.allclose(result.x, [1, -2], atol=0.1), result.nfev
    (True, 500)
    """
    bounds = reusable(bounds)
    output_bounds = reusable(output_bounds)
    constraints = as_list(constraints)
    if fun is None and x0 is None:
        given = {name: value for name, value in locals().items() if name in _OPTIONS}
        return partial(_preconfigured, {"args": args, **given, **_known(others)})
    if x0 is None:
        raise TypeError("PCSPSA needs a start: call it as PCSPSA(fun, x0).")
    _check_scipy_arguments(fun, _known(others))
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None; got {callback!r}.")
    names, numbers = Names.read("x0", x0)
    job = read_job(
        names,
        numbers,
        estimator,
        bounds=bounds,
        x_scale=x_scale,
        min_step=min_step,
        max_step=max_step,
        crn=crn,
        constraints=constraints,
        integrality=integrality,
        output_bounds=output_bounds,
        explore=explore,
        observed=observed,
        sigma=sigma,
        loss=loss,
    )
    by_name = replace(names, whole=job.problem.whole) if names.are_keywords else None
    function = UserFunction(
        fun, args=args, vectorized=vectorized, crn=crn, on_error=on_error, by_name=by_name
    )
    names.check_call(fun, args, function.takes_rng)
    limits = Limits.from_options(
        maxfev=maxfev, maxiter=maxiter, tol=tol, batch_size=batch_size, dim=job.problem.dim
    )
    driver = Driver(function, random_state, n_jobs, checkpoint, journal, disp, callback)
    return driver.solve(job, limits, previous)


_OPTIONS = [
    name
    for name, parameter in inspect.signature(PCSPSA).parameters.items()
    if parameter.kind is inspect.Parameter.KEYWORD_ONLY
]


def _preconfigured(preset: dict[str, Any], /, *positional: Any, **options: Any) -> Any:
    """Call PCSPSA with `preset` in place of the options left unset, which scipy passes as None."""
    given = dict(zip(("fun", "x0", "args"), positional, strict=False)) | options
    unset = [k for k, v in given.items() if v is None or (isinstance(v, tuple) and not v)]
    given = {k: v for k, v in given.items() if k not in unset}
    if preset["bounds"] is not None and {"bounds", "x0"} <= given.keys():
        # A host such as Qiskit passes bounds of its own, which may be no limits at all.
        names, numbers = Names.read("x0", given["x0"])
        with names.in_errors():
            x0 = as_point("x0", numbers)
            both = [names.options({"bounds": own["bounds"]})["bounds"] for own in (preset, given)]
            boxes = [Box.from_bounds(own, len(x0)) for own in both]
            for own in both:
                check_form(own, x0)
            box = Box.within(*boxes)
        given["bounds"] = np.column_stack([box.lower, box.upper])
    given["constraints"] = preset["constraints"] + as_list(given.get("constraints"))
    return PCSPSA(**(preset | given))


def _known(others: dict[str, Any]) -> dict[str, Any]:
    """Return scipy's own keywords. Any other gets a warning, not an error: scipy may add more."""
    known = {k: v for k, v in others.items() if k in {"jac", "hess", "hessp"}}
    for name, value in others.items():
        if name not in known and value is not None:
            close = difflib.get_close_matches(_SYNONYMS.get(name, name), _OPTIONS, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(_OPTIONS)}."
            warn(f"PCSPSA ignores the unknown option {name!r}. {hint}", OptimizeWarning)
    return known


def _check_scipy_arguments(fun: object, arguments: dict[str, Any]) -> None:
    jac = arguments.get("jac")
    # For jac=True, scipy wraps fun in a cache and passes a method of that cache as jac.
    if jac is True or (type(fun).__name__ == "MemoizeJac" and jac is not None):
        raise ValueError(
            "PCSPSA does not support jac=True, with which scipy caches values and so hides their "
            "noise. Remove jac=True, and let the function return its value alone."
        )
    if ignored := [name for name in ("jac", "hess", "hessp") if arguments.get(name)]:
        warn(f"PCSPSA uses function values only: leave out {', '.join(ignored)}.")
