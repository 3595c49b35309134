"""Decide how far a function follows a parabola, given the noise at each scale.

A clear departure from the parabola is a *bend* if it came as a Taylor series would bring it, and a
*break* if it came at once. The first large bend is the function's scale, and nothing beyond it
counts. Breaks below it are noise if wider steps scatter as much: the function is rough, or its
paths jump. Otherwise they are lone kinks or jumps, and only the narrower steps count.
"""

from __future__ import annotations

import numpy as np

from pcgrad._calibration.inference import scatter
from pcgrad._calibration.inference.departures import Comparison
from pcgrad._calibration.inference.differences import Differences
from pcgrad._calibration.samples.direction import FAR
from pcgrad._typing import Array, Mask

# A departure or a change is clear from this many standard errors. The noise may rest on one or two
# degrees of freedom, and stopping too early is the dearer mistake.
CLEAR = 5.0
# From this share of the likely scale on, a bend is expected, and this share of that is enough.
_EXPECTED = 0.7
# Below this share of the likely scale a bend would be a surprise, and needs a change that lasts.
_SURPRISING = 0.03
# A departure is large from this share of its part. The parabola holds up to the second share.
_LARGE, _HOLDS = 0.05, 0.3
# A smooth departure grows as the cube of the step. A break beats that by this factor.
_BREAK = 5.0
# Beyond a kink a departure grows as the step does. A bend beats that by this factor.
_BEND = 2.0
# Roughness like a random walk departs by up to this many times its scatter. Beyond a lone jump the
# factor is in the hundreds.
_ROUGH = 20.0
# Noise of this many times that at the centre is no longer chance.
_SWOLLEN = 2.0
# The fit takes smooth steps up to this many times the last quiet one, to extrapolate the bias away.
FIT_BEYOND = 12.0
# Steps beyond this many times the plausible scale might be leaping over a faint feature. They count
# once this many pairs near it have shown none, or if nothing shows within this many times it.
_HORIZON, CLEARING_PAIRS = 2.0, 24


class Smoothness:
    """What the steps of each row show. Arrays are shaped like the differences, unless noted.

    Attributes
    ----------
    compare : Comparison
        Each step's departure from the narrower ones.
    noise : ndarray
        The standard deviation of a pair's odd part at each step.
    unseen : ndarray
        The same where it is more than the step has shown, else 0.
    signal : ndarray
        The change of the function, in standard errors.
    quiet : ndarray of bool
        The steps up to which all departures are noise.
    last : ndarray of int, shape (rows,)
        The widest of them that counts.
    fitted : ndarray of bool
        The steps that a smooth model can fit.
    bent : ndarray of bool, shape (rows,)
        Whether a large bend has been met.
    reach, first_break : ndarray of shape (rows,)
        The widest step short of that bend, and the first before it that is not smooth, or inf.
    """

    def __init__(self, data: Differences) -> None:
        self._data, self._steps = data, data.steps
        self._likely, self._lesser = data.guesses[:, :1], data.guesses.min(axis=1, keepdims=True)
        self.compare = compare = Comparison(data)
        self._scatter = scatter.lasting_scatter(data)
        self._shown = scatter.noise_so_far(data, self._scatter)
        # Drift does not average out, and only what clearly exceeds it counts in the even part.
        drift = CLEAR * np.sqrt(data.centre.drift_variance) / compare.even.own_error
        odd, even = (part.magnitude / part.own_error for part in (compare.odd, compare.even))
        self._change, self._drift = np.maximum(odd, even - drift), drift
        odd, even = (part.residual / part.error for part in (compare.odd, compare.even))
        weight = np.where(data.steps > _EXPECTED * self._likely, 1 / _EXPECTED, 1)
        self._odd, self._even = np.maximum(weight * np.array([odd, even - drift]), 0)
        self._departure = np.maximum(self._odd, self._even)
        self._worst = np.maximum.accumulate(self._departure, axis=1)

        broken, large = self._breaks(), self._large()
        bend = self._bends(broken, large)
        smooth = ~np.logical_or.accumulate(bend, axis=1) & data.sampled
        self.noise = self._shown
        if not data.centre.noisy:
            least = scatter.coupled_noise(data, self._scatter, compare.odd, smooth)
            self.noise = np.maximum(self._shown, least)
        self.unseen = self.noise * (self.noise > self._shown)
        events = (broken | large) & smooth
        self.quiet = smooth & self._explained(events)
        self.signal = self._change / self.noise

        horizon = self._horizon()
        inside = (data.steps <= horizon) | compare.first
        beyond = (self.quiet & ~inside & (self.signal > CLEAR)).any(axis=1)
        self.unchecked = np.where(beyond, horizon[:, 0] / _HORIZON, 0)
        columns = np.arange(data.steps.shape[1])
        self.last = (columns * (self.quiet & inside)).max(axis=1)
        limit = np.minimum(FIT_BEYOND * self.at_last(data.steps), _HORIZON * horizon)
        unfit = (columns > self.last[:, None]) & (broken | (data.steps > limit))
        self.fitted = ~np.logical_or.accumulate(unfit, axis=1) & data.sampled
        self.bent = np.asarray(bend.any(axis=1))
        self.reach = (data.steps * (smooth & inside)).max(axis=1)
        self.first_break = np.where(events, data.steps, np.inf).min(axis=1)

    def at_last(self, values: Array) -> Array:
        """Return each row's value at its last quiet step, with shape (rows, 1)."""
        return values[np.arange(len(values)), self.last, None]

    def _large(self) -> Mask:
        """Return where a departure is clear, and large beside the function's change."""
        odd, even = self.compare.odd, self.compare.even
        large = np.maximum(self._odd * (odd.share > _LARGE), self._even * (even.share > _LARGE))
        return np.asarray(large > CLEAR * self._shown)

    def _breaks(self) -> Mask:
        """Return where a departure is far more than the narrower steps leave room for."""
        compare, odd, even = self.compare, self.compare.odd, self.compare.even
        most = np.maximum(odd.residual + 2 * self._shown * odd.error, even.residual)
        most = np.where(compare.first, np.maximum(odd.magnitude, even.magnitude), 0) + most
        sudden = np.maximum(odd.residual, self._even * even.error / compare.ratio)
        return np.asarray(sudden > _BREAK * compare.ratio**3 * compare.below(most))

    def _bends(self, broken: Mask, large: Mask) -> Mask:
        """Return where a large departure is the function's own shape."""
        data, below = self._data, self.compare.below
        # Either it was seen coming, as a departure that grows faster than a kink's would,
        coming = below((self._departure > CLEAR * self._shown) & ~broken)
        coming &= self._departure > _BEND * self.compare.ratio * below(self._worst)
        # or it rises out of noise that has been measured, and where a bend is to be expected.
        measured = (data.counts > 1) | data.centre.noisy
        rising = below((self._worst <= CLEAR * self._shown) & measured)
        changed = self._change > CLEAR * self._shown
        rising &= (self._steps > _SURPRISING * self._likely) | (below(changed) & changed)
        # Two breaks in a row are an explosion, as of an exponential.
        exploding = broken & below(broken) & (self._steps > self._lesser)
        return np.asarray((large & ~broken & (coming | rising)) | exploding)

    def _explained(self, events: Mask) -> Mask:
        """Return the steps whose noise explains their own departure and all narrower ones."""
        data, odd, even = self._data, self.compare.odd, self.compare.even
        rough = np.logical_or.accumulate(events, axis=1) & (CLEAR * self._scatter > self.noise)
        explained = self._worst <= self.noise * np.where(rough, _ROUGH, CLEAR)
        # A smooth wave, seen from afar, passes for roughness. Where one would be no surprise, the
        # steps beyond must show a trend.
        wave = events & (data.centre.noisy | (self._steps > _EXPECTED * self._likely))
        wave &= ~scatter.tied_rows(data) | (self._steps > _HORIZON * self._likely)
        trend = odd.residual + self.noise * odd.error < _HOLDS * odd.magnitude
        trend |= even.residual + (self.noise + self._drift) * even.error < _HOLDS * even.magnitude
        # A wave also passes for noise that grows with the step: beyond the likely scale, or after a
        # clear change at a step that is far narrower than expected.
        early = data.steps < _SURPRISING * self._likely
        changed = self.compare.below(early & (self._change > CLEAR * self._shown))
        beyond = np.logical_or.accumulate(changed, axis=1) | (data.steps > self._likely)
        swollen = data.centre.noisy & (self._shown**2 > _SWOLLEN**2 * data.centre_variance)
        doubted = np.logical_or.accumulate(wave, axis=1) | (swollen & beyond)
        return np.asarray(explained & (trend | ~doubted))

    def _horizon(self) -> Array:
        """Return the widest step that counts, with shape (rows, 1)."""
        data, likely, second = self._data, self._likely, self._data.guesses[:, 1:]
        plausible = np.where(second < FAR * likely, np.maximum(likely, second), likely)
        horizon = _HORIZON * plausible
        near = data.sampled & (data.steps <= horizon)
        pairs = (data.counts * (near & (data.steps > plausible / _HORIZON**2))).sum(axis=1)
        strong = (near & (self.signal > 2 * CLEAR)).any(axis=1)
        shown = np.where(self.signal > CLEAR, data.steps, np.inf).min(axis=1)
        cleared = strong | (pairs >= CLEARING_PAIRS) | (shown > FAR * plausible[:, 0])
        return np.where((cleared & np.isfinite(shown))[:, None], np.inf, horizon)
