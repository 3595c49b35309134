"""A Bayesian regression of the mean on orthogonal terms, which learns what sizes to expect of them.

The logarithm of a term's prior variance adds up over its factors. Each brings its own size, less a
power of its function's degree, and each after the first pays for being an interaction. Those
*settings*, and the noise's, are fitted by the marginal likelihood, with Newton steps on the average
information matrix. The draws vary the settings too.

The search's Gaussian process would need an integral over the space for each share and each draw.
Here a share is a sum of squared coefficients.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cho_solve, lapack, solve_triangular
from scipy.optimize import minimize

from pcgrad._tuning.importance.terms import Terms, products
from pcgrad._typing import Array, Indices

# Variances are in units of that of the values. Each prior is log-normal, with a median and the
# standard deviation of its logarithm. That of a straight line, times the number of factors:
_LINE, _LINE_SD = 0.2, 1.5
# What each further factor multiplies it by, times their number.
_INTERACTION, _INTERACTION_SD = 0.2, 1.5
# A factor's own size. Sizes a hundred times apart are common.
_SIZE_SD = 2.0
# The noise of one call, and the misfit: what repeats agree on, but the terms do not follow.
_NOISE, _NOISE_SD, _MISFIT, _MISFIT_SD = 0.05, 3.0, 0.02, 2.5
# The power by which variances fall with the degree is 2 for a step and 4 for a kink. It is normal,
# with a part that all factors share and one of their own, each with this standard deviation.
_POWER, _POWER_SD = 3.0, 1.0
# The variance of the constant, which leaves the level open.
_LEVEL = 25.0
# No mean counts as more exact than this. Finer detail changes no share.
_FLOOR = 1e-5
# Settings are in standard deviations of their priors, and stay within so many.
_REACH = 4.0
# The terms are chosen anew so many times, each followed by up to so many steps.
_ROUNDS, _STEPS = 3, 4
# No step changes a setting by more than this, beyond which a variance is far from linear in it.
_LONGEST_STEP = 1.0
# A step that promises less than this, in the logarithm of the density, is not taken.
_SETTLED = 0.1
# A step that goes uphill is cut to these shares.
_SHORTENINGS = (1.0, 0.3, 0.1)
# The settings are drawn in so many opposite pairs, and the coefficients so many times for each.
_SETTING_PAIRS, _DRAWS = 8, 8


class Means(NamedTuple):
    """The means of `counts` calls at some `points`, and the sum of all `squares` around them."""

    points: Array
    values: Array
    counts: Array
    squares: float


class _Fit(NamedTuple):
    """The regression under some settings, and the negative logarithm of their density."""

    settings: Array
    variances: Array
    noise: float
    misfit: float
    errors: Array
    # The Cholesky factor of the values' covariance, and its inverse times the values.
    root: Array
    weights: Array
    cost: float


class Expansion:
    """The regression of `data`, which should have a spread of about 1, on some of the `terms`.

    Attributes
    ----------
    orders : ndarray of int
        The terms that it has chosen.
    is_exhaustive : bool
        Whether every point of the space has been called, and the terms leave no misfit.
    log_odds : float
        The logarithm of the Bayes factor against a mean that is the same everywhere.
    """

    def __init__(self, terms: Terms, data: Means) -> None:
        self._terms, self._data, self._repeats = terms, data, float(np.sum(data.counts - 1))
        self._functions = terms.functions(data.points)
        # The noise, the misfit, three shared settings, and each factor's size and power.
        settings = np.zeros(5 + 2 * len(terms.factors))
        for _ in range(_ROUNDS):
            self._choose_terms(settings)
            self._fit, self._curvature = self._descended(self._fitted(settings))
            settings = self._fit.settings
        # Laplace's approximation, in the settings that only this model has.
        cost = self._fit.cost + np.log(np.diag(self._curvature)[2:]).sum()
        self.log_odds = float(self._cost_without_effects() - cost)

    @property
    def coefficients(self) -> Array:
        """The likeliest coefficient of each term."""
        return np.asarray(self._fit.variances * (self._rows @ self._fit.weights))

    @property
    def misfit(self) -> float:
        """The variance of the mean that the terms do not follow."""
        return self._fit.misfit

    @property
    def forecasts(self) -> Array:
        """The mean at each point, as the other points predict it."""
        inverse = lapack.dtrtri(self._fit.root, lower=True)[0]
        return np.asarray(self._data.values - self._fit.weights / np.sum(inverse**2, axis=0))

    def draws(self, rng: np.random.Generator) -> Array:
        """Return rows of what the coefficients may be."""
        normals = rng.standard_normal((len(self._curvature), _SETTING_PAIRS))
        moves = solve_triangular(self._curvature, normals, lower=True, trans="T").T
        found = []
        for settings in self._fit.settings + np.vstack([moves, -moves]):
            fit = self._fitted(settings)
            prior = np.sqrt(fit.variances) * rng.standard_normal((_DRAWS, len(fit.variances)))
            noise = np.sqrt(fit.errors) * rng.standard_normal((_DRAWS, len(fit.errors)))
            misses = self._data.values - prior @ self._rows - noise
            found.append(prior + fit.variances * (self._rows @ _solved(fit.root, misses.T)).T)
        return np.vstack(found)

    def _choose_terms(self, settings: Array) -> None:
        """Adopt the terms with the largest variances, and the linear map to their logarithms."""
        factors = self._terms.factors
        is_ordered = np.array([own.basis.parameter.is_ordered for own in factors])
        # A category's functions have no order, and share one variance.
        shared = np.log(np.where(is_ordered, 1, [own.basis.count for own in factors]))
        price = math.log(_INTERACTION / len(factors))
        sizes, powers = np.split(settings[5:], 2)
        sizes = price + _INTERACTION_SD * settings[3] + _SIZE_SD * sizes - shared
        powers = is_ordered * (_POWER + _POWER_SD * (settings[4] + powers))
        self.orders: Indices = self._terms.likeliest(
            [
                size - power * np.log(np.arange(1, own.basis.count + 1))
                for own, size, power in zip(factors, sizes, powers, strict=True)
            ]
        )
        self._rows = products(self._functions, self.orders)
        is_covered = len(self.orders) <= len(self._data.values)
        self.is_exhaustive = is_covered and self._terms.are_all(self.orders)
        has, degrees = self.orders > 0, is_ordered * np.log(np.maximum(self.orders, 1))
        further, degree = has.sum(axis=1) - 1, degrees.sum(axis=1)
        self._medians = math.log(_LINE / len(factors)) + price * further - _POWER * degree
        self._medians -= has @ shared
        scalars = [_LINE_SD + 0 * degree, _INTERACTION_SD * further, -_POWER_SD * degree]
        self._slopes = np.column_stack([*scalars, _SIZE_SD * has, -_POWER_SD * degrees])
        self._medians[0], self._slopes[0] = math.log(_LEVEL), 0

    def _noises(self, first: Array, second: Array) -> tuple[Array, Array]:
        misfit = (not self.is_exhaustive) * _MISFIT * np.exp(_MISFIT_SD * second)
        return _NOISE * np.exp(_NOISE_SD * first), misfit

    def _scatter_cost(self, noise: Array) -> Array:
        """Return the cost of the calls' scatter around their means, under the `noise`."""
        return np.asarray(self._data.squares / noise + self._repeats * np.log(noise)) / 2

    def _fitted(self, settings: Array) -> _Fit:
        settings = np.clip(settings, -_REACH, _REACH)
        # No term is larger than the level, which keeps the matrix fit to be factored.
        logs = np.minimum(self._medians + self._slopes @ settings[2:], math.log(_LEVEL))
        variances, (noise, misfit) = np.exp(logs), self._noises(*settings[:2])
        errors = noise / self._data.counts + misfit + _FLOOR
        matrix = blas.dsyrk(1.0, (np.sqrt(variances)[:, None] * self._rows).T, lower=True)
        np.fill_diagonal(matrix, matrix.diagonal() + errors)
        root = lapack.dpotrf(matrix, lower=True, overwrite_a=True)[0]
        weights = _solved(root, self._data.values)
        cost = (self._data.values @ weights + settings @ settings) / 2 + np.log(np.diag(root)).sum()
        cost += self._scatter_cost(noise)
        return _Fit(settings, variances, float(noise), float(misfit), errors, root, weights, cost)

    def _descended(self, fit: _Fit) -> tuple[_Fit, Array]:
        """Return a likelier fit, and the Cholesky factor of the cost's curvature near it."""
        for _ in range(_STEPS):
            gradient, curvature = self._derivatives(fit)
            gradient[(np.abs(fit.settings) == _REACH) & (gradient * fit.settings < 0)] = 0
            step = -_solved(curvature, gradient)
            if -step @ gradient / 2 < _SETTLED:
                break
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
            tries = (self._fitted(fit.settings + share * step) for share in _SHORTENINGS)
            if (better := next((own for own in tries if own.cost < fit.cost), None)) is None:
                break
            fit = better
        return fit, curvature

    def _derivatives(self, fit: _Fit) -> tuple[Array, Array]:
        """Return the cost's gradient in the settings, and the Cholesky factor of its curvature."""
        inverse = lapack.dtrtri(fit.root, lower=True)[0]
        whitened, pulls = (
            blas.dtrmm(1.0, inverse, self._rows.T, lower=True),
            self._rows @ fit.weights,
        )
        by_term = fit.variances * (np.einsum("ij,ij->j", whitened, whitened) - pulls**2)
        by_error = np.einsum("ij,ij->j", inverse, inverse) - fit.weights**2
        counts = self._data.counts
        errors = np.column_stack(
            [_NOISE_SD * fit.noise / counts, _MISFIT_SD * fit.misfit + 0 * counts]
        )
        gradient = np.append(by_error @ errors, by_term @ self._slopes) / 2 + fit.settings
        scatter = self._data.squares / fit.noise
        gradient[0] += _NOISE_SD * (self._repeats - scatter) / 2
        # The slopes of the covariance matrix, times the weights and whitened.
        of_terms = whitened @ ((fit.variances * pulls)[:, None] * self._slopes)
        moves = np.hstack([inverse @ (fit.weights[:, None] * errors), of_terms])
        curvature = moves.T @ moves / 2 + np.eye(len(gradient))
        curvature[0, 0] += _NOISE_SD**2 * max(scatter, self._repeats) / 2
        return gradient, np.linalg.cholesky(curvature)

    def _cost_without_effects(self) -> float:
        """Return the least cost of a regression on the constant alone."""
        values, counts = self._data.values, self._data.counts

        def cost(settings: Array) -> float:
            noise, misfit = self._noises(*settings)
            weights = 1 / (noise / counts + misfit + _FLOOR)
            total = 1 / _LEVEL + weights.sum()
            squares = weights @ values**2 - (weights @ values) ** 2 / total
            logs = math.log(_LEVEL * total) - np.log(weights).sum()
            return float((squares + logs + settings @ settings) / 2 + self._scatter_cost(noise))

        return float(minimize(cost, np.ones(2), bounds=[(-_REACH, _REACH)] * 2).fun)


def _solved(root: Array, right: Array) -> Array:
    return np.asarray(cho_solve((root, True), right, check_finite=False))
