"""Describe a run to the user."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.observed import Observed
from pcgrad._optimizer.tally import Ending, Record, Tally, violations
from pcgrad._typing import Array, Mask

# A status has a number, whether it is a success, and a message.
Status = tuple[int, bool, str]

RUNNING = (-1, False, "The run has not finished.")
MAXITER = (2, True, "The iterations allowed by maxiter are done.")
# scipy's own methods give this status after a callback's StopIteration.
STOPPED = (99, False, "The callback stopped the run by raising StopIteration.")
ENDINGS: dict[str | None, Status] = {
    Ending.TOLERANCE: (0, True, "Converged: the decrease that may remain is below tol."),
    Ending.PRECISION: (
        0,
        True,
        "Converged: func has no noise, and the probes find no lower point nearby.",
    ),
    Ending.FLAT: (0, True, "No probe found a lower value: x0 is a minimum, or func is flat there."),
    Ending.BUDGET: (1, True, "The budget of calls is spent."),
    Ending.DIVERGED: (
        3,
        False,
        "Diverged: x moves away ever faster, so func may have no minimum. Check its sign, or give "
        "bounds; if the minimum does lie that far off, give x_scale.",
    ),
    Ending.FAILING: (
        4,
        False,
        "Most calls of func failed, by NaN, inf or an exception. Check func at x, and give bounds "
        "that keep the probes where it is defined.",
    ),
}
# What held a run back that has spent its budget.
HINDRANCES = {
    "budget": " The calls ran out before x had settled, so a larger maxfev should improve it.",
    "noise": " Noise hides any further gain nearby: use crn=True, or a much larger maxfev.",
    "plateau": (
        " func changes less than its noise around x, as on a plateau: try another x0, other "
        "bounds, or explore=True."
    ),
    "local": (
        " x is at a minimum, which more calls would only polish. It may be a local one: try other "
        "starts, or explore=True."
    ),
}
# After a search of the whole box, two of those read otherwise.
EXPLORED = {
    "plateau": " func changes less than its noise around x, so other points there are as good.",
    "local": " x is at the best optimum that was seen, which more calls would only polish.",
}
_INFEASIBLE = 5
_BROKEN = "x breaks a constraint by maxcv. Check that the constraints are smooth and well scaled."
# An improvement is shown by this many standard errors.
_SHOWN = 2.0
_UNSHOWN = " No improvement on x0 could be shown beyond the noise."
_RETURNED = " No improvement on x0 could be shown: the answer looked no better, so x is x0."


def describe(coordinates: Coordinates, tally: Tally, outcome: Status) -> OptimizeResult:
    """Return the result so far. It shares no array with the run."""
    problem, unknown = coordinates.problem, np.full(coordinates.reduced.dim, np.nan)
    best = tally.best or Record(0, coordinates.reduced.x0, np.nan, np.nan, unknown, np.nan)
    (status, success, message), (improvement, error) = outcome, tally.improvement
    x, excess = coordinates.points(best.x), violations(problem, best)
    if success and excess.any():
        status, success, message = _INFEASIBLE, False, _name_outputs(coordinates, best, excess)
    elif success and problem.constraints and not problem.feasible.holds(x):
        status, success, message = _INFEASIBLE, False, _BROKEN
    elif success and tally.ending != Ending.FLAT and improvement <= _SHOWN * error:
        message += (
            _RETURNED if tally.returned else _UNSHOWN * (not violations(problem, tally.start).any())
        )
    jac, jac_stderr = coordinates.gradient(
        _or(tally.gradient, unknown), _or(tally.gradient_stderr, unknown)
    )
    no_outputs = np.full(tally.width if problem.observed else problem.outputs - 1, np.nan)
    result = OptimizeResult(
        x=x,
        x_stderr=coordinates.errors(
            _or(tally.x_stderr(coordinates.reduced), _no_errors(coordinates))
        ),
        fun=problem.sign * best.fun,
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
        result.update(_fit(coordinates, tally, problem.observed, np.isinf(result.x_stderr)))
    return result


def _fit(
    coordinates: Coordinates, tally: Tally, observed: Observed, unknown: Mask
) -> dict[str, Any]:
    """Return the fields of a fit to data, whose `unknown` coordinates the data leave open."""
    data, errors = np.full((2, tally.width), np.nan)
    if tally.width:
        misfit = observed.matched(tally.width, tally.names)
        data[misfit.used] = misfit.data
        if observed.sigma is not None:
            errors[misfit.used] = np.linalg.norm(np.c_[misfit.root], axis=1)
    dim = coordinates.reduced.dim
    slopes = _or(tally.outputs_jac, np.full((tally.width, dim), np.nan))
    root = coordinates.moves(_or(tally.covariance_root, np.empty((0, dim))))
    covariance = root.T @ root
    return {
        "x_covariance": np.where(
            np.isnan(covariance) | unknown | unknown[:, None], np.inf, covariance
        ),
        "outputs_jac": coordinates.gradient(slopes, 0 * slopes)[0],
        "output_names": tally.names and list(tally.names),
        "observed": data,
        "observed_stderr": errors,
    }


def _name_outputs(coordinates: Coordinates, best: Record, excess: Array) -> str:
    limits, means = coordinates.problem.output_limits, _or(best.outputs, excess)
    faults = [
        f"output {k + 1} of func (output_bounds[{k}]) has the mean {means[k]:.6g} at x, outside "
        f"[{limits.lower[k]:g}, {limits.upper[k]:g}]"
        for k in np.flatnonzero(excess)
    ]
    return (
        f"No feasible point was found: {'; '.join(faults)}. Relax output_bounds, start nearer to a "
        "feasible point, or raise maxfev."
    )


def _history(coordinates: Coordinates, records: list[Record]) -> dict[str, np.ndarray]:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(record, name) for record in records], dtype=np.float64)

    shape, unknown = (len(records), coordinates.reduced.dim), _no_errors(coordinates)
    errors = np.reshape([_or(r.x_stderr, unknown) for r in records], (len(records), len(unknown)))
    return {
        "nfev": column("nfev").astype(np.int64),
        "x": coordinates.points(column("x").reshape(shape)),
        "x_stderr": coordinates.errors(errors),
        "fun": coordinates.problem.sign * column("fun"),
        "fun_stderr": column("fun_stderr"),
        "step": coordinates.sizes(column("step").reshape(shape)),
        "noise": column("noise"),
    }


def _no_errors(coordinates: Coordinates) -> Array:
    return np.full(coordinates.reduced.dim + len(coordinates.implied), np.inf)


def _or(value: Array | None, default: Array) -> Array:
    return default if value is None else value
