"""Go on from a checkpoint whose algorithm was another."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pcgrad._optimizer.feasible.space import Space
from pcgrad._optimizer.problem import Problem
from pcgrad._optimizer.run import Run
from pcgrad._optimizer.start.warp import Warp
from pcgrad._optimizer.tally import Ending, Tally


def restarted(
    problem: Problem,
    tally: Tally,
    working: dict[str, Any],
    decode: Callable[[Any], Any],
) -> Run:
    """Return a run that is yet to begin at the best point, with the history and the calls left.

    To begin it needs the functions of any nonlinear constraints, which no checkpoint holds.
    """
    problem, state = Space(problem).reduced, working["state"]
    origin = problem.x0 if tally.best is None else tally.best.x
    if working["revision"] == 1 and (descent := state["descent"]):
        # That revision kept the result's `jac` in its own state.
        name = "gradient" if np.array_equal(origin, decode(descent["x"])) else "trial_gradient"
        tally.gradient = decode(descent[name]) * state["unit"]
    if not tally.finished and tally.ending != Ending.FAILING and problem.dim:
        tally.ending = None
    return Run(tally, Warp.plain(origin))
