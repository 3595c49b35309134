"""Describe a run to the user."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._optimizer.fit.goodness import Goodness
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.observed import Observed
from pcgrad._optimizer.report import Record
from pcgrad._optimizer.tally import Tally
from pcgrad._optimizer.verdict import Status, output_names
from pcgrad._typing import Array

# A parameter rests on a bound that is within this share of its size, as round-off may leave it.
_ON_BOUND = 1e-12


def describe(coordinates: Coordinates, tally: Tally, outcome: Status) -> OptimizeResult:
    """Return the result so far. It shares no array with the run."""
    problem, unknown = coordinates.problem, np.full(coordinates.reduced.dim, np.nan)
    best = tally.best or Record(coordinates.reduced.x0, np.nan, np.nan, unknown, np.nan)
    (status, success, message), (improvement, error) = outcome, tally.improvement
    x, excess, around = coordinates.points(best.x), best.violations(problem), tally.surroundings
    jac, jac_stderr = coordinates.gradient(
        _or(around.gradient, unknown), _or(around.gradient_stderr, unknown)
    )
    no_outputs = np.full(tally.width if problem.observed else problem.outputs - 1, np.nan)
    result = OptimizeResult(
        x=x,
        x_stderr=coordinates.errors(
            _or(tally.x_stderr(coordinates.reduced), _no_errors(coordinates))
        ),
        fun=best.fun,
        fun_stderr=best.fun_stderr,
        improvement=improvement,
        improvement_stderr=error,
        jac=jac,
        jac_stderr=jac_stderr,
        maxcv=float(
            excess.max(initial=problem.constraints.violation(x) if problem.constraints else 0)
        ),
        outputs=_or(best.outputs, no_outputs).copy(),
        outputs_stderr=_or(best.outputs_stderr, no_outputs).copy(),
        nfev=tally.nfev,
        n_failed=tally.n_failed,
        nit=len(tally.history),
        status=status,
        success=success,
        message=message,
        history=_history(coordinates, tally.history),
    )
    if problem.observed is not None:
        result.update(_fit(coordinates, tally, problem.observed, result))
    return result


def _fit(
    coordinates: Coordinates, tally: Tally, observed: Observed, result: OptimizeResult
) -> dict[str, Any]:
    """Return the fields that a fit to data adds to the `result`."""
    data, errors, residuals = np.full((3, tally.width), np.nan)
    fit, unknown = Goodness.of(coordinates.reduced, tally), np.isinf(result.x_stderr)
    if tally.width:
        misfit = observed.matched(tally.width, tally.names)
        data[misfit.used] = misfit.data
        if observed.sigma is not None:
            errors[misfit.used] = misfit.errors
        elif observed.has_errors:
            errors[misfit.used] = np.sqrt(np.maximum(result.outputs[misfit.used], 0))
    box = coordinates.problem.box
    near = _ON_BOUND * np.maximum(np.abs(result.x), np.abs(coordinates.problem.x0))
    is_low, is_high = result.x - box.lower <= near, box.upper - result.x <= near
    dim = coordinates.reduced.dim
    slopes = _or(tally.surroundings.outputs_jac, np.full((tally.width, dim), np.nan))
    root = coordinates.moves(_or(tally.surroundings.covariance_root, np.full((1, dim), np.nan)))
    covariance = root.T @ root
    return {
        "x_covariance": np.where(
            np.isnan(covariance) | unknown | unknown[:, None], np.inf, covariance
        ),
        "outputs_jac": coordinates.gradient(slopes, 0 * slopes)[0],
        "output_names": output_names(coordinates.problem, tally),
        "observed": data,
        "observed_stderr": errors,
        "residuals": fit.residuals if fit else residuals,
        "dof": fit.dof if fit else 0,
        "p_value": fit.p_value if fit else np.nan,
        "active_mask": np.where(is_low, -1, 1 * is_high),
    }


def _history(coordinates: Coordinates, records: list[Record]) -> dict[str, np.ndarray]:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(record, name) for record in records], dtype=np.float64)

    shape, unknown = (len(records), coordinates.reduced.dim), _no_errors(coordinates)
    errors = np.reshape([_or(r.x_stderr, unknown) for r in records], (len(records), len(unknown)))
    return {
        "nfev": column("nfev").astype(np.int64),
        "x": coordinates.points(column("x").reshape(shape)),
        "x_stderr": coordinates.errors(errors),
        "fun": column("fun"),
        "fun_stderr": column("fun_stderr"),
        "step": coordinates.sizes(column("step").reshape(shape)),
        "noise": column("noise"),
    }


def _no_errors(coordinates: Coordinates) -> Array:
    return np.full(coordinates.reduced.dim + len(coordinates.implied), np.inf)


def _or(value: Array | None, default: Array) -> Array:
    return default if value is None else value
