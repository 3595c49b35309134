"""The result of a tuning run, by name."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._optimizer.calls import Role
from pcgrad._optimizer.door import shown
from pcgrad._optimizer.loop import Run
from pcgrad._optimizer.notes import Notes, Trials, column_of
from pcgrad._optimizer.printing import NamedResult
from pcgrad._optimizer.verdict import Status
from pcgrad._space.space import Space
from pcgrad._space.tables import OBJECTIVE
from pcgrad._tuning.chart import Chart, chart_of
from pcgrad._tuning.importance.effects import Effects, effects_of
from pcgrad._typing import Array
from pcgrad._warnings import warn

# The fields of the optimizer's result that say nothing of coordinates.
_FIELDS = (
    *("fun", "fun_stderr", "improvement", "improvement_stderr", "outputs", "outputs_stderr"),
    *("output_names", "nfev", "n_failed", "nit", "status", "success"),
)
# The words of its messages, as they are here.
_WORDS = {"x0": "the start", "x": "params", "bounds": "ranges"}


def by_name(space: Space, run: Run, notes: Notes, status: Status | None) -> OptimizeResult:
    """Return the result so far of a run over `space`."""
    assert notes.trials is not None
    result = shown(run, notes, status)
    if run.tally.finished and result.success:
        _warn_of_untried(space, run, notes.trials, result.x)
    history = result.history
    errors = _by_column(space, [*map(space.errors, history["x"], history["x_stderr"])], math.nan)
    effects, chart = _explained(space, run, notes, result)
    return NamedResult(
        params=space.params(result.x),
        params_stderr=space.errors(result.x, result.x_stderr),
        **{name: result[name] for name in _FIELDS},
        message=re.sub(r"(?<!')\b\w+", lambda word: _WORDS.get(word[0], word[0]), result.message),
        history={
            **{name: history[name] for name in ("nfev", "fun", "fun_stderr")},
            "params": _by_column(space, [*map(space.params, history["x"])], None),
            "params_stderr": {name: np.array(own) for name, own in errors.items()},
        },
        trials=_table(space, notes.trials, run.tally.names),
        importance=effects.shares,
        importance_stderr=effects.errors,
        _chart=chart,
    )


def _explained(
    space: Space, run: Run, notes: Notes, result: OptimizeResult
) -> tuple[Effects, Chart]:
    """Return what the earlier calls and the run's own say of each parameter, and their plots."""
    assert notes.trials is not None
    earlier, own = run.calls.having(Role.GIVEN), notes.trials
    points = np.vstack([run.coordinates.points(earlier.points), own.points])
    costs = np.append(earlier.costs, notes.sign * own.values[:, 0])
    start = run.tally.start.fun if run.tally.start else math.nan
    # Values may be near the largest float, and earlier calls anywhere.
    with np.errstate(all="ignore"):
        effects = effects_of(space, points, costs)
        return effects, chart_of(space, points, costs, effects, result, notes.sign, start)


def _warn_of_untried(space: Space, run: Run, trials: Trials, x: Array) -> None:
    """Warn if a category that exists at the answer x has choices that no call has made."""
    if len(trials.points) < run.tally.nfev:
        # An earlier format of checkpoint has lost some of the calls.
        return
    points = np.vstack([trials.points, run.coordinates.points(run.calls.points)])
    problem = run.coordinates.problem
    exists = problem.exists(points)
    for k in np.flatnonzero(problem.unordered & problem.exists(x)):
        count, tried = int(problem.box.width[k]) + 1, len(np.unique(points[exists[:, k], k]))
        if tried < count:
            warn(
                f"The calls have tried only {tried} of the {count} choices of {space.names[k]!r}, "
                "so the best one may be among the others. Raise maxfev, or list fewer choices."
            )


def _table(space: Space, trials: Trials, outputs: list[str] | None) -> dict[str, list[Any]]:
    objective, *limited = trials.values.T.tolist()
    params = _by_column(space, [*map(space.params, trials.points)], None)
    return {
        OBJECTIVE: objective,
        **{column_of(k, outputs): own for k, own in enumerate(limited, 1)},
        "duration": trials.seconds.tolist(),
        "error": list(trials.errors),
        **{f"param_{name}": own for name, own in params.items()},
    }


def _by_column(space: Space, rows: list[dict[str, Any]], absent: object) -> dict[str, list[Any]]:
    return {name: [row.get(name, absent) for row in rows] for name in space.names}
