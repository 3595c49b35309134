"""The local model for many dimensions, whose cost per call is linear in the dimension.

A Kalman filter pools the gradients of successive rounds. The Hessian is the mean curvature, from
the even parts, with BFGS corrections along the moves over which the gradient visibly changed.
The frame is diagonal, so `shape` is a vector here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._calibration.formulas import LEAST_PILOT_PAIRS, curvature_weights
from pcgrad._calibration.running_noise import (
    OUTLIER,
    RunningNoise,
    clipped_mean,
    clipped_mean_square,
)
from pcgrad._calibration.signs import SignBlock, order_at_least, random_signs
from pcgrad._optimizer.models.interface import (
    COUPLED_POWER,
    Iterate,
    Proposal,
    RoundPairs,
    RoundPlan,
)
from pcgrad._optimizer.models.surface import within_radius
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Indices, Mask

# The weight that the averages keep from one round to the next.
_RETAINED = 0.7
# The reach is right where the terms' mean square is this many times what noise alone would give.
_TOLERATED = 3.0
# The widest even parts may fall short of a parabola by this share, as a cosine's do at a quarter of
# its period, and by this many standard errors.
_SHORTFALL, _SHORTFALL_ERRORS = 0.15, 2.0
# Common random numbers are taken to leave at least this share of the variance.
LEAST_SHARE = 1e-12

# Secants kept, as is usual for limited-memory BFGS.
_MEMORY = 12
# A change of the gradient makes a secant once its square is this many times its noise.
_VISIBLE_CHANGE = 6.0
# A round that measured this share of the gradient's directions can end a secant.
_NEARLY_ALL = 0.8
# The share of a predicted change of the gradient's square that is taken as error. With it, the
# filter's gain in round k tends to 2.5 / k, enough for axes with a fifth of the curvature.
_DRIFT = 0.6
# The filter doubts itself once a round surprises it by this many times the noise's variance.
_SURPRISING = 2.0
# The mean curvature is expected to change by this share from one round to the next.
_CURVATURE_DRIFT = 0.2
# Beside a round's own residuals, the noise at the centre counts as so many degrees of freedom.
_CENTRE_DOF = 10
# On a bound, probes keep this share of their width, on the one side that is open.
_ONE_SIDED = 0.25
# Keeps the Newton step of a constant function finite.
_LEAST_CURVATURE = 1e-100
# The mean curvature is known from this many standard errors. The flatter axes, which the model does
# not know, make the minimum's error about this many times what the mean suggests.
_CURVED, _ANISOTROPY = 1.0, 2.4

# Times that a step is solved again with the coordinates held that passed a bound.
_HOLD_PASSES = 3


@dataclass(frozen=True)
class RunningPilot:
    """The paper's pilot, repeated in every round and averaged over the recent ones.

    Each pilot direction is probed at the pilot's steps, which gives the third-order term along it.
    The mean square of those terms bounds the bias of the simultaneous-perturbation gradient.
    """

    # Weighted sums over the directions: of 1, and of the term's square over its mean under noise
    # alone.
    weight: float = 0.0
    ratio: float = 0.0
    # That value under noise alone in the last round, at a step of one unit.
    noise: float = 0.0
    # The factor by which the reach could grow before the even parts level off, by the last round.
    even_max_growth: float = math.inf
    # The variance of a pair's odd part at the reach, and that reach in units.
    odd_variance: float = 0.0
    reach: float = 0.0

    def updated(
        self, pairs: RoundPairs, plan: RoundPlan, unit: Array, lift: float, crn: bool
    ) -> RunningPilot:
        """Return the sums after a round whose pilot has its middle `lift` above the centre."""
        steps = plan.pilot_steps
        rows = slice(plan.centres, plan.centres + len(steps) * plan.pilot_directions)
        odd = pairs.odd[rows].reshape(len(steps), -1)
        reach = float(np.linalg.norm(pairs.half[plan.centres] / unit))
        variance = (
            self._coupled_variance(odd, steps, reach, pairs.variance) if crn else pairs.variance
        )
        odd = odd[:, np.isfinite(odd).all(axis=0)]
        if not odd.size:
            return replace(self, odd_variance=variance, reach=reach)
        weights = curvature_weights(steps, np.ones(len(steps)))
        noise = variance * float(weights**2 @ steps ** (COUPLED_POWER * crn))
        # Outliers must not pass for a bend, so only the median may go far beyond the tolerance.
        ratios = np.minimum((weights @ odd) ** 2 / noise, OUTLIER**2 * _TOLERATED)
        ratio = float(
            max(np.minimum(ratios, _TOLERATED**2).mean(), np.sort(ratios)[(len(ratios) - 1) // 2])
        )
        return RunningPilot(
            _RETAINED * self.weight + odd.shape[1],
            _RETAINED * self.ratio + ratio * odd.shape[1],
            noise / reach**6,
            _even_max_growth(pairs, plan, pairs.even[rows].reshape(len(steps), -1) - lift),
            variance,
            reach,
        )

    def max_growth(self) -> float:
        """Return the factor by which the reach could grow; the terms grow with its cube."""
        if not self.weight:
            return 1.0
        surplus = self.ratio / self.weight - 1
        odd_max_growth = ((_TOLERATED - 1) / surplus) ** (1 / 6) if surplus > 0 else math.inf
        return min(odd_max_growth, self.even_max_growth)

    def third_order(self) -> float:
        """Return the root mean square of the third-order term at a step of one unit."""
        if not self.weight:
            return 0.0
        # A surplus that is within chance would narrow the step for nothing.
        surplus = self.ratio / self.weight - 1 - _SHORTFALL_ERRORS / math.sqrt(self.weight)
        return math.sqrt(max(surplus, 0.0) * self.noise)

    def _coupled_variance(
        self, odd: Array, steps: Array, reach: float, even_variance: float
    ) -> float:
        """Update the noise that common random numbers leave, from twin directions."""
        before = self.odd_variance * (reach / self.reach) ** COUPLED_POWER if self.reach else None
        squares = (odd[:, 1::2] - odd[:, :-1:2]) ** 2 / 2 / steps[:, None] ** COUPLED_POWER
        squares = squares[np.isfinite(squares)]
        if not len(squares):
            return before or even_variance
        now = max(float(squares.mean()), LEAST_SHARE * even_variance)
        return now if before is None else _RETAINED * before + (1 - _RETAINED) * now


def _even_max_growth(pairs: RoundPairs, plan: RoundPlan, even: Array) -> float:
    """Compare the even parts, one row per step, with a parabola.

    Near a symmetric minimum the odd parts vanish at any reach, and cannot tell that it is too wide.
    """
    centres, even = pairs.even[: plan.centres], even[:, np.isfinite(even).all(axis=0)]
    centres = centres[np.isfinite(centres)]
    if not len(centres):
        return math.inf
    rises, ratio = even - np.median(centres), plan.pilot_steps[-1] ** -2.0
    shortfall = float(np.median(ratio * rises[-1] - rises[0]))
    variance = pairs.variance * ((ratio**2 + 1) / even.shape[1] + (ratio - 1) ** 2 / len(centres))
    allowed = _SHORTFALL * ratio * abs(np.median(rises[-1])) + _SHORTFALL_ERRORS * math.sqrt(
        variance
    )
    return math.sqrt(allowed / shortfall) if shortfall > 0 else math.inf


@dataclass(frozen=True)
class Slope:
    """The gradient at `point`, and the variance of each of its entries."""

    point: Array
    gradient: Array
    variance: float


@dataclass
class GradientFilter:
    """The filter's state, in the coordinates ``x / unit``."""

    unit: Array
    estimate: Slope
    # The measurement at which the next secant starts.
    anchor: Slope | None = None
    # The mean curvature, and its variance.
    curvature: float = 0.0
    curvature_variance: float = math.inf
    # Moves, and the changes of the gradient over them.
    moves: list[Array] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)
    pilot: RunningPilot = field(default_factory=RunningPilot)
    below_noise: bool = False

    @classmethod
    def start(cls, x: Array, shape: Array) -> GradientFilter:
        """Return a filter that knows nothing yet."""
        return cls(shape, Slope(x / shape, np.zeros(len(x)), math.inf))

    def divide(self, problem: Problem, pairs: int, total: int) -> tuple[int, int, int]:
        """Divide `pairs` into those of the pilot and of the deployment, and repeats of both."""
        pilot = max(round(pairs * problem.design.size(total) / total), LEAST_PILOT_PAIRS)
        pilot = min(pilot, pairs // 2)
        order = order_at_least(problem.dim + 1)
        return pilot, (pairs - pilot) // order * order or pairs - pilot, 1

    def probes(
        self,
        problem: Problem,
        centre: Array,
        shape: Array,
        plan: RoundPlan,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, Indices]:
        """Return the middles, halves and groups of a round, along orthogonal sign vectors."""
        dim, box = problem.dim, problem.box
        order = order_at_least(dim + 1)
        pilot = random_signs((plan.pilot_directions, dim), rng)
        if problem.crn:
            # Twin directions measure the noise that is left in the odd parts.
            pilot[1::2] = pilot[:-1:2]
        blocks = [
            SignBlock.draw(order, dim, rng).rows(0, min(order, plan.deployed - done))
            for done in range(0, plan.deployed, order)
        ]
        half = np.vstack([np.zeros((plan.centres, dim)), *[pilot] * len(plan.pilot_steps), *blocks])
        room = np.minimum(centre - box.lower, box.upper - centre)
        width = shape / math.sqrt(dim)
        width = np.minimum(width, np.maximum(room, _ONE_SIDED * width))
        steps, rows = np.unique(plan.steps, return_inverse=True)
        sizes = np.clip(steps[:, None] * width, problem.min_step, problem.max_step)
        sizes = np.minimum(sizes, box.width / 2) * (steps > 0)[:, None]
        half *= sizes[rows]
        groups = np.arange(len(half)) % plan.centres * problem.crn
        # The pilot's scales share one middle, or their difference would show the shift.
        rows[plan.centres : len(rows) - plan.deployed] = len(steps) - 1
        return np.clip(centre, box.lower + sizes, box.upper - sizes)[rows], half, groups

    def add(self, pairs: RoundPairs, plan: RoundPlan, noise: RunningNoise, crn: bool) -> None:
        """Update the filter with a round."""
        if crn:
            pairs = _without_levels(pairs, plan)
        shift = (pairs.middle[plan.centres] - pairs.centre) / self.unit
        lift = float(shift @ (self.estimate.gradient + self._hessian().times(shift) / 2))
        self.pilot = self.pilot.updated(pairs, plan, self.unit, lift, crn)
        deployed = np.arange(len(pairs.odd)) >= len(pairs.odd) - plan.deployed
        usable = pairs.select(deployed & np.isfinite(pairs.even))
        if len(usable.odd):
            variance = self.pilot.odd_variance * plan.step ** (COUPLED_POWER * crn)
            self._add_gradient(usable, variance, noise.discrete)
            self._add_curvature(usable, pairs.even[: plan.centres])
            sure = np.mean(usable.odd**2) - variance
            rise = self.curvature * np.sum((usable.half[0] / self.unit) ** 2) / 2
            signal = sure / plan.step**2 + (rise / plan.step**2) ** 2
            self.below_noise = bool(signal < self.pilot.odd_variance) and not noise.absent

    def propose(self, problem: Problem, iterate: Iterate) -> Proposal:
        """Return a quasi-Newton step from the centre, within the radius."""
        hessian, box, centre = self._hessian(), problem.box, iterate.centre
        gradient = self.estimate.gradient + hessian.times(centre / self.unit - self.estimate.point)
        reach = float(np.median(iterate.shape / self.unit))
        lower, upper = (box.lower - centre) / self.unit, (box.upper - centre) / self.unit
        move = within_radius(
            lambda damping: hessian.bounded_step(gradient, damping, lower, upper),
            iterate.radius * reach,
            hessian.base,
        )
        noise_loss = problem.dim * self.estimate.variance / hessian.base / 2
        starts = (np.array([iterate.reference, problem.x0]) - centre) / self.unit
        signal = (
            max(float(np.sum((gradient + hessian.times(z)) ** 2)) for z in starts)
            / hessian.base
            / 2
        )
        target = box.clip(
            iterate.supported(centre + self.unit * move, signal, noise_loss, problem.crn)
        )
        move = (target - centre) / self.unit
        error, bent = math.sqrt(self.estimate.variance), self.curvature > _CURVED * self._doubt
        minimum = hessian.bounded_step(gradient, 0.0, lower, upper)
        return Proposal(
            target=target,
            length=float(np.linalg.norm(move)) / reach,
            gain=-float(move @ (gradient + hessian.times(move) / 2)),
            noise_loss=noise_loss,
            gradient=gradient / self.unit,
            target_gradient=(gradient + hessian.times(move)) / self.unit,
            gradient_stderr=error / self.unit,
            minimum=box.clip(centre + self.unit * minimum),
            minimum_stderr=self.unit * (_ANISOTROPY * error / hessian.base if bent else math.inf),
            max_growth=self.pilot.max_growth(),
            bias=math.sqrt(problem.dim) * self.pilot.third_order() * reach**3,
            odd_variance=self.pilot.odd_variance,
            below_noise=self.below_noise,
            shape=self.unit * reach,
        )

    def _add_gradient(self, pairs: RoundPairs, noise: float, discrete: bool) -> None:
        half, point, last = pairs.half / self.unit, pairs.middle[0] / self.unit, self.estimate
        change = self._hessian().times(point - last.point)
        predicted = last.gradient + change
        surprise = pairs.odd - half @ predicted
        if not discrete and np.median(surprise**2) > 0:
            limit = OUTLIER * math.sqrt(clipped_mean_square(surprise**2))
            surprise = np.clip(surprise, -limit, limit)
        # Fewer directions than a block measure a projection of the gradient.
        rows = max(len(half), order_at_least(len(point) + 1))
        seen, information = len(half) / rows, rows * half[0] ** 2
        innovation = surprise @ half / information
        # The noise at the probes may differ from that at the centre. Spare rows show it.
        spare = max(len(half) - len(point), 0) * (len(half) == rows)
        squares = float(np.sum((surprise - half @ innovation) ** 2)) * (spare > 0)
        noise = (_CENTRE_DOF * noise + squares) / (_CENTRE_DOF + spare)
        errors = noise / information
        typical = 1 / float(np.mean(1 / errors))
        shown = typical * (float(np.mean(innovation**2 / errors)) / seen / _SURPRISING - 1)
        variance = max(last.variance + _DRIFT * float(np.mean(change**2)), shown)
        gains = 1 / (1 + errors / variance)
        left = min(typical * gains.mean() / seen, variance)
        self.estimate = Slope(point, predicted + gains * innovation, float(left))
        if seen > _NEARLY_ALL:
            self._add_secant(Slope(point, predicted + innovation, float(errors.mean())))

    def _add_curvature(self, pairs: RoundPairs, centres: Array) -> None:
        """Compare the even parts with the centre, from which a bound may have shifted them."""
        centres = centres[np.isfinite(centres)]
        shift, half = (pairs.middle[0] - pairs.centre) / self.unit, pairs.half[0] / self.unit
        if not len(centres):
            return
        spread = clipped_mean_square((pairs.even - np.median(pairs.even)) ** 2) + pairs.variance
        rise = clipped_mean(pairs.even, math.sqrt(spread))
        rise -= clipped_mean(centres, math.sqrt(pairs.variance)) + self.estimate.gradient @ shift
        error = pairs.variance / len(centres) + spread / len(pairs.even)
        error += self.estimate.variance * float(shift @ shift)
        # The rise of a function whose curvature is 1.
        unit_rise = max(float(half @ half - shift @ shift), _ONE_SIDED**2 * float(half @ half)) / 2
        error /= unit_rise**2
        gain = 1 / (
            1 + error / (self.curvature_variance + (_CURVATURE_DRIFT * self.curvature) ** 2)
        )
        self.curvature += gain * float(rise / unit_rise - self.curvature)
        self.curvature_variance = gain * error

    def _add_secant(self, measured: Slope) -> None:
        anchor = self.anchor or measured
        move, change = measured.point - anchor.point, measured.gradient - anchor.gradient
        noise = measured.variance + anchor.variance
        visible = np.mean(change**2) > _VISIBLE_CHANGE * noise
        if visible and move @ change > OUTLIER * math.sqrt(noise * (move @ move)):
            self.moves = [*self.moves, move][-_MEMORY:]
            self.changes = [*self.changes, change][-_MEMORY:]
        # An anchor is kept while the secant lengthens, unless a much sharper one comes along.
        sharper = _VISIBLE_CHANGE * measured.variance < anchor.variance
        self.anchor = measured if visible or sharper else anchor

    @property
    def _doubt(self) -> float:
        return 0.0 if math.isinf(self.curvature_variance) else math.sqrt(self.curvature_variance)

    def _hessian(self) -> LimitedMemoryHessian:
        base = max(math.hypot(self.curvature, self._doubt), _LEAST_CURVATURE)
        return LimitedMemoryHessian(base, len(self.unit), self.moves, self.changes)


def _without_levels(pairs: RoundPairs, plan: RoundPlan) -> RoundPairs:
    """Take each stream's level out of its even parts, by the call that it has at the centre."""
    even = pairs.even - pairs.even[pairs.group]
    deployed = even[len(even) - plan.deployed :]
    deployed = deployed[np.isfinite(deployed)]
    left = float(np.var(deployed)) if len(deployed) > 1 else pairs.variance
    return replace(pairs, even=even, variance=max(left, LEAST_SHARE * pairs.variance))


class LimitedMemoryHessian:
    """The matrix ``base * I + vectors.T @ diag(signs) @ vectors``, built from secants."""

    def __init__(self, base: float, dim: int, moves: list[Array], changes: list[Array]) -> None:
        self.base, self._vectors, self._signs = base, np.empty((0, dim)), np.empty(0)
        for move, change in zip(moves, changes, strict=True):
            image = self.times(move)
            if move @ image > 0:
                added = [change / math.sqrt(move @ change), image / math.sqrt(move @ image)]
                self._vectors = np.vstack([self._vectors, *added])
                self._signs = np.append(self._signs, [1.0, -1.0])

    def times(self, move: Array) -> Array:
        """Return the change of the gradient over `move`."""
        return self.base * move + (self._signs * (self._vectors @ move)) @ self._vectors

    def bounded_step(self, gradient: Array, damping: float, lower: Array, upper: Array) -> Array:
        """Return the damped Newton step, holding coordinates at the limits that they would pass."""
        free = ~(((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0)))
        move = np.zeros_like(gradient)
        for _ in range(_HOLD_PASSES):
            move[free] = 0.0
            move[free] = -self._solve((gradient + self.times(move))[free], damping, free)
            inside = (lower <= move) & (move <= upper)
            if inside.all():
                break
            move, free = np.clip(move, lower, upper), free & inside
        return move

    def _solve(self, right: Array, damping: float, free: Mask) -> Array:
        """Solve in the `free` coordinates, by the Woodbury identity."""
        base = self.base + damping
        vectors = self._vectors[:, free] / math.sqrt(base)
        inner = np.diag(self._signs) + vectors @ vectors.T
        weights = np.linalg.lstsq(inner, vectors @ right, rcond=None)[0]
        return np.asarray((right - weights @ vectors) / base)
