"""The slope at zero, from the means at all steps, averaged over how rough the function may be.

Each model says ``odd(step) = slope * step + remainder(step)``, with a flat prior on the slope and
a Gaussian process of some length scale and amplitude for the remainder. The even part tells
nothing about the slope, but much about the length scale, and it comes free with every pair.
"""

from __future__ import annotations

import numpy as np

from pcgrad._gradient import mixture
from pcgrad._gradient.kernel import FAMILY_CHANCES, FAMILY_TRUST, one_sided, remainder_covariances
from pcgrad._gradient.profile import Profile
from pcgrad._gradient.regression import CANCELLATION, regress
from pcgrad._typing import Array, Mask

# Length scales double from the widest step over 64 to 48 times it, or on to the coordinate's
# typical size. Beyond that range a model is white noise, or a cubic, at the steps that matter.
_LENGTH_RATIO = 2.0
_SHORTEST, _LONGEST = 1 / 64, 48.0
# They reach this many times below the most informative step, and below where the prior fades.
_BEYOND = 4
# The prior fades for features finer than this share of the coordinate's typical size, or of
# the widest step if that is less.
_FINE_FEATURE = 1 / 10
# It also fades for length scales beyond twice the widest step. The data cannot tell those apart,
# and their number alone would otherwise vouch for the function's smoothness.
_UNSEEN_LENGTH = 2.0
# A function that let the steps climb this far beyond its typical size has a larger scale than that.
_FARTHEST_CLIMB = 2000.0
# Amplitudes, in units of the noise of one call, run from 0.2 to 3000 times the largest departure
# from a line: a cubic needs that much at the longest length scales. The prior fades below 2, since
# a function that is worth differentiating usually rises above its noise.
_AMPLITUDE_RATIO = 2.5
_FAINTEST, _USUAL, _HEADROOM = 0.2, 2.0, 3000.0
# The remainders of p coordinates add up to between p**0.5 and p times one of them.
_SHARING_POWER = 0.75
# Kernels with less of the posterior than this cannot sway the choice of a step.
_UNLIKELY = 1e-3
# The window that leaves out no length scale.
ALL_LENGTHS = (0.0, np.inf)
# A window reaches one length scale beyond the likely ones, so that it can follow new evidence.
_WINDOW_MARGIN = 1.1 * _LENGTH_RATIO
# Steps this far below the shortest length scale are all alike to every model, and are merged.
_MERGED_BELOW = 0.7


class Posterior:
    """What a profile says about the slopes, and where to sample next.

    `size` is the typical size of the coordinate, and `wall` the distance of a bound behind
    one-sided pairs. `window` limits the length scales, to save time. All three are in steps. A
    profile of many coordinates takes its prior from `guide`, the posterior along a direction that
    moves them all.
    """

    def __init__(
        self,
        profile: Profile,
        size: float,
        wall: float = np.inf,
        guide: Posterior | None = None,
        window: tuple[float, float] = ALL_LENGTHS,
    ) -> None:
        self.profile = profile
        # Inside, the widest step and the noise there are the units.
        self._top = float(profile.steps[-1])
        self._unit = float(np.sqrt(profile.noise_variance_at(self._top)))
        longest = min(max(_LONGEST, size / self._top), _FARTHEST_CLIMB)
        size = min(max(size, self._top / _FARTHEST_CLIMB), self._top)
        lengths = self._length_grid(size, longest, window)
        self._grid, self._lengths = lengths[:, None, None], np.tile(lengths, len(FAMILY_CHANCES))
        steps, odd, self._errors, even = self._scaled_data(lengths[-1] * _MERGED_BELOW)
        self._steps = steps
        # The noise variance at each length scale: a feature competes with the noise at its size.
        self._noise = profile.noise_variance_at(self._lengths * self._top) / self._unit**2
        self._powers = self._amplitude_grid(odd, even, longest) ** 2

        odd_kernel, even_kernel = self._kernels(steps[:, None], steps[None, :])
        self._fit = regress(odd_kernel, steps, odd, self._errors, self._powers)
        prior = self._vague_prior(size, wall) if guide is None else self._guided_prior(guide)
        log_prior = np.log(prior)[..., None]
        if even is not None:
            level = np.ones_like(steps)
            fit = regress(even_kernel, level, even[0][:, None], even[1], self._powers)
            log_prior = log_prior + mixture.across_families(fit.log_evidence)
        self._weights = mixture.model_weights(log_prior, self._fit.log_evidence)

    def slopes(self) -> tuple[Array, Array, Array]:
        """Return each column's slope, its standard error, and the size of its likely bias."""
        fit = self._fit
        doubting = self._doubting_weights()
        likely = np.maximum(self._weights, doubting).max(axis=-1) > mixture.NEGLIGIBLE
        slopes, precision = fit.slope[likely], fit.precision[likely]
        errors = precision[:, None] ** -0.5
        say = mixture.say(self._weights[likely], errors)
        slope = (say * slopes).sum(axis=0)
        sampling = (fit.shrinkage**2 * fit.basis[:, None, :] ** 2).sum(axis=-1)[likely]
        stderr = (np.sqrt(sampling) / precision) @ say
        total = mixture.matched_error(doubting[likely], slopes - slope, errors)
        bias = np.sqrt(np.maximum(total**2 - stderr**2, 0))
        scale = self._unit / self._top
        return slope * scale, stderr * scale, bias * scale

    def window(self) -> tuple[float, float]:
        """Return the range of length scales, in steps, that a few more samples leave plausible."""
        weights = self._weights.mean(axis=-1).reshape(len(FAMILY_CHANCES), len(self._grid), -1)
        lengths = self._grid[weights.sum(axis=(0, 2)) > _UNLIKELY] * self._top
        return float(lengths.min()) / _WINDOW_MARGIN, float(lengths.max()) * _WINDOW_MARGIN

    def expected_variance(self, steps: Array, pairs: float) -> Array:
        """Return a slope's variance after `pairs` more pairs at each step, as a geometric mean.

        An arithmetic mean would be ruled by unlikely models that no step can help.
        """
        weights = self._weights.mean(axis=-1)
        likely = weights.sum(axis=1) > _UNLIKELY
        _, leverage, unexplained = self._predict(steps, likely)
        sampling = self.profile.pair_variance_at(steps) / self._unit**2 / max(pairs, 1)
        precision = self._fit.precision[likely, :, None] + leverage**2 / (unexplained + sampling)
        mean_log = weights[likely].ravel() @ np.log(precision).reshape(-1, len(steps))
        return np.asarray(np.exp(-mean_log / weights[likely].sum()) * (self._unit / self._top) ** 2)

    def quotient_bias(self, steps: Array) -> Array:
        """Return the typical size of a plain quotient's bias at each step, for the first column."""
        fit, scaled = self._fit, steps / self._top
        cross, leverage, unexplained = self._predict(steps, slice(None))
        correction = (fit.slope[..., 0] - fit.origin[0])[..., None] * fit.basis[:, None, :]
        residuals = fit.residuals[:, None, :, 0] - correction
        mean = self._powers[:, None] * ((fit.shrinkage * residuals) @ cross)
        square = mean**2 + unexplained + (leverage - scaled) ** 2 / fit.precision[..., None]
        typical = np.tensordot(self._doubting_weights()[..., 0], square**0.25, 2) ** 2
        return np.asarray(typical * self._unit / steps)

    def _length_grid(self, size: float, longest: float, window: tuple[float, float]) -> Array:
        """Return the length scales, longest first."""
        profile = self.profile
        best_known = profile.steps[np.argmax(profile.steps**2 / profile.odd_variance)]
        shortest = min(_SHORTEST, min(size * _FINE_FEATURE, best_known) / _BEYOND / self._top)
        lengths = 1 / _geometric(1 / longest, 1 / shortest, _LENGTH_RATIO)
        inside = (window[0] <= lengths * self._top) & (lengths * self._top <= window[1])
        return lengths[inside] if inside.any() else lengths

    def _amplitude_grid(
        self, odd: Array, even: tuple[Array, Array] | None, longest: float
    ) -> Array:
        """Return the amplitudes, faintest first."""
        departure = np.abs(odd - self._steps[:, None] * odd[-1] / self._steps[-1]).max()
        departure = max(departure, 1.0, 0.0 if even is None else np.ptp(even[0]))
        faintest = _FAINTEST * np.sqrt(self._noise.min() / odd.shape[1])
        strongest = _HEADROOM * (longest / _LONGEST) ** 2 * departure
        return _geometric(faintest, strongest, _AMPLITUDE_RATIO)

    def _doubting_weights(self) -> Array:
        """Return the weights for error bars, which distrust the models that promise the most."""
        trust = np.repeat(FAMILY_TRUST, len(self._grid)) / (1 + self._lengths)
        weights = self._weights * trust[:, None, None]
        return np.asarray(weights / weights.sum(axis=(0, 1)))

    def _vague_prior(self, size: float, wall: float) -> Array:
        odds = np.repeat(FAMILY_CHANCES, len(self._grid))
        lengths = odds / (1 + size * _FINE_FEATURE / self._top / self._lengths) ** 2
        lengths /= 1 + self._lengths / _UNSEEN_LENGTH
        # Bounds are often set where a function blows up, which hints at its length scale.
        lengths /= np.sqrt(1 + self._lengths * self._top / wall)
        return np.asarray(lengths[:, None] / (1 + _USUAL**2 * self._noise[:, None] / self._powers))

    def _guided_prior(self, guide: Posterior) -> Array:
        """Blur the guide's posterior, with its amplitude shared out among the coordinates."""
        count = self.profile.odd.shape[1]
        lengths = np.log(self._lengths[:, None] * self._top / (guide._lengths * guide._top))
        amplitudes = np.log(guide._powers[:, None] / self._powers) / 2
        amplitudes += np.log(guide._unit / self._unit / count**_SHARING_POWER)
        blur = 1 + np.log(count) * (1 - _SHARING_POWER)
        return _bell(lengths) @ guide._weights[..., 0] @ _bell(amplitudes / blur)

    def _predict(self, steps: Array, models: Mask | slice) -> tuple[Array, Array, Array]:
        """Describe a mean at each new step, given the data, under some of the kernels.

        Returns its covariances with the data, its coefficient on the slope, and the variance of
        its remainder.
        """
        fit, new, powers = self._fit, steps / self._top, self._powers[:, None]
        # One evaluation gives the covariances with the data and, in its last row, the variances.
        others = np.empty((len(self._steps) + 1, len(new)))
        others[:-1], others[-1] = self._steps[:, None], new
        kernels = self._kernels(others, new[None, :])[0][models]
        cross = fit.vectors[models].transpose(0, 2, 1) @ (kernels[:, :-1] / self._errors[:, None])
        prior, shrinkage = powers * kernels[:, -1:], fit.shrinkage[models]
        leverage = new - powers * (shrinkage @ (cross * fit.basis[models, :, None]))
        unexplained = prior - powers**2 * (shrinkage @ cross**2)
        return cross, leverage, np.maximum(unexplained, CANCELLATION * prior)

    def _kernels(self, u: Array, v: Array) -> tuple[Array, Array]:
        odd, even = remainder_covariances(u / self._grid, v / self._grid)
        return (odd if self.profile.order == 2 else one_sided(odd, even)), even

    def _scaled_data(self, merged: float) -> tuple[Array, Array, Array, tuple[Array, Array] | None]:
        """Return steps, odd means, their errors, and the even means with theirs, in inner units."""
        profile = self.profile
        steps = profile.steps / self._top
        count = max(int(steps.searchsorted(merged)), 1)
        # Narrow steps are merged as quotients, at the one step that keeps their even part right.
        spread = (
            profile.odd_variance / steps**2
            if profile.even_variance is None
            else profile.even_variance
        )
        merged_steps = np.sqrt(_merge_head(steps**2, spread, count)[0])
        stretch = np.concatenate([merged_steps[0] / steps[:count], np.ones(len(steps) - count)])
        odd, errors = _merge_head(
            profile.odd * stretch[:, None], profile.odd_variance * stretch**2, count
        )
        even = None
        if profile.even is not None and profile.even_variance is not None:
            means, even_errors = _merge_head(
                profile.even - profile.even[0], profile.even_variance, count
            )
            even = means / self._unit, even_errors / self._unit
        return merged_steps, odd / self._unit, errors / self._unit, even


def _geometric(low: float, high: float, ratio: float) -> Array:
    return np.asarray(low * ratio ** np.arange(int(np.log(high / low) / np.log(ratio)) + 1))


def _bell(offsets: Array) -> Array:
    """Return a bell curve with tails heavy enough for the data to overrule it."""
    return np.asarray((1 + offsets**2 / 2) ** -2)


def _merge_head(means: Array, variances: Array, count: int) -> tuple[Array, Array]:
    """Replace the first `count` means by their weighted mean; return means and standard errors."""
    least = variances[:count].min()
    weights = least / variances[:count]
    total = weights.sum()
    merged, errors = means[count - 1 :].copy(), np.sqrt(variances[count - 1 :])
    merged[0] = weights @ means[:count] / total
    errors[0] = (least / total) ** 0.5
    return merged, errors
