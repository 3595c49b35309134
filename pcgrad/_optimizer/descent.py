"""The rounds of the optimizer: probe around a trial point, judge it, recalibrate, and move on."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._optimizer.frame import MOST_SHRINK, Frame
from pcgrad._optimizer.layout import Layout, plan_round, round_size
from pcgrad._optimizer.model import Advice, Question
from pcgrad._optimizer.noise import (
    Noise,
    are_equal,
    clipped_mean,
    independent,
    is_discrete,
    round_off,
)
from pcgrad._optimizer.pairs import Pairs
from pcgrad._optimizer.polynomial_model import MOST_DIMENSIONS, PolynomialModel
from pcgrad._optimizer.problem import Problem
from pcgrad._optimizer.secant_model import SecantModel
from pcgrad._typing import Array

# Rounds in a row that must agree before the run ends as converged.
PATIENCE = 3
# A difference of this many standard errors is real.
_SIGNIFICANT = 3.0
# The run is under way, rather than settling, while a move promises this many times its regret.
_UNDER_WAY = 10.0
# The trust radius after a move, as a multiple of that move's length: if it went uphill, if it
# kept less than a quarter of its promise, and otherwise at least.
_AFTER_RISE, _AFTER_SHORTFALL, _AFTER_SUCCESS = 1 / 3, 0.5, 2.5
# Limits on that radius in the frame: for the first move, where the signal is faint, and always.
_FIRST_RADIUS, _FAINT_RADIUS, _LEAST_RADIUS = 2.0, 0.5, 1e-6
# A round has failed if no more than this share of its pairs worked.
_FAILED = 0.2
# Stands in for round-off where all values are zero. Its square root can still be cubed.
_LEAST_VARIANCE = 1e-200


@dataclass
class Descent:
    """The state between rounds. Vectors have one entry per free coordinate."""

    model: PolynomialModel | SecantModel
    frame: Frame
    # The last point that was accepted, and the gradient there.
    x: Array
    gradient: Array
    # The centre of the next round.
    trial: Array
    # The trust radius and the length of the move to `trial`, both in the frame, and its promise.
    radius: float
    length: float = 0.0
    gain: float = 0.0
    # The value at x, and that estimate's variance.
    level: float = math.inf
    level_variance: float = 0.0
    # Whether the function's change over the pilot's reach is lost in the noise of one pair.
    faint: bool = False
    # The decrease that may remain, as each of the last rounds saw it.
    gaps: list[float] = field(default_factory=lambda: [math.inf] * PATIENCE)
    rounds: int = 0
    # Pairs spent on rounds that the noise held back.
    settled_pairs: int = 0
    # Rounds in a row that found nothing to gain from a noiseless function, and that failed.
    idle_rounds: int = 0
    failed_rounds: int = 0
    # Calls at working centres, and those that succeeded: failures there are not the probes' fault.
    centre_calls: int = 0
    centre_successes: int = 0

    @classmethod
    def start(cls, problem: Problem, widths: Array) -> Descent:
        """Begin at x0, with probes that move each coordinate by about `widths`."""
        dense, x = problem.dim <= MOST_DIMENSIONS, problem.x0
        frame = Frame.start(problem, widths, dense)
        model = PolynomialModel() if dense else SecantModel.start(x, frame.shape)
        # Without much noise the probes are far narrower than a sensible first move.
        radius = max(_FIRST_RADIUS, float(np.median(problem.size / frame.widths)) / 2)
        return cls(model, frame, x, np.full(problem.dim, np.nan), x, radius)

    def copy(self) -> Descent:
        """Return a descent that can go on without changing this one."""
        return replace(self, model=copy.copy(self.model), frame=copy.copy(self.frame))

    def lay_out(self, problem: Problem, total: int, left: int, rng: np.random.Generator) -> Layout:
        """Choose the next round, given the pairs in the whole budget and those `left` of it."""
        pairs = round_size(problem.dim, total, left, self.settled_pairs, self.faint)
        plan = plan_round(problem, self.model, self.frame.step, pairs, total)
        return Layout(plan, *self.model.probes(problem, self.trial, self.frame.shape, plan, rng))

    def absorb(
        self, problem: Problem, layout: Layout, values: Array, noise: Noise, total: int
    ) -> tuple[Noise, bool]:
        """Take a round's `values`, of shape (repeats, pairs, 2).

        Returns the noise as now known, and whether the trial became x.
        """
        plan, self.rounds = layout.plan, self.rounds + 1
        at_centre, probes = values[:, : plan.centres], values[:, plan.centres :]
        observations = independent(at_centre, problem.crn)
        worked = self._share_worked(at_centre, probes)
        if worked == 0:
            self._retreat(problem, centre_worked=len(observations) > 0)
            return noise, False
        finite = values[np.isfinite(values)]
        floor = max(round_off(finite) ** 2, _LEAST_VARIANCE)
        updated = noise.updated(observations, problem.crn, is_discrete(probes[0]))
        # The noise at a bad trial may be far larger, and must not excuse it.
        known = updated if noise.absent else noise
        accepted = self._judge(observations, known, floor, problem.crn)
        noise = updated if accepted else known
        own = 0.0 if accepted or len(observations) < 2 else float(np.var(observations))
        variance = max(noise.variance, own) + floor
        pairs = Pairs.from_values(self.trial, layout.middle, layout.half, values, variance)
        self.model.add(pairs, plan, noise, problem.crn)

        radius = min(self.radius, _FAINT_RADIUS) if self.faint else self.radius
        advice = self.model.advise(
            problem, Question(self.x, self.frame.shape, radius, noise, floor)
        )
        exhausted = are_equal(finite) or (advice.gain**2 <= floor and advice.length < 1)
        self.idle_rounds = self.idle_rounds + 1 if noise.absent and exhausted else 0
        self._follow(advice, radius, plan.pairs, noise)
        factor = self.frame.growth(advice, noise, accepted, worked, plan.pairs / total)
        self._rescale(
            self.frame.recalibrate(problem, self.x, advice, factor, self.settled_pairs + plan.pairs)
        )
        return noise, accepted

    def _share_worked(self, at_centre: Array, probes: Array) -> float:
        """Count the failures; return the share of pairs that worked, of those expected to."""
        successes = int(np.isfinite(at_centre).sum())
        if successes:
            self.centre_calls += at_centre.size
            self.centre_successes += successes
        share = float(np.isfinite(probes).all(axis=2).mean())
        self.failed_rounds = self.failed_rounds + 1 if share <= _FAILED else 0
        return share * ((self.centre_calls + 1) / (self.centre_successes + 1)) ** 2

    def _judge(self, observations: Array, noise: Noise, floor: float, crn: bool) -> bool:
        """Accept the trial unless it is clearly worse, and adapt the trust radius."""
        if not len(observations):
            self.radius = _AFTER_SHORTFALL * self.length or self.radius
            return False
        level = clipped_mean(observations, math.sqrt(noise.of_observation(crn) + floor))
        variance = noise.of_mean(len(observations), crn) + floor
        margin = _SIGNIFICANT * math.sqrt(variance + self.level_variance)
        decrease = self.level - level
        if decrease < -margin and self.length > 0:
            self.radius = _AFTER_RISE * self.length
            # A lucky value must not hold the run back for ever.
            self.level += margin / 2
            return False
        if decrease + margin < self.gain / 4:
            self.radius = _AFTER_SHORTFALL * self.length
        else:
            # Only a decrease that is proven earns a move beyond the probes.
            limit = math.inf if decrease > max(margin, self.gain / 2) else 1.0
            self.radius = max(self.radius, min(_AFTER_SUCCESS * self.length, limit))
        self.x, self.level, self.level_variance = self.trial, level, variance
        return True

    def _retreat(self, problem: Problem, centre_worked: bool) -> None:
        """After a round without one usable probe, probe more narrowly, or else nearer to x."""
        if centre_worked or self.length == 0:
            self._rescale(self.frame.resize(problem, self.x, self.frame.shape * MOST_SHRINK))
        else:
            self.trial = self.x + MOST_SHRINK * (self.trial - self.x)
            self.radius = self.length = MOST_SHRINK * self.length
            self.gain *= MOST_SHRINK

    def _follow(self, advice: Advice, radius: float, pairs: int, noise: Noise) -> None:
        """Make the advised point the next trial."""
        self.trial, self.length, self.gain = advice.target, advice.length, advice.gain
        self.gradient, self.faint, self.radius = advice.gradient, advice.faint, radius
        if advice.gain < _UNDER_WAY * advice.regret and not noise.absent:
            self.settled_pairs += pairs
            self.radius = min(radius, max(1.0, radius / 2))
        # A move that the radius cut short says nothing of how far the minimum is.
        cut_short = advice.length > radius / 2
        gap = math.inf if cut_short else advice.gain + _SIGNIFICANT * advice.regret
        self.gaps = [*self.gaps[1:], gap]

    def _rescale(self, growth: float) -> None:
        """Keep the lengths the same in x, after the frame has grown by the factor `growth`."""
        self.radius, self.length = max(self.radius / growth, _LEAST_RADIUS), self.length / growth
