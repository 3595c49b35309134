"""The local model of a fit to data: a regression of every output, read beside the data.

Each output is a constant plus a power series in z / length, whose terms have one prior variance:
the output's `ratio` times that of its noise. One eigendecomposition then serves all outputs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.special import softmax

from pcgrad._calibration.formulas import balanced_step
from pcgrad._optimizer.descent.comparison import SIGNIFICANT
from pcgrad._optimizer.models.surface import within_radius
from pcgrad._optimizer.problem.feasible import FeasibleSet
from pcgrad._optimizer.problem.observed import Misfit
from pcgrad._typing import Array, Mask

# Candidates for an output's ratio, over the largest eigenvalue's inverse. They range from no signal
# to the least noise that the eigenvalues resolve.
_RATIOS = np.geomspace(1e-1, 1e15, 49)
# The series ends with this degree. What follows counts as noise that grows with the distance.
_DEGREE = 3
# Keeps the logarithm of a constant output's scatter finite.
_LEAST_SCATTER = 1e-300

# Gauss-Newton steps on the regression. A few follow a curved valley as far as it is known.
_STEPS = 6
# A step is tried at these shares of its length.
_BACKTRACKS = (1.0, 0.5, 0.2)
# A direction is determined if its slopes' square is clearly this share of their errors' variance.
_DETERMINED = 0.5
# No slope is known to better than this share of the steepest, which is about what differences give.
_PRECISION = 1e-6
# Slopes are wanted for their own sake too, as much as if the data missed by this many noises.
_LEAST_MISS = 0.02
# Probes go at least this share of the next move, so that their slopes say something about it.
_FOLLOWING = 0.1
# The bias that noise gives the misfit rests on the regression's prior, and is known to this share.
_BIAS_DOUBT = 0.5
# Keeps a matrix of zeros invertible.
_TINY = 1e-200


@dataclass(frozen=True)
class PooledPairs:
    """Distinct pairs of `points`, shape (n, 2, p), with mean `values` over `counts` repeats."""

    points: Array
    values: Array
    counts: Array

    @classmethod
    def pooled(cls, points: Array, values: Array) -> PooledPairs:
        """Average the repeats among pairs."""
        _, first, group, counts = np.unique(
            points.reshape(len(points), -1), True, True, True, axis=0
        )
        sums = np.zeros((len(first), *values.shape[1:]))
        np.add.at(sums, group.ravel(), values)
        order, sizes = np.argsort(first), counts.astype(np.float64)
        return cls(points[first[order]], (sums / sizes[:, None, None])[order], sizes[order])

    def joined(self, newer: PooledPairs, most: int) -> PooledPairs:
        """Return the latest `most` pairs of both."""
        both = zip(vars(self).values(), vars(newer).values(), strict=True)
        return PooledPairs(*(np.concatenate(parts)[-most:] for parts in both))


class OutputRegression:
    """All outputs around z = 0, from pairs at `z`.

    `coupling` is the variance of a pair's odd part over that of its even part. It is below 1 under
    common random numbers.

    Attributes
    ----------
    noise : ndarray
        The variance of one call of each output.
    deviance : ndarray
        How badly `length` and `coupling` explain each output.
    """

    def __init__(self, z: Array, calls: PooledPairs, length: float, coupling: float) -> None:
        self.length, self._z = length, z.reshape(-1, z.shape[-1]) / length
        self._weights = np.sqrt(np.outer([1, 1 / coupling], calls.counts / 2))
        # Two calls at one point with the same random numbers agree, which says nothing.
        self._moved = np.any(z[:, 0] != z[:, 1], axis=1) | (coupling == 1)
        products = self._z @ self._z.T
        kernel = _series(products) + np.diag(np.diag(products) ** (_DEGREE + 1))
        kernel, ones = self._rows(self._rows(kernel).T), self._rows(np.ones((len(products), 1)))
        self._calls, unit = float(np.sum(ones**2)), ones / np.linalg.norm(ones)
        # The constant has no prior, so it is projected out.
        shared = kernel @ unit
        self._mean_prior = float(unit[:, 0] @ shared[:, 0])
        shared -= self._mean_prior * unit
        kernel -= shared @ unit.T + unit @ (shared + self._mean_prior * unit).T
        sizes, axes = np.linalg.eigh(kernel)
        self._axes, sizes = axes - unit @ (unit.T @ axes), np.maximum(sizes, 0)

        values = calls.values.reshape(len(products), -1)
        average = np.average(values, axis=0, weights=np.repeat(calls.counts, 2))
        parts, dof = self._axes.T @ self._rows(values - average), len(sizes) - 1
        ratios = _RATIOS / (sizes[-1] or 1.0)
        spreads = 1 + np.outer(ratios, sizes)
        deviances = dof * np.log(np.nan_to_num((1 / spreads) @ parts**2) + _LEAST_SCATTER)
        deviances += np.log(spreads).sum(axis=1, keepdims=True)
        self.deviance = deviances.min(axis=0) + self._moved.sum() * math.log(coupling)
        self.ratio = np.exp(np.log(ratios) @ softmax(-deviances / 2, axis=0))
        self._gains = self.ratio / (1 + np.outer(sizes, self.ratio))
        self._residuals = parts * self._gains / self.ratio
        self.noise = np.sum(parts * self._residuals, axis=0) / dof
        self._coefficients, self._shared = parts * self._gains, (self._axes.T @ shared)[:, 0]
        self._level = average - self._shared @ self._coefficients / math.sqrt(self._calls)

    def at(self, z: Array) -> tuple[Array, Array]:
        """Return the outputs' means at z, and their slopes with a row for each coordinate."""
        products = self._z @ z[:, None] / self.length
        slopes = sum(k * products ** (k - 1) for k in range(1, _DEGREE + 1)) * self._z / self.length
        terms = self._rows(np.hstack([_series(products), slopes])).T @ self._axes
        found = terms @ self._coefficients
        return self._level + found[0], found[1:]

    @cached_property
    def mean_variance(self) -> Array:
        """The variance of each output's mean at z = 0."""
        unknown = self.ratio * self._mean_prior - self.ratio * (self._shared**2 @ self._gains)
        return np.asarray(self.noise * (1 + np.maximum(unknown, 0)) / self._calls)

    def slope_covariance(self, outputs: Mask, weights: Array) -> Array:
        """Return the sum of the covariances of the slopes there, times `weights` for `outputs`."""
        priors, seen = (
            weights * (self.noise * self.ratio)[outputs],
            self._rows(self._z).T @ self._axes,
        )
        left = priors.sum() * np.eye(len(seen)) - seen * (self._gains[:, outputs] @ priors) @ seen.T
        # Round-off may leave it a little negative.
        sizes, axes = np.linalg.eigh(left)
        return np.asarray(axes * np.maximum(sizes, 0) @ axes.T / self.length**2)

    @cached_property
    def correlation_root(self) -> Array:
        """A matrix with a column for each output, whose products are the errors' correlations."""
        sizes = np.linalg.norm(self._residuals, axis=0)
        return np.asarray(self._residuals / np.where(sizes > 0, sizes, 1))

    def _rows(self, table: Array) -> Array:
        """Turn a row for each call into the pairs' even and odd parts, with noise alike in all."""
        plus, minus, (even, odd) = table[::2], table[1::2], self._weights[..., None]
        return np.vstack([(plus + minus) * even, ((plus - minus) * odd)[self._moved]])


def _series(products: Array) -> Array:
    total = products
    for _ in range(_DEGREE - 1):
        total = products * (1 + total)
    return total


class LocalMisfit:
    """A regression in the frame ``x = centre + shape @ z``, weighed against the data."""

    def __init__(self, fit: OutputRegression, data: Misfit, centre: Array, shape: Array) -> None:
        self.fit, self.data, self.centre, self.shape = fit, data, centre, shape
        self._residuals, self._slopes = self._at(0 * centre)
        # Roots of the covariance of the weighed means, and of one call.
        self._errors, self._noise = self._root(fit.mean_variance), self._root(fit.noise)
        # What the slopes' errors add to the curvature on average.
        least = _PRECISION**2 * np.sum(self._slopes**2) + _TINY
        self._doubt = fit.slope_covariance(data.used, data.precisions) + least * np.eye(len(centre))
        self.curvature = self._slopes @ self._slopes.T + self._doubt
        self._inverse = np.linalg.inv(self.curvature)
        # The move that a change in each residual brings about.
        self._response = self._slopes.T @ self._inverse

    def misfit(self, fitted: bool = False) -> tuple[float, float]:
        """Return the misfit at the centre, without the bias from noise, and its standard error.

        If the centre was `fitted` to these calls, it has absorbed a part of their errors.
        """
        errors, residuals = self._errors, self._residuals
        mean = residuals @ residuals - np.sum(errors**2) + 2 * fitted * self._absorbed(errors)
        variance = 4 * np.sum((errors @ residuals) ** 2) + 2 * np.sum((errors @ errors.T) ** 2)
        return float(mean), math.sqrt(variance + (_BIAS_DOUBT * np.sum(errors**2)) ** 2)

    def gradient(self) -> tuple[Array, Array]:
        """Return the misfit's gradient, and its covariance."""
        pulls, from_means = self.data.pulls(self._residuals), self._errors @ self._slopes.T
        # Outputs whose noise is correlated add up by another factor than independent ones.
        apart = pulls**2 @ self.fit.noise[self.data.used]
        factor = np.sum((self._noise @ self._residuals) ** 2) / apart if apart else 1.0
        from_slopes = factor * self.fit.slope_covariance(self.data.used, pulls**2)
        return 2 * self._slopes @ self._residuals, 4 * (from_means.T @ from_means + from_slopes)

    def minimise(self, feasible: FeasibleSet, radius: float) -> tuple[Array, float]:
        """Return a feasible point within `radius`, and the decrease that it promises.

        It minimises the expected misfit, so doubt about the slopes damps the move.
        """
        x, value = self.centre, (first := float(self._residuals @ self._residuals))
        for _ in range(_STEPS):
            move = self._gauss_newton(feasible.tangent(x), self.moves_to(x), radius) - x
            tries = (
                feasible.project(x + s * move, self.shape, feasible.nonlinear) for s in _BACKTRACKS
            )
            better = (own for own in tries if own is not None and self._expected(own) < value)
            if (found := next(better, None)) is None:
                break
            x, value = found, self._expected(found)
        return x, first - value

    def promise(self, feasible: FeasibleSet, radius: float) -> float:
        """Return the decrease that the slopes alone promise within `radius`.

        Unlike that of `minimise`, it does not vanish where the outputs bend within the radius.
        """
        z = self.moves_to(
            self._gauss_newton(feasible.tangent(self.centre), 0 * self.centre, radius)
        )
        left = self._residuals + z @ self._slopes
        return float(self._residuals @ self._residuals - left @ left - z @ self._doubt @ z)

    def moves_to(self, x: Array) -> Array:
        """Return the z of a point."""
        return np.asarray(np.linalg.solve(self.shape, x - self.centre), dtype=np.float64)

    def noise_loss(self) -> float:
        """Return the loss that the regression's errors are expected to cause."""
        return float(np.sum(self._inverse * self.gradient()[1])) / 4

    def balanced_step(self, trial: Array, pairs: int, coupling: float) -> float:
        """Return the probes' width for so many `pairs`, before a move to `trial`.

        This is the paper's trade. Noise in the slopes misleads the move, as far as it is long or
        the residuals are large. The bend shifts the means, and the third-order term the slopes.
        """
        fit, weakness = self.fit, np.trace(self._inverse)
        noise, bends = self._noise, self._root(fit.noise * fit.ratio) / fit.length**2
        move, unmatched = float(np.linalg.norm(z := self.moves_to(trial))), self._at(z)[0]
        noisy, bent = (np.sum((own @ unmatched) ** 2) for own in (noise, bends / fit.length))
        noisy += _LEAST_MISS**2 * np.sum(noise**2) * self.noise() ** 2
        variance = (
            coupling * len(self.centre) * (move**2 * self._absorbed(noise) + weakness * noisy)
        )
        bias = math.sqrt(self._absorbed(bends) + weakness * bent)
        return max(float(balanced_step(bias, variance, pairs)), _FOLLOWING * move)

    @cached_property
    def strengths(self) -> tuple[Array, Array]:
        """The slopes' square over their errors' variance along some axes, the weakest first."""
        strengths, axes = eigh(self._slopes @ self._slopes.T, self._doubt)
        return strengths, axes

    def parameter_roots(self) -> tuple[Array, Array, Array]:
        """Return roots of the minimum's covariance, from the noise and from data with errors of 1.

        The rows of a third matrix are the directions that the data leave open.
        """
        strengths, axes = self.strengths
        # Errors alone give each a mean of 1, as a chi-square over the outputs that carry the noise.
        shares = self.fit.noise[self.data.used] * self.data.precisions + _TINY
        spread = math.sqrt(2 * np.sum((shares / shares.sum()) ** 2))
        known = strengths > 1 + _DETERMINED + SIGNIFICANT * spread
        root = axes.T[known] / np.sqrt(strengths[known, None] - 1)
        sizes, turn = np.linalg.eigh(self.gradient()[1] / 4)
        errors = (turn * np.sqrt(np.maximum(sizes, 0))).T
        return errors @ root.T @ root, root, np.linalg.qr(axes[:, ~known])[0].T

    def noise(self) -> float:
        """Return the standard deviation of one call's residuals, as a root mean square."""
        return math.sqrt(np.sum(self._noise**2) / len(self._residuals))

    def is_exact(self) -> bool:
        """Return whether the noise is no more than round-off."""
        return bool(self.noise() ** 2 <= _PRECISION**3 * np.trace(self.curvature) + _TINY)

    def _at(self, z: Array) -> tuple[Array, Array]:
        means, slopes = self.fit.at(z)
        return self.data.residuals(means), self.data.weigh(slopes[:, self.data.used])

    def _expected(self, x: Array) -> float:
        z = self.moves_to(x)
        return float(np.sum(self._at(z)[0] ** 2) + z @ self._doubt @ z)

    def _root(self, variances: Array) -> Array:
        return self.data.weigh((self.fit.correlation_root * np.sqrt(variances))[:, self.data.used])

    def _absorbed(self, root: Array) -> float:
        """Return the mean square of the part of such errors that a move would follow."""
        return max(float(np.sum((root @ self._response) * (root @ self._slopes.T))), 0.0)

    def _gauss_newton(self, feasible: FeasibleSet, z: Array, radius: float) -> Array:
        """Return the best point of the model that is linear around z."""
        residuals, slopes = self._at(z)
        curvatures, axes = np.linalg.eigh(slopes @ slopes.T + self._doubt)
        curvatures = np.maximum(curvatures, _PRECISION**2 * curvatures[-1])
        pull, axes = axes.T @ slopes @ (z @ slopes - residuals), self.shape @ axes

        def solve(damping: float) -> Array:
            damped = curvatures + damping
            x = self.centre + axes @ (pull / damped)
            # The nearest feasible point in the model's own metric is its constrained minimum.
            found = feasible.project(x, axes / np.sqrt(damped / damped[0]), [])
            return self.moves_to(feasible.box.clip(x) if found is None else found)

        return self.centre + self.shape @ within_radius(solve, radius, float(curvatures[0]))
