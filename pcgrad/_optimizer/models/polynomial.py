"""The local model for few dimensions: a polynomial fitted to all recent pairs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.models.interface import (
    Iterate,
    Proposal,
    RoundPairs,
    RoundPlan,
    coarse,
    orthogonal_directions,
)
from pcgrad._optimizer.models.regression import Basis, Rows, Variances, basis_for, fit
from pcgrad._optimizer.models.surface import Face, Surface, coordinate_errors, multipliers
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Indices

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
# Chance and skew may make the probes this many times noisier than the centre, in variance.
_FINE_STRUCTURE = 6.0
# A move within this share of the frame of a bound is on it.
_ON_BOUND = 1e-6
# Along a coordinate that rests on a bound, probes need rise by only this many standard deviations
# of the noise. They are narrowed to that by at most this factor a round.
_HELD_RISE, _HELD_SHRINK = 3.0, 0.4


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

    rounds: list[RoundPairs] = field(default_factory=list)
    last: LastFit | None = None

    def divide(self, problem: Problem, pairs: int, total: int) -> tuple[int, int, int]:
        """Divide `pairs` into those of the pilot and of the deployment, and repeats of both."""
        repeats = math.ceil(pairs / max(_MOST_PAIRS, 2 * problem.dim))
        distinct = pairs // repeats
        pilot = min(problem.design.size(distinct), distinct)
        return pilot, distinct - pilot, repeats

    def probes(
        self,
        problem: Problem,
        centre: Array,
        shape: Array,
        plan: RoundPlan,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, Indices]:
        """Return the middles, halves and groups of a round, along random orthogonal directions."""
        steps, dim = plan.steps[plan.centres :], problem.dim
        steps = steps * rng.uniform(_SHORTEST, 1.0, len(steps))
        directions = orthogonal_directions(len(steps), dim, rng)
        half = coarse((steps[:, None] * directions) @ shape.T)
        half = np.copysign(np.clip(np.abs(half), problem.min_step, problem.max_step), half)
        half = np.vstack([np.zeros((plan.centres, dim)), half])
        plus, minus = self._ends(problem, centre, shape, half, rng)
        # Orthogonal directions can share a stream at no cost: their slopes' errors are unrelated.
        size = max(min(dim, len(steps) // plan.centres), 1)
        groups = np.append(np.arange(plan.centres), np.arange(len(steps)) // size)
        return (plus + minus) / 2, (plus - minus) / 2, groups * problem.crn

    def add(self, pairs: RoundPairs, plan: RoundPlan, noise: RunningNoise, crn: bool) -> None:
        """Keep a round's pairs."""
        order = np.argsort(pairs.group, kind="stable")
        self.rounds = [*self.rounds, pairs.select(order[pairs.count[order] > 0])][-_KEPT_ROUNDS:]

    def joined(self, pairs: RoundPairs) -> Self:
        """Return a model with more `pairs`, which came beside the rounds and get no fit alone."""
        model = replace(self, rounds=[*self.rounds, pairs])
        if self.last is not None:
            old, fresh = self.last.variances, np.ones((2, len(pairs.odd)))
            inflation = np.hstack([old.inflation.reshape(2, -1), fresh]).ravel()
            model.last = replace(self.last, variances=replace(old, inflation=inflation))
        return model

    def fit(self, problem: Problem, iterate: Iterate) -> Surface:
        """Fit the polynomial around the centre."""
        basis, centre = basis_for(problem.dim), iterate.centre
        inverse = np.asarray(np.linalg.inv(iterate.shape), dtype=np.float64)
        start = self._starting_variances(basis, inverse, iterate)
        rows = Rows(self.rounds, basis, centre, inverse)
        found = fit(rows, basis, start, iterate.noise, iterate.floor, problem.crn)
        self.last = LastFit(centre, inverse, found.coefficients, found.variances)
        return Surface(basis, found)

    def propose(self, problem: Problem, iterate: Iterate) -> Proposal:
        """Fit the polynomial, and minimise it within the radius and the bounds."""
        surface, centre, shape = self.fit(problem, iterate), iterate.centre, iterate.shape
        room = Box(problem.box.lower - centre, problem.box.upper - centre)
        move = surface.minimise(shape, room, iterate.radius)
        starts = (np.array([iterate.reference, problem.x0]) - centre) @ self._inverse.T
        signal = max(map(surface.promise, starts))
        target = iterate.supported(centre + shape @ move, signal, surface.noise_loss(), problem.crn)
        near = _ON_BOUND * np.linalg.norm(shape, axis=1)
        low, high = shape @ move - room.lower < near, room.upper - shape @ move < near
        normals = np.vstack([shape[low], -shape[high]])
        face = Face(surface, move, normals[multipliers(surface, move, normals)[1]])
        proposal = self._proposal(
            problem, iterate, surface, surface, problem.box.clip(target), face
        )
        return self._narrowed(proposal, iterate, surface, low * 1.0 - high)

    def _narrowed(
        self, proposal: Proposal, iterate: Iterate, surface: Surface, inward: Array
    ) -> Proposal:
        """Narrow the probes along coordinates that rest on a bound, until they barely rise.

        Wider ones tell no more there, and may leap over a minimum just inside the bound.
        """
        held = np.flatnonzero(inward * (proposal.target == iterate.centre))
        if not len(held) or iterate.noise.absent:
            return proposal
        lengths, shape = np.linalg.norm(proposal.shape[held], axis=1), proposal.shape.copy()
        rises = surface.change((self._inverse[:, held] * inward[held] * lengths).T)
        enough = _HELD_RISE * math.sqrt(proposal.odd_variance)
        shape[held] *= np.clip(enough / np.maximum(rises, enough), _HELD_SHRINK, 1)[:, None]
        return replace(proposal, shape=shape)

    @property
    def _inverse(self) -> Array:
        assert self.last is not None
        return self.last.inverse

    def _proposal(
        self,
        problem: Problem,
        iterate: Iterate,
        objective: Surface,
        surface: Surface,
        target: Array,
        face: Face,
    ) -> Proposal:
        """Describe the move to `target`. The probes are to suit `surface`, the Lagrangian."""
        inverse, noise, shape = self._inverse, iterate.noise, iterate.shape
        move, variance = inverse @ (target - iterate.centre), self._variance(iterate, problem.crn)
        odd, even = surface.hidden + variance
        below_noise = surface.is_below_noise(variance) and not noise.absent
        max_growth = surface.max_growth(max(odd, even))
        if (below_noise or problem.boxed.all()) and not (problem.crn or noise.absent):
            # Fine structure may be the function itself, seen from too far: if it has no trend, or
            # if no search has tested the probes' width.
            max_growth = min(max_growth, (_FINE_STRUCTURE * variance / odd) ** 0.25)
        minimum, root, flat = face.minimum()
        return Proposal(
            target=target,
            length=float(np.linalg.norm(move)),
            gain=-float(objective.change(move[None])[0]),
            noise_loss=surface.noise_loss(),
            gradient=inverse.T @ objective.gradient(0 * move),
            target_gradient=inverse.T @ objective.gradient(move),
            gradient_stderr=np.linalg.norm(objective.gradient_root @ inverse, axis=0),
            minimum=problem.box.clip(iterate.centre + shape @ minimum),
            minimum_stderr=coordinate_errors(root, flat, problem.with_implied(shape)),
            max_growth=max_growth,
            bias=surface.bias(),
            odd_variance=odd,
            below_noise=below_noise,
            shape=surface.whiten(shape, problem.step_limits.guesses.min(axis=0)),
        )

    def _ends(
        self, problem: Problem, centre: Array, shape: Array, half: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the two points to call for each pair ``centre +- half``."""
        return problem.box.clip(centre + half), problem.box.clip(centre - half)

    def _first_prior(self, dim: int) -> float:
        """Return the prior variance of the terms that always matter, over the values' spread."""
        return _FLAT_PRIOR

    def _variance(self, iterate: Iterate, crn: bool) -> float:
        """Return the variance of a pair's parts that calls at the centre measure."""
        return iterate.floor + iterate.noise.variance * (not crn)

    def _starting_variances(self, basis: Basis, inverse: Array, iterate: Iterate) -> Variances:
        """Return the variances to start a fit from: the last ones, moved to the new frame."""
        newest, last = self.rounds[-1], self.last
        variance = iterate.noise.variance + iterate.floor
        spread = (
            float(np.median(newest.odd**2 + (newest.even - np.median(newest.even)) ** 2)) + variance
        )
        inflation = self._suspects(basis, iterate.noise)
        if last is None:
            priors = spread * _FIRST_DECAY ** (basis.group_degree - 2.0)
            remainder, hidden = _FIRST_DECAY**2 * spread, np.full(2, variance)
            earlier = sum(len(pairs.odd) for pairs in self.rounds[:-1])
            inflation = np.hstack([np.ones((2, earlier)), inflation])
        else:
            volume = np.linalg.slogdet(last.inverse)[1] - np.linalg.slogdet(inverse)[1]
            growth, old = math.exp(2 * volume / basis.dim), last.variances
            remainder, hidden = old.remainder * growth ** (basis.degree + 1), old.hidden
            least = _LEAST_PRIOR * (variance + remainder)
            priors = np.maximum(old.priors * growth**basis.group_degree, least)
            inflation = np.hstack([old.inflation.reshape(2, -1), inflation])
        priors[0] = self._first_prior(basis.dim) * spread
        kept = sum(len(pairs.odd) for pairs in self.rounds)
        return Variances(remainder, priors, hidden, inflation[:, -kept:].ravel())

    def _suspects(self, basis: Basis, noise: RunningNoise) -> Array:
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
