"""A fit's step along each coordinate, which every round calibrates anew from its own pairs.

The steps begin wide. Under noise they settle at the paper's trade between noise and bend. Without,
the same trade narrows them until round-off or roughness stops it, and forward differences follow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcgrad._box import Box
from pcgrad._optimizer.fit.differences import LinearModel, Probes, Reading, mean_of
from pcgrad._optimizer.models.interface import coarse
from pcgrad._optimizer.phase import Context
from pcgrad._optimizer.problem.losses import Misfit
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Mask

# The first steps are this share of the sizes. A step that is too wide is mended faster than one
# that shows nothing.
_FIRST_STEP = 0.1
# A size is this share of a box that gives the scale,
_BOX_SHARE = 0.6
# but at first no more than this many times the start, since bounds are often generous.
_OFF_BY = 3.0
# A step is at most this share of the size or of x, and so keeps the sign of x.
_WIDEST = 0.5
# A coordinate below this share of its size is all but zero, and says nothing of its scale.
_NEAR_ZERO = 0.03
# In one round a step changes by no more than these factors: under noise, and without.
_NOISY_CHANGES, _EXACT_CHANGES = (0.1, 3.0), (1e-3, 10.0)
# A step changes by these factors if both its calls have failed, and if they have shown nothing.
_AFTER_FAILURE, _AFTER_NOTHING = 0.25, 10.0
# A step that is to shrink by this factor or more is not calibrated yet.
_NARROWING = 0.1
# Nor is one that is to grow by more than this, which only a size that was far too small allows.
_STILL_GROWING = 6.0
# Over n outputs, a sum of squares of noise with a mean of 2 has a variance of 8 / n. This is four
# times that, for two standard deviations.
_SCATTER = 32.0
# A pair whose bend is this share of its slope's effect, or more, has leapt over something.
_LEAP = 0.5
# Roughness gives both parts of a pair alike. From this ratio, both calls lie beside a narrow peak.
_SPIKE = 30.0
# Repeats that differ by less than this many times the round-off show no noise.
_AGREEING = 1e3
# A forward difference changes the outputs by this many times their round-off: half the digits.
_FORWARD_SIGNAL = 3e7
# Forward differences serve if the bend would spoil them by less than this share,
_FORWARD_ERROR = 1e-3
# and are then trusted to this one.
_FORWARD_PRECISION = 1e-7
# A coordinate's weight in the trust region falls by at most this factor a round, so that a
# parameter whose effect fades does not run off. That is Moré's scaling.
_FADING = 0.9
# A coordinate that bends within its size weighs at least as if a move of that size removed this
# share of the residuals. At 1 it slows the fits that cannot match their data.
_BENDING = 0.3


class _Changes(NamedTuple):
    """The pairs of one round, as sums of squares over the residuals. Arrays have shape (p,)."""

    # What the odd and the even part of each pair add to the misfit.
    odd: Array
    even: Array
    # Whether that part is missing from all residuals, because both calls have failed, or one.
    is_lost: Mask
    is_lopsided: Mask
    # What the `noise` alone gives an odd part.
    floor: float

    @classmethod
    def of(cls, data: Misfit, reading: Reading, noise: Array) -> _Changes:
        odd, even = (_squares(data, part) for part in (reading.odd, reading.even))
        is_lost, is_lopsided = (
            np.asarray(np.isnan(part[:, data.used]).all(axis=1))
            for part in (reading.odd, reading.even)
        )
        floor = float(_squares(data, np.sqrt(noise / 2))) + np.finfo(float).tiny
        return cls(odd, even, is_lost, is_lopsided, float(floor))


@dataclass(frozen=True)
class Axes:
    """What the rounds so far have shown of each coordinate. Arrays have shape (p,)."""

    # A guess at the distance over which it matters, and its next central and forward steps.
    sizes: Array
    steps: Array
    forward: Array
    # How fast it moves the residuals, which gives the trust region its shape.
    weights: Array
    # Its last central step, and the effect of its bend over that of its slope there.
    last_steps: Array
    last_ratios: Array
    # If repeats agree: the sum of squares that narrow steps have found in place of a bend.
    roughness: Array
    # The variance of one call of each output, once func has shown noise or drawn from its rng.
    noise: Array | None = None
    # Whether the last round was central, and had no step that was far too wide or showed nothing.
    is_calibrated: bool = False
    # Whether forward differences will do for the next round.
    is_forward: bool = False

    @classmethod
    def begin(cls, problem: Problem, x: Array, sizes: Array | None = None) -> Axes:
        """Begin with wide steps around x. By default the start and the box give the `sizes`."""
        if sizes is None:
            is_guess = (problem.x0 != 0) & (problem.x_scale is None)
            sizes = np.minimum(_ample(problem), np.where(is_guess, _OFF_BY * np.abs(x), np.inf))
        steps, zeros = _allowed(problem, x, _FIRST_STEP * sizes), np.zeros(len(x))
        return cls(sizes, steps, steps, zeros, steps, np.full(len(x), np.inf), zeros)

    @property
    def shape(self) -> Array:
        """The frame, in which a move of 1 changes the residuals by about 1."""
        return np.diag(1 / self.weights)

    def widest(self, problem: Problem, x: Array) -> Array:
        """Return the widest steps around x that will not bias an answer.

        A quantity of one sign tends to bend within its own size, however wide its bounds are.
        """
        own, sizes = np.maximum(np.abs(problem.x0), np.abs(x)), np.maximum(self.sizes, np.abs(x))
        has_sign = (problem.box.lower >= 0) | (problem.box.upper <= 0)
        is_own = has_sign & (own > _NEAR_ZERO * sizes) & (problem.x_scale is None)
        return np.asarray(_WIDEST * np.where(is_own, np.minimum(own, sizes), sizes))

    def least_pairs(self, context: Context) -> int:
        """Return the size of the next round. A central one has two streams at its centre."""
        dim = len(self.steps)
        pairs = (dim + 1) // 2 if self.is_forward else dim + 1 + context.problem.crn
        return context.limits.rounded_up(pairs)

    def probes(self, problem: Problem, room: Box, centre: Array) -> Probes:
        """Return the next round."""
        steps = coarse(self.forward if self.is_forward else self.steps)
        return Probes.around(centre, steps, problem.feasible, room, self.is_forward)

    def narrowed(self) -> Axes:
        """Return the state after a round whose probes have all failed."""
        return replace(self, steps=_NARROWING * self.steps, is_forward=False)

    def absorbed(
        self, context: Context, problem: Problem, probes: Probes, reading: Reading
    ) -> tuple[Axes, LinearModel]:
        """Return the state with the steps of the next round, and the model that this one gives."""
        state = self._with_noise(context, reading)
        noise = reading.round_off**2 + (0 if state.noise is None else state.noise)
        data = context.misfit.around(reading.means, np.sqrt(noise))
        changes, steps = _Changes.of(data, reading, noise), np.abs(np.diag(probes.directions))
        steps, floors = np.where(steps > 0, steps, self.steps), changes.floor + self.roughness
        signals = _size(changes.odd - floors, floors)
        if not self.is_forward:
            state, spoilt = state._calibrated(problem, probes.centre, data, changes, steps)
        else:
            state = replace(state, is_calibrated=False)
            spoilt = np.full(len(steps), _FORWARD_PRECISION)
        forward = np.minimum(_FORWARD_SIGNAL * np.sqrt(floors) / signals * steps, state.steps)
        is_smooth = self.is_forward or (state.is_calibrated and np.all(spoilt < _FORWARD_ERROR**2))
        serves = is_smooth and state.noise is None and not changes.is_lost.any()
        serves = serves and bool(np.all(forward >= problem.min_step))
        weights = self._weights(
            state, signals / steps, data.residuals(reading.means), probes.centre
        )
        # Roughness that all the coordinates share acts as noise.
        noise[data.used] += state.roughness.min() / len(data.data) / data.precisions
        forward = _allowed(problem, probes.centre, forward)
        state = replace(state, weights=weights, forward=forward, is_forward=bool(serves))
        return state, LinearModel(reading, weights, noise, spoilt)

    def _weights(self, state: Axes, slopes: Array, residuals: Array, x: Array) -> Array:
        """Return the weights that follow from the `slopes` and the calibrated `state`.

        By its slope alone, a rate whose amplitude is still tiny would leap to where it has no
        effect. So a coordinate that bends counts for a share of the residuals over its size.
        """
        rates = np.minimum(
            state.last_ratios / state.last_steps, 1 / np.maximum(state.sizes, np.abs(x))
        )
        before = _FADING * self.weights * (self.last_ratios < _LEAP)
        return np.asarray(
            np.max([before, slopes, _BENDING * np.linalg.norm(residuals) * rates], axis=0)
        )

    def _with_noise(self, context: Context, reading: Reading) -> Axes:
        """Update the noise. It may fall with the misfit, so its total moves geometrically."""
        repeats, data = reading.repeats, context.misfit
        counts = np.sum(~np.isnan(repeats), axis=0)
        fresh = np.nansum((repeats - reading.means) ** 2, axis=0) / np.maximum(counts - 1, 1)
        fresh *= fresh > (_AGREEING * reading.round_off) ** 2
        if not (total := _squares(data, np.sqrt(fresh))):
            # Rare events may spare the repeats, but hardly all the probes too.
            if self.noise is None and context.drew:
                return replace(self, noise=np.nan_to_num(mean_of(reading.even**2)))
            return self
        if self.noise is None or not (before := _squares(data, np.sqrt(self.noise))):
            return replace(self, noise=fresh)
        shares = (fresh / total + self.noise / before) / 2
        return replace(self, noise=shares * math.sqrt(total) * math.sqrt(before))

    def _calibrated(
        self, problem: Problem, x: Array, data: Misfit, changes: _Changes, steps: Array
    ) -> tuple[Axes, Array]:
        """Choose the next central steps. Also return the share by which these `steps` are off."""
        odd, even, is_lost, is_lopsided, floor = changes
        # The even part has twice the floor's variance, and its square scatters beyond that.
        chance = 2 + math.sqrt(_SCATTER / len(data.data))
        is_blind = (odd <= chance * floor) & (even <= 2 * chance * floor) & ~is_lost
        ratios = np.where(is_blind, np.inf, np.sqrt(even / np.maximum(odd, floor)))
        is_rough, roughness = self._roughness(steps, ratios, even)
        floors = floor + roughness
        bends = even - chance * floors
        signal, bend = _size(odd - floors, floors), _size(bends, floors)
        # The paper's trade: a slope is off by noise / signal, and by about (bend / signal)**2.
        factors = (np.sqrt(floors) / bend * np.maximum(signal, bend) / bend) ** (1 / 3)
        least, most = _EXACT_CHANGES if self.noise is None else _NOISY_CHANGES
        # A pair that has lost one call shows no bend. Without noise, narrowing it costs nothing.
        limits = np.where(is_lopsided, _NARROWING if self.noise is None else 1, most)
        factors = np.where(is_blind, _AFTER_NOTHING, np.clip(factors, least, limits))
        wanted = np.where(
            is_rough, self.last_steps, np.where(is_lost, _AFTER_FAILURE, factors) * steps
        )
        # A start near zero may have been a poor guess at the size, above all if nothing changes.
        ample = _ample(problem)
        wanted = np.maximum(wanted, _FIRST_STEP * ample * (is_blind & (self.sizes < ample)))
        largest = np.maximum(ample, is_blind * problem.scale)
        sizes = np.maximum(self.sizes, np.minimum(wanted / _WIDEST, largest))
        wanted = _allowed(problem, x, np.minimum(wanted, _WIDEST * np.maximum(sizes, np.abs(x))))
        is_open = (wanted <= _NARROWING * steps) | (is_blind & (wanted > _STILL_GROWING * steps))
        state = replace(
            self,
            sizes=sizes,
            steps=wanted,
            last_steps=steps,
            last_ratios=ratios,
            roughness=roughness,
            is_calibrated=not np.any(is_open | is_rough | is_lost),
        )
        spoilt = np.minimum(bend / signal, 1) ** 2 * (bends > 0)
        return state, np.hypot(spoilt, np.sqrt(roughness) / signal)

    def _roughness(self, steps: Array, ratios: Array, even: Array) -> tuple[Mask, Array]:
        """Return which steps have just met roughness, and all the roughness known.

        As a step narrows, a true bend fades faster than the slope's effect. Roughness does not.
        """
        has_narrowed = (steps <= _NARROWING * self.last_steps) & (self.noise is None)
        is_rough = (
            has_narrowed & (ratios >= self.last_ratios) & ((ratios < _SPIKE) | np.isinf(ratios))
        )
        # On one tread of a staircase nothing changes, and the wider step's bend gives the height.
        tread = self.weights * self.last_steps * np.minimum(self.last_ratios, 1)
        found = np.where(np.isinf(ratios), tread**2, even)
        return is_rough, np.where(is_rough, found, self.roughness)


def _ample(problem: Problem) -> Array:
    """Return the sizes that the box suggests, or else x0, unless that may be a zero."""
    from_box = np.where(problem.boxed, _BOX_SHARE * problem.box.width, 0)
    return np.asarray(np.maximum(problem.step_limits.guesses[0], from_box))


def _squares(data: Misfit, changes: Array) -> Array:
    """Return what independent `changes` in the outputs, on its last axis, add to the misfit."""
    return np.asarray(np.nan_to_num(changes)[..., data.used] ** 2 @ data.precisions)


def _size(squares: Array, floors: Array) -> Array:
    """Return the roots of `squares`, but at least half of what noise with these `floors` hides."""
    return np.asarray(np.sqrt(np.maximum(squares, floors / 4)))


def _allowed(problem: Problem, x: Array, steps: Array) -> Array:
    """Return the nearest `steps` that the options and the precision of x allow."""
    least = replace(problem.step_limits, x=x).least
    return np.clip(steps, least, np.maximum(problem.max_step, least))
