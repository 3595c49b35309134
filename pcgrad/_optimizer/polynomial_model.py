"""The local model for few dimensions: a polynomial fitted to all recent pairs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._box import Box
from pcgrad._optimizer.model import Advice, Plan
from pcgrad._optimizer.noise import Noise
from pcgrad._optimizer.pairs import Pairs
from pcgrad._optimizer.polynomial import Basis, basis_for
from pcgrad._optimizer.problem import Problem
from pcgrad._optimizer.regression import Fit, Rows, Variances, fit
from pcgrad._optimizer.trust_region import newton_step
from pcgrad._typing import Array

# A fit costs the fourth power of the dimension per pair; here that is about a millisecond a call.
MOST_DIMENSIONS = 30
# Rounds grow as the run settles, so this many hold most of the calls made.
_KEPT_ROUNDS = 40
# Larger rounds repeat their pairs, which bounds the cost of a fit.
_MOST_PAIRS = 128
# Newton steps on the polynomial. A few follow a curved valley as far as the model is good.
_NEWTON_STEPS = 5
_BACKTRACKS = 0.5 ** np.arange(6)
# The step of the differences that differentiate the polynomial, in the frame.
_DIFFERENCE = 1e-3
# One round stretches the frame by at most this factor in any direction.
_MOST_STRETCH = 2.0
# The frame's axes differ by at most this factor, so that its inverse stays accurate.
_MOST_CONDITION = 1e6


@dataclass
class PolynomialModel:
    """The recent rounds, and the variances that their last fit found in the frame `shape`."""

    rounds: list[Pairs] = field(default_factory=list)
    variances: Variances | None = None
    reach: float = 1.0
    # Factors on the variance of each pair's odd and even part, shape (2, pairs).
    inflation: Array = field(default_factory=lambda: np.empty((2, 0)))

    def pair_counts(self, problem: Problem, pairs: int, total: int) -> tuple[int, int, int]:
        """Divide `pairs` into those of the pilot and of the deployment, and repeats of both."""
        repeats = math.ceil(pairs / _MOST_PAIRS)
        distinct = pairs // repeats
        pilot = min(problem.design.size(distinct), distinct)
        return pilot, distinct - pilot, repeats

    def probes(
        self, problem: Problem, centre: Array, shape: Array, plan: Plan, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the middles and halves of a round, along random orthogonal directions."""
        steps, dim = plan.steps[plan.centres :], problem.dim
        steps = steps * rng.uniform(0.7, 1.0, len(steps))
        bases = np.linalg.qr(rng.standard_normal((math.ceil(len(steps) / dim), dim, dim)))[0]
        directions = bases.transpose(0, 2, 1).reshape(-1, dim)[: len(steps)]
        half = (steps[:, None] * directions) @ shape.T
        half = np.copysign(np.clip(np.abs(half), problem.min_step, problem.max_step), half)
        half = np.vstack([np.zeros((plan.centres, dim)), half])
        plus, minus = problem.box.clip(centre + half), problem.box.clip(centre - half)
        return (plus + minus) / 2, (plus - minus) / 2

    def add(self, problem: Problem, pairs: Pairs, plan: Plan, noise: Noise) -> None:
        """Keep a round's pairs."""
        pairs = pairs.select(pairs.count > 0)
        self.rounds = [*self.rounds, pairs][-_KEPT_ROUNDS:]
        sizes = np.abs([pairs.odd, pairs.even - np.median(pairs.even)])
        usual = np.quantile(sizes, 0.75, axis=1, keepdims=True) ** 2 + pairs.variance
        fresh = np.where(
            (sizes**2 > 25 * usual) & (not noise.discrete), sizes**2 / pairs.variance, 1.0
        )
        kept = sum(len(kept.odd) for kept in self.rounds)
        self.inflation = np.hstack([self.inflation, fresh])[:, -kept:]

    def advise(
        self,
        problem: Problem,
        centre: Array,
        shape: Array,
        radius: float,
        noise: Noise,
        floor: float,
    ) -> Advice:
        """Fit the polynomial around `centre` and minimise it within `radius`."""
        basis, inverse = basis_for(problem.dim), np.linalg.inv(shape)
        found = self._fit(problem, centre, inverse, noise, floor)
        coefficients, variances = found.coefficients, found.variances
        # Curvature below its own standard error must not be divided by.
        doubt = _hessian_doubt(found, basis)
        room = Box(problem.box.lower - centre, problem.box.upper - centre)
        move = _minimise(basis, coefficients, doubt, shape, room, radius)
        hessian = basis.derivatives(coefficients, np.zeros(problem.dim), 1.0)[1]
        curvatures, axes = _convex(hessian, doubt)
        gradient = coefficients[basis.linear]
        variance = noise.variance() + floor
        odd_variance = variances.hidden + floor + (0.0 if problem.crn else noise.variance())
        tolerated = variance + (variances.hidden if noise.absent else 0.0)
        return Advice(
            target=problem.box.clip(centre + shape @ move),
            length=float(np.linalg.norm(move)),
            gain=float(coefficients[0] - (basis(move[None]) @ coefficients)[0]),
            regret=float(np.sum((found.root[:, basis.linear] @ axes) ** 2 / curvatures) / 2),
            gradient=inverse.T @ gradient,
            headroom=min(
                (tolerated / max(variances.remainder, 1e-300)) ** (0.5 / (basis.degree + 1)),
                _sentinel(found, basis),
            ),
            bias=float(np.linalg.norm(found.root @ basis.bias.T)),
            odd_variance=odd_variance,
            signal=math.hypot(
                np.linalg.norm(gradient) / math.sqrt(problem.dim),
                np.trace(hessian) / problem.dim / 2,
            ),
            shape=_whitened(shape, curvatures, axes),
        )

    def _fit(
        self, problem: Problem, centre: Array, inverse: Array, noise: Noise, floor: float
    ) -> Fit:
        basis, variance = basis_for(problem.dim), noise.variance()
        # Values near zero keep their precision in the normal equations.
        level = float(np.median(self.rounds[-1].even))
        rounds = [
            replace(pairs, even=pairs.even - level, variance=max(pairs.variance, variance))
            for pairs in self.rounds
        ]
        rows = Rows(rounds, basis, centre, inverse)
        hides = np.repeat([noise.absent or problem.crn, noise.absent], rows.pairs).astype(float)
        newest = rounds[-1]
        spread = float(np.median(newest.odd**2 + newest.even**2)) + variance + floor
        reach = math.exp(-np.linalg.slogdet(inverse)[1] / problem.dim)
        start = self._carried(basis, reach, spread, variance + floor)
        found = fit(
            rows, basis, start, self.inflation.ravel(), floor, hides, robust=not noise.discrete
        )
        self.inflation = found.inflation.reshape(2, -1)
        self.variances, self.reach = found.variances, reach
        return found

    def _carried(self, basis: Basis, reach: float, spread: float, variance: float) -> Variances:
        """Return the variances to start a fit from: the last ones, moved to the new reach."""
        if self.variances is None:
            priors = spread * 0.1**basis.group_degree * 100
            priors[0] = 1e8 * spread
            return Variances(1e-2 * spread, priors, variance)
        growth = (reach / self.reach) ** 2
        # A prior that has collapsed to zero could never recover.
        least = 1e-3 * (variance + self.variances.remainder)
        priors = np.maximum(self.variances.priors * growth**basis.group_degree, least)
        priors[0] = 1e8 * spread
        remainder = self.variances.remainder * growth ** (basis.degree + 1)
        return Variances(remainder, priors, self.variances.hidden)


def _hessian_doubt(found: Fit, basis: Basis) -> float:
    """Return the standard error of the curvature along a typical axis."""
    axes = np.eye(basis.dim)
    terms = (basis(axes) + basis(-axes) - 2 * basis(0 * axes)) * (basis.group <= 1)
    return float(np.linalg.norm(terms @ found.root.T) / math.sqrt(basis.dim))


def _sentinel(found: Fit, basis: Basis) -> float:
    room = []
    for group in basis.group.max() - np.arange(2):
        terms = basis.group == group
        score = np.sum(found.coefficients[terms] ** 2) / np.sum(found.root[:, terms] ** 2)
        room.append(((2 + 6 / terms.sum()) / max(score, 1e-9)) ** 0.1)
    return float(min(room))


def _convex(hessian: Array, doubt: float) -> tuple[Array, Array]:
    """Return the eigenvalues of `hessian`, made safely positive, and its eigenvectors."""
    curvatures, axes = np.linalg.eigh(hessian)
    return np.hypot(curvatures, doubt), axes


def _minimise(
    basis: Basis, coefficients: Array, doubt: float, shape: Array, room: Box, radius: float
) -> Array:
    """Return a move in the frame that lowers the polynomial."""
    move = np.zeros(basis.dim)
    for _ in range(_NEWTON_STEPS if basis.degree > 2 else 1):
        gradient, hessian = basis.derivatives(coefficients, move, _DIFFERENCE)
        curvatures, axes = _convex(hessian, doubt)
        at_zero = gradient - axes @ (curvatures * (axes.T @ move))
        change = newton_step(at_zero, curvatures, axes, shape, room, radius) - move
        trials = move + np.append(_BACKTRACKS, 0.0)[:, None] * change
        move = trials[np.argmin(basis(trials)[:, 1:] @ coefficients[1:])]
        if np.linalg.norm(change) <= 0.03 * np.linalg.norm(move):
            break
    return move


def _whitened(shape: Array, curvatures: Array, axes: Array) -> Array:
    """Return `shape`, stretched along the flat axes and narrowed along the steep ones."""
    stretch = np.sqrt(np.median(curvatures) / curvatures).clip(1 / _MOST_STRETCH, _MOST_STRETCH)
    stretched = np.asarray(shape @ (axes * stretch) @ axes.T)
    unit = np.linalg.norm(stretched, axis=1, keepdims=True)
    return stretched if np.linalg.cond(stretched / unit) < _MOST_CONDITION else shape
