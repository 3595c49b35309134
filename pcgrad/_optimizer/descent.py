"""The rounds of the optimizer: probe around the current point, recalibrate, and move."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pcgrad._box import Box
from pcgrad._directions import order_at_least
from pcgrad._optimizer.model import Advice, Plan
from pcgrad._optimizer.noise import Noise, clipped_mean, independent, round_off
from pcgrad._optimizer.pairs import Pairs
from pcgrad._optimizer.polynomial_model import MOST_DIMENSIONS, PolynomialModel
from pcgrad._optimizer.problem import Problem
from pcgrad._optimizer.secant_model import SecantModel
from pcgrad._step_rule import balanced_step
from pcgrad._typing import Array

# A usual round has at least this many pairs, so that a parallel dispatch pays for itself.
_USUAL_PAIRS = 16
# A small budget is cut into this many rounds, of no fewer pairs than the least.
_LEAST_ROUNDS, LEAST_PAIRS = 8, 6
# Once noise limits the progress, each round adds this share to the calls spent in that state.
_GROWTH = 0.1
# The share of a round's pairs that sit at its centre, to measure the noise and the value there.
_CENTRE_SHARE = 0.1
# The deployed step is at least this share of the pilot's reach.
_LEAST_STEP = 0.3
# Limits on the change of the pilot's reach in one round.
_MOST_SHRINK, _MOST_WIDEN = 0.25, 2.0
# A difference of this many standard errors is real.
_SIGNIFICANT = 3.0
# The run is under way, rather than settling, while a move promises this many times its regret.
_UNDER_WAY = 10.0
# Probes reach at most this many times the larger of the start's scale and the distance covered.
_MOST_REACH = 10.0


@dataclass(frozen=True)
class Layout:
    """A round's distinct pairs, ``middle +- half``, and the plan that they follow."""

    plan: Plan
    middle: Array
    half: Array

    def points(self, box: Box) -> Array:
        """Return the points to evaluate, each pair in two adjacent rows."""
        points = np.stack([self.middle + self.half, self.middle - self.half], axis=1)
        return np.tile(box.clip(points.reshape(-1, points.shape[-1])), (self.plan.repeats, 1))


@dataclass
class Descent:
    """The state between rounds. Vectors have one entry per free coordinate."""

    model: PolynomialModel | SecantModel
    # The best point that has been probed, and its value with that one's variance.
    x: Array
    level: float
    level_variance: float
    # The centre of the next round, the length of the move there and its promised decrease.
    trial: Array
    length: float
    gain: float
    # The frame: the pilot's widest probes are `shape` times a unit vector.
    shape: Array
    # The trust radius and the deployed step, both in the frame.
    radius: float
    step: float
    # The scale of each coordinate at the start.
    scale: Array
    gradient: Array
    # Pairs spent on rounds that noise held back.
    settled_pairs: int = 0
    rounds: int = 0
    # The most that the reach may grow next. It is cut after a shrink, so that the reach settles.
    widen: float = _MOST_WIDEN
    # The decrease that may remain, as each of the last rounds saw it.
    gaps: list[float] = field(default_factory=lambda: [math.inf] * 3)
    # Rounds in a row that found nothing to gain from a noiseless function, and that mostly failed.
    idle_rounds: int = 0
    failed_rounds: int = 0
    # Calls at the centres, and those that worked: failures there are not the probes' fault.
    centre_calls: int = 0
    centre_successes: int = 0

    @classmethod
    def start(cls, problem: Problem, widths: Array) -> Descent:
        """Begin at x0, with probes that move each coordinate by about `widths`."""
        x, dim = problem.x0, problem.dim
        shape = widths * math.sqrt(dim)
        radius = max(2.0, float(np.median(problem.size / widths)) / 2)
        model: PolynomialModel | SecantModel
        if dim <= MOST_DIMENSIONS:
            model, shape = PolynomialModel(), np.diag(shape)
        else:
            model = SecantModel(shape.copy(), x / shape, np.zeros(dim))
        scale, gradient = np.maximum(problem.scale, widths), np.full(dim, np.nan)
        descent = cls(model, x, math.inf, 0.0, x, 0.0, 0.0, shape, radius, 1.0, scale, gradient)
        descent._limit_shape(problem)
        return descent

    @property
    def widths(self) -> Array:
        """The root mean square move of each coordinate in the pilot's widest probes."""
        lengths = self.shape if self.shape.ndim == 1 else np.linalg.norm(self.shape, axis=1)
        return np.asarray(lengths / math.sqrt(len(lengths)))

    @property
    def steps(self) -> Array:
        """The same for the deployed probes."""
        return self.step * self.widths

    def lay_out(self, problem: Problem, total: int, left: int, rng: np.random.Generator) -> Layout:
        """Choose the next round, given the pairs in the whole budget and those `left` of it."""
        plan = self._plan(problem, total, left)
        return Layout(plan, *self.model.probes(problem, self.trial, self.shape, plan, rng))

    def _plan(self, problem: Problem, total: int, left: int) -> Plan:
        """Size the next round, given the pairs in the whole budget and those `left` of it."""
        block = order_at_least(problem.dim + 1)
        usual = max(_USUAL_PAIRS, math.ceil(1.4 * block))
        pairs = max(
            min(usual, total // _LEAST_ROUNDS), LEAST_PAIRS, int(_GROWTH * self.settled_pairs)
        )
        if left < pairs + LEAST_PAIRS:
            pairs = left
        centres = max(round(_CENTRE_SHARE * min(pairs, 128)), 1 + problem.crn)
        pilot, deployed, repeats = self.model.pair_counts(problem, pairs - centres, total)
        steps = problem.design.steps(pilot)
        directions = pilot // len(steps)
        if directions == 0:
            steps, directions = steps[[0, -1]], 1
        room = pairs // repeats - centres - directions * len(steps)
        return Plan(centres, steps / steps[0], directions, self.step, min(deployed, room), repeats)

    def absorb(
        self, problem: Problem, layout: Layout, values: Array, noise: Noise, total: int
    ) -> bool:
        """Take a round's `values`, of shape (repeats, pairs, 2); return whether x moved to it."""
        plan = layout.plan
        self.rounds += 1
        observations = independent(values[:, : plan.centres].reshape(-1, 2), problem.crn)
        pairs = Pairs.from_values(self.trial, layout.middle, layout.half, values)
        worked = float(np.mean(pairs.count[plan.centres :])) / plan.repeats
        self.failed_rounds = self.failed_rounds + 1 if worked < 0.25 else 0
        if worked == 0:
            self._retreat(problem, bool(len(observations)))
            return False
        if len(observations):
            self.centre_calls += values[:, : plan.centres].size
            self.centre_successes += int(np.isfinite(values[:, : plan.centres]).sum())
        worked /= ((self.centre_successes + 1) / (self.centre_calls + 1)) ** 2
        finite = values[np.isfinite(values)]
        floor = max(round_off(finite) ** 2, 1e-200)
        flat = np.ptp(finite) ** 2 <= 64 * floor
        noise.note_ties(values[0, plan.centres :].ravel())
        accepted = self._judge(problem, observations, noise, floor)
        pairs.variance = noise.variance() + floor
        if not accepted and len(observations) > 1:
            pairs.variance = max(pairs.variance, float(np.var(observations)))
        self.model.add(problem, pairs, plan, noise)
        advice = self.model.advise(problem, self.x, self.shape, self.radius, noise, floor)
        idle = noise.absent and (flat or (advice.gain**2 <= floor and advice.length < 1e-3))
        self.idle_rounds = self.idle_rounds + 1 if idle else 0
        if advice.gain < _UNDER_WAY * advice.regret and not noise.absent:
            self.settled_pairs += plan.calls // 2
        self._recalibrate(problem, advice, noise, worked, plan.calls / (2 * total), total)
        return accepted

    def _judge(self, problem: Problem, observations: Array, noise: Noise, floor: float) -> bool:
        """Accept the trial unless it is clearly worse, and adapt the trust radius."""
        if not len(observations):
            self.radius = min(self.radius, self.length / 2) if self.length else self.radius
            return False
        before = noise.records
        known = noise.variance()
        noise.add(observations, problem.crn)
        single = (1 if problem.crn else 2) * (known if len(before) else noise.variance()) + floor
        level = clipped_mean(observations, math.sqrt(single))
        variance = single / len(observations)
        margin = _SIGNIFICANT * math.sqrt(variance + self.level_variance)
        decrease = self.level - level
        if decrease < -margin and self.length > 0:
            noise.records = before if before.any() else noise.records
            self.radius = self.length / 3
            # A lucky value must not hold the run back for ever.
            self.level += min(-decrease, margin) / 2
            return False
        if decrease + margin < self.gain / 4:
            self.radius = self.length / 2
        elif decrease > max(margin, self.gain / 2) or self.radius < 1:
            self.radius = max(self.radius, 2.5 * self.length)
        self.x, self.level, self.level_variance = self.trial, level, variance
        return True

    def _retreat(self, problem: Problem, centre_worked: bool) -> None:
        """After a round without one usable probe, probe more narrowly and nearer to x."""
        self.shape = self.shape * _MOST_SHRINK
        if not centre_worked:
            self.trial, self.gain = (self.x + self.trial) / 2, self.gain / 2
        self._limit_shape(problem)

    def _recalibrate(
        self,
        problem: Problem,
        advice: Advice,
        noise: Noise,
        worked: float,
        share: float,
        total: int,
    ) -> None:
        """Set the next round's centre, the pilot's reach and the deployed step."""
        widen = self.widen
        if advice.signal**2 < noise.variance():
            # So faint a signal takes many rounds to show that the probes have grown too wide.
            widen = min(widen, 2 ** (10 * share))
        factor = min(max(advice.headroom, _MOST_SHRINK), widen)
        if noise.absent:
            factor = min(max(factor, 0.1 * advice.length), _MOST_WIDEN, max(2 * advice.length, 0.1))
        if worked < 0.6:
            factor = min(factor, 0.7)
        self.widen = 1.15 if factor < 0.95 else min(self.widen**1.6, _MOST_WIDEN)
        # The paper's rule, for directions of length 1 rather than the root of the dimension.
        step = balanced_step(
            advice.bias,
            2 * problem.dim**2 * advice.odd_variance,
            self.settled_pairs + share * total,
        )
        self.step = float(np.clip(step / factor, _LEAST_STEP, 1.0))
        before = self.widths
        self.shape = advice.shape * factor
        self._limit_shape(problem)
        growth = float(np.median(self.widths / before))
        if advice.gain < _UNDER_WAY * advice.regret:
            self.radius = min(self.radius, max(1.0, self.radius / 2))
        self.radius, self.length = max(self.radius / growth, 1e-6), advice.length / growth
        self.trial, self.gain, self.gradient = advice.target, advice.gain, advice.gradient
        cut_short = advice.length > 0.5 * self.radius * growth
        self.gaps = [*self.gaps[1:], math.inf if cut_short else advice.gain + 3 * advice.regret]

    def _limit_shape(self, problem: Problem) -> None:
        """Keep the probes within the user's limits, the box and sight of the path."""
        most = _MOST_REACH * np.maximum(self.scale, np.abs(self.x - problem.x0))
        most = np.minimum(np.minimum(most, problem.max_step), problem.box.width / 2)
        # Below this, round-off in x would blur the probes.
        least = np.maximum(
            1e-11 * np.maximum(np.abs(self.x), 1e-9 * problem.size), problem.min_step
        )
        widths = self.widths
        factor = np.minimum(np.maximum(widths, least), most) / widths
        self.shape = self.shape * (factor if self.shape.ndim == 1 else factor[:, None])
