"""A Gaussian process over the unit cube, which learns a length and a scale for each input.

scikit-learn's cannot warp an input, and holds an array of calls by calls by inputs for its
gradient. Here that takes two products of matrices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import minimize

from pcgrad._typing import Array

# The prior of each length is log-normal around this, times the root of the number of coordinates
# that a point has, since distances in a cube grow so.
_LENGTH = 0.2
# The priors' medians of the signal's and the noise's variance, in units of the values' spread.
_SIGNAL, _NOISE = 1.0, 0.07
# The standard deviations of the logarithms of those two variances.
_SIGNAL_SD, _NOISE_SD = 1.5, 2.5
# Those of the logarithm of a length: the part that all share, and its own.
_SHARED_SD, _LENGTH_SD = 0.3, 0.8
# That of a warp, which is the logarithm of the ratio of its slopes at the two ends.
_WARP_SD = 1.5
# The search for them stays within so many of those, where the kernel matrix can be factored.
_SEARCHED = 3.5
# Each fit starts from the last one's parameters, so a few trials keep up with the data.
_FIRST_TRIALS, _TRIALS = 20, 6
# Far from all calls, the value is expected at this quantile of theirs. A hopeful guess would spend
# the calls on the corners.
_FAR_QUANTILE = 0.75
# The noise of all points counts as so many repeats in that of one.
_POOLED_REPEATS = 8
# No mean is more exact than this share of the signal's variance, so that the matrix has a factor.
_JITTER = 1e-9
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


class Process:
    """A Gaussian process with a Matern kernel of smoothness 5/2, fitted to `data`.

    Its values are in units of `spread`, from `level`. `theta` has the parameters of the last fit,
    if there was one, in standard deviations of their priors.
    """

    def __init__(self, data: Means, theta: Array | None = None) -> None:
        self._data, self._repeats = data, float(np.sum(data.counts - 1))
        self.level = float(np.quantile(data.values, _FAR_QUANTILE))
        within = data.squares.sum() / data.counts.sum()
        self.spread = math.sqrt(data.values.var() + within) or 1.0
        self._values = (data.values - self.level) / self.spread
        self._squares = data.squares / self.spread**2
        size = 3 + data.features.shape[1] + data.ordered
        self.theta: Array = minimize(
            self._cost,
            np.zeros(size) if theta is None else theta,
            jac=True,
            bounds=[(-_SEARCHED, _SEARCHED)] * size,
            options={"maxfun": _FIRST_TRIALS if theta is None else _TRIALS},
        ).x
        self._factorise(self.theta)
        self._inverse_root = lapack.dtrtri(self._root, lower=True)[0]

    def mean(self, features: Array) -> Array:
        """Return the mean at each row."""
        return np.asarray(self._kernel(self._scaled(features), self._inputs)[0] @ self._weights)

    def predict(self, features: Array) -> tuple[Array, Array, Array]:
        """Return the mean at each row, its variance, and the root of what the calls explain."""
        between = self._kernel(self._scaled(features), self._inputs)[0]
        known = blas.dtrmm(1.0, self._inverse_root, between.T, lower=True)
        variance = np.maximum(self._signal - np.einsum("ij,ij->j", known, known), TINY)
        return between @ self._weights, variance, known

    def prior(self, features: Array, others: Array) -> Array:
        """Return the covariances between two sets of rows before any call."""
        return self._kernel(self._scaled(features), self._scaled(others))[0]

    def draws(self, features: Array, count: int, rng: np.random.Generator) -> Array:
        """Return so many rows of what the means at `features` may be, in the values' own units."""
        mean, _, known = self.predict(features)
        covariance = self.prior(features, features) - known.T @ known
        variances, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        return np.asarray(
            self.level + self.spread * (mean + rng.standard_normal((count, len(mean))) @ root)
        )

    def _scaled(self, features: Array) -> Array:
        """Return the features as the kernel sees them: warped, and in units of their lengths."""
        ordered, scaled = self._data.ordered, features.copy()
        scaled[:, :ordered] = warped(features[:, :ordered], self.warps)
        return np.asarray(scaled / self.lengths)

    def _kernel(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the covariances, and -6/5 of their slopes in the squared distance."""
        squares = first @ (-10 * second.T)
        squares += 5 * np.sum(first**2, axis=1)[:, None]
        squares += 5 * np.sum(second**2, axis=1)
        distances = np.sqrt(np.maximum(squares, 0, out=squares))
        decay = np.exp(math.log(self._signal) - distances)
        distances += 1
        distances *= decay
        squares *= decay
        squares /= 3
        squares += distances
        return squares, distances

    def _factorise(self, theta: Array) -> tuple[Array, Array]:
        """Adopt the parameters `theta`, and return what `_kernel` does for the data."""
        data, width = self._data, self._data.features.shape[1]
        self._signal = _SIGNAL * math.exp(_SIGNAL_SD * theta[0])
        self.noise = _NOISE * math.exp(_NOISE_SD * theta[1])
        logs = _SHARED_SD * theta[2] + _LENGTH_SD * theta[3 : 3 + width]
        self.lengths: Array = _LENGTH * math.sqrt(data.dim) * np.exp(logs)
        self.warps: Array = _WARP_SD * theta[3 + width :]
        self._inputs = self._scaled(data.features)
        kernel, slopes = self._kernel(self._inputs, self._inputs)
        errors = (_POOLED_REPEATS * self.noise + self._squares) * self._error_shares
        matrix = kernel + np.diag(errors + _JITTER * self._signal)
        self._root = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0]
        self._weights = lapack.dpotrs(self._root, self._values, lower=True)[0]
        return kernel, slopes

    @property
    def _error_shares(self) -> Array:
        """What turns a point's sum of squares, with the pooled one, into its mean's variance."""
        return 1 / ((_POOLED_REPEATS + self._data.counts - 1) * self._data.counts)

    def _cost(self, theta: Array) -> tuple[float, Array]:
        """Return the negative logarithm of the posterior density at `theta`, and its gradient."""
        data, (kernel, slopes) = self._data, self._factorise(theta)
        scatter = self._squares.sum() / self.noise
        cost = self._values @ self._weights + scatter + self._repeats * math.log(self.noise)
        cost = (cost + theta @ theta) / 2 + np.log(np.diag(self._root)).sum()
        # Twice the cost's slope in each entry of the matrix.
        pulls = lapack.dpotri(self._root, lower=True)[0]
        pulls = pulls + np.tril(pulls, -1).T - np.outer(self._weights, self._weights)
        by_noise = np.diag(pulls) @ self._error_shares * _POOLED_REPEATS * self.noise
        slopes *= pulls
        by_input = 5 / 3 * (slopes @ self._inputs - slopes.sum(axis=1)[:, None] * self._inputs)
        by_length = -np.sum(by_input * self._inputs, axis=0)
        bends = _warp_slopes(data.features[:, : data.ordered], self.warps)
        by_warp = np.sum((by_input / self.lengths)[:, : data.ordered] * bends, axis=0)
        firsts = [
            _SIGNAL_SD * np.sum(pulls * kernel) / 2,
            _NOISE_SD * (by_noise + self._repeats - scatter) / 2,
            _SHARED_SD * by_length.sum(),
        ]
        gradient = np.concatenate([firsts, _LENGTH_SD * by_length, _WARP_SD * by_warp])
        return float(cost), gradient + theta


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
