"""Decide how far a noisy function follows a parabola (docs/method.md, "The search").

Each step is compared with the parabola through the narrower ones. A clear departure is a *bend* if
it came as a Taylor series would bring it, and a *break* if it came at once. Steps are *quiet* up to
the first bend, as long as their noise explains the departures so far.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcgrad._calibration.differences import Differences
from pcgrad._calibration.limits import UNLIKE
from pcgrad._calibration.line import FAR
from pcgrad._calibration.noise import Scatter
from pcgrad._typing import Array, Indices, Mask

# A step is compared with those that are at least this many times narrower. Nearer ones would share
# its bend, and hide it.
APART = 2.5
# A departure or a change is clear from this many standard errors. The noise may rest on one or two
# degrees of freedom, and stopping too early is the dearer mistake.
CLEAR = 5.0
# From this share of the likely scale on, a bend is expected, and this share of `CLEAR` is enough.
_EXPECTED = 0.7
# Below this share of the likely scale a bend would be a surprise, and needs a change that lasts.
_SURPRISING = 0.03
# A departure is large from this share of its part.
_LARGE = 0.05
# A part shows a trend while its departure and error are below this share of it.
_HOLDS = 0.3
# A smooth departure grows as the cube of the step. A break beats that by this factor.
_BREAK = 5.0
# Beyond a kink a departure grows as the step does. A bend beats that by this factor.
_BEND = 2.0
# Roughness like a random walk departs by up to this many times its scatter. Beyond a lone jump the
# factor is in the hundreds.
_ROUGH = 20.0
# Noise of this many times that at the centre has grown by more than chance.
_GROWN = 2.0
# The fit takes smooth steps up to this many times the last quiet one, to extrapolate the bias away.
_FIT_BEYOND = 12.0
# Steps beyond this many times the plausible scale might be leaping over a low, narrow feature.
_HORIZON = 2.0
# They count once this many pairs near that scale have shown none.
CLEARING_PAIRS = 24


class Departure(NamedTuple):
    """One part of the pairs, odd or even, against what the narrower steps foresee."""

    # The size of the part, and of what was not foreseen.
    magnitude: Array
    residual: Array
    # The standard errors of these two, where one pair has a standard deviation of 1.
    own_error: Array
    error: Array
    # The residual's share of the larger of the part and its forecast.
    share: Array


class Smoothness:
    """What the steps of each row show. Arrays are shaped like the differences, unless noted."""

    def __init__(self, data: Differences, scatter: Scatter) -> None:
        self._data, self._scatter, self._steps = data, scatter, data.steps
        self._likely = data.guesses[:, :1]
        narrower = (data.steps[:, :, None] >= APART * data.steps[:, None, :]).sum(axis=2)
        self._places_below = np.arange(len(narrower))[:, None], np.maximum(narrower - 1, 0)
        # The steps that have none to be compared with, and how far apart the others are from one.
        self._first = narrower == 0
        self._ratio = np.maximum(data.steps / self._below(data.steps), APART)
        relative, centre = data.steps / data.steps[:, -1:], data.centre
        self.odd = self._compare(relative, data.odd, data.counts)
        # The even part also bears the error of the centre's value.
        weights = 1 / (1 / data.counts + (1 / np.maximum(centre.pairs, 1) if centre.random else 2))
        self.even = self._compare(relative**2, data.even, weights)

    @cached_property
    def noise(self) -> Array:
        """The standard deviation of a pair's odd part, with any that a step has yet to meet."""
        return self._scatter.with_unseen(self._unbent, self.odd.residual)

    @cached_property
    def signal(self) -> Array:
        """The change of the function, in standard errors."""
        return self._change / self.noise

    @cached_property
    def growing(self) -> Mask:
        """The steps whose change is clear, and has grown with the step as a slope's does."""
        change = np.maximum(self.odd.magnitude, self.even.magnitude)
        grown = change > np.sqrt(self._ratio) * self._below(change)
        return np.asarray(grown & (self.signal > CLEAR) & self._data.sampled)

    @cached_property
    def quiet(self) -> Mask:
        """The steps before any bend whose noise explains their departure and all narrower ones."""
        odd, even, noise = self.odd, self.even, self.noise
        rough = _from_first(self._events) & (CLEAR * self._scatter.own > noise)
        explained = self._worst <= noise * np.where(rough, _ROUGH, CLEAR)
        trend = odd.residual + noise * odd.error < _HOLDS * odd.magnitude
        trend |= even.residual + (noise + self._drift) * even.error < _HOLDS * even.magnitude
        return np.asarray(self._unbent & explained & (trend | ~self._may_be_wave))

    @cached_property
    def last(self) -> Indices:
        """The column of each row's widest quiet step within the horizon."""
        return np.asarray((np.arange(self._steps.shape[1]) * (self.quiet & self._near)).max(axis=1))

    @cached_property
    def fitted(self) -> Mask:
        """The steps that a smooth model can fit: the quiet ones, and some more up to a break."""
        top = self.at_last(self._steps)
        limit = np.minimum(_FIT_BEYOND * top, _HORIZON * self._horizon)
        unfit = (self._steps > top) & (self._breaks | (self._steps > limit))
        return np.asarray(~_from_first(unfit) & self._data.sampled)

    @cached_property
    def bent(self) -> Mask:
        """The rows that have met a bend."""
        return np.asarray(self._bends.any(axis=1))

    @cached_property
    def leapt(self) -> Mask:
        """The rows that show added scatter but no slope, as a wave does from far away."""
        return np.asarray(
            (self._may_be_wave | self._louder).any(axis=1) & ~self.growing.any(axis=1)
        )

    @cached_property
    def max_smooth_step(self) -> Array:
        """Each row's widest step before that bend, within the horizon."""
        return np.asarray((self._steps * (self._unbent & self._near)).max(axis=1))

    @cached_property
    def first_break(self) -> Array:
        """Each row's first step with a break, an onset, or a large departure but no bend."""
        return np.asarray(np.where(self._events, self._steps, np.inf).min(axis=1))

    @cached_property
    def step_to_clear(self) -> Array:
        """Where a horizon hides a change and a plausible scale, the step that lifts it; else 0."""
        shows = (self.quiet & ~self._near & (self.signal > CLEAR)).any(axis=1)
        shows &= self._horizon[:, 0] < self._data.guesses[:, 1]
        return np.where(shows, self._horizon[:, 0] / _HORIZON, 0)

    def at_last(self, values: Array) -> Array:
        """Return each row's value at its last quiet step, with shape (rows, 1)."""
        return values[np.arange(len(values)), self.last, None]

    @cached_property
    def _breaks(self) -> Mask:
        """Where a departure is far more than the narrower steps leave room for."""
        odd, even = self.odd, self.even
        most = np.maximum(odd.residual + 2 * self._scatter.pooled * odd.error, even.residual)
        most += np.maximum(odd.magnitude, even.magnitude) * self._first
        sudden = np.maximum(odd.residual, self._departures[1] * even.error / self._ratio)
        return np.asarray(sudden > _BREAK * self._ratio**3 * self._below(most))

    @cached_property
    def _large(self) -> Mask:
        """Where a departure is clear, and large beside the function's change."""
        large = np.array([self.odd.share, self.even.share]) > _LARGE
        return self._is_clear((self._departures * large).max(axis=0))

    @cached_property
    def _bends(self) -> Mask:
        """Where a large departure is the function's own shape."""
        data, below, breaks = self._data, self._below, self._breaks
        departure, changed = self._departures.max(axis=0), self._is_clear(self._change)
        # Either it was seen coming, as a departure that grows faster than a kink's would,
        coming = below(self._is_clear(departure) & ~breaks)
        coming &= departure > _BEND * self._ratio * below(self._worst)
        # or it rises out of noise that has been measured, and where a bend is to be expected.
        rising = below(~self._is_clear(self._worst) & ((data.counts > 1) | data.centre.noisy))
        rising &= (self._steps > _SURPRISING * self._likely) | (below(changed) & changed)
        # Two breaks in a row are an explosion, as of an exponential.
        exploding = breaks & below(breaks) & (self._steps > data.guesses.min(axis=1, keepdims=True))
        return np.asarray((self._large & ~breaks & (coming | rising)) | exploding)

    @cached_property
    def _unbent(self) -> Mask:
        return np.asarray(~_from_first(self._bends) & self._data.sampled)

    @cached_property
    def _events(self) -> Mask:
        return np.asarray((self._breaks | self._large | self._onsets) & self._unbent)

    @property
    def _onsets(self) -> Mask:
        """Where noise sets in at once, as when coupled paths that agreed begin to meet a kink."""
        noise = self._scatter.pooled
        sudden = noise > CLEAR * self._ratio * self._below(noise)
        sudden &= self._departures.max(axis=0) < _ROUGH * noise
        return np.asarray(sudden & self._scatter.tied & self._data.centre.coupled)

    @property
    def _may_be_wave(self) -> Mask:
        """Where a smooth wave, seen from afar, might pass for roughness or for growing noise."""
        data, steps, likely = self._data, self._steps, self._likely
        rough = self._events & (data.centre.noisy | (steps > _EXPECTED * likely))
        rough &= ~self._scatter.tied | (steps > _HORIZON * likely)
        early = self._below((steps < _SURPRISING * likely) & self._is_clear(self._change))
        grown = self._louder & (_from_first(early) | (steps > likely))
        return np.asarray(_from_first(rough) | grown)

    @cached_property
    def _louder(self) -> Mask:
        """Where independent calls scatter more than they do at the centre."""
        grown = self._scatter.pooled**2 > _GROWN**2 * self._data.centre_variance
        return np.asarray(grown & self._data.centre.noisy)

    @cached_property
    def _horizon(self) -> Array:
        """The widest step that counts, with shape (rows, 1)."""
        data, likely, second = self._data, self._likely, self._data.guesses[:, 1:]
        grows = self.growing.any(axis=1, keepdims=True)
        trusted = (second < UNLIKE * likely) | grows
        plausible = np.where(trusted, np.maximum(likely, second), likely)
        horizon = _HORIZON * plausible
        near = data.sampled & (data.steps <= horizon)
        pairs = (data.counts * (near & (data.steps > plausible / _HORIZON**2))).sum(axis=1)
        strong = (near & (self.signal > 2 * CLEAR)).any(axis=1)
        shown = np.where(self.signal > CLEAR, data.steps, np.inf).min(axis=1)
        cleared = strong | (pairs >= CLEARING_PAIRS) | (shown > FAR * plausible[:, 0])
        return np.where(cleared[:, None] & grows, np.inf, horizon)

    @cached_property
    def _near(self) -> Mask:
        return np.asarray((self._steps <= self._horizon) | self._first)

    @cached_property
    def _drift(self) -> Array:
        """Drift does not average out, and only what clearly exceeds it counts in the even part."""
        return np.asarray(CLEAR * np.sqrt(self._data.centre.drift_variance) / self.even.own_error)

    @cached_property
    def _change(self) -> Array:
        """The larger part, in standard errors times the noise."""
        odd, even = (part.magnitude / part.own_error for part in (self.odd, self.even))
        return np.asarray(np.maximum(odd, even - self._drift))

    @cached_property
    def _departures(self) -> Array:
        """The odd and the even residual in the same units, stacked."""
        odd, even = (part.residual / part.error for part in (self.odd, self.even))
        weight = np.where(self._steps > _EXPECTED * self._likely, 1 / _EXPECTED, 1)
        return np.asarray(np.clip(weight * np.array([odd, even - self._drift]), 0, self._lasting))

    @property
    def _lasting(self) -> Array:
        """The most of a surprising departure that wider steps bear out. The rest is an outlier."""
        ratios = self._steps[:, :, None] / self._steps[:, None, :]
        witnesses = (ratios > 1) & (ratios < FAR)
        wider = (witnesses * self._change[:, :, None]).max(axis=1)
        doubted = (self._steps < _SURPRISING * self._likely) & self._data.centre.noisy
        return np.where(doubted & witnesses.any(axis=1), wider, np.inf)

    @cached_property
    def _worst(self) -> Array:
        return np.asarray(np.maximum.accumulate(self._departures.max(axis=0), axis=1))

    def _is_clear(self, sizes: Array) -> Mask:
        return np.asarray(sizes > CLEAR * self._scatter.pooled)

    def _below(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return, for each step, the value at the widest that it is compared with."""
        return np.asarray(values[self._places_below])

    def _compare(self, basis: Array, values: Array, weights: Array) -> Departure:
        information = self._below(np.cumsum(weights * basis**2, axis=1))
        foreseen = basis * self._below(np.cumsum(weights * basis * values, axis=1)) / information
        residual = np.abs(values - foreseen) * (self._data.sampled & ~self._first)
        whole = np.maximum(np.abs(values), np.abs(foreseen))
        error = np.sqrt(1 / weights + basis**2 / information)
        share = residual / np.where(whole > 0, whole, 1)
        return Departure(np.abs(values), residual, weights**-0.5, error, share)


def _from_first(marks: Mask) -> Mask:
    return np.asarray(np.logical_or.accumulate(marks, axis=1))
