"""The data of a fit, and how far the outputs' means lie from them under each loss.

Every loss is a sum of squares of transformed residuals. Near given means that is a plain weighted
fit, so one regression and one kind of move serve them all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtr, xlogy

from pcgrad._typing import Array, Mask

LOSSES = ("linear", "huber", "poisson")

# Huber's loss turns from a parabola to a line at this many sigma. On clean data that costs 1% of
# the efficiency of least squares.
_HUBER = 2.0
# For the covariance, a residual is an outlier from this many sigma, as one clean datum in 370 is.
_OUTLIER = 3.0
# For a clean datum: the chance that its pull is not limited, and the variance of that pull.
_CLEAN_SLOPE = float(chdtr(1, _HUBER**2))
_CLEAN_VARIANCE = float(chdtr(3, _HUBER**2)) + _HUBER**2 * (1 - _CLEAN_SLOPE)
# Below this mean count the deviance residual goes on as a line, so that zero and less are finite.
_LEAST_MEAN = 1e-30
# Within this share of a count, the deviance's formula cancels, and its series is more accurate.
_SERIES = 1e-4
# A call has failed if its misfit is beyond this, since its variance would soon overflow.
_MOST_MISFIT = 1e120


@dataclass(frozen=True)
class Misfit:
    """The `data` of the outputs that are `used`, a `root` of their covariance, and the `loss`.

    The root is a vector of standard errors, or a lower triangle.
    """

    used: Mask
    data: Array
    root: Array
    loss: str = "linear"
    # What `around` sets: each residual's slope by its plain counterpart, and the least mean count.
    weights: Array | float = 1.0
    least: Array | float = _LEAST_MEAN

    def around(self, outputs: Array, errors: Array) -> Misfit:
        """Return the misfit with the weights at these means of all outputs, of those `errors`."""
        if self.loss == "linear":
            return self
        if self.loss == "huber":
            sizes = np.maximum(np.abs(self.plain_residuals(outputs)), _HUBER)
            return replace(self, weights=_HUBER / _huber(sizes))
        # A mean count that is lost in its own error would get any weight at all. Where n calls have
        # all counted zero, that error is 1 / n, which the other outputs show.
        means, errors = self._filled(outputs), np.nan_to_num(errors[self.used])
        least = np.maximum(errors, errors @ errors / (np.abs(means).sum() or 1.0) + _LEAST_MEAN)
        means = np.maximum(means, least)
        return replace(self, weights=_deviance_slopes(means, self.data), least=least)

    def residuals(self, outputs: Array) -> Array:
        """Return the terms whose squares sum to the misfit of `outputs`. A missing one gives 0."""
        if self.loss == "poisson":
            terms = deviance_residuals(self._filled(outputs), self.data, self.least)
            return np.where(np.isnan(outputs[..., self.used]), 0, terms)
        plain = self.plain_residuals(outputs)
        return _huber(plain) if self.loss == "huber" else plain

    def costs(self, values: Array) -> Array:
        """Return each call's misfit, as if its missing outputs were like its others, or NaN."""
        shares = np.mean(~np.isnan(values[:, self.used]), axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            costs = np.sum(self.residuals(values) ** 2, axis=1) / shares
        return np.where(costs < _MOST_MISFIT, costs, np.nan)

    def plain_residuals(self, outputs: Array) -> Array:
        """Return those of the linear loss."""
        return self._whitened(self._filled(outputs) - self.data)

    def weigh(self, changes: Array) -> Array:
        """Return what small `changes` in the outputs in use, on its last axis, do to the terms."""
        return self._whitened(changes) * self.weights

    @property
    def errors(self) -> Array:
        """The data's standard errors."""
        return np.asarray(np.linalg.norm(np.c_[self.root], axis=1))

    @cached_property
    def precisions(self) -> Array:
        """What a change of 1 in each output in use adds to the misfit at its minimum."""
        if self.root.ndim == 1:
            return np.asarray((self.weights / self.root) ** 2)
        return np.asarray(np.sum(self.weigh(np.eye(len(self.root))) ** 2, axis=1))

    def pulls(self, residuals: Array) -> Array:
        """Return the derivative of half the misfit by each output in use."""
        weighed = residuals * self.weights
        if self.root.ndim == 1:
            return weighed / self.root
        return np.asarray(solve_triangular(self.root, weighed, lower=True, trans="T"))

    def pull_moments(self, outputs: Array) -> tuple[Array, Array]:
        """Return the mean slope of each term's pull, and its variance, as the data would vary.

        Both are in units of the `weights`. They are the bread and the meat of a sandwich estimate.
        """
        slopes: Array = np.ones(len(self.data))
        variances = slopes
        if self.loss == "huber":
            is_clean = np.abs(self.plain_residuals(outputs)) < _OUTLIER
            slopes = np.where(is_clean, _CLEAN_SLOPE, 0.0)
            variances = np.where(is_clean, _CLEAN_VARIANCE, _HUBER**2)
        elif self.loss == "poisson":
            slopes = variances = np.asarray(1 / np.maximum(self._filled(outputs), self.least))
        return slopes / self.weights**2, variances / self.weights**2

    def _filled(self, outputs: Array) -> Array:
        own = outputs[..., self.used]
        return np.where(np.isnan(own), self.data, own)

    def _whitened(self, table: Array) -> Array:
        if self.root.ndim == 1:
            return table / self.root
        return np.asarray(solve_triangular(self.root, table.T, lower=True, check_finite=False).T)


def deviance_residuals(means: Array, counts: Array, least: Array | float = _LEAST_MEAN) -> Array:
    """Return the signed roots of Poisson's deviance, which go on as a line below `least`."""
    held = np.maximum(means, least)
    return _signed_roots(held, counts) + (means - held) * _deviance_slopes(held, counts)


def _signed_roots(means: Array, counts: Array) -> Array:
    share = 1 - counts / means
    series = means * share**2 * (1 + share / 3)
    formula = 2 * (means - counts + xlogy(counts, counts / means))
    return np.asarray(np.sign(share) * np.sqrt(np.where(np.abs(share) < _SERIES, series, formula)))


def _deviance_slopes(means: Array, counts: Array) -> Array:
    roots = _signed_roots(means, counts)
    at_count = roots == 0
    return np.where(at_count, means**-0.5, (1 - counts / means) / np.where(at_count, 1, roots))


def _huber(residuals: Array) -> Array:
    sizes = np.abs(residuals)
    limited = math.sqrt(_HUBER) * np.sqrt(2 * np.maximum(sizes, _HUBER) - _HUBER)
    return np.asarray(np.sign(residuals) * np.minimum(sizes, limited))
