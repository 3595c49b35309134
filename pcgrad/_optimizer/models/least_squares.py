"""The local model of a fit to data: a regression of every output on one shared design.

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
# The series ends with this degree. What follows counts as noise that grows with the distance.
_DEGREE = 3
# Keeps the logarithm of a constant output's scatter finite.
_TINY = 1e-300


@dataclass(frozen=True)
class Calls:
    """Distinct pairs of `points`, shape (n, 2, p), with mean `values` over `counts` repeats."""

    points: Array
    values: Array
    counts: Array

    @classmethod
    def pooled(cls, points: Array, values: Array) -> Calls:
        """Average the repeats among pairs."""
        _, first, group, counts = np.unique(
            points.reshape(len(points), -1), True, True, True, axis=0
        )
        sums = np.zeros((len(first), *values.shape[1:]))
        np.add.at(sums, group.ravel(), values)
        order, sizes = np.argsort(first), counts.astype(np.float64)
        return cls(points[first[order]], (sums / sizes[:, None, None])[order], sizes[order])

    def joined(self, newer: Calls, most: int) -> Calls:
        """Return the latest `most` pairs of both."""
        both = zip(vars(self).values(), vars(newer).values(), strict=True)
        return Calls(*(np.concatenate(parts)[-most:] for parts in both))


class Regression:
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

    def __init__(self, z: Array, calls: Calls, length: float, coupling: float) -> None:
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
        deviances = dof * np.log(np.nan_to_num((1 / spreads) @ parts**2) + _TINY)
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
