"""The global model: Gaussian processes over the whole box, for the objective and each limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from pcgrad._box import Box
from pcgrad._typing import Array

# The prior of each length scale is log-normal around this, times the root of the dimension, since
# distances in a cube grow so.
_LENGTH = 0.2
# The priors' medians of the signal's and the noise's variance, in units of the values' spread.
_SIGNAL, _NOISE = 1.0, 0.07
# The standard deviations of the logarithms of the signal's variance, a length, and the noise's.
_SPREADS = (1.5, 0.8, 2.5)
# The search for them stays within so many of those, where the kernel matrix can be factored.
_SEARCHED = 3.5
# scikit-learn warns of a parameter near its own bounds, so those lie far beyond that search.
_UNBOUNDED = (1e-30, 1e30)
# Each fit starts from the last one's parameters, so a few trials keep up with the data.
_FIRST_TRIALS, _TRIALS = 20, 4
# Far from all calls, the value is expected at this quantile of theirs. A hopeful guess would spend
# the calls on the corners.
_FAR_QUANTILE = 0.75
# Keeps a division by a standard deviation, or a logarithm, finite.
_TINY = 1e-12


class Process:
    """A Gaussian process with a Matern kernel and white noise, fitted to `values` at `features`.

    Its values are in units of `spread`, from `level`. `theta` is the last fit's, if there was one.
    """

    def __init__(self, features: Array, values: Array, theta: Array | None) -> None:
        dim = features.shape[1]
        self.level = float(np.quantile(values, _FAR_QUANTILE))
        self.spread = float(values.std()) or 1.0
        lengths = np.full(dim, _LENGTH * math.sqrt(dim))
        kernel = ConstantKernel(_SIGNAL, _UNBOUNDED) * Matern(lengths, _UNBOUNDED, nu=2.5)
        kernel += WhiteKernel(_NOISE, _UNBOUNDED)
        prior, spreads = kernel.theta, np.repeat(_SPREADS, [1, dim, 1])

        def likeliest(cost: Callable[..., Any], start: Array, bounds: Array) -> tuple[Array, float]:
            def penalised(z: Array) -> tuple[float, Array]:
                value, slopes = cost(prior + spreads * z)
                return value + z @ z / 2, slopes * spreads + z

            found = minimize(
                penalised,
                0 * prior if theta is None else (theta - prior) / spreads,
                jac=True,
                bounds=[(-_SEARCHED, _SEARCHED)] * len(prior),
                options={"maxfun": _FIRST_TRIALS if theta is None else _TRIALS},
            )
            return prior + spreads * found.x, found.fun

        self._fit = GaussianProcessRegressor(kernel, optimizer=likeliest).fit(
            features, (values - self.level) / self.spread
        )
        self.theta: Array = self._fit.kernel_.theta
        self._kernel, variances = self._fit.kernel_.k1, np.exp(self.theta)
        self._signal, self.lengths, self.noise = variances[0], variances[1:-1], variances[-1]

    def predict(self, features: Array) -> tuple[Array, Array, Array]:
        """Return the mean at each row, its variance, and the root of what the calls explain."""
        between = self._kernel(features, self._fit.X_train_)
        known = solve_triangular(self._fit.L_, between.T, lower=True, check_finite=False)
        variance = np.maximum(self._signal - np.einsum("ij,ij->j", known, known), _TINY)
        return between @ self._fit.alpha_, variance, known

    def covariance(self, features: Array, known: Array, row: int) -> Array:
        """Return the covariance of the mean at each row with that at one `row`."""
        return np.asarray(self._kernel(features, features[[row]])[:, 0] - known[:, row] @ known)


@dataclass(frozen=True)
class GlobalModel:
    """The `objective`, and `others` whose means must lie within `limits`."""

    objective: Process
    others: list[Process]
    limits: Box

    def log_chance(self, features: Array) -> Array:
        """Return the logarithm of the chance that all limits hold at each row."""
        total = np.zeros(len(features))
        for process, low, high in zip(
            self.others, self.limits.lower, self.limits.upper, strict=True
        ):
            mean, variance, _ = process.predict(features)
            mean, sd = process.level + process.spread * mean, process.spread * np.sqrt(variance)
            total += log_ndtr((high - mean) / sd) + log_ndtr((mean - low) / sd)
        return total

    def promise(self, features: Array, best: float) -> Array:
        """Return the logarithm of the expected improvement on `best`, where the limits hold."""
        mean, variance, _ = self.objective.predict(features)
        return _log_improvement(best - mean, variance) + self.log_chance(features)

    def choose(self, features: Array, best: float, count: int) -> list[int]:
        """Return the most promising rows, each as if those before it had been called."""
        objective, chance = self.objective, self.log_chance(features)
        (mean, variance, known), chosen = objective.predict(features), []
        for _ in range(count):
            chosen.append(row := int(np.argmax(_log_improvement(best - mean, variance) + chance)))
            told = objective.covariance(features, known, row)
            told /= math.sqrt(variance[row] + objective.noise)
            known, variance = np.vstack([known, told]), np.maximum(variance - told**2, _TINY)
            best = min(best, mean[row])
        return chosen


def _log_improvement(gain: Array, variance: Array) -> Array:
    sd = np.sqrt(variance)
    z = gain / sd
    expected = z * ndtr(z) + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    # Far below zero that underflows, and z alone keeps the order.
    return np.asarray(np.log(sd * np.maximum(expected, _TINY)) + z * (expected < _TINY))
