"""The posterior of a slope, averaged over the length scale and the amplitude of the bias.

Arrays have the axes row, length, amplitude and column. Rows are separate fits. The columns of a row
share their steps and their noise. The bias is a Gaussian process, in whose kernel steps are in
length scales, and `order` is 2 for central pairs and 1 for one-sided ones.

The equations are those of docs/method.md.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri

from pcgrad._typing import Array, Indices, Mask

# The lengths, in widest steps, are about a factor of 2 apart. Finer grids gain nothing.
_LENGTHS = np.geomspace(1 / 48, 32, 10)[:, None]
# The number of amplitudes, which puts them about a factor of 2 apart too.
_AMPLITUDES = 12
# The least amplitude is this share of the best standard error, which is as good as no bias.
_WEAKEST = 0.3
# The greatest is this multiple of the largest departure from a line.
_HEADROOM = 100.0
# This many typical models choose the next step as well as all of them would.
_TYPICAL_MODELS = 24
# The odds that the even part says nothing about the odd one, as at the middle of a sigmoid. The
# estimate takes the first, which is the more accurate, and its interval the second.
_UNRELATED = np.array([0.03, 0.7])[:, None, None, None]
# The odds of a kink nearer than the steps.
_KINK_ODDS = 0.2
# A kink widens the interval only if the even part favours it by this much, in log evidence. Under
# drift that part says nothing, and would allow any kink.
_KINK_HINT = 0.5
# The prior falls as this power of the squared decades between a length and a guess.
_TAIL = 2.0
# It falls as this one below a guess that calls have borne out. With the first, one chance in twenty
# of a feature narrower than all steps would set the interval of a weak input.
_UNIT_TAIL = 4.0
# The second guess at the length scale has this share of the first one's weight.
_SECOND_GUESS = 0.3
# The prior fades for lengths beyond this many widest steps. The data cannot tell those apart, and
# their number alone would otherwise make the function seem smooth.
_UNSEEN_LENGTH = 2.0
# It fades for amplitudes below this many times the noise of a pair, since a function that is worth
# differentiating usually rises above its noise.
_USUAL_AMPLITUDE = 3.0
# It fades as this power of a coefficient that is larger than the model makes usual. A higher one
# widens the intervals of nearly straight functions.
_COEFFICIENT_POWER = 0.5
# The error bar is matched to the posterior at this level, the one that is asked for most.
_MISSES = 0.05
# The half-width of a normal interval at that level.
_QUANTILE = float(ndtri(1 - _MISSES / 2))
# The matched half-width lies in this range of multiples of the typical error.
_WIDTH_RANGE = (0.25, 1e4)
# So many bisections of that range find it within a percent.
_BISECTIONS = 10
# Rounds in which the columns pool their evidence; more change nothing that matters.
_POOLING_ROUNDS = 3
# It keeps logarithms and quotients finite.
_TINY = sys.float_info.min

# The share of a sum of squares, or of a prior variance, that round-off can produce.
CANCELLATION = 1e-13


@dataclass(frozen=True)
class Observations:
    """Mean odd and even parts at some steps, with a row for each separate fit."""

    used: Mask  # step
    steps: Array  # step
    odd: Array  # step, column
    odd_covariance: Array  # step, step
    # The means and their covariance, or None. Rows of one-sided pairs ignore theirs.
    even: tuple[Array, Array] | None
    # Two plausible length scales.
    guesses: Array
    # The rest have shape (rows, 1). Whether calls have shown that the sizes of x are its units:
    sizes_are_units: Mask
    # The power of the step in the bias.
    order: Array
    # The variance of one pair near the widest step, the share of it that any step has, the power of
    # the step that the rest grows with, and the degrees of freedom behind it.
    noise: Array
    noise_floor: Array
    noise_power: Array
    dof: Array
    # The size of the bias at the widest step, where other samples show it.
    expected_bias: Array | None = None


class Slopes(NamedTuple):
    """Estimates with their errors, by row and column."""

    value: Array
    stderr: Array
    bias: Array


class Posterior:
    """What the observations say about the slopes, and where to sample next.

    Attributes
    ----------
    log_evidence : ndarray of shape (rows,)
        That of the best model, for comparing models of the noise.
    """

    def __init__(self, data: Observations) -> None:
        # Inside, the widest step and the noise of a pair are the units.
        self._top = (data.steps * data.used).max(axis=1, keepdims=True)
        self._unit = np.sqrt(data.noise)
        self._steps = steps = np.minimum(data.steps / self._top, 1)
        self._order, self._dof = data.order[..., None], data.dof[..., None, None]
        self._free = data.used.sum(axis=1)[:, None, None, None] - 1
        # Amplitudes are gridded by the remainder that they give where the steps can see it.
        seen = np.minimum(1 / _LENGTHS, 1)
        self._gain = 1 / (seen * envelope(seen, self._order))

        odd = data.odd / self._unit[..., None]
        whitening, volume = whiten(data.odd_covariance / data.noise[..., None], data.used)
        self._powers = _amplitude_grid(whitening, steps, odd, data.used) ** 2
        self._amplitudes = np.sqrt(self._powers[:, None]) * self._gain
        widths = steps[:, None] / _LENGTHS
        kernels = covariance(widths, widths, self._order) * self._gain[..., None] ** 2
        self._fit = regress(kernels, whitening, steps, odd, self._powers)
        self._inflation = (self._dof + self._fit.misfit) / (self._dof + self._free)

        log_prior = self._log_prior(data)
        self._kink_chance = self._kink_square = np.zeros_like(log_prior)
        sceptical = log_prior
        if data.even is not None:
            kernels *= widths[..., None] * widths[..., None, :]
            log_prior, sceptical = log_prior + self._even_evidence(
                data.even, data.used, kernels, log_prior
            )
        evidence = self._evidence(self._fit, self._amplitudes / _LENGTHS)
        self._weights = _pooled_weights(_by_model(log_prior), _by_model(evidence))
        self._sceptical = _pooled_weights(_by_model(sceptical), _by_model(evidence))
        self.log_evidence = (log_prior[..., None] + evidence).max(axis=(1, 2, 3)) - volume / 2

    def slopes(self) -> Slopes:
        """Return each slope, its standard error, and the size of its likely bias (equation 7)."""
        fit, weights = self._fit, self._weights
        values = _by_model(fit.coefficient)
        errors = _by_model(np.sqrt(self._inflation / fit.precision[..., None]))
        shares = _shares(weights, errors)
        slope = (shares * values).sum(axis=1)
        sampling_share = _by_model(fit.shrinkage**2 @ fit.basis**2 / fit.precision[..., None])
        stderr = (shares * errors * np.sqrt(sampling_share)).sum(axis=1)
        smooth = matched_error(self._sceptical, values - slope[:, None], errors)
        kinked = self._sceptical * _by_model(self._kink_chance)
        kink = _possible_error(kinked, _by_model(self._kink_square))
        bias = np.sqrt(np.maximum(smooth**2 + kink**2 - stderr**2, 0))
        return Slopes(*(part * self._unit / self._top for part in (slope, stderr, bias)))

    def expected_variance(self, steps: Array, variances: Array) -> Array:
        """Return a slope's variance after one more mean, at each of `steps` with its variance.

        It is a geometric mean over the models. An arithmetic one would be ruled by unlikely models
        that no step can help.
        """
        fit, (row, length, amplitude) = self._fit, self._typical_models()
        new, lengths = (steps / self._top)[:, None], _LENGTHS[length]
        power = self._amplitudes[row, length, amplitude][..., None] ** 2
        cross = covariance(self._steps[:, None] / lengths, new / lengths, self._order)
        cross = power[..., None] * (fit.rotation[row, length] @ cross)
        shrinkage = fit.shrinkage[row, length, amplitude][..., None]
        leverage = new - (shrinkage * fit.basis[row, length] * cross).sum(axis=2)
        before = power * (new / lengths * envelope(new / lengths, self._order)) ** 2
        unexplained = np.maximum(before - (shrinkage * cross**2).sum(axis=2), CANCELLATION * before)
        gained = leverage**2 / (unexplained + (variances / self._unit**2)[:, None])
        precision = fit.precision[row, length, amplitude][..., None] + gained
        inflation = np.log(self._inflation[row, length, amplitude]).mean(axis=2, keepdims=True)
        typical = np.exp((inflation - np.log(precision)).mean(axis=1))
        return np.asarray(typical * (self._unit / self._top) ** 2)

    def typical_bias(self, steps: Array) -> Array:
        """Return the size that the models expect of a plain quotient's bias at `steps`."""
        row, length, amplitude = self._typical_models()
        lengths = _LENGTHS[length]
        sizes = self._amplitudes[row, length, amplitude][..., None] / lengths
        sizes = sizes * envelope((steps / self._top)[:, None] / lengths, self._order)
        return np.asarray(np.exp(np.log(sizes).mean(axis=1)) * self._unit / self._top)

    def typical_length(self) -> Array:
        """Return the distance over which the models expect each row to bend."""
        logs = np.log(_LENGTHS[:, 0]).repeat(_AMPLITUDES)
        return np.asarray(np.exp(self._weights.mean(axis=2) @ logs) * self._top[:, 0])

    def _typical_models(self) -> tuple[Indices, Indices, Indices]:
        """Return the indices of some models in each row, at even quantiles of its posterior."""
        cumulative = np.cumsum(self._weights.mean(axis=2), axis=1)
        quantiles = (np.arange(_TYPICAL_MODELS) + 0.5) / _TYPICAL_MODELS
        models = (cumulative[:, None] < quantiles[:, None]).sum(axis=2)
        length, amplitude = np.divmod(models, _AMPLITUDES)
        return np.arange(len(length))[:, None], length, amplitude

    def _log_prior(self, data: Observations) -> Array:
        """Return the prior on the logarithms of the lengths and the amplitudes (equation 5)."""
        decades = np.log10(_LENGTHS / (data.guesses / self._top)[:, None, :])
        tails = np.where((decades < 0) & data.sizes_are_units[..., None], _UNIT_TAIL, _TAIL)
        near = (1 + decades**2) ** -tails @ [[1.0], [_SECOND_GUESS]]
        lengths = np.log(near) - np.log1p(_LENGTHS / _UNSEEN_LENGTH)
        if data.expected_bias is not None:
            # These tails are heavy enough for the data to overrule what other samples show.
            spreads = self._amplitudes / _LENGTHS * envelope(1 / _LENGTHS, self._order)
            expected = (data.expected_bias * self._top / self._unit)[..., None]
            return np.asarray(lengths - 2 * np.log1p(np.log(spreads / expected) ** 2 / 2))
        # A feature competes with the noise at its own size.
        growth = np.minimum(_LENGTHS, 1) ** data.noise_power[..., None]
        noise = np.sqrt(growth + data.noise_floor[..., None] * (1 - growth))
        return np.asarray(lengths - np.log1p((_USUAL_AMPLITUDE * noise / self._amplitudes) ** 2))

    def _evidence(self, fit: Regression, usual: Array) -> Array:
        """Return each model's log evidence, with the noise's scale integrated out (equation 6)."""
        variances = (usual**2 + 1 / fit.precision)[..., None]
        found = self._log_likelihood(fit.misfit) - fit.volume[..., None] / 2
        # Only a large slope counts against a model. Any bounded function has a small one from afar.
        return found - _COEFFICIENT_POWER * np.log1p(fit.coefficient**2 / variances) / 2

    def _log_likelihood(self, misfit: Array) -> Array:
        return np.asarray(-(self._dof + self._free) * np.log1p(misfit / self._dof) / 2)

    def _even_evidence(
        self, even: tuple[Array, Array], used: Mask, kernels: Array, log_prior: Array
    ) -> Array:
        """Return what the even part says at each of the odds, and note any kink that it shows."""
        whitening = whiten(even[1] / self._unit[..., None] ** 2, used)[0]
        means = (even[0] / self._unit)[..., None]
        fit = regress(kernels, whitening, self._steps**2, means, self._powers)
        # A kink adds a multiple of the step to the even part, and as much to the slope's error.
        kink, precision = fit.added(self._steps)
        usual = self._fit.coefficient[..., 0] ** 2 + (self._amplitudes / _LENGTHS) ** 2
        shrink = usual / (usual + 1 / precision)
        rest = np.maximum(fit.misfit - (shrink * kink**2 * precision)[..., None], 0)
        odds = (self._log_likelihood(rest) - self._log_likelihood(fit.misfit))[..., 0]
        odds -= np.log1p(usual * precision) / 2
        hinted, odds = odds > _KINK_HINT, odds + np.log(_KINK_ODDS)

        found = self._evidence(fit, self._amplitudes / _LENGTHS**2)[..., 0] + np.logaddexp(0, odds)
        found = np.exp(found - found.max(axis=(1, 2), keepdims=True))
        # If the two parts are unrelated, the even one is judged by all the models together.
        chances = _normalised(_by_model(log_prior))
        kinked = found * expit(odds) * hinted
        overall, any_kink = (
            (_by_model(p) * chances).sum(axis=1)[..., None] for p in (found, kinked)
        )
        either, central = found + _UNRELATED * overall + _TINY, self._order == 2
        self._kink_chance = central * (kinked + _UNRELATED[1] * any_kink) / either[1]
        self._kink_square = (shrink * kink) ** 2 + shrink / precision
        return np.asarray(central * np.log(either))


def slopes_in_chunks(data: Observations, size: int) -> Array:
    """Return the stacked `Slopes` of odd parts alone, from `size` rows at a time."""
    arrays = {name: own for name, own in vars(data).items() if own is not None}
    chunks = (
        replace(data, **{name: own[start : start + size] for name, own in arrays.items()})
        for start in range(0, len(data.steps), size)
    )
    return np.hstack([Posterior(chunk).slopes() for chunk in chunks])


def _by_model(values: Array) -> Array:
    """Merge the axes of length and amplitude, and add one for the column if there is none."""
    return values.reshape(len(values), len(_LENGTHS) * _AMPLITUDES, -1)


def _amplitude_grid(whitening: Array, steps: Array, odd: Array, used: Mask) -> Array:
    """Return the amplitudes of each row, weakest first."""
    slopes, precision = plain_fit(whitening, steps, odd)
    departure = np.abs(odd - steps[..., None] * slopes[:, None]) * used[..., None]
    strongest = _HEADROOM * np.maximum(departure.max(axis=(1, 2)), 1)[:, None]
    weakest = _WEAKEST / np.sqrt(precision * odd.shape[2])
    return np.asarray(weakest * (strongest / weakest) ** np.linspace(0, 1, _AMPLITUDES))


def _normalised(log_weights: Array) -> Array:
    """Return the probabilities of the models."""
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _pooled_weights(log_prior: Array, log_evidence: Array) -> Array:
    """Return each column's posterior over the models. Columns lend each other their evidence."""
    weights = _normalised(log_prior + log_evidence)
    for _ in range(_POOLING_ROUNDS if weights.shape[2] > 1 else 0):
        others = np.maximum(weights.sum(axis=2, keepdims=True) - weights, 0)
        weights = _normalised(np.log(_normalised(log_prior) + others + _TINY) + log_evidence)
    return weights


def _shares(weights: Array, errors: Array) -> Array:
    """Return each model's share in the estimate (equation 7).

    By their weights alone, unlikely models that know nothing would throw it about.
    """
    return np.asarray(weights / errors / (weights / errors).sum(axis=1, keepdims=True))


def matched_error(weights: Array, offsets: Array, errors: Array) -> Array:
    """Return the standard deviation of the normal whose interval holds as much as the mixture's."""
    typical = np.sqrt((_shares(weights, errors) * (offsets**2 + errors**2)).sum(axis=1))
    low, high = (np.log(typical * end) for end in _WIDTH_RANGE)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        width = np.exp(middle)[:, None]
        outside = ndtr((offsets - width) / errors) + ndtr((-offsets - width) / errors)
        short = (weights * outside).sum(axis=1) > _MISSES
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.asarray(np.exp(high) / _QUANTILE)


def _possible_error(weights: Array, squares: Array) -> Array:
    """Return the same for an error that occurs only with the total chance of `weights`."""
    chance = weights.sum(axis=1)
    size = np.exp((weights * np.log(squares + _TINY)).sum(axis=1) / (2 * chance + _TINY))
    return np.asarray(size * ndtri(1 - _MISSES / 2 / np.maximum(chance, _MISSES)) / _QUANTILE)


def envelope(steps: Array, order: Array) -> Array:
    """Return the spread of the bias: it starts as ``step**order`` and levels off (equation 3)."""
    power = steps**order
    return power / (1 + power)


def covariance(steps: Array, others: Array, order: Array) -> Array:
    """Return the covariances of the odd part's remainder between two lists of steps (equation 4).

    The lists lie along the last axis. Each remainder is the step times its bias.
    """
    spread, other_spread = (own * envelope(own, order) for own in (steps, others))
    distance = _warp(steps, order)[..., :, None] - _warp(others, order)[..., None, :]
    return np.asarray(spread[..., :, None] * other_spread[..., None, :] / (1 + distance**2 / 2))


def _warp(steps: Array, order: Array) -> Array:
    """Return the scale on which the bias is stationary. It starts as ``step**order``.

    So each term of the Taylor series is about as large as the one before at one length.
    """
    return np.asarray(-order * np.expm1(-np.log1p(steps**order) / order))


class Regression(NamedTuple):
    """The fit in each model. Axes: row, length, amplitude, then as named."""

    coefficient: Array  # column
    precision: Array
    # The squared residuals, and the log-determinant that goes with them in the evidence.
    misfit: Array  # column
    volume: Array
    # From the data to the eigenvectors of each whitened kernel, and then in those:
    rotation: Array  # eigenvector, step; no amplitude axis
    shrinkage: Array  # eigenvector
    basis: Array  # eigenvector, 1; no amplitude axis
    residuals: Array  # eigenvector, column; no amplitude axis

    def added(self, basis: Array) -> tuple[Array, Array]:
        """Return the coefficient and the precision that a second basis would get in column 0."""
        other, residuals = self.rotation @ basis[:, None, :, None], self.residuals[..., :1]
        products = [other * self.basis, other**2, other * residuals, self.basis * residuals]
        sums = self.shrinkage @ np.concatenate(products, axis=-1)
        shared, square, pull, first_pull = np.moveaxis(sums, -1, 0)
        precision = np.maximum(square - shared**2 / self.precision, CANCELLATION * square)
        return (pull - shared * first_pull / self.precision) / precision, precision


def whiten(covariance: Array, used: Mask) -> tuple[Array, Array]:
    """Return matrices that whiten the steps in use and drop the rest, and the log-determinants."""
    both = used[:, :, None] & used[:, None, :]
    factor = np.linalg.cholesky(np.where(both, covariance, np.eye(used.shape[1])))
    volume = 2 * np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    return np.linalg.inv(factor) * both, volume


def plain_fit(whitening: Array, basis: Array, values: Array) -> tuple[Array, Array]:
    """Return the coefficient in each column under the noise alone, and its precision."""
    white = whitening @ basis[..., None]
    precision = (white**2).sum(axis=1)
    return (white * (whitening @ values)).sum(axis=1) / precision, precision


def regress(
    kernels: Array, whitening: Array, basis: Array, values: Array, powers: Array
) -> Regression:
    """Fit a multiple of `basis` under each covariance ``noise + power * kernel``.

    One eigendecomposition per kernel serves all amplitudes and all columns.

    Parameters
    ----------
    kernels : ndarray of shape (rows, lengths, steps, steps)
    whitening : ndarray of shape (rows, steps, steps)
    basis : ndarray of shape (rows, steps)
    values : ndarray of shape (rows, steps, columns)
    powers : ndarray of shape (rows, amplitudes)
    """
    each = whitening[:, None]
    eigenvalues, vectors = np.linalg.eigh(each @ kernels @ each.swapaxes(-1, -2))
    rotation = vectors.swapaxes(-1, -2) @ each
    # Taking out a first fit keeps a small residual from drowning in round-off.
    first = plain_fit(whitening, basis, values)[0][:, None]
    residuals = rotation @ (values - basis[..., None] * first)[:, None]
    rotated = rotation @ basis[:, None, :, None]
    shrinkage = 1 / (1 + powers[:, None, :, None] * np.maximum(eigenvalues, 0)[:, :, None, :])
    precision = shrinkage @ rotated**2
    pull = shrinkage @ (rotated * residuals)
    squares = shrinkage @ residuals**2
    return Regression(
        coefficient=first[:, None] + pull / precision,
        precision=precision[..., 0],
        misfit=np.maximum(squares - pull**2 / precision, CANCELLATION * squares),
        volume=np.log(precision[..., 0]) - np.log(shrinkage).sum(axis=-1),
        rotation=rotation,
        shrinkage=shrinkage,
        basis=rotated,
        residuals=residuals,
    )
