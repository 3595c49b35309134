"""The local model for few dimensions: a polynomial fitted to all recent pairs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pcgrad._box import Box
from pcgrad._optimizer.model import Advice, Plan, Question
from pcgrad._optimizer.noise import Noise
from pcgrad._optimizer.pairs import Pairs
from pcgrad._optimizer.polynomial import Basis, basis_for
from pcgrad._optimizer.posterior import Posterior
from pcgrad._optimizer.problem import Problem
from pcgrad._optimizer.regression import Variances, fit
from pcgrad._optimizer.rows import Rows
from pcgrad._typing import Array

# A fit costs the fourth power of the dimension per pair; here that is about a millisecond a call.
MOST_DIMENSIONS = 30
# Rounds grow as the run settles, so this many hold most of the calls made.
_KEPT_ROUNDS = 40
# Larger rounds repeat their pairs, which bounds the cost of a fit.
_MOST_PAIRS = 128
# Probes are shortened at random to no less than this share. At a few fixed lengths, a polynomial
# would fit any function.
_SHORTEST = 0.7
# A new row starts as an outlier if its surprise is this many times its round's median.
_SUSPECT = 15.0
# Prior variances in units of the newest values' spread: next to none for the terms that always
# matter, and at first a tenth less with each degree above the second.
_FLAT_PRIOR, _FIRST_DECAY = 1e8, 0.1
# No prior starts below this share of a row's variance, since one of zero could never recover.
_LEAST_PRIOR = 1e-3


@dataclass(frozen=True)
class LastFit:
    """A fit's coefficients in the frame ``z = inverse @ (x - centre)``, and its variances."""

    centre: Array
    inverse: Array
    coefficients: Array
    variances: Variances


@dataclass
class PolynomialModel:
    """The recent rounds, and their last fit."""

    rounds: list[Pairs] = field(default_factory=list)
    last: LastFit | None = None

    def divide(self, problem: Problem, pairs: int, total: int) -> tuple[int, int, int]:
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
        steps = steps * rng.uniform(_SHORTEST, 1.0, len(steps))
        bases = np.linalg.qr(rng.standard_normal((math.ceil(len(steps) / dim), dim, dim)))[0]
        directions = bases.transpose(0, 2, 1).reshape(-1, dim)[: len(steps)]
        half = (steps[:, None] * directions) @ shape.T
        half = np.copysign(np.clip(np.abs(half), problem.min_step, problem.max_step), half)
        half = np.vstack([np.zeros((plan.centres, dim)), half])
        plus, minus = problem.box.clip(centre + half), problem.box.clip(centre - half)
        return (plus + minus) / 2, (plus - minus) / 2

    def add(self, pairs: Pairs, plan: Plan, noise: Noise, crn: bool) -> None:
        """Keep a round's pairs."""
        self.rounds = [*self.rounds, pairs.select(pairs.count > 0)][-_KEPT_ROUNDS:]

    def advise(self, problem: Problem, question: Question) -> Advice:
        """Fit the polynomial around the centre, and minimise it within the radius."""
        basis, centre, shape = basis_for(problem.dim), question.centre, question.shape
        inverse, noise = np.asarray(np.linalg.inv(shape), dtype=np.float64), question.noise
        start = self._starting_variances(basis, inverse, question)
        rows = Rows(self.rounds, basis, centre, inverse)
        found = fit(rows, basis, start, noise, question.floor, problem.crn)
        self.last = LastFit(centre, inverse, found.coefficients, found.variances)

        belief = Posterior(basis, found)
        room = Box(problem.box.lower - centre, problem.box.upper - centre)
        move = belief.minimise(shape, room, question.radius)
        variance = noise.variance + question.floor
        return Advice(
            target=problem.box.clip(centre + shape @ move),
            length=float(np.linalg.norm(move)),
            gain=belief.decrease(move),
            regret=belief.regret(),
            gradient=inverse.T @ found.coefficients[basis.linear],
            target_gradient=inverse.T @ belief.gradient(move),
            headroom=belief.headroom(variance),
            bias=belief.bias(),
            odd_variance=found.variances.hidden + (question.floor if problem.crn else variance),
            faint=belief.squared_signal() < noise.variance,
            shape=belief.whiten(shape),
        )

    def _starting_variances(self, basis: Basis, inverse: Array, question: Question) -> Variances:
        """Return the variances to start a fit from: the last ones, moved to the new frame."""
        newest, last = self.rounds[-1], self.last
        variance = question.noise.variance + question.floor
        spread = (
            float(np.median(newest.odd**2 + (newest.even - np.median(newest.even)) ** 2)) + variance
        )
        inflation = self._suspects(basis, question.noise)
        if last is None:
            priors = spread * _FIRST_DECAY ** (basis.group_degree - 2.0)
            remainder, hidden = _FIRST_DECAY**2 * spread, variance
        else:
            volume = np.linalg.slogdet(last.inverse)[1] - np.linalg.slogdet(inverse)[1]
            growth, old = math.exp(2 * volume / basis.dim), last.variances
            remainder, hidden = old.remainder * growth ** (basis.degree + 1), old.hidden
            least = _LEAST_PRIOR * (variance + remainder)
            priors = np.maximum(old.priors * growth**basis.group_degree, least)
            inflation = np.hstack([old.inflation.reshape(2, -1), inflation])
        priors[0] = _FLAT_PRIOR * spread
        kept = sum(len(pairs.odd) for pairs in self.rounds)
        return Variances(remainder, priors, hidden, inflation[:, -kept:].ravel())

    def _suspects(self, basis: Basis, noise: Noise) -> Array:
        """Return factors on the newest rows' variances, which keep outliers out of a first pass."""
        pairs, last = self.rounds[-1], self.last
        parts = np.array([pairs.odd, pairs.even])
        if last is not None:
            middle = (pairs.middle - last.centre) @ last.inverse.T
            parts -= last.coefficients @ np.array(basis.parts(middle, pairs.half @ last.inverse.T))
        parts[1] -= np.median(parts[1])
        squares = parts**2
        usual = np.median(squares, axis=1, keepdims=True) + pairs.variance
        suspect = (squares > _SUSPECT**2 * usual) & (not noise.discrete)
        return np.where(suspect, squares / pairs.variance, 1.0)
