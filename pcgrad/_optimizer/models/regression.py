"""Fit one polynomial to the pairs of many rounds, together with the sizes of its errors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from pcgrad._calibration.running_noise import OUTLIER, RunningNoise
from pcgrad._optimizer.models.interface import COUPLED_POWER
from pcgrad._optimizer.models.polynomial import Basis
from pcgrad._optimizer.models.rows import Rows, squared_lengths
from pcgrad._typing import Array, Indices

# The fit is repeated, at most this often, until the variances of the near rows have settled to
# within this factor. Each round starts from the last one's, so one pass is often enough.
_MOST_PASSES, _SETTLED = 3, 3.0
# Updates of the prior variances in each pass. They cost no work per row.
_PRIOR_UPDATES = 2
# The weight of the old value in such an update. It steadies groups that the data barely determine.
_PRIOR_WEIGHT = 0.1
# The curvature is expected to differ between directions by at least this share of its mean.
# Without that the fit could settle on a round bowl, and the frame would stop adapting.
_LEAST_ANISOTROPY = 0.5
# Added to the unit diagonal of the normal equations, so that they can always be factored.
_JITTER = 1e-12
# The remainder is at least this share of the signal: normal equations resolve no less.
_LEAST_REMAINDER = 1e-6
# A remainder with this share of the noise's variance goes unseen, so the weights assume it.
_UNSEEN = 0.05
# The weights also assume this share of the sentinel terms, which hint at those that follow.
_BEYOND_SENTINELS = 0.5
# The remainder is estimated from the rows within this many reaches: no fewer than the newest
# round has, and no more than the latest so many.
_NEAR, _MOST_NEAR = 2.0, 800
# Candidates for a variance, as multiples of the upper quartile of what the residuals suggest.
_GRID = np.geomspace(1e-6, 10, 22)
# Variances are fitted under Student's t with these degrees of freedom, so outliers count little.
_FREEDOM = 4
# Shorter pairs, as at the centre, are taken to have the hidden noise of this length.
_SHORTEST = 0.1
# Pairs below this length are short, as those at the pilot's second step are.
_SHORT = 0.6
# A stream's level has at least this share of the variance at the centre.
_LEAST_SHARED = 0.1


@dataclass(frozen=True)
class Variances:
    """What the fit learns about its own errors, in the frame."""

    # The mean square of the remainder at distance 1.
    remainder: float
    # One per group of terms.
    priors: Array
    # The noise of the odd and of the even parts that repeats at the centre cannot measure: what
    # common random numbers leave, and fine structure.
    hidden: Array
    # A factor on the variance of each row, above 1 where it fits far too badly.
    inflation: Array


@dataclass(frozen=True)
class Fit:
    """The posterior of the coefficients. Their covariance is ``root.T @ root``."""

    coefficients: Array
    root: Array
    variances: Variances


def fit(
    rows: Rows, basis: Basis, start: Variances, noise: RunningNoise, floor: float, crn: bool
) -> Fit:
    """Fit the coefficients and the variances in turn. No row's variance is below `floor`."""
    measured = np.maximum(rows.noise, noise.variance) / rows.count * (not crn) + floor
    hides = _hidden_shares(rows, noise, crn)
    near, current = _near_rows(rows), start
    # Noise that only the long pairs have is part of the remainder, which narrower probes avoid.
    own = near if crn or noise.absent else near[rows.length[near] < _SHORT]

    def assumed(remainder: float, priors: Array) -> float:
        own = float(current.hidden.max()) if crn else noise.variance
        return remainder + _UNSEEN * own + _BEYOND_SENTINELS * float(priors[-2:].sum())

    def explained(remainder: float, priors: Array, hidden: Array) -> Array:
        return np.asarray(measured + hidden @ hides + assumed(remainder, priors) * rows.growth)

    variance = explained(start.remainder, start.priors, start.hidden) * start.inflation
    for _ in range(_MOST_PASSES):
        # What is not a pair's own of the noise at the centre, it shares with its stream.
        shared = max(noise.variance - current.hidden[1], _LEAST_SHARED * noise.variance) * crn
        terms, values = rows.whiten(variance, assumed(current.remainder, current.priors), shared)
        coefficients, root, priors = _solve(terms, values, basis, current.priors)
        squares, doubt = variance * _left_out(terms, values, coefficients, root, near)
        known, hidden = measured + doubt, current.hidden
        remainder = _likeliest(squares, known + hidden @ hides, rows.growth, near)
        signal = float(np.sum(coefficients[basis.group == 0][1:] ** 2))
        remainder = max(remainder, _LEAST_REMAINDER**2 * signal)
        rest = known + remainder * rows.growth
        hidden = np.array([_likeliest(squares, rest, part, own) for part in hides])
        expected = explained(remainder, priors, hidden)
        inflation = _inflation(rows, squares / (expected + doubt), basis.dim, noise.discrete)
        current = Variances(remainder, priors, hidden, inflation)
        change, variance = expected * inflation / variance, expected * inflation
        if np.max(np.abs(np.log(change[near]))) < math.log(_SETTLED):
            break
    return Fit(coefficients, root, current)


def _hidden_shares(rows: Rows, noise: RunningNoise, crn: bool) -> Array:
    """Return each row's share of the hidden noise of the odd parts, and of the even parts."""
    shares = np.repeat(np.eye(2), rows.pairs, axis=1)
    if crn:
        shares[0] *= np.maximum(rows.length, _SHORTEST) ** COUPLED_POWER
    # Fine structure does not average out over repeats, and the centre's is part of its value.
    return np.asarray(shares / rows.count if crn or noise.absent else shares * (rows.length > 0))


def _near_rows(rows: Rows) -> Indices:
    near = rows.informative & (rows.extent <= _NEAR**2)
    newest = rows.informative & np.tile(rows.round == rows.round[-1], 2)
    indices = np.flatnonzero(near if near.sum() >= newest.sum() else near | newest)
    return indices[np.argsort(indices % rows.pairs, kind="stable")[-_MOST_NEAR:]]


def _solve(terms: Array, values: Array, basis: Basis, priors: Array) -> tuple[Array, Array, Array]:
    """Return the posterior's mean and root, and the priors after MacKay's evidence updates."""
    gram, moments = terms @ terms.T, terms @ values
    for _ in range(_PRIOR_UPDATES):
        precision = 1 / priors[basis.group]
        scale = 1 / np.sqrt(np.diag(gram) + precision)
        normal = gram * scale * scale[:, None]
        np.fill_diagonal(normal, 1 + _JITTER)
        root = lapack.dtrtri(np.linalg.cholesky(normal), lower=True)[0] * scale
        coefficients = root.T @ (root @ moments)
        determined = np.maximum(
            np.bincount(basis.group, 1 - precision * squared_lengths(root.T)), 0
        )
        sizes = np.bincount(basis.group, coefficients**2)
        updated = (sizes + _PRIOR_WEIGHT * priors) / (determined + _PRIOR_WEIGHT)
        updated[1] = max(
            updated[1], (_LEAST_ANISOTROPY * coefficients[basis.bowl]) ** 2 / basis.dim
        )
        priors = np.concatenate([priors[:1], updated[1:]])
    return coefficients, root, priors


def _left_out(
    terms: Array, values: Array, coefficients: Array, root: Array, near: Indices
) -> Array:
    """Return each row's squared error if the fit leaves it out, and that prediction's variance.

    Rows beyond the `near` ones are many and weigh little, so their leverage is taken as 0.
    """
    leverage = np.zeros(len(values))
    leverage[near] = squared_lengths(blas.dtrmm(1.0, root.T, terms[:, near].T, side=1))
    rest = np.maximum(1 - leverage, math.sqrt(_JITTER))
    return np.array([((values - coefficients @ terms) / rest) ** 2, leverage / rest])


def _likeliest(squares: Array, known: Array, growth: Array, near: Indices) -> float:
    """Return the v under which the `near` squares best match variances ``known + v * growth``."""
    near = near[growth[near] > 0]
    if not len(near):
        return 0.0
    squares, known, growth = squares[near], known[near], growth[near]
    candidates = np.append(0.0, np.sort(squares / growth)[3 * len(near) // 4] * _GRID)
    variances = known + candidates[:, None] * growth
    misfit = (_FREEDOM + 1) * np.log1p(squares / variances / (_FREEDOM - 1)) + np.log(variances)
    return float(candidates[np.argmin(misfit.sum(axis=1))])


def _inflation(rows: Rows, scores: Array, dim: int, discrete: bool) -> Array:
    """Return factors on the variances of rounds, and of single rows, that fit far too badly.

    A round may fit twice as badly as expected, and a row's limit rises with the number of rows,
    so that skewed noise keeps its mean. Beyond twice that limit a row's pull fades away.
    """
    by_round = np.maximum(rows.round_means(np.minimum(scores, OUTLIER**2)) / 2, 1)
    if discrete:
        return by_round
    excess = np.sqrt(scores / by_round) / max(OUTLIER, math.sqrt(rows.pairs / dim) / 2)
    return np.asarray(by_round * np.maximum(excess, 1) * np.maximum(excess / 2, 1))
