"""A Gaussian process over the unit cube, which learns a length and a scale for each input.

scikit-learn's cannot warp an input, and holds an array of calls by calls by inputs for its
gradient. Here that takes two products of matrices.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import minimize

from pcgrad._typing import Array

# The prior of each length is log-normal around this, times the number of a point's coordinates to
# this power. Distances in a cube grow as its root, and among more coordinates each matters less.
_LENGTH, _LENGTH_POWER = 0.18, 0.8
# The priors' medians of the variances of the Matern part, the additive part and the noise, in units
# of the values' spread.
_SIGNAL, _ADDITIVE, _NOISE = 0.7, 0.7, 0.05
# The standard deviations of the logarithms of the first two, and of the last.
_SIGNAL_SD, _NOISE_SD = 1.5, 2.5
# The variance that the bowl's slopes add, and its curvature too: together, half of the values'.
_BOWL = 0.25
# Those of the logarithm of a length: the part that all share, and its own.
_SHARED_SD, _LENGTH_SD = 0.3, 1.0
# That of a warp, which is the logarithm of the ratio of its slopes at the two ends.
_WARP_SD = 2.0
# Those three variances and the shared part of the lengths come first among the parameters.
_SCALARS = 4
# The search for them stays within so many of those, where the kernel matrix can be factored.
_SEARCHED = 3.5
# Each fit starts from the last one's parameters, so a few trials keep up with the data.
_FIRST_TRIALS, _TRIALS = 20, 6
# Far from all calls, the value is expected at this quantile of theirs. A hopeful guess would spend
# the calls on the corners.
_FAR_QUANTILE = 0.65
# The frequencies of the cosines in the effect of one input. A few dozen calls resolve no more.
_WAVES = np.pi * np.arange(1, 5)
# Their sizes fall as those of a function with a rough slope do, and give it a variance of 1.
_WAVE_SIZES = _WAVES**-1.5 * math.sqrt(2 / np.sum(_WAVES**-3.0))
# The noise of all points counts as so many repeats in that of one.
_POOLED_REPEATS = 8
# No mean is more exact than this share of the signal's variance, so that the matrix has a factor.
_JITTER = 1e-8
# A warp below this is as good as none, and its formulas would lose their digits.
_LEAST_WARP = 1e-4
# Keeps a division by a standard deviation, or a logarithm, finite.
TINY = 1e-12


@dataclass(frozen=True)
class Means:
    """The means of `counts` calls at each row of `features`, and the `squares` around them.

    The first `ordered` columns may be warped. A point has about `dim` coordinates.
    """

    features: Array
    values: Array
    counts: Array
    squares: Array
    ordered: int
    dim: float


class Forecast(NamedTuple):
    """The `mean` at some rows, its `variance`, and what gives its covariance with some of them."""

    mean: Array
    variance: Array
    covariance: Callable[[int | slice], Array]


class _Inputs(NamedTuple):
    """Warped features in units of their lengths, and the terms of the other two parts there."""

    scaled: Array
    terms: Array


class Process:
    """A Gaussian process that is fitted to `data`.

    It is the sum of three parts. One has a Matern kernel of smoothness 5/2. One is a function of
    each input alone, which learns its effect from all calls, however far apart they are in the
    others. Such a function is a few cosines, whose size falls with the input's length. The last is
    a round bowl or dome with any centre, which finds a funnel in about a call for each input.

    Its values are in units of `spread`, from `level`. `theta` has the parameters of the last fit,
    if there was one, in standard deviations of their priors. They are kept unless it is to `fit`.
    """

    def __init__(self, data: Means, theta: Array | None = None, *, fit: bool = True) -> None:
        self._data, self._repeats = data, float(np.sum(data.counts - 1))
        self.level = float(np.quantile(data.values, _FAR_QUANTILE))
        within = data.squares.sum() / data.counts.sum()
        self.spread = math.sqrt(data.values.var() + within) or 1.0
        self._usual_square = np.sum(_offsets(data.features, data.ordered) ** 2, axis=1).mean()
        self._values = (data.values - self.level) / self.spread
        self._squares = data.squares / self.spread**2
        # What turns a point's sum of squares, with the pooled one, into its mean's variance.
        self._shares = 1 / ((_POOLED_REPEATS + data.counts - 1) * data.counts)
        size = _SCALARS + data.features.shape[1] + data.ordered
        self.theta: Array = np.zeros(size) if theta is None else theta
        if fit:
            self.theta = minimize(
                self._cost,
                self.theta,
                jac=True,
                bounds=[(-_SEARCHED, _SEARCHED)] * size,
                options={"maxfun": _FIRST_TRIALS if theta is None else _TRIALS},
            ).x
        self._factorise(self.theta)

    def deviances(self, values: Array) -> Array:
        """Return how badly it explains each row of `values` at its features, in any unit.

        That is -2 times the logarithm of their density, but for a constant.
        """
        offsets = values.T - np.quantile(values, _FAR_QUANTILE, axis=1)
        squares = np.sum(offsets * lapack.dpotrs(self._root, offsets, lower=True)[0], axis=0)
        return np.asarray(len(offsets) * np.log(np.maximum(squares, np.finfo(float).tiny)))

    def predict(self, features: Array) -> Forecast:
        """Return what the calls say of the mean at each row."""
        inputs = self._seen(features)
        between = self._kernel(inputs, self._inputs)
        known = blas.dtrmm(1.0, self._inverse_root, between.T, lower=True)
        prior = self._signal + np.einsum("ij,ij->i", inputs.terms, inputs.terms)
        variance = np.maximum(prior - np.einsum("ij,ij->j", known, known), TINY)

        def covariance(rows: int | slice) -> Array:
            others = _Inputs(*(np.atleast_2d(own[rows]) for own in inputs))
            explained = known.T @ known[:, rows]
            return np.asarray(self._kernel(inputs, others).reshape(explained.shape) - explained)

        return Forecast(between @ self._weights, variance, covariance)

    def in_units(self, features: Array) -> Array:
        """Return a row of the means at `features`, and one of their errors, unscaled."""
        mean, variance, _ = self.predict(features)
        return np.array([self.level + self.spread * mean, self.spread * np.sqrt(variance)])

    def lengths_at(self, features: Array) -> Array:
        """Return the lengths around one row of `features`, where a warp shortens or widens them."""
        warps, lengths = _not_zero(self.warps), self.lengths.copy()
        places = np.clip(features[: len(warps)], 0, 1)
        lengths[: len(warps)] *= warps * (1 / np.expm1(warps) + places)
        return lengths

    def left_out(self) -> Array:
        """Return what the other points say of the mean at each, in the values' own units."""
        misses = self._weights / np.sum(self._inverse_root**2, axis=0)
        return np.asarray(self.level + self.spread * (self._values - misses))

    def draws(self, features: Array, count: int, rng: np.random.Generator) -> Array:
        """Return so many rows of what the means at `features` may be, in the values' own units."""
        mean, _, covariance = self.predict(features)
        jitter = _JITTER * self._signal * np.eye(len(mean))
        root = lapack.dpotrf(covariance(slice(None)) + jitter)[0]
        return np.asarray(
            self.level + self.spread * (mean + rng.standard_normal((count, len(mean))) @ root)
        )

    @cached_property
    def doubt(self) -> float:
        """The factor by which the noise's standard deviation may be larger, at one standard error.

        Among few calls, a process that passes through them all is about as likely as a noisy one.
        """
        parts = self._inverse_root * np.sqrt(_POOLED_REPEATS * self.noise * self._shares)
        # Half the degrees of freedom are Fisher's information on the logarithm of a variance.
        freedom = np.sum((parts.T @ parts) ** 2) + self._repeats
        return math.exp(0.5 / math.sqrt(freedom / 2 + _NOISE_SD**-2))

    @cached_property
    def _inverse_root(self) -> Array:
        return np.asarray(lapack.dtrtri(self._root, lower=True)[0])

    def _seen(self, features: Array) -> _Inputs:
        ordered, places = self._data.ordered, features.copy()
        places[:, :ordered] = warped(features[:, :ordered], self.warps)
        waves = np.cos(_angles(places[:, :ordered])) * _WAVE_SIZES * self._sizes[:ordered, None]
        choices = 2 * places[:, ordered:] * self._sizes[ordered:]
        terms = np.hstack([waves.reshape(len(places), -1), choices, self._bowl(features)])
        return _Inputs(places / self.lengths, terms)

    def _bowl(self, features: Array) -> Array:
        """Return the terms of the bowl: a slope for each ordered input, and one curvature."""
        offsets = _offsets(features, self._data.ordered)
        squares = np.sum(offsets**2, axis=1, keepdims=True) - self._usual_square
        # Over the cube, an offset has a variance of 1/12 and its square one of 1/180.
        terms = np.hstack([math.sqrt(12) * offsets, math.sqrt(180) * squares])
        return np.asarray(math.sqrt(_BOWL / self._data.dim) * terms)

    def _kernel(self, first: _Inputs, second: _Inputs) -> Array:
        matern = _matern(first.scaled, second.scaled, self._signal)[0]
        return np.asarray(matern + first.terms @ second.terms.T)

    def _factorise(self, theta: Array) -> tuple[Array, Array]:
        """Adopt the parameters `theta`, and return what `_matern` does for the data."""
        data, (signal, additive, noise, shared) = self._data, theta[:_SCALARS]
        own, warps = np.split(theta[_SCALARS:], [data.features.shape[1]])
        factors = np.exp(_SHARED_SD * shared + _LENGTH_SD * own)
        self.lengths: Array = _LENGTH * data.dim**_LENGTH_POWER * factors
        self.warps: Array = _WARP_SD * warps
        self.noise = _NOISE * math.exp(_NOISE_SD * noise)
        self._signal = _SIGNAL * math.exp(_SIGNAL_SD * signal)
        self._sizes = math.sqrt(_ADDITIVE * math.exp(_SIGNAL_SD * additive) / data.dim) / factors
        inputs = self._inputs = self._seen(data.features)
        matern, slopes = _matern(inputs.scaled, inputs.scaled, self._signal)
        errors = (_POOLED_REPEATS * self.noise + self._squares) * self._shares
        matrix = matern + inputs.terms @ inputs.terms.T
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + _JITTER) + errors)
        self._root = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0]
        self._weights = lapack.dpotrs(self._root, self._values, lower=True)[0]
        return matern, slopes

    def _cost(self, theta: Array) -> tuple[float, Array]:
        """Return the negative logarithm of the posterior density at `theta`, and its gradient."""
        (matern, slopes), (scaled, terms) = self._factorise(theta), self._inputs
        ordered, scatter = self._data.ordered, self._squares.sum() / self.noise
        cost = self._values @ self._weights + scatter + self._repeats * math.log(self.noise)
        cost = (cost + theta @ theta) / 2 + np.log(np.diag(self._root)).sum()
        # Twice the cost's slope in each entry of the matrix, and then its slopes in the inputs.
        pulls = lapack.dpotri(self._root, lower=True)[0]
        pulls = pulls + np.tril(pulls, -1).T - np.outer(self._weights, self._weights)
        slopes *= pulls
        by_scaled = 5 / 3 * (slopes @ scaled - slopes.sum(axis=1)[:, None] * scaled)
        by_term, waves = pulls @ terms, ordered * len(_WAVES)
        by_size = np.sum(by_term * terms, axis=0)[: -ordered - 1]
        by_size = np.append(by_size[:waves].reshape(-1, len(_WAVES)).sum(axis=1), by_size[waves:])
        by_length = -np.sum(by_scaled * scaled, axis=0) - by_size
        angles = _angles((scaled * self.lengths)[:, :ordered])
        by_wave = by_term[:, :waves].reshape(angles.shape) * np.sin(angles)
        by_place = (by_scaled / self.lengths)[:, :ordered]
        by_place -= by_wave @ (_WAVES * _WAVE_SIZES) * self._sizes[:ordered]
        by_warp = np.sum(by_place * _warp_slopes(self._data.features[:, :ordered], self.warps), 0)
        by_noise = np.diag(pulls) @ self._shares * _POOLED_REPEATS * self.noise
        scalars = [
            _SIGNAL_SD * np.sum(pulls * matern) / 2,
            _SIGNAL_SD * by_size.sum() / 2,
            _NOISE_SD * (by_noise + self._repeats - scatter) / 2,
            _SHARED_SD * by_length.sum(),
        ]
        gradient = np.concatenate([scalars, _LENGTH_SD * by_length, _WARP_SD * by_warp])
        return float(cost), gradient + theta


def _matern(first: Array, second: Array, signal: float) -> tuple[Array, Array]:
    """Return the covariances of two sets of rows, and -6/5 of their slopes in the distance**2."""
    squares = first @ (-10 * second.T)
    squares += 5 * np.sum(first**2, axis=1)[:, None]
    squares += 5 * np.sum(second**2, axis=1)
    distances = np.sqrt(np.maximum(squares, 0, out=squares))
    decay = np.exp(math.log(signal) - distances)
    slopes = (1 + distances) * decay
    return slopes + squares / 3 * decay, slopes


def _offsets(features: Array, ordered: int) -> Array:
    return np.asarray(np.clip(features[:, :ordered], 0, 1) - 0.5)


def _angles(places: Array) -> Array:
    return np.asarray(np.clip(places, 0, 1)[..., None] * _WAVES)


def warped(places: Array, warps: Array) -> Array:
    """Return ``log(1 + (exp(a) - 1) u) / a`` for the `places` u and the `warps` a.

    That is the place in logarithms, if the range's top were ``exp(a)`` times its bottom. A negative
    warp stretches the upper end instead. Beyond the cube the slope is 1.
    """
    inside, warps = np.clip(places, 0, 1), _not_zero(warps)
    return np.asarray(np.log1p(np.expm1(warps) * inside) / warps + (places - inside))


def unwarped(places: Array, warps: Array) -> Array:
    """Return the inverse of `warped`, on the nearest face for places beyond the cube."""
    warps = _not_zero(warps)
    return np.asarray(np.expm1(warps * np.clip(places, 0, 1)) / np.expm1(warps))


def _warp_slopes(places: Array, warps: Array) -> Array:
    """Return the derivative of `warped` in the warps."""
    inside, warps = np.clip(places, 0, 1), _not_zero(warps)
    ratio = np.exp(warps) * inside / (1 + np.expm1(warps) * inside)
    return np.asarray((ratio - warped(inside, warps)) / warps)


def _not_zero(warps: Array) -> Array:
    return np.where(np.abs(warps) < _LEAST_WARP, _LEAST_WARP, warps)
