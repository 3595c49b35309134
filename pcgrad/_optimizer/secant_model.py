"""The local model for many dimensions, whose cost per call is linear in the dimension.

A Kalman filter pools the gradients of successive rounds. The Hessian is the mean curvature, from
the even parts, with BFGS corrections along the moves over which the gradient visibly changed.
The frame is diagonal, so `shape` is a vector here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pcgrad._directions import SignBlock, order_at_least
from pcgrad._optimizer.model import Advice, Plan
from pcgrad._optimizer.noise import OUTLIER, Noise, clipped_mean, clipped_mean_square
from pcgrad._optimizer.pairs import Pairs
from pcgrad._optimizer.problem import Problem
from pcgrad._optimizer.trust_region import within_radius
from pcgrad._pilot import LEAST_PILOT_PAIRS, fit_curvature
from pcgrad._typing import Array, Mask

# A batch holds at most this many coordinates (32 MB), unless one of the least size needs more.
_MOST_COORDINATES = 4_000_000
# Secants kept, as is usual for limited-memory BFGS.
_MEMORY = 12
# A change of the gradient makes a secant once its square is this many times its noise.
_VISIBLE_CHANGE = 6.0
# The share of a predicted change of the gradient's square that is taken as error. With it, the
# filter's gain in round k tends to 2.5 / k, so directions 5 times flatter than thought still settle.
_DRIFT = 0.6
# Weight that the pilot's and the curvature's averages keep from one round to the next.
_RETAINED = 0.7
# On a bound, probes keep this share of their width, on the one side that is open.
_ONE_SIDED = 0.25
# The pilot's reach is right where its two scales disagree by this many times their noise.
_TOLERATED = 3.0


@dataclass
class SecantModel:
    """The filter's state, in the coordinates ``x / unit``."""

    unit: Array
    # The gradient at `point`, and the variance of each of its entries.
    point: Array
    gradient: Array
    variance: float = math.inf
    # The mean curvature, and its variance.
    curvature: float = 0.0
    curvature_variance: float = math.inf
    # Moves, and the changes of the gradient over them.
    moves: list[Array] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)
    # The point and the measured gradient at which the next secant starts, and that one's variance.
    anchor: list[Array] = field(default_factory=list)
    anchor_variance: float = 0.0
    # The pilot's weighted sums: of 1, of the squared disagreement over its noise, and of the
    # squared third-order term at a step of one unit.
    pilot_sums: Array = field(default_factory=lambda: np.zeros(3))
    signal: float = 0.0

    def pair_counts(self, problem: Problem, pairs: int, total: int) -> tuple[int, int, int]:
        """Divide `pairs` into those of the pilot and of the deployment, and repeats of both."""
        pairs = min(pairs, max(_MOST_COORDINATES // (2 * problem.dim), 4 * LEAST_PILOT_PAIRS))
        pilot = max(round(pairs * problem.design.size(total) / total), LEAST_PILOT_PAIRS)
        pilot = min(pilot, pairs // 2)
        order = order_at_least(problem.dim + 1)
        blocks = pairs // order
        return pilot, blocks * order or pairs - pilot, 1

    def probes(
        self, problem: Problem, centre: Array, shape: Array, plan: Plan, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the middles and halves of a round, along orthogonal sign vectors."""
        dim, box = problem.dim, problem.box
        order = order_at_least(dim + 1)
        pilot = rng.integers(2, size=(plan.pilot_directions, dim)) * 2.0 - 1.0
        blocks = [
            SignBlock.draw(order, dim, rng).rows(0, min(order, plan.deployed - done))
            for done in range(0, plan.deployed, order)
        ]
        half = np.vstack([np.zeros((plan.centres, dim)), *[pilot] * len(plan.pilot_steps), *blocks])
        width = shape / math.sqrt(dim)
        room = np.minimum(centre - box.lower, box.upper - centre)
        width = np.minimum(width, np.maximum(room, _ONE_SIDED * width))
        sizes = np.clip(plan.steps[:, None] * width, problem.min_step, problem.max_step)
        half *= np.minimum(sizes, box.width / 2, out=sizes)
        reach = np.abs(half)
        # The pilot's scales share one middle, or their difference would show the shift.
        reach[plan.centres : len(half) - plan.deployed] = reach[plan.centres]
        return np.clip(centre, box.lower + reach, box.upper - reach), half

    def add(self, problem: Problem, pairs: Pairs, plan: Plan, noise: Noise) -> None:
        """Update the filter with a round."""
        deployed = np.arange(len(pairs.odd)) >= len(pairs.odd) - plan.deployed
        self._add_pilot(pairs, plan)
        usable = pairs.select(deployed & (pairs.count > 0))
        if len(usable.odd):
            self._add_gradient(usable, plan, noise)
            self._add_curvature(usable, pairs.even[: plan.centres], noise)

    def advise(
        self,
        problem: Problem,
        centre: Array,
        shape: Array,
        radius: float,
        noise: Noise,
        floor: float,
    ) -> Advice:
        """Return a quasi-Newton step from `centre`, within `radius`."""
        hessian, box = self._hessian(), problem.box
        gradient = self.gradient + hessian.times(centre / self.unit - self.point)
        reach = float(np.median(shape / self.unit))
        lower, upper = (box.lower - centre) / self.unit, (box.upper - centre) / self.unit
        move = within_radius(
            lambda damping: hessian.bounded_step(gradient, damping, lower, upper),
            radius * reach,
            hessian.base,
        )
        weight, disagreement, cubic = self.pilot_sums
        excess = max(disagreement / weight - 1, 1e-3) if weight else _TOLERATED - 1
        return Advice(
            target=box.clip(centre + self.unit * move),
            length=float(np.linalg.norm(move)) / reach,
            gain=-float(move @ (gradient + hessian.times(move) / 2)),
            regret=problem.dim * self.variance / hessian.base / 2,
            gradient=gradient / self.unit,
            headroom=((_TOLERATED - 1) / excess) ** (1 / 6),
            bias=math.sqrt(problem.dim * max(cubic, 0) / weight) * reach**3 if weight else 0.0,
            odd_variance=noise.variance() + floor,
            signal=self.signal,
            shape=self.unit * reach,
        )

    def _add_pilot(self, pairs: Pairs, plan: Plan) -> None:
        """Estimate the third-order term along each pilot direction, as the paper's pilot does."""
        steps = plan.pilot_steps
        rows = slice(plan.centres, plan.centres + len(steps) * plan.pilot_directions)
        odd = pairs.odd[rows].reshape(len(steps), -1)
        odd = odd[:, np.isfinite(odd).all(axis=0)]
        if not odd.size:
            return
        counts = np.ones(len(steps))
        squares = fit_curvature(steps, counts, odd) ** 2
        noise = pairs.variance * np.sum(fit_curvature(steps, counts, np.eye(len(steps))) ** 2)
        ratio = np.minimum(squares / noise, OUTLIER**2 * _TOLERATED).mean()
        reach = np.linalg.norm(pairs.half[plan.centres] / self.unit)
        fresh = np.array([1.0, ratio, (ratio - 1) * noise / reach**6])
        self.pilot_sums = _RETAINED * self.pilot_sums + fresh

    def _add_gradient(self, pairs: Pairs, plan: Plan, noise: Noise) -> None:
        half, point = pairs.half / self.unit, pairs.middle[0] / self.unit
        change = self._hessian().times(point - self.point)
        predicted = self.gradient + change
        variance = self.variance + _DRIFT * float(np.mean(change**2))
        surprise = pairs.odd - half @ predicted
        if not noise.discrete:
            limit = OUTLIER * math.sqrt(clipped_mean_square(surprise**2))
            surprise = np.clip(surprise, -limit, limit)
        # Fewer directions than a block measure a projection of the gradient.
        rows = max(len(half), order_at_least(len(point) + 1))
        seen, information = len(half) / rows, rows * half[0] ** 2
        innovation = surprise @ half / information
        error = pairs.variance / information
        typical = 1 / float(np.mean(1 / error))
        score = float(np.mean(innovation**2 / error)) / seen
        variance = max(variance, typical * (score / 2 - 1))
        gain = 1 / (1 + error / variance)
        self.point, self.gradient = point, predicted + gain * innovation
        self.variance = typical * float(gain.mean()) / seen
        if seen > 0.9:
            self._add_secant(point, predicted + innovation, float(error.mean()))
        self.signal = float(np.sqrt(np.mean(pairs.odd**2))) / plan.step

    def _add_curvature(self, pairs: Pairs, centres: Array, noise: Noise) -> None:
        centres = centres[np.isfinite(centres)]
        if not len(centres):
            return
        spread = clipped_mean_square((pairs.even - np.median(pairs.even)) ** 2) + pairs.variance
        rise = clipped_mean(pairs.even, math.sqrt(spread))
        rise -= clipped_mean(centres, math.sqrt(pairs.variance))
        shift = (pairs.middle[0] - pairs.centre) / self.unit
        square = float(np.sum((pairs.half[0] / self.unit) ** 2) - shift @ shift)
        square = max(square, 0.1 * float(np.sum((pairs.half[0] / self.unit) ** 2)))
        measured = 2 * (rise - self.gradient @ shift) / square
        error = 4 * (pairs.variance / len(centres) + spread / len(pairs.even)) / square**2
        error += 4 * self.variance * (shift @ shift) / square**2
        gain = 1 / (1 + error / (self.curvature_variance / _RETAINED + (0.1 * self.curvature) ** 2))
        self.curvature += gain * float(measured - self.curvature)
        self.curvature_variance = gain * float(error)

    def _add_secant(self, point: Array, gradient: Array, variance: float) -> None:
        if self.anchor:
            move, change = point - self.anchor[0], gradient - self.anchor[1]
            noise = variance + self.anchor_variance
            if np.mean(change**2) < _VISIBLE_CHANGE * noise and variance > self.anchor_variance / 4:
                return
            if (
                move @ change > OUTLIER * math.sqrt(noise * (move @ move))
                and np.mean(change**2) >= _VISIBLE_CHANGE * noise
            ):
                self.moves = [*self.moves, move][-_MEMORY:]
                self.changes = [*self.changes, change][-_MEMORY:]
        self.anchor, self.anchor_variance = [point, gradient], variance

    def _hessian(self) -> _Hessian:
        doubt = 0.0 if math.isinf(self.curvature_variance) else math.sqrt(self.curvature_variance)
        hessian = _Hessian(max(math.hypot(self.curvature, doubt), 1e-100), len(self.unit))
        for move, change in zip(self.moves, self.changes, strict=True):
            hessian.update(move, change)
        return hessian


class _Hessian:
    """The matrix ``base * I + vectors.T @ diag(signs) @ vectors``."""

    def __init__(self, base: float, dim: int) -> None:
        self.base, self._vectors, self._signs = base, np.empty((0, dim)), np.empty(0)

    def times(self, move: Array) -> Array:
        return self.base * move + (self._signs * (self._vectors @ move)) @ self._vectors

    def update(self, move: Array, change: Array) -> None:
        """Apply the BFGS update, after which `move` is mapped to `change`."""
        image = self.times(move)
        if move @ image > 0:
            added = [change / math.sqrt(move @ change), image / math.sqrt(move @ image)]
            self._vectors = np.vstack([self._vectors, *added])
            self._signs = np.append(self._signs, [1.0, -1.0])

    def bounded_step(self, gradient: Array, damping: float, lower: Array, upper: Array) -> Array:
        """Return the damped Newton step, holding coordinates at the limits that they would pass."""
        free = ~(((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0)))
        move = np.zeros_like(gradient)
        for _ in range(3):
            move[free] = 0.0
            move[free] = -self._solve((gradient + self.times(move))[free], damping, free)
            free &= (lower <= move) & (move <= upper)
            clipped = np.clip(move, lower, upper)
            if np.array_equal(clipped, move):
                break
            move = clipped
        return move

    def _solve(self, right: Array, damping: float, free: Mask) -> Array:
        """Solve in the `free` coordinates, by the Woodbury identity."""
        base = self.base + damping
        vectors = self._vectors[:, free] / math.sqrt(base)
        inner = np.diag(self._signs) + vectors @ vectors.T
        weights = np.linalg.lstsq(inner, vectors @ right, rcond=None)[0]
        return np.asarray((right - weights @ vectors) / base)
