"""A regression of all outputs on one design of pairs.

Each output is a constant plus a power series in z / length, whose terms have one prior variance:
the output's `ratio` times that of its noise. One eigendecomposition then serves all outputs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pcgrad._typing import Array, Mask

# Candidates for an output's ratio, over the largest eigenvalue's inverse. They range from no signal
# to the least noise that the eigenvalues resolve.
_RATIOS = np.geomspace(1e-1, 1e15, 49)
# Gaps are filled at one in so many of them, which are a factor of ten apart.
_COARSER = 3
# Keeps the precision of the gaps invertible where two calls are the same, and is lost in any other.
_RIDGE = 1e-12
# The series ends with this degree. What follows counts as noise that grows with the distance.
_DEGREE = 3
# Keeps the logarithm of a constant output's scatter finite.
_LEAST_SCATTER = 1e-300


@dataclass(frozen=True)
class PooledPairs:
    """Distinct pairs of `points`, shape (n, 2, p), with mean `values` over `counts` repeats.

    A value is NaN if that output has failed in every repeat.
    """

    points: Array
    values: Array
    counts: Array

    @classmethod
    def pooled(cls, points: Array, values: Array) -> PooledPairs:
        """Average the repeats among pairs."""
        _, first, group, counts = np.unique(
            points.reshape(len(points), -1), True, True, True, axis=0
        )
        sums, worked = np.zeros((2, len(first), *values.shape[1:]))
        np.add.at(sums, group.ravel(), np.nan_to_num(values))
        np.add.at(worked, group.ravel(), ~np.isnan(values))
        order, means = np.argsort(first), sums / np.where(worked > 0, worked, np.nan)
        return cls(points[first[order]], means[order], counts[order].astype(np.float64))

    def joined(self, newer: PooledPairs, most: int) -> PooledPairs:
        """Return the latest `most` pairs of both."""
        both = zip(vars(self).values(), vars(newer).values(), strict=True)
        return PooledPairs(*(np.concatenate(parts)[-most:] for parts in both))


class OutputRegression:
    """All outputs around z = 0, from pairs at `z`.

    `coupling` is the variance of a pair's odd part over that of its even part. It is below 1 under
    common random numbers. Gaps in the calls are filled with what the other values lead one to
    expect, which gives the very fit that leaving them out would. A fit `like` this one lends its
    filling, to save the time.

    Attributes
    ----------
    noise : ndarray
        The variance of one call of each output.
    deviance : ndarray
        How badly `length` and `coupling` explain each output.
    """

    def __init__(
        self,
        z: Array,
        calls: PooledPairs,
        length: float,
        coupling: float,
        like: OutputRegression | None = None,
    ) -> None:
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
        self._axes, self._sizes = axes - unit @ (unit.T @ axes), np.maximum(sizes, 0)

        values = calls.values.reshape(len(products), -1)
        gaps, ratios = np.isnan(values), _RATIOS / (sizes[-1] or 1.0)
        self._filled: Array = like._filled if like else self._without_gaps(values, ratios)
        self._least_noise: Array = like._least_noise if like else _rounding(self._z, values)
        # The filling has no noise, and adds no knowledge.
        self._shares = np.maximum(1 - gaps.mean(axis=0), 1 / len(gaps))
        average = np.average(self._filled, axis=0, weights=np.repeat(calls.counts, 2))
        parts = self._axes.T @ self._rows(self._filled - average)
        self.ratio, deviance = self._best_ratios(parts, ratios)
        self.deviance = deviance + self._moved.sum() * math.log(coupling)
        self._gains = self.ratio / (1 + np.outer(self._sizes, self.ratio))
        self._residuals = parts * self._gains / self.ratio
        scatter = np.sum(parts * self._residuals, axis=0) / (len(parts) - 1) / self._shares
        self.noise = np.maximum(scatter, self._least_noise)
        self._coefficients, self._shared = parts * self._gains, (self._axes.T @ shared)[:, 0]
        self._level = average - self._shared @ self._coefficients / math.sqrt(self._calls)
        self._level[gaps.all(axis=0)] = np.nan

    def at(self, z: Array) -> tuple[Array, Array]:
        """Return the outputs' means at z, and their slopes with a row for each coordinate."""
        products = self._z @ z[:, None] / self.length
        slopes = sum(k * products ** (k - 1) for k in range(1, _DEGREE + 1)) * self._z / self.length
        terms = self._rows(np.hstack([_series(products), slopes])).T @ self._axes
        found = terms @ self._coefficients
        return self._level + found[0], found[1:]

    @property
    def terms(self) -> Array:
        """The prior variance of each output's terms."""
        return np.asarray(self.noise * self.ratio)

    @cached_property
    def mean_variance(self) -> Array:
        """The variance of each output's mean at z = 0."""
        unknown = self.ratio * self._mean_prior - self.ratio * (self._shared**2 @ self._gains)
        return np.asarray(self.noise * (1 + np.maximum(unknown, 0)) / (self._calls * self._shares))

    def slope_covariance(self, outputs: Mask, weights: Array) -> Array:
        """Return the sum of the covariances of the slopes there, times `weights` for `outputs`."""
        priors = weights * (self.terms / self._shares)[outputs]
        seen = self._rows(self._z).T @ self._axes
        left = priors.sum() * np.eye(len(seen)) - seen * (self._gains[:, outputs] @ priors) @ seen.T
        # Round-off may leave it a little negative.
        sizes, axes = np.linalg.eigh(left)
        return np.asarray(axes * np.maximum(sizes, 0) @ axes.T / self.length**2)

    @cached_property
    def correlation_root(self) -> Array:
        """A matrix with a column for each output, whose products are the errors' correlations."""
        sizes = np.linalg.norm(self._residuals, axis=0)
        return np.asarray(self._residuals / np.where(sizes > 0, sizes, 1))

    def _best_ratios(self, parts: Array, ratios: Array) -> tuple[Array, Array]:
        """Return each output's ratio, from its `parts` along the axes, and its least deviance."""
        spreads = 1 + np.outer(ratios, self._sizes)
        scatters = np.nan_to_num((1 / spreads) @ parts**2) + _LEAST_SCATTER
        noise = np.maximum(scatters / (len(parts) - 1), self._least_noise)
        deviances = (len(parts) - 1) * np.log(noise) + scatters / noise
        deviances += np.log(spreads).sum(axis=1, keepdims=True)
        return np.exp(np.log(ratios) @ softmax(-deviances / 2, axis=0)), deviances.min(axis=0)

    def _without_gaps(self, values: Array, ratios: Array) -> Array:
        """Return `values` with each output's gaps filled, at the ratio that its values favour."""
        gaps = np.isnan(values)
        level = np.nan_to_num(values[gaps.argmin(axis=0), np.arange(gaps.shape[1])])
        offsets, gaps = np.where(gaps, 0, values - level), gaps & ~gaps.all(axis=0)
        if not len(rows := np.flatnonzero(gaps.any(axis=1))):
            return np.asarray(level + offsets)
        to_parts = self._axes.T @ self._rows(np.eye(len(values)))
        weights = 1 / (1 + np.outer(ratios[::_COARSER], self._sizes))
        precisions = to_parts.T[rows] * weights[:, None] @ to_parts[:, rows]
        for k in np.flatnonzero(gaps.any(axis=0)):
            own, columns = np.flatnonzero(gaps[rows, k]), to_parts[:, gaps[:, k]]
            precision = precisions[:, own[:, None], own] + _RIDGE * np.eye(len(own))
            parts = to_parts @ offsets[:, k]
            fills = -np.linalg.solve(precision, (weights * parts @ columns)[..., None])[..., 0]
            scatters = np.sum(weights * (parts + fills @ columns.T) ** 2, axis=1) + _LEAST_SCATTER
            deviances = max(len(parts) - 1 - len(own), 0) * np.log(scatters)
            deviances += np.linalg.slogdet(precision)[1] - np.log(weights).sum(axis=1)
            offsets[gaps[:, k], k] = fills[np.argmin(deviances)]
        return np.asarray(level + offsets)

    def _rows(self, table: Array) -> Array:
        """Turn a row for each call into the pairs' even and odd parts, with noise alike in all."""
        plus, minus, (even, odd) = table[::2], table[1::2], self._weights[..., None]
        return np.vstack([(plus + minus) * even, ((plus - minus) * odd)[self._moved]])


def _rounding(points: Array, values: Array) -> Array:
    """Return the variance that rounding gives each output, if values at distinct `points` tie.

    Else the few counts of a rare event would pass for a steep curve without any noise.
    """
    rises = np.diff(
        np.sort(values[np.unique(points, axis=0, return_index=True)[1]], axis=0), axis=0
    )
    grids = np.min(rises, axis=0, where=rises > 0, initial=np.inf)
    ties = np.sum(rises == 0, axis=0) / max(len(rises), 1)
    return np.asarray(ties * np.where(np.isfinite(grids), grids, 0) ** 2 / 12)


def _series(products: Array) -> Array:
    total = products
    for _ in range(_DEGREE - 1):
        total = products * (1 + total)
    return total
