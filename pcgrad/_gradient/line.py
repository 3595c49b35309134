"""The refined estimate of one directional derivative: search, pilot, then calibrated stages."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pcgrad._gradient.ladder import Ladder
from pcgrad._gradient.posterior import ALL_LENGTHS, Posterior
from pcgrad._gradient.procedure import Asking, Calibration, Estimate, Findings, Quotients, Rounds
from pcgrad._gradient.ray import Ray
from pcgrad._gradient.site import Frame
from pcgrad._gradient.stages import STAGES, best_stage
from pcgrad._pilot import LEAST_PILOT_PAIRS, PilotDesign, fit_curvature, share
from pcgrad._typing import Array, Indices

# Four rungs of two pairs are the least that make a ladder. A line needs a pilot too.
LEAST_SEARCH = 8
LEAST_PAIRS = LEAST_SEARCH + LEAST_PILOT_PAIRS
# A stage of fewer pairs than this is not worth its recalibration.
_LEAST_STAGE = 4
# The search spreads the pilot's pairs over this many rungs, so that a usual climb leaves a third.
_RUNGS_PER_PILOT = 16
# The search may take this share of the pairs, or the least that makes a ladder, if the function
# is slow to show its scale.
_SEARCH_SHARE = 0.6
# delta1 over the best step for the budget. After the factor n1**beta, the default pilot's two
# steps then bracket the best one.
DELTA1_OVER_BEST = 2.0
# The best step is best if the posterior is right. This share of a stage goes to a step this many
# times wider, where a wrong model shows.
_CHECK_SHARE, _CHECK_RATIO = 0.15, 2.0
# A central ladder that meets a bound this far below its span tries the open side too.
_CRAMPED = 1 / 8


class Line:
    """Estimates the slope along `signs` in a frame, with `pairs` pairs in all.

    As a `Procedure` it needs a frame of one coordinate with a scale of 1.
    """

    def __init__(self, frame: Frame, signs: Array, pairs: int, design: PilotDesign) -> None:
        self.pairs, self.design = pairs, design
        replicates = max(design.size(pairs) // _RUNGS_PER_PILOT, 2)
        size, span = frame.in_steps(frame.site.size), frame.in_steps(frame.site.span)
        self.ladder = Ladder(Ray(frame, signs), replicates, size, span)
        self._replicates = replicates
        # The distance of a bound that one-sided steps have turned their back on.
        self._wall = math.inf
        # The length scales that the latest forecast left open, under its widest step.
        self._windows: dict[float, tuple[float, float]] = {}
        # The latest forecast, under what it depends on. It saves the first stage a posterior.
        self._forecast: dict[tuple[float, ...], tuple[float, float]] = {}

    @property
    def ray(self) -> Ray:
        return self.ladder.ray

    @property
    def index(self) -> Indices:
        return self.ray.frame.index

    @property
    def left(self) -> int:
        """Pairs not yet spent."""
        return self.pairs - self.ray.spent

    def search(self, allowance: int | None = None, first: float | None = None) -> Rounds:
        """Find the function's scale, unless delta1 is given or that has been done."""
        if self.design.delta1 is not None or self.ray.steps:
            return
        allowance = allowance or max(int(_SEARCH_SHARE * self.pairs), LEAST_SEARCH)
        yield from self.ladder.search(allowance, first)
        if len(self.index) == 1:
            yield from self._try_open_side(allowance)

    def pilot(self, rng: np.random.Generator | None = None, most: int | None = None) -> Rounds:
        """Search, then spend what is left of the paper's n1 pairs, or `most`, on its steps."""
        yield from self.search()
        size = self.design.size(self.pairs)
        pairs = min(size - self.ray.spent, most or size, self.left - _LEAST_STAGE)
        steps = self.pilot_steps(size, self.left)
        counts = share(min(max(pairs, LEAST_PILOT_PAIRS), self.left), len(steps)).tolist()
        yield [self.ray.request(step, count) for step, count in zip(steps, counts, strict=True)]

    def pilot_steps(self, size: int, pairs: float) -> list[float]:
        """Return the steps of a pilot of `size` pairs, ahead of `pairs` more."""
        frame, relative = self.ray.frame, self.design.steps(size)
        if self.design.delta1 is not None:
            widest = frame.clip(frame.in_steps(self.design.delta1) * relative[0])
        else:
            # Only a probe may go beyond the steps that are known to work.
            widest = min(
                DELTA1_OVER_BEST * self.best_step(pairs) * relative[0],
                self.ray.steps[-1],
                self.ladder.most,
            )
        return [frame.clip(float(widest * ratio)) for ratio in relative / relative[0]]

    def deploy(self, rng: np.random.Generator | None = None) -> Rounds:
        """Spend the rest in stages, each at the step that most narrows the posterior."""
        for stages_left in range(STAGES, 0, -1):
            if not self.left:
                return
            if self.design.delta1 is None:
                # A bend that fades as samples accumulate was a fluke.
                yield from self.ladder.climb(self.ray.spent + self.left // (stages_left + 1))
            step = yield from self.verified(self.best_step(self.left), self.left)
            pairs = min(max(self.left // stages_left, _LEAST_STAGE), self.left)
            checked = stages_left > 1 and _CHECK_RATIO * step <= self.ray.steps[-1]
            check = int(_CHECK_SHARE * pairs) if checked else 0
            yield [
                self.ray.request(step, pairs - check),
                self.ray.request(_CHECK_RATIO * step, check),
            ]

    def verified(self, step: float, spare: int) -> Asking[float]:
        """Return `step`, or the widest known to work if `spare` pairs cannot show that it does."""
        widest = self.ray.steps[-1]
        if step > widest and spare >= 2 * _LEAST_STAGE:
            yield from self.ladder.probe(step, 2, self.ray.spent + spare)
        return min(step, self.ray.steps[-1])

    def noise_variance(self, step: float) -> float:
        """Return the variance of one call near `step`: zero if repeats agree."""
        noisy = self.ray.noisy and not self.ray.deterministic
        return float(self.ray.profile().noise_variance_at(step)) if noisy else 0.0

    def posterior(self, window: tuple[float, float] = ALL_LENGTHS) -> Posterior:
        """Return the posterior given all samples so far."""
        return Posterior(self.ray.profile(), self.ladder.size, self._wall, window=window)

    def forecast(self, pairs: float) -> tuple[float, float]:
        """Return the best step for `pairs` more pairs, and the slope's variance after them."""
        if self.ray.constant:
            return self.ray.steps[-1], 0.0
        limits = (self.ray.least, self.ladder.most)
        key = (self.ray.spent, self.ray.usable, self._wall, pairs, *limits)
        if key not in self._forecast:
            top = self.ray.steps[-1]
            posterior = self.posterior(self._windows.get(top, ALL_LENGTHS))
            self._forecast = {key: best_stage(posterior, pairs, *limits)}
            self._windows = {top: posterior.window()}
        return self._forecast[key]

    def best_step(self, pairs: float) -> float:
        """Return the step at which `pairs` more pairs teach the most."""
        return self.forecast(pairs)[0]

    def calibration(self) -> Calibration:
        profile = self.ray.profile()
        step = self.best_step(self.left)
        # B describes the function near the point, so the widest rungs of the search stay out.
        near = max(int(np.searchsorted(profile.steps, 2 * DELTA1_OVER_BEST * step, "right")), 2)
        weights = profile.odd_variance.min() / profile.odd_variance[:near]
        curvature = fit_curvature(profile.steps[:near], weights, profile.odd[:near], profile.order)
        return Calibration(np.array([step]), curvature, np.array([self.noise_variance(step)]))

    def estimate(self) -> Estimate:
        """Return the estimate of the change per unit of step."""
        profile = self.ray.profile()
        slope, stderr, bias = np.zeros((3, 1)) if self.ray.constant else self.posterior().slopes()
        return Estimate(
            slope, stderr, bias, np.array([profile.busiest_step]), np.array([profile.dof])
        )

    def quotients(self, coordinate: int) -> Quotients:
        return self.ray.profile().quotients(0, 1.0)

    def findings(self) -> Findings:
        scale = self.ray.frame.scale
        return Findings(self.ladder.edge * scale, np.full(len(scale), float(self.ray.constant)))

    def _try_open_side(self, allowance: int) -> Rounds:
        """If a near bound stopped a central ladder, see whether one-sided steps do better."""
        central, frame = self.ladder, self.ray.frame
        spare = allowance - self.ray.spent
        opened = dataclasses.replace(frame, side=frame.site.open_side[frame.index])
        stopped = frame.order == 2 and self.ray.steps[-1] >= frame.most and not central.bent()
        cramped = frame.most < _CRAMPED * min(central.span, opened.most)
        if not (stopped and cramped) or spare < LEAST_SEARCH:
            return
        central_variance = self.forecast(self.left)[1] if not self.ray.constant else math.inf
        ray = Ray(opened, self.ray.signs)
        ray.spent = self.ray.spent
        self.ladder = Ladder(ray, self._replicates, frame.most, central.span)
        self._wall = frame.room
        yield from self.ladder.search(spare, first=frame.most / 2)
        if self.forecast(self.left)[1] > central_variance:
            central.ray.spent = ray.spent
            self.ladder, self._wall = central, math.inf
