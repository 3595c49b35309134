"""Fit one polynomial to the pairs of many rounds.

Each pair gives two rows, its odd and its even part. A row's variance is the noise plus the square
of the polynomial's remainder, which grows as a power of the distance from the current point. So
distant rounds fade out as fast as the function demands, and on a quadratic they never do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from pcgrad._optimizer.noise import OUTLIER
from pcgrad._optimizer.pairs import Pairs
from pcgrad._optimizer.polynomial import Basis
from pcgrad._typing import Array

# Passes of fitting, then re-estimating the variances. Each round starts from the last one's.
_PASSES = 3
# Updates of the prior variances in each pass. They cost no work per row.
_PRIOR_UPDATES = 2
# Added to the unit diagonal of the normal equations, so that they can always be factored.
_JITTER = 1e-12
# The remainder is at least this share of the signal: normal equations resolve no less.
_LEAST_REMAINDER = 1e-6
# The remainder is estimated from the rows within this distance, in units of the pilot's reach.
_NEAR = 2.0
# Candidates for a variance, as multiples of the largest that the residuals could support.
_GRID = np.geomspace(1e-8, 1, 25)
# Residuals beyond this many variances count by their logarithm.
_TAIL = 9.0


@dataclass
class Variances:
    """What the fit learns about its own errors, in the frame."""

    # The mean square of the remainder at distance 1.
    remainder: float
    # One per group of terms.
    priors: Array
    # Noise that repeats at the centre cannot measure: that of the odd parts under common random
    # numbers, and the roughness of a deterministic function.
    hidden: float


@dataclass(frozen=True)
class Fit:
    """The posterior of the coefficients. Their covariance is ``root.T @ root``."""

    coefficients: Array
    root: Array
    variances: Variances
    inflation: Array


class Rows:
    """The regression's rows in the frame: all odd parts, then all even parts."""

    def __init__(self, rounds: list[Pairs], basis: Basis, centre: Array, inverse: Array) -> None:
        sizes = [len(pairs.odd) for pairs in rounds]
        self.pairs = sum(sizes)
        self.round = np.repeat(np.arange(len(rounds)), sizes)
        self.starts = np.cumsum([0, *sizes[:-1]])
        middle = (np.vstack([pairs.middle for pairs in rounds]) - centre) @ inverse.T
        half = np.vstack([pairs.half for pairs in rounds]) @ inverse.T
        centres = (np.array([pairs.centre for pairs in rounds]) - centre) @ inverse.T
        plus, minus = basis(middle + half), basis(middle - half)
        self.terms = np.vstack([plus - minus, plus + minus]) / 2
        self.values = np.concatenate([p.odd for p in rounds] + [p.even for p in rounds])
        self.count = np.tile(np.concatenate([pairs.count for pairs in rounds]), 2)
        self.noise = np.tile(np.repeat([pairs.variance for pairs in rounds], sizes), 2)

        power = basis.degree + 1
        length, offset = _square(half), _square(middle - centres[self.round])
        extent = length + 2 * _square(middle)
        # The remainder's effect on the gradient is common to a round, and does not average out.
        shared = 1 + (1 - length / np.maximum(extent, 1e-300)) * np.repeat(sizes, sizes) / basis.dim
        odd = length * extent ** (power - 1) * shared
        even = (length**2 + offset * extent) * extent ** (power - 2)
        # The remainder's mean square, per unit of it at distance 1: by row, and by round's level.
        self.growth = np.concatenate([odd, even])
        self.level_growth = _square(centres) ** power
        self.extent = np.tile(extent, 2)
        self.informative = np.concatenate([length > 0, np.ones(self.pairs, dtype=bool)])

    def whiten(self, variance: Array, remainder: float) -> tuple[Array, Array]:
        """Return terms and values with independent errors of variance 1.

        The remainder shifts all even parts of a round together. Subtracting the right share of
        their mean removes that correlation, and keeps what they say about the curvature.
        """
        table = np.column_stack([self.terms, self.values])
        even, weight = table[self.pairs :], 1 / variance[self.pairs :]
        total = np.add.reduceat(weight, self.starts)
        means = np.add.reduceat(even * weight[:, None], self.starts) / total[:, None]
        share = 1 - 1 / np.sqrt(1 + remainder * self.level_growth * total)
        even -= (share[:, None] * means)[self.round]
        table /= np.sqrt(variance)[:, None]
        return table[:, :-1], table[:, -1]


def fit(
    rows: Rows,
    basis: Basis,
    start: Variances,
    inflation: Array,
    floor: float,
    hides: Array,
    robust: bool,
) -> Fit:
    """Fit the coefficients and the variances in turn.

    `floor` is the least variance of a row, and `hides` is 1 for rows whose noise is hidden.
    """
    remainder, priors, hidden = start.remainder, start.priors, start.hidden
    measured = (1 - hides) * rows.noise / rows.count + floor
    near = rows.informative & (rows.extent <= _NEAR**2)
    near |= rows.informative & np.tile(rows.round == rows.round[-1], 2) & (near.sum() < 8)
    for _ in range(_PASSES):
        noise = measured + hidden * hides / rows.count
        assumed = remainder + 0.05 * noise[-1]
        variance = (noise + assumed * rows.growth) * inflation
        terms, values = rows.whiten(variance, assumed)
        coefficients, root, priors = _solve(terms, values, basis, priors)
        # Each row's error when it is left out, and the part of that which the fit itself causes.
        leverage = np.minimum(_square(terms @ root.T), 1 - 1e-9)
        squares = variance * ((values - terms @ coefficients) / (1 - leverage)) ** 2
        doubt = variance * leverage / (1 - leverage)

        remainder = _likeliest(squares[near], (noise + doubt)[near], rows.growth[near])
        signal = coefficients[1 : basis.dim + 2] @ coefficients[1 : basis.dim + 2]
        remainder = max(remainder, _LEAST_REMAINDER**2 * signal)
        rest = measured + doubt + (remainder + 0.05 * noise[-1]) * rows.growth
        if hides.any():
            hidden = _likeliest(squares[near], rest[near], (hides / rows.count)[near])
        inflation = _inflation(rows, squares / (rest + hidden * hides / rows.count), basis, robust)
    return Fit(coefficients, root, Variances(remainder, priors, hidden), inflation)


def _square(vectors: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", vectors, vectors))


def _solve(terms: Array, values: Array, basis: Basis, priors: Array) -> tuple[Array, Array, Array]:
    """Return the posterior's mean and root, and the priors after MacKay's updates."""
    gram, moments = terms.T @ terms, terms.T @ values
    for _ in range(_PRIOR_UPDATES):
        precision = 1 / priors[basis.group]
        scale = 1 / np.sqrt(np.diag(gram) + precision)
        normal = gram * scale * scale[:, None]
        np.fill_diagonal(normal, 1 + _JITTER)
        lower = cholesky(normal, lower=True, check_finite=False)
        root = solve_triangular(lower, np.diag(scale), lower=True, check_finite=False)
        coefficients = root.T @ (root @ moments)
        determined = np.bincount(basis.group, 1 - precision * _square(root.T))
        sizes = np.bincount(basis.group, coefficients**2)
        # Half an observation at the old value steadies groups that the data barely determine.
        updated = (sizes + 0.1 * priors) / (np.maximum(determined, 0) + 0.1)
        priors = np.concatenate([priors[:1], updated[1:]])
    return coefficients, root, priors


def _likeliest(squares: Array, known: Array, growth: Array) -> float:
    """Return the v under which `squares` best match the variances ``known + v * growth``."""
    telling = growth > 0
    if not telling.any():
        return 0.0
    ratios = np.sort(squares[telling] / growth[telling])
    candidates = np.append(0.0, 10 * ratios[3 * len(ratios) // 4] * _GRID)
    variances = known + candidates[:, None] * growth
    scores = squares / variances
    capped = np.minimum(scores, _TAIL) + 3 * np.log(np.maximum(scores / _TAIL, 1))
    return float(candidates[np.argmin(np.sum(capped + np.log(variances), axis=1))])


def _inflation(rows: Rows, scores: Array, basis: Basis, robust: bool) -> Array:
    """Return factors on the variances of rounds, and of single rows, that fit far too badly.

    The limit for a row rises with the number of rows, so that skewed noise keeps its mean.
    """
    capped = np.minimum(scores, _TAIL).reshape(2, -1).sum(axis=0)
    counts = np.add.reduceat(rows.informative.reshape(2, -1).sum(axis=0), rows.starts)
    by_round = np.tile(
        np.maximum(np.add.reduceat(capped, rows.starts) / counts / 2, 1)[rows.round], 2
    )
    if not robust:
        return np.asarray(by_round)
    limit = max(OUTLIER, math.sqrt(rows.pairs / basis.dim) / 2)
    excess = np.sqrt(scores / by_round) / limit
    return np.asarray(by_round * np.maximum(excess, 1) * np.maximum(excess / 2, 1))
