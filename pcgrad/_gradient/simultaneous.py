"""The refined simultaneous estimate: a scale per coordinate, then orthogonal blocks in stages.

A scout along a random direction finds how far all coordinates can move together. With pairs for
several blocks, each coordinate's quotients at several steps then enter the same posterior as a
line's. With fewer, all go to one step, and the scout vouches for its bias.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import fdtri

from pcgrad._directions import order_at_least
from pcgrad._gradient.level import Level, LevelFit
from pcgrad._gradient.line import Line
from pcgrad._gradient.posterior import Posterior
from pcgrad._gradient.procedure import (
    Calibration,
    Estimate,
    Findings,
    NoUsablePairs,
    Quotients,
    Request,
    Rounds,
)
from pcgrad._gradient.profile import Profile
from pcgrad._gradient.scouts import Scouts
from pcgrad._gradient.site import Site
from pcgrad._gradient.stages import STAGES, best_stage, candidate_steps
from pcgrad._gradient.survey import Survey
from pcgrad._pilot import PilotDesign, fit_curvature
from pcgrad._step_rule import difference_mse
from pcgrad._typing import Array, Indices

# The scout's search and pilot, and a smallest block.
LEAST_PAIRS = 16
# Stages pay only if the pilot's blocks leave at least this share of the pairs to them.
_STAGED_SHARE = 0.6
# A block has at least this many pairs where steps are compared, to tell its own noise.
_LEAST_BLOCK = 12
# Mixed third derivatives leave residuals as well as bias. On a ridge, which scouts can miss, the
# squared bias is this multiple of the residual variance. Noise alone passes for them this often.
_BIAS_PER_RESIDUAL, _FALSE_EXCESS = 1.5, 0.02


class Simultaneous:
    """Estimates the partial derivatives in `index` from pairs that move all of them."""

    def __init__(
        self, site: Site, index: Indices, side: Array, pairs: int, design: PilotDesign
    ) -> None:
        self.index, self.pairs, self.design = index, pairs, design
        self.survey = Survey(site, index, side, pairs, design)
        self._block = order_at_least(max(len(index) + 1, _LEAST_BLOCK))
        self._levels: dict[float, Level] = {}
        self._in_blocks = 0
        self._staged = False
        self._scouts: Scouts | None = None

    @property
    def scout(self) -> Line:
        """The line that stands for all directions."""
        return self._team.chosen

    @property
    def _team(self) -> Scouts:
        if self._scouts is None:
            raise NoUsablePairs
        return self._scouts

    @property
    def left(self) -> int:
        """Pairs not yet spent."""
        scouted = 0 if self._scouts is None else self._scouts.spent
        return self.pairs - self.survey.spent - scouted - self._in_blocks

    def search(self, rng: np.random.Generator) -> Rounds:
        """Find the scales and the joint step, unless that has been done."""
        if self._scouts is None:
            yield from self.survey.run()
            surveyed = bool(self.survey.lines)
            self._scouts = Scouts(self.survey.frame(), self.left, self.design, surveyed, rng)
            yield from self._scouts.search()

    def pilot(self, rng: np.random.Generator) -> Rounds:
        yield from self.search(rng)
        scout, size = self.scout, self.design.size(self.pairs)
        count = len(self.design.steps(size))
        each = max(size // count, self._block)
        self._staged = count * each <= (1 - _STAGED_SHARE) * self.left
        if not self._staged or self.design.delta1 is not None:
            yield from scout.pilot(most=self.left // 4)
        if self._staged:
            steps = scout.pilot_steps(size, self.left / len(self.index))
            yield [request for step in steps for request in self._requests(step, each, rng)]

    def deploy(self, rng: np.random.Generator) -> Rounds:
        stages = min(STAGES, self.left // self._block) if self._staged else 1
        for stages_left in range(stages, 0, -1):
            spare = self.left - stages_left * self._block
            step = yield from self.scout.verified(self._best_step(), spare)
            yield self._requests(step, self.left // stages_left, rng)

    def forecast(self) -> float | None:
        """Return the squared error to expect, summed over coordinates, if the pilot can tell."""
        if not self._staged or self._constant():
            return None
        return self._staged_forecast()[1] * float(np.sum(self.scout.ray.frame.scale**-2.0))

    def calibration(self) -> Calibration:
        frame, step, dim = self.scout.ray.frame, self._best_step(), len(self.index)
        if self._staged:
            profile = self._profile()
            curvature = fit_curvature(profile.steps, profile.counts, profile.odd, frame.order)
        else:
            curvature = np.full(dim, self._scouted_bias(step) / step**frame.order)
        return Calibration(
            step * frame.scale,
            curvature / frame.scale ** (frame.order + 1),
            np.full(dim, self.scout.noise_variance(step)),
        )

    def estimate(self) -> Estimate:
        scale, dim = self.scout.ray.frame.scale, len(self.index)
        profile = self._profile()
        step = profile.busiest_step
        if self._constant():
            slopes, stderr, bias = np.zeros((3, dim))
        elif self._staged:
            slopes, stderr, bias = self._posterior(profile).slopes()
        else:
            slopes = profile.odd[0] / step
            stderr = np.full(dim, math.sqrt(profile.odd_variance[0]) / step)
            bias = np.full(dim, max(self._scouted_bias(step), self._residual_bias(profile)))
        dof = np.full(dim, profile.dof)
        return Estimate(slopes / scale, stderr / scale, bias / scale, step * scale, dof)

    def findings(self) -> Findings:
        edge = self.scout.findings().edge
        for line in self.survey.lines:
            places = np.searchsorted(self.index, line.index)
            edge[places] = np.minimum(edge[places], line.findings().edge)
        return Findings(edge, np.full(len(self.index), float(self._constant())))

    def quotients(self, coordinate: int) -> Quotients:
        if not self._staged:
            raise ValueError(
                "This pilot has too few pairs to give each coordinate quotients of its own. Raise "
                'budget, or use method="coordinate".'
            )
        column = int(np.searchsorted(self.index, coordinate))
        return self._profile().quotients(column, float(self.scout.ray.frame.scale[column]))

    def _requests(self, step: float, pairs: int, rng: np.random.Generator) -> list[Request]:
        if step not in self._levels:
            fits = self._fits().values()
            best = min(fits, key=lambda fit: fit.variance, default=None)
            baseline = np.zeros(len(self.index)) if best is None else best.quotients
            self._levels[step] = Level(self.scout.ray.frame, step, baseline)
        requests = self._levels[step].requests(pairs, rng)
        self._in_blocks += sum(request.pairs for request in requests)
        return requests

    def _fits(self) -> dict[float, LevelFit]:
        scouted = self.scout.ray.profile()
        return {
            step: level.fit(float(scouted.pair_variance_at(step)) / step**2)
            for step, level in sorted(self._levels.items())
            if level.count
        }

    def _constant(self) -> bool:
        return self.scout.ray.constant and not any(f.quotients.any() for f in self._fits().values())

    def _profile(self) -> Profile:
        fits, ray = self._fits(), self.scout.ray
        if not fits:
            raise NoUsablePairs
        steps = np.array(list(fits))
        quotients, variance, pair_variance, dof = map(np.array, zip(*fits.values(), strict=True))
        variance = variance * steps**2
        if ray.jittered:
            # Every pair of a level rounds a coordinate alike, so that error does not average out.
            variance += ray.profile().pair_variance_at(steps) / len(self.index)
        return Profile(
            steps=steps,
            counts=np.array([self._levels[step].count for step in fits], dtype=float),
            odd=quotients * steps[:, None],
            odd_variance=variance,
            pair_variance=pair_variance * steps**2,
            dof=float(dof.sum()),
            order=ray.frame.order,
        )

    def _posterior(self, profile: Profile) -> Posterior:
        return Posterior(profile, self.scout.ladder.size, guide=self.scout.posterior())

    def _scouted_bias(self, step: float) -> float:
        """Return a coordinate's share of the bias that the scout's quotient has at `step`."""
        if self.scout.ray.constant:
            return 0.0
        return float(self._team.bias(np.array([step]))[0]) / math.sqrt(len(self.index))

    def _residual_bias(self, profile: Profile) -> float:
        """Return the bias per coordinate implied by residuals that are too large to be noise."""
        scouted, step = self.scout.ray.profile(), float(profile.steps[0])
        noise = scouted.pair_variance_at(step) * fdtri(profile.dof, scouted.dof, 1 - _FALSE_EXCESS)
        excess = max(float(profile.pair_variance[0] - noise), 0.0)
        return math.sqrt(_BIAS_PER_RESIDUAL * excess / len(self.index)) / step

    def _staged_forecast(self) -> tuple[float, float]:
        profile, scout = self._profile(), self.scout
        return best_stage(self._posterior(profile), self.left, scout.ray.least, scout.ladder.most)

    def _best_step(self) -> float:
        scout, pairs = self.scout, max(self.left, 1)
        least, most = scout.ray.least, scout.ladder.most
        if self._staged and not self._constant():
            return self._staged_forecast()[0]
        if scout.ray.constant:
            return scout.ray.steps[-1]
        profile = scout.ray.profile()
        steps = candidate_steps(profile.steps, least, min(most, profile.steps[-1]))
        curvature = self._team.bias(steps) / steps**profile.order
        noise = len(self.index) * profile.noise_variance_at(steps)
        return float(
            steps[np.argmin(difference_mse(steps, curvature, noise, pairs, profile.order))]
        )
