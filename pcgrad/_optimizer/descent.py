"""The rounds of the optimizer: probe around a trial point, judge it, recalibrate, and move on."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._optimizer.frame import MOST_SHRINK, Frame
from pcgrad._optimizer.layout import AMPLE_PAIRS, Layout, plan_round, round_size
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
# The trust radius after a move, as a multiple of that move's length: if it went uphill, if it
# kept less than a quarter of its promise, and otherwise at least.
_AFTER_RISE, _AFTER_SHORTFALL, _AFTER_SUCCESS = 1 / 3, 0.5, 2.5
# Limits on that radius in the frame: for the first move, where the signal is faint, and always.
_FIRST_RADIUS, _FAINT_RADIUS, _LEAST_RADIUS = 2.0, 0.5, 1e-6
# Moves below this share of x, or of its typical size, are as good as none.
_RESOLUTION = 1e-12
# Tied values may be a lull between rare events, so they must last for this share of the budget,
# or for this many pairs, to end the run.
_TIES_SHARE, _MOST_TIES = 0.1, 500
# The run may be in a curved valley, so the decrease that remains allows for this many such moves.
_MOVES_TO_COME = 15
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
    # The centre of the next round, and the gradient expected there.
    trial: Array
    trial_gradient: Array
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
    # The sizes of the latest rounds in a row that found nothing to gain from a noiseless function.
    idle_pairs: list[int] = field(default_factory=list)
    # Rounds in a row that refused their trial, and that failed.
    refusals: int = 0
    failed_rounds: int = 0
    # Calls at working centres, and those that succeeded: failures there are not the probes' fault.
    centre_calls: int = 0
    centre_successes: int = 0

    @classmethod
    def start(cls, problem: Problem, widths: Array, least: Array) -> Descent:
        """Begin at x0, with probes that move the coordinates by `widths`, never below `least`."""
        dense, x = problem.dim <= MOST_DIMENSIONS, problem.x0
        frame = Frame.start(problem, widths, least, dense)
        model = PolynomialModel() if dense else SecantModel.start(x, frame.shape)
        # Without much noise the probes are far narrower than a sensible first move.
        radius = max(_FIRST_RADIUS, float(np.median(problem.size / frame.widths)) / 2)
        unknown = np.full(problem.dim, np.nan)
        return cls(model, frame, x, unknown, x, unknown, radius)

    def copy(self) -> Descent:
        """Return a descent that can go on without changing this one."""
        return replace(self, model=copy.copy(self.model), frame=copy.copy(self.frame))

    def gradient_at(self, point: Array) -> Array:
        """Return the gradient at `point`, which is x or the trial."""
        return self.gradient if np.array_equal(point, self.x) else self.trial_gradient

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
        self.refusals = 0 if accepted else self.refusals + 1
        noise = updated if accepted else known
        own = 0.0 if accepted or len(observations) < 2 else float(np.var(observations))
        variance = max(noise.variance, own) + floor
        pairs = Pairs.from_values(self.trial, layout.middle, layout.half, values, variance)
        self.model.add(pairs, plan, noise, problem.crn)

        advice = self._advance(problem, noise, floor, plan.pairs)
        idle = noise.absent and (are_equal(finite) or self._is_negligible(problem, advice, floor))
        self.idle_pairs = [*self.idle_pairs, plan.pairs] if idle else []
        factor = self.frame.growth(
            advice, noise, accepted, worked, plan.pairs / min(total, AMPLE_PAIRS)
        )
        pooled = self.settled_pairs + plan.pairs
        self._rescale(self.frame.recalibrate(problem, self.x, advice, factor, pooled))
        return noise, accepted

    def is_exhausted(self, noise: Noise, total: int) -> bool:
        """Return whether a noiseless function has nothing more to give, out of `total` pairs."""
        needed = min(_TIES_SHARE * total, _MOST_TIES) if noise.discrete else 0
        return len(self.idle_pairs) >= PATIENCE and sum(self.idle_pairs) >= needed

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
            return False
        if self.length > 0 and decrease + margin < self.gain / 4:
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

    def _advance(self, problem: Problem, noise: Noise, floor: float, pairs: int) -> Advice:
        """Ask the model for a move after a round of `pairs`, and make that the next trial."""
        radius = min(self.radius, _FAINT_RADIUS) if self.faint else self.radius
        question = Question(self.x, self.frame.shape, radius, noise, floor)
        advice = self.model.advise(problem, question)
        self.trial, self.length, self.gain = advice.target, advice.length, advice.gain
        self.gradient, self.trial_gradient = advice.gradient, advice.target_gradient
        self.faint, self.radius = advice.faint, radius
        if self.refusals >= PATIENCE:
            # The value at x may have been a lucky one, so measure it afresh.
            self.trial, self.length, self.gain = self.x, 0.0, 0.0
        if not (advice.under_way or noise.absent):
            self.settled_pairs += pairs
            self.radius = min(radius, max(1.0, radius / 2))
        self.gaps = [*self.gaps[1:], _gap(advice, radius)]
        return advice

    def _is_negligible(self, problem: Problem, advice: Advice, floor: float) -> bool:
        """Return whether a move within the probes' reach is lost in the round-off of f or of x."""
        resolved = _RESOLUTION * np.maximum(np.abs(self.x), problem.size)
        unresolved = bool(np.all(np.abs(advice.target - self.x) <= resolved))
        return advice.length < 1 and (abs(advice.gain) <= math.sqrt(floor) or unresolved)

    def _rescale(self, growth: float) -> None:
        """Keep the lengths the same in x, after the frame has grown by the factor `growth`."""
        self.radius, self.length = max(self.radius / growth, _LEAST_RADIUS), self.length / growth


def _gap(advice: Advice, radius: float) -> float:
    """Return a cautious estimate of the decrease that remains."""
    if advice.length > radius / 2:
        # A move that the radius cut short says nothing of how far the minimum is.
        return math.inf
    return _MOVES_TO_COME * advice.gain + _SIGNIFICANT * advice.regret
