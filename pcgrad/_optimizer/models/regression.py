"""Fit one polynomial to the pairs of many rounds, together with the sizes of its errors."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import blas, lapack

from pcgrad._calibration.running_noise import OUTLIER, RunningNoise
from pcgrad._optimizer.models.interface import COUPLED_POWER, RoundPairs
from pcgrad._typing import Array, Indices

# All terms of a degree are fitted while the polynomial has at most this many: degree 4 up to
# 5 dimensions and degree 3 up to 8. More would need more pairs than a usual budget has.
_MOST_TERMS = 170
_HIGHEST_DEGREE = 4
# A fit costs the fourth power of the dimension per pair; here that is about 150 µs a call. Beyond
# it, a polynomial has no products of coordinates.
MOST_DIMENSIONS = 20

# No even part has less than this share of its round's largest remainder.
_MOST_EXACT = 1e-4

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
# The weights also assume this share of the terms of degrees 5 and 6, which hint at higher ones.
_BEYOND_HIGHEST = 0.5
# The remainder is estimated from the rows within this many reaches: no fewer than the newest
# round has, and no more than the latest so many.
_NEAR, _MOST_NEAR = 2.0, 800
# Candidates for a variance, as multiples of the upper quartile of what the residuals suggest.
_GRID = np.geomspace(1e-6, 10, 22)
# Variances are fitted under Student's t with these degrees of freedom, so outliers count little.
_FREEDOM = 4
# Shorter pairs, as at the centre, are taken to have the hidden noise of this length.
_CENTRE_LENGTH = 0.1
# Pairs below this length are short, as those at the pilot's second step are.
_SHORT = 0.6
# A stream's level has at least this share of the variance at the centre.
_LEAST_SHARED = 0.1


class Basis:
    """Terms in groups, each of which shares one prior variance.

    The first group is 1, z and ``|z|**2``, and has no prior. Then come all monomials of each
    degree up to `degree`, scaled so that rotations leave their prior unchanged. Last is the part
    of degrees 3 to 6 that does not average out over directions: ``z * |z|**2``, which is the
    paper's bias term G, ``|z|**4``, ``z * |z|**4`` and ``|z|**6``. The last two are fitted only to
    show when the probes are too wide for the others.
    """

    def __init__(self, dim: int) -> None:
        self.dim = dim
        fitting = [k for k in range(3, _HIGHEST_DEGREE + 1) if math.comb(dim + k, k) <= _MOST_TERMS]
        self.degree = max(fitting, default=2)
        self._monomials = [_monomials(dim, k) for k in range(2, self.degree + 1)]
        sizes = [dim + 2, *(len(scale) for _, scale in self._monomials), dim, 1, dim, 1]
        self.group = np.repeat(np.arange(len(sizes)), sizes)
        self.group_degree = np.array([0, *range(2, self.degree + 1), 3, 4, 5, 6])
        self.linear, self.bowl = slice(1, dim + 1), dim + 1
        self._upper = np.triu_indices(dim) if dim <= MOST_DIMENSIONS else np.diag_indices(dim)
        first, second = np.eye(dim)[np.array(self._upper)] / 2
        self._stencil = np.vstack([first + second, -first - second, first - second, second - first])
        # The odd part of each term along each axis, and how far its even part rises above z = 0.
        self.slopes, even = self.parts(np.zeros((dim, dim)), np.eye(dim))
        self.rises = even - self(np.zeros((1, dim)))
        self.bias = self._bias_map()

    def __call__(self, z: Array) -> Array:
        """Return the value of each term at the points in the rows of `z`, shape (terms, points)."""
        z = np.ascontiguousarray(z.T)
        square = (z * z).sum(axis=0, keepdims=True)
        blocks = [np.ones_like(square), z, square]
        for factors, scale in self._monomials:
            product = z[factors[0]]
            for factor in factors[1:]:
                product *= z[factor]
            product *= scale[:, None]
            blocks.append(product)
        fourth = square * square
        return np.concatenate([*blocks, z * square, fourth, z * fourth, fourth * square])

    def parts(self, middle: Array, half: Array) -> tuple[Array, Array]:
        """Return the odd and the even part of each term over the pairs ``middle +- half``."""
        plus, minus = self(middle + half), self(middle - half)
        odd = plus - minus
        odd /= 2
        plus -= odd
        return odd, plus

    def gradient(self, coefficients: Array, z: Array, step: float) -> Array:
        """Return the gradient at `z`, by central differences that reach `step`."""
        axes = step * np.eye(self.dim)
        values = coefficients[1:] @ self(np.concatenate([z + axes, z - axes]))[1:]
        return np.asarray((values[: self.dim] - values[self.dim :]) / (2 * step))

    def derivatives(self, coefficients: Array, z: Array, step: float) -> tuple[Array, Array]:
        """Return the gradient and the Hessian at `z`. A wide `step` averages over its reach."""
        first, second = self._upper
        values = coefficients[1:] @ self(z + step * self._stencil)[1:]
        forth, back, left, right = values.reshape(4, -1)
        hessian = np.zeros((self.dim, self.dim))
        hessian[first, second] = hessian[second, first] = (forth + back - left - right) / step**2
        return (forth - back)[first == second] / (2 * step), hessian

    def _bias_map(self) -> Array:
        """Return the matrix that takes coefficients to the gradient's bias at a step of 1."""
        bias = np.zeros((self.dim, len(self.group)))
        bias[:, self.group == self.group.max() - 3] = np.eye(self.dim)
        if self.degree >= 3:
            (a, b, c), scale = self._monomials[1]
            columns = np.flatnonzero(self.group == 2)
            # The fourth moments of a direction that is uniform on the sphere.
            for single, paired in ((a, b == c), (b, a == c), (c, a == b)):
                bias[single, columns] += paired * scale / (self.dim + 2)
        return bias


@lru_cache(maxsize=8)
def basis_for(dim: int) -> Basis:
    """Return the basis in `dim` dimensions."""
    return Basis(dim)


def _monomials(dim: int, degree: int) -> tuple[Indices, Array]:
    """Return the factors of each monomial, in columns, and the root of its multiplicity."""
    terms = [(k,) * degree for k in range(dim)]
    if dim <= MOST_DIMENSIONS:
        terms = list(combinations_with_replacement(range(dim), degree))
    repeats = [math.prod(map(math.factorial, Counter(term).values())) for term in terms]
    return np.array(terms).T, np.sqrt(math.factorial(degree) / np.array(repeats))


def squared_lengths(vectors: Array) -> Array:
    """Return the squared length of each row."""
    return np.asarray(np.einsum("ij,ij->i", vectors, vectors))


class Rows:
    """All odd parts, then all even parts, in the frame ``z = inverse @ (x - centre)``.

    A row's variance is the noise plus the square of the polynomial's remainder, which grows as a
    power of the distance from the centre. So distant rounds fade as fast as the function demands.

    Attributes
    ----------
    level : float
        Taken off the even parts, since values near zero keep their precision.
    noise : ndarray
        The variance of one pair, as the row's round measured it.
    growth : ndarray
        The mean square of each row's remainder, if that is 1 at distance 1.
    extent : ndarray
        The square of the distance at which the row looks.
    length : ndarray
        That of the pair's half.
    informative : ndarray of bool
        False for the odd parts of pairs at a centre, which are pure noise.
    """

    def __init__(
        self, rounds: list[RoundPairs], basis: Basis, centre: Array, inverse: Array
    ) -> None:
        sizes = [len(pairs.odd) for pairs in rounds]
        self.pairs, self.starts = sum(sizes), np.cumsum([0, *sizes[:-1]])
        self.round = np.repeat(np.arange(len(rounds)), sizes)
        self.count = np.tile(np.concatenate([pairs.count for pairs in rounds]), 2)
        self.noise = np.tile(np.repeat([pairs.variance for pairs in rounds], sizes), 2)
        self.level = float(np.median(rounds[-1].even))

        middle = (np.vstack([pairs.middle for pairs in rounds]) - centre) @ inverse.T
        half = np.vstack([pairs.half for pairs in rounds]) @ inverse.T
        # One column per row and the values last, so that the passes of a fit run along memory.
        self._table = np.empty((len(basis.group) + 1, 2 * self.pairs))
        self._table[:-1, : self.pairs], self._table[:-1, self.pairs :] = basis.parts(middle, half)
        self._table[-1, : self.pairs] = np.concatenate([pairs.odd for pairs in rounds])
        self._table[-1, self.pairs :] = np.concatenate([p.even for p in rounds]) - self.level

        centres = (np.array([pairs.centre for pairs in rounds]) - centre) @ inverse.T
        length, away = squared_lengths(half), 2 * squared_lengths(middle)
        offset, extent = squared_lengths(middle - centres[self.round]), length + away
        # The remainder's effect on the gradient is common to a round, and does not average out.
        common = away / np.where(away > 0, extent, 1.0) * np.repeat(sizes, sizes) / basis.dim
        odd = length * extent**basis.degree * (1 + common)
        even = (length**2 + offset * extent) * extent ** (basis.degree - 1)
        # Rows far more exact than the rest of their round would ruin the normal equations.
        even = np.maximum(even, _MOST_EXACT * np.maximum.reduceat(even, self.starts)[self.round])
        self.growth, self.extent = np.concatenate([odd, even]), np.tile(extent, 2)
        self.informative = np.concatenate([length > 0, np.ones(self.pairs, dtype=bool)])
        labels = np.concatenate([pairs.group for pairs in rounds])
        first = (np.diff(labels, prepend=-1) != 0) | (np.diff(self.round, prepend=-1) != 0)
        self._firsts, self._group = np.flatnonzero(first), np.cumsum(first) - 1
        self._level_growth = squared_lengths(centres)[self.round[first]] ** (basis.degree + 1)
        self.length = np.tile(np.sqrt(length), 2)

    def whiten(self, variance: Array, remainder: float, shared: float) -> tuple[Array, Array]:
        """Return the terms, one per row of the result, and the values, with errors of variance 1.

        The remainder shifts all even parts of a group together, and so does noise of the variance
        `shared`. Subtracting the right share of their mean removes that correlation, and keeps
        what they say about the curvature.
        """
        root = 1 / np.sqrt(variance)
        table = self._table * root
        even, even_root = table[:, self.pairs :], root[self.pairs :]
        total = np.add.reduceat(even_root**2, self._firsts)
        share = 1 - 1 / np.sqrt(
            1 + (remainder * self._level_growth + shared / self.count[self._firsts]) * total
        )
        shifts = np.add.reduceat(even * even_root, self._firsts, axis=1) * (share / total)
        even -= shifts[:, self._group] * even_root
        return table[:-1], table[-1]

    def round_means(self, scores: Array) -> Array:
        """Return for each row the mean of `scores` over the informative rows of its round."""
        sums, counts = (
            np.add.reduceat(column.reshape(2, -1).sum(axis=0), self.starts)
            for column in (scores * self.informative, self.informative)
        )
        return np.tile((sums / counts)[self.round], 2)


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
        return remainder + _UNSEEN * own + _BEYOND_HIGHEST * float(priors[-2:].sum())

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
        shares[0] *= np.maximum(rows.length, _CENTRE_LENGTH) ** COUPLED_POWER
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
