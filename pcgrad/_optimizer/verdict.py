"""How a run has ended: its status, whether that is a success, and the message."""

from __future__ import annotations

import numpy as np

from pcgrad._optimizer.fit.goodness import Goodness
from pcgrad._optimizer.phase import Context, OptimizerPhase
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import POLISH, Ending, Record
from pcgrad._optimizer.tally import Tally
from pcgrad._typing import Array
from pcgrad._warnings import warn

# A status has a number, whether it is a success, and a message.
Status = tuple[int, bool, str]

RUNNING = (-1, False, "The run has not finished.")
_MAXITER = (2, True, "The iterations allowed by maxiter are done.")
# scipy's own methods give this status after a callback's StopIteration.
STOPPED = (99, False, "The callback stopped the run by raising StopIteration.")
_ENDINGS: dict[str | None, Status] = {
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
_HINDRANCES = {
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
_EXPLORED = {
    "plateau": " func changes less than its noise around x, so other points there are as good.",
    "local": " x is at the best optimum that was seen, which more calls would only polish.",
}
# So do two in a fit, which has the data's errors to judge the noise by.
_FITTED = {
    "noise": (
        " Noise hides any further gain. If x_stderr is not well below the errors from the data, "
        "use crn=True or a much larger maxfev."
    ),
    "plateau": " The data leave some parameters open.",
}
_ROUGH = (
    " func is deterministic but rough, as from a fixed seed or rounding. The errors and p_value "
    "leave out the luck of a fixed seed: draw from rng instead."
)
_INFEASIBLE, _TIMED_OUT = 5, 6
_BROKEN = "x breaks a constraint by maxcv. Check that the constraints are smooth and well scaled."
# An improvement is shown by this many standard errors.
_SHOWN = 2.0
_UNSHOWN = " No improvement on x0 could be shown beyond the noise."
_RETURNED = " No improvement on x0 could be shown: the answer looked no better, so x is x0."
_UNMEASURED = " No fresh call could measure x, so fun comes from calls that chose it."
# The data's errors rule out a misfit with less chance than this: one true model in a thousand.
_RULED_OUT = 1e-3
# A message lists no more than so many names.
_MOST_NAMES = 8


def verdict(
    coordinates: Coordinates, context: Context, tally: Tally, phase: OptimizerPhase | None
) -> Status:
    """Return the status of a run that has finished, or that has done its iterations."""
    if tally.finished:
        status, success, message = _ENDINGS[tally.ending]
    else:
        escaping = phase is not None and phase.is_escaping(context)
        status, success, message = _ENDINGS[Ending.DIVERGED] if escaping else _MAXITER
    if not success:
        return status, success, message
    problem, best, (improvement, error) = coordinates.problem, tally.best, tally.improvement
    if best is not None and (excess := best.violations(problem)).any():
        return _INFEASIBLE, False, _name_outputs(problem, best, excess, tally.names)
    x = problem.x0 if best is None else coordinates.points(best.x)
    if problem.constraints and not problem.feasible.holds(x):
        return _INFEASIBLE, False, _BROKEN
    is_settled = tally.finished
    if tally.finished and tally.ending == Ending.BUDGET and phase is not None:
        hints = _HINDRANCES | (_EXPLORED if problem.explore else {})
        hints |= _FITTED if problem.observed else {}
        hindrance = phase.hindrance(context, improvement)
        if hindrance == "local" and not _shows_minimum(context.problem, tally):
            hindrance = "budget"
        message, is_settled = message + hints[hindrance], hindrance != "budget"
        if problem.observed and best and context.repeats.exact:
            message += _ROUGH * (phase.roughness(context) > POLISH * best.fun)
    if tally.start is not None and tally.ending != Ending.FLAT and improvement <= _SHOWN * error:
        was_feasible = not tally.start.violations(problem).any()
        message += _RETURNED if tally.returned else _UNSHOWN * was_feasible
    if (fit := Goodness.of(context.problem, tally)) is not None:
        message += _doubts_of_fit(fit, output_names(problem, tally), is_settled)
    return status, success, message + _UNMEASURED * (not tally.is_measured)


def timed_out(status: Status | None) -> Status:
    """Return the `status` of a run whose budget was cut to fit its time. None means no call."""
    if status is None:
        return _TIMED_OUT, False, "The time was over before the first call. Raise timeout."
    number, success, message = status
    message = message.replace(_ENDINGS[Ending.BUDGET][2], "The time allowed by timeout is spent.")
    return _TIMED_OUT if success else number, success, message.replace("maxfev", "timeout")


def refutes_convergence(context: Context, tally: Tally) -> bool:
    """Return whether a run that claims to have converged has calls that say otherwise."""
    if tally.ending == Ending.TOLERANCE:
        return tally.answered(context.problem).shortfall > (context.limits.tol or 0)
    return tally.ending in {Ending.PRECISION, Ending.FLAT} and tally.lower is not None


def _shows_minimum(problem: Problem, tally: Tally) -> bool:
    """Return whether the calls have shown some curvature, and have borne the phase's model out."""
    errors = tally.x_stderr(problem)
    is_curved = errors is not None and bool(np.isfinite(errors).any())
    return is_curved and tally.shortfall <= POLISH * tally.improvement[0]


def warn_of_open_parameters(
    coordinates: Coordinates, tally: Tally, names: list[str] | None
) -> None:
    """Warn if a fit has ended with parameters that are not pinned down, and say by whose fault."""
    errors = tally.surroundings.minimum_stderr
    if coordinates.problem.observed is None or errors is None or not np.isinf(errors).any():
        return
    places = np.flatnonzero(np.isinf(coordinates.errors(errors)))
    listed = _listed([repr(names[k]) if names else f"x[{k}]" for k in places])
    if tally.surroundings.lacks_calls:
        warn(
            f"The calls are too few to determine {listed}, whose x_stderr and x_covariance are "
            "inf. Raise maxfev, or under noise use crn=True. If that does not help, the data may "
            "be unable to separate them."
        )
    else:
        warn(
            f"The data cannot separate or pin down {listed}, whose x_stderr and x_covariance are "
            "inf: other values nearby fit as well. Fix one by equal bounds, add outputs that "
            "depend on them, or try another start if they have drifted to where they do nothing."
        )


def output_names(problem: Problem, tally: Tally) -> list[str] | None:
    """Return the names that func gives its outputs, or else those of the data."""
    names = tally.names or (problem.observed.names if problem.observed else None)
    return list(names) if names else None


def _doubts_of_fit(fit: Goodness, names: list[str] | None, is_settled: bool) -> str:
    """Return what the user must know of outputs that lack a value, and of too large a misfit."""

    def name(output: int | np.intp) -> str:
        return repr(names[output] if names else int(output))

    message = ""
    if fit.lacking.any():
        listed = _listed([*map(name, np.flatnonzero(fit.lacking))])
        message += f" The fit ignores output {listed}, for which func gives no value at x."
    if fit.p_value < _RULED_OUT:
        worst = int(np.nanargmax(np.abs(fit.residuals)))
        allowing = "Poisson's law" if fit.data.loss == "poisson" else "sigma"
        lead, cure = "The model does not match the data", "Check"
        if not is_settled:
            lead, cure = "So far the model does not match the data", "If that lasts, check"
        message += (
            f" {lead}: the misfit is larger than {allowing} allows (p_value {fit.p_value:.1g}). "
            f"The worst is output {name(worst)}, off by {abs(fit.residuals[worst]):.3g} standard "
            f"errors. {cure} that datum, the errors and the model, or try other starts."
        )
    return message


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)


def _name_outputs(problem: Problem, best: Record, excess: Array, names: list[str] | None) -> str:
    assert best.outputs is not None
    limits, means = problem.output_limits, best.outputs
    faults = [
        f"output {names[k + 1] if names else int(k) + 1!r} of func (output_bounds[{k}]) has the "
        f"mean {means[k]:.6g} at x, outside [{limits.lower[k]:g}, {limits.upper[k]:g}]"
        for k in np.flatnonzero(excess)
    ]
    return (
        f"No feasible point was found: {'; '.join(faults)}. Relax output_bounds, start nearer to a "
        "feasible point, or raise maxfev."
    )
