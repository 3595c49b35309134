"""What the rounds start from: how far each coordinate can move before the function visibly bends.

It is read from the box, from the run's own search, or from a fitted estimator's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.analysis import Analysis
from pcgrad._calibration.limits import StepLimits
from pcgrad._calibration.line import FAR
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._calibration.scales import guessed_scales, pooled_logs
from pcgrad._optimizer.problem.coordinates import Coordinates, Warp
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array
from pcgrad._warnings import warn

# delta1 over the width that is wanted. It makes up for a usual pilot's factor n1**beta.
_DELTA1_OVER_WIDTH = 1.55
# A bend or a change is visible from this many standard errors.
_BEND_ERRORS = 3.5
# The first probes rise by this many standard deviations of the noise, and at least by this share of
# the typical bend that the search met.
_RISE, _LEAST_RISE = 3.0, 0.02
# With limited outputs that share is larger, since their noise is not known yet.
_LIMITED_RISE = 0.5
# Without a visible bend they go this share of the likely scale, since a function that levels off
# looks straight from afar.
_BLIND = 0.5
# In a box they go this share of its width. Narrower ones polish a ripple, and wider miss a dip.
_BOX_SHARE = 0.45
# They go this many times beyond a step that showed something, and at most the second number beyond
# one that did not.
_BEYOND_SHOWN, _BEYOND_SEARCH = 1.5, 4.0

# A pilot describes the function up to this many times the step at which it saw it bend,
# but no further than the scale of x0.
_NEAR = 1.5


@dataclass(frozen=True)
class Start:
    """In the coordinates of `warp`: the pilot's `delta1`, and the `least` widths of any use."""

    warp: Warp
    delta1: Array
    least: Array
    noise: RunningNoise
    # Whether untested widths come from bounds that are far beyond a plausible scale.
    doubts_box: bool = False

    @classmethod
    def unsearched(cls, problem: Problem, origin: Array) -> Start:
        """Return the start with the given `delta1`, or else with the box's scale or a guess."""
        if (delta1 := problem.design.delta1) is not None:
            return cls(Warp.plain(origin), delta1, 0 * delta1, RunningNoise())
        warp = Warp.of_bounds(problem, origin)
        inner = warp.apply(problem)
        widths = np.where(inner.boxed, box_widths(inner), blind_widths(inner.guessing_limits))
        sizes = inner.box.width / inner.step_limits.guesses.min(axis=0)
        doubted = problem.trusts_box and bool(np.any(np.isfinite(sizes) & (sizes >= FAR)))
        return cls(warp, _DELTA1_OVER_WIDTH * widths, 0 * widths, RunningNoise(), doubted)

    @classmethod
    def explored(cls, problem: Problem, origin: Array, widths: Array) -> Start:
        """Return the start with the `widths` that a search of the box suggests."""
        if problem.design.delta1 is not None:
            return cls.unsearched(problem, origin)
        warp = Warp.of_bounds(problem, origin)
        return cls(
            warp, _DELTA1_OVER_WIDTH * widths[warp.moved], 0 * widths[warp.moved], RunningNoise()
        )

    @classmethod
    def measured(
        cls,
        warp: Warp,
        widths: Array,
        analyses: Sequence[Analysis],
        noise: RunningNoise,
        limited: bool,
    ) -> Start:
        """Return what `analyses` show, with `widths` and `noise` where they show nothing.

        They are of the objective alone, so the probes start wider if other outputs are `limited`.
        """
        widths, least = widths.copy(), np.zeros(len(widths))
        for analysis in analyses:
            centre, law = analysis.data.centre, analysis.noise
            rough = analysis.rough & (not centre.random)
            for row, step in enumerate(
                _first_steps(analysis, _LIMITED_RISE if limited else _LEAST_RISE)
            ):
                index, scale = (own := analysis.lines[row].subspace).index, own.scale
                widths[index] = step * scale * math.sqrt(len(index) / len(widths))
                least[index] = rough[row] * min(law.least[row, 0], step) * scale
            if rough.any():
                noise = RunningNoise(float(np.median(law.floor[rough])), rough=True)
            elif noise.absent and centre.noisy:
                noise = RunningNoise.known(2 * float(np.median(law.floor)))
        return cls(warp, _DELTA1_OVER_WIDTH * widths, least, noise)


def box_widths(problem: Problem) -> Array:
    """Return the widths of probes that span a good share of the box, less in many dimensions."""
    return np.asarray(_BOX_SHARE * problem.box.width / problem.dim**0.25)


def blind_widths(limits: StepLimits) -> Array:
    """Return the widths to probe with where nothing is known.

    They fall with the fourth root of the dimension. That lies between what suits a sum of separate
    terms, and what suits a function of the distance.
    """
    scales = np.zeros(len(limits.x))
    scales[limits.free] = guessed_scales(limits, limits.free)
    return np.asarray(_BLIND * scales / len(scales) ** 0.25)


def _first_steps(analysis: Analysis, least_rise: float) -> Array:
    """Return the step at which each line bends by a few times the noise."""
    data, seen, lines = analysis.data, analysis.smoothness, analysis.lines
    odd, even, central = seen.odd, seen.even, data.order == 2
    sd = np.maximum(seen.noise, np.sqrt(data.centre.variance) * central)
    bends = np.maximum(np.where(central, even.magnitude, odd.residual), data.round_off)
    errors = sd * np.where(central, even.own_error, odd.error)
    # Under noise a lone break is a wall. Without, it is often a slight kink, which is best ignored.
    top = analysis.noise.top[:, 0]
    walled = data.centre.random & np.isfinite(analysis.lone_break)
    reach = np.where(walled, top, seen.max_smooth_step)
    widest = np.arange(len(sd)), (data.steps * (data.steps <= reach[:, None])).argmax(axis=1)
    shown, bend = (bends > _BEND_ERRORS * errors)[widest], bends[widest]
    # Noise that grows away from the centre is no reason to go further out.
    own = np.minimum(sd[widest], math.sqrt(data.centre.variance[0, 0]) or np.inf)
    rise = np.maximum(_RISE * own, least_rise * np.median(bend[shown]) if shown.any() else 0)
    # Beyond a wall, the bend says nothing of the steps that stay short of it.
    short = data.steps * (np.maximum.accumulate(bends, axis=1) < rise[:, None])
    parabola = np.maximum(data.steps[widest] * np.sqrt(rise / bend), short.max(axis=1))

    widths = blind_widths(lines[0].subspace.limits)
    sizes = np.array([len(line.subspace.index) for line in lines])
    blind = np.array([own.subspace.in_steps(widths) for own in lines]) * np.sqrt(
        len(widths) / sizes
    )
    steps = np.where(shown, parabola, blind)
    steps = np.minimum(steps, reach * np.where(seen.bent | walled, _BEYOND_SHOWN, _BEYOND_SEARCH))
    # A fine feature that is lost in the noise is often a fluke, and no reason to stay below it.
    harmless = short * (short <= _BLIND * data.guesses.min(axis=1, keepdims=True))
    steps = np.maximum(steps, harmless.max(axis=1) * data.centre.random)
    # Probes that show no change at all, as on one tread of a staircase, are of no use.
    changed = (
        (seen.signal > _BEND_ERRORS) & (seen.signal[:, -1:] > 2 * _BEND_ERRORS) & ~shown[:, None]
    )
    first_change = data.steps[widest[0], changed.argmax(axis=1)] * changed.any(axis=1)
    steps = np.maximum(steps, _BEYOND_SHOWN * first_change)
    if len(steps) <= 2 or sizes.max() > 1:
        return np.asarray(steps)
    return np.exp(pooled_logs(np.log(steps), np.log(blind)))


def fitted_start(estimator: Any, params: dict[str, Any], problem: Problem) -> Start | None:
    """Return the start that a pilot near x0 gives, in the free coordinates, if there is one.

    `params` are the estimator's, in the order of the coordinates.
    """
    if estimator is None:
        return None
    _warn_of_differences(params, problem)
    free, root = Coordinates(problem).free, math.sqrt(problem.dim)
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
