"""All that the samples along some directions say: their smoothness, their noise, their slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pcgrad._calibration.inference.departures import APART
from pcgrad._calibration.inference.differences import Differences
from pcgrad._calibration.inference.noise import NoiseLaw, fit_noise
from pcgrad._calibration.inference.scatter import tied_rows
from pcgrad._calibration.inference.smoothness import CLEAR, Smoothness
from pcgrad._calibration.model.posterior import Observations, Posterior, Slopes
from pcgrad._calibration.samples.direction import FAR, GRID_RATIO, Direction
from pcgrad._typing import Array, Mask

# Candidates for the next step, as multiples of the widest that is fitted.
CANDIDATES = GRID_RATIO ** np.arange(-18.0, 4)
# Pairs around one step share some of their roughness, so they count as this many at most. A stage
# therefore spreads them over these multiples of its step.
ROUGH_PAIRS, ROUGH_SPREAD = 30.0, (1, 1 / GRID_RATIO, GRID_RATIO)
# If roughness is a random walk, as that of fixed draws is, its variance at a step is this many
# times the scatter there: 15 times the step over the width of the jitter.
_WALK = 44.0
# That is ruled out once white roughness is likelier by this much, in log evidence. It is high since
# a walk at a few steps often passes for white.
_RULED_OUT = 8.0
# Steps are chosen as if the variance grew with this power at most. It leans them away from the very
# narrow, where a jump in a path would never be met.
_PLANNED_POWER = 1.8
# Most samples of skewed slopes lack their largest values, and so show too little variance. It is
# raised by this many times itself, over the root of its degrees of freedom.
_SKEW_MARGIN = 4.0
# Beyond the quiet steps, a variance is at least this share of the step's own scatter.
_OWN_SHARE = 0.25
# Noise below this share of the function's size, or this many rounding errors, is round-off.
_ROUND_OFF, _ROUNDINGS = 1e-10, 100.0


class Analysis:
    """One row for each of `directions`, which must all have a usable step."""

    def __init__(self, directions: Sequence[Direction]) -> None:
        self.directions = list(directions)
        self.data = Differences.collect(directions)
        self.smoothness = Smoothness(self.data)
        self.tied = tied_rows(self.data)

    @cached_property
    def noise(self) -> NoiseLaw:
        """The law of the noise."""
        return fit_noise(self.data, self.smoothness, self.tied)

    @cached_property
    def top(self) -> Array:
        """The widest step that is fitted, with shape (rows, 1)."""
        return np.asarray((self.data.steps * self.smoothness.fitted).max(axis=1, keepdims=True))

    @cached_property
    def rough(self) -> Mask:
        """Which rows have noise that repeats, and is more than round-off."""
        noise = self.noise
        # The narrowest step is quiet by default, which shows nothing.
        compared = noise.top >= APART * self.data.steps[:, :1]
        return np.asarray((noise.frozen & compared & (noise.floor > self._round_off**2))[:, 0])

    @cached_property
    def precise(self) -> Mask:
        """Which rows have no noise but round-off."""
        variance = self.noise.variance(self.noise.top) + self.data.centre.variance
        return np.asarray((variance <= self._round_off**2)[:, 0])

    @cached_property
    def lone_break(self) -> Array:
        """The step of a break beyond the quiet steps, which is not to be crossed; else inf."""
        first = self.smoothness.first_break
        return np.where(first > self.noise.top[:, 0], first, np.inf)

    @cached_property
    def _round_off(self) -> Array:
        data, seen = self.data, self.smoothness
        sizes = (np.abs(data.odd) + np.abs(data.even)) * (data.steps <= seen.reach[:, None])
        size = np.maximum(sizes.max(axis=1, keepdims=True), np.abs(data.centre.mean))
        return np.asarray(np.maximum(_ROUND_OFF * size, _ROUNDINGS * seen.at_last(data.round_off)))

    @property
    def posterior(self) -> Posterior:
        """The posterior under the likelier kind of roughness."""
        return self._fit[0]

    def slopes(self) -> Slopes:
        """Return the slopes, with room in their bias for what the posterior leaves out."""
        value, stderr, bias = self.posterior.slopes()
        if self.rough.any():
            white, walking = self._kinds
            other = walking.slopes()
            # The truth may lie anywhere between the two estimates.
            squares = other.stderr**2 + other.bias**2 + ((other.value - value) / 2) ** 2
            possible = (walking.log_evidence > white.log_evidence - _RULED_OUT)[:, None]
            bias = np.maximum(bias, possible * np.sqrt(np.maximum(squares - stderr**2, 0)))
        # A slope that barely shows may belong to a scale far below the steps.
        lesser = self.data.guesses.min(axis=1, keepdims=True)
        faint = self.smoothness.at_last(self.smoothness.signal) < 2 * CLEAR
        doubted = faint & (FAR * lesser < 2 * self.top)
        hidden = np.sqrt(self.noise.variance(lesser)) / lesser
        return Slopes(value, stderr, np.maximum(bias, doubted * hidden))

    def forecast(self, pairs: float) -> Array:
        """Return candidate steps, and the slope's variance after `pairs` more pairs at each.

        The two are stacked along the second axis.
        """
        noise, (posterior, walks) = self.noise, self._fit
        least = np.array([[direction.least] for direction in self.directions])
        most = np.array([[direction.most] for direction in self.directions])
        most = np.minimum(most, np.maximum(self.lone_break[:, None] / GRID_RATIO, self.top))
        steps = np.clip(self.top * CANDIDATES, np.maximum(least, noise.least), most)
        counted = len(ROUGH_SPREAD) * self._counted(max(pairs, 1) / len(ROUGH_SPREAD))
        planned = replace(noise, power=np.minimum(noise.power, _PLANNED_POWER)).variance(steps)
        expected = posterior.expected_variance(steps, planned / counted + walks * steps)
        return np.stack([steps, expected], axis=1)

    @property
    def _walks(self) -> Array:
        """The variance per unit of step, were the roughness a random walk."""
        return np.asarray(_WALK * self.noise.floor / self.noise.top * self.rough[:, None])

    @cached_property
    def _kinds(self) -> tuple[Posterior, Posterior]:
        """The posteriors if any roughness is white, and if it is a random walk."""
        white = Posterior(self._observations(0 * self._walks))
        return white, Posterior(self._observations(self._walks)) if self.rough.any() else white

    @cached_property
    def _fit(self) -> tuple[Posterior, Array]:
        """The posterior under the likelier of those in each row, and the walks in it."""
        white, walking = self._kinds
        walks = self._walks * (walking.log_evidence > white.log_evidence)[:, None]
        return (Posterior(self._observations(walks)) if walks.any() else white), walks

    def _counted(self, pairs: Array | float) -> Array:
        return np.asarray(pairs / (1 + self.noise.frozen * pairs / ROUGH_PAIRS))

    def _observations(self, walks: Array) -> Observations:
        """Return the fitted steps, with the covariances of docs/method.md, equation 2."""
        data, noise, centre = self.data, self.noise, self.data.centre
        used = self.smoothness.fitted & (data.steps >= noise.least)
        # Moving the used steps to the front keeps the matrices small.
        order = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
        kept = np.arange(len(used))[:, None], order
        law, counts = noise.variance(data.steps), self._counted(data.counts)
        law *= 1 + (noise.power > 1) * _SKEW_MARGIN / np.sqrt(noise.dof)
        variance = np.where(
            data.steps > noise.top, np.maximum(law, data.odd_scatter * _OWN_SHARE), law
        )
        even_variance = np.maximum(variance, data.even_scatter) / counts + centre.drift_variance
        at_top = noise.variance(noise.top)
        steps = data.steps[kept]
        identity = np.eye(order.shape[1])
        walk = walks[..., None] * np.minimum(steps[:, :, None], steps[:, None, :])
        # All even parts share the error of the centre's value, whose roughness is that of one call.
        shared = (noise.floor + centre.drift_variance) / np.maximum(centre.pairs, 1)
        shared += 2 * at_top * noise.frozen
        # One-sided pairs all end at the centre, and so share its roughness.
        anchor = at_top * noise.frozen * (data.order == 1) * (not centre.random)
        return Observations(
            used=used[kept],
            steps=steps,
            odd=(data.odd * used)[kept][..., None],
            odd_covariance=(variance / counts)[kept][..., None] * identity
            + walk
            + anchor[..., None],
            even=(
                (data.even * used)[kept],
                even_variance[kept][..., None] * identity + walk + shared[..., None],
            ),
            guesses=data.guesses,
            order=data.order,
            noise=at_top,
            noise_power=noise.power * (noise.scale > noise.floor),
            dof=noise.dof,
        )
