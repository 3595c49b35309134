"""What a run takes from a `PCGradientEstimator`, beyond the design of its pilot."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.feasible.space import Space
from pcgrad._optimizer.problem import Problem
from pcgrad._optimizer.start.first_probes import Start
from pcgrad._optimizer.start.warp import Warp
from pcgrad._warnings import warn

# A pilot describes the function up to this many times the step at which it saw it bend,
# but no further than the scale of x0.
_NEAR = 1.5


def fitted_start(estimator: Any, problem: Problem) -> Start | None:
    """Return the start that a pilot near x0 gives, in the free coordinates, if there is one."""
    if estimator is None:
        return None
    _warn_of_differences(estimator.get_params(), problem)
    free, root = Space(problem).free, math.sqrt(problem.dim)
    for point, steps, variance, analyses in getattr(estimator, "_pilots", list)():
        if point.shape != problem.x0.shape:
            raise ValueError(
                f"estimator was fitted on {len(point)} coordinates, but x0 has {problem.dim}. Fit "
                "it at x0, or pass one that is not fitted."
            )
        start = Start.measured(
            Warp.plain(point),
            steps / root,
            analyses,
            RunningNoise.known(variance),
            problem.outputs > 1,
        )
        near = np.abs(point - problem.x0) <= np.minimum(_NEAR * root * start.delta1, problem.scale)
        if near[free].all():
            warp = Warp.plain(problem.x0[free])
            return replace(start, warp=warp, delta1=start.delta1[free], least=start.least[free])
    return None


def _warn_of_differences(params: dict[str, Any], problem: Problem) -> None:
    box = Box.from_bounds(params.get("bounds"), problem.dim)
    lacking = {
        "bounds": np.any((box.lower > problem.box.lower) | (box.upper < problem.box.upper)),
        "crn": params.get("crn") and not problem.crn,
    }
    if names := " and ".join(name for name, lacks in lacking.items() if lacks):
        warn(f"The run does not take over the estimator's {names}. Pass {names} to the run too.")
