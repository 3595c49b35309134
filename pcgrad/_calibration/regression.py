"""The bias of a finite step as a Gaussian process, and least squares under a grid of such.

In the kernel, steps are in length scales, and `order` is 2 for central pairs and 1 for one-sided
ones. The equations are those of docs/method.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcgrad._typing import Array, Mask

# The share of a sum of squares, or of a prior variance, that round-off can produce.
CANCELLATION = 1e-13


def envelope(steps: Array, order: Array) -> Array:
    """Return the spread of the bias: it starts as ``step**order`` and levels off (equation 3)."""
    power = steps**order
    return power / (1 + power)


def covariance(steps: Array, others: Array, order: Array) -> Array:
    """Return the covariances of the odd part's remainder between two lists of steps (equation 4).

    The lists lie along the last axis. Each remainder is the step times its bias.
    """
    spread, other_spread = (own * envelope(own, order) for own in (steps, others))
    distance = _warp(steps, order)[..., :, None] - _warp(others, order)[..., None, :]
    return np.asarray(spread[..., :, None] * other_spread[..., None, :] / (1 + distance**2 / 2))


def _warp(steps: Array, order: Array) -> Array:
    """Return the scale on which the bias is stationary. It starts as ``step**order``.

    So each term of the Taylor series is about as large as the one before at one length.
    """
    return np.asarray(-order * np.expm1(-np.log1p(steps**order) / order))


class Regression(NamedTuple):
    """The fit in each model. Axes: row, length, amplitude, then as named."""

    coefficient: Array  # column
    precision: Array
    # The squared residuals, and the log-determinant that goes with them in the evidence.
    misfit: Array  # column
    volume: Array
    # From the data to the eigenvectors of each whitened kernel, and then in those:
    rotation: Array  # eigenvector, step; no amplitude axis
    shrinkage: Array  # eigenvector
    basis: Array  # eigenvector, 1; no amplitude axis
    residuals: Array  # eigenvector, column; no amplitude axis

    def added(self, basis: Array) -> tuple[Array, Array]:
        """Return the coefficient and the precision that a second basis would get in column 0."""
        other, residuals = self.rotation @ basis[:, None, :, None], self.residuals[..., :1]
        products = [other * self.basis, other**2, other * residuals, self.basis * residuals]
        sums = self.shrinkage @ np.concatenate(products, axis=-1)
        shared, square, pull, first_pull = np.moveaxis(sums, -1, 0)
        precision = np.maximum(square - shared**2 / self.precision, CANCELLATION * square)
        return (pull - shared * first_pull / self.precision) / precision, precision


def whiten(covariance: Array, used: Mask) -> tuple[Array, Array]:
    """Return matrices that whiten the steps in use and drop the rest, and the log-determinants."""
    both = used[:, :, None] & used[:, None, :]
    factor = np.linalg.cholesky(np.where(both, covariance, np.eye(used.shape[1])))
    volume = 2 * np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    return np.linalg.inv(factor) * both, volume


def plain_fit(whitening: Array, basis: Array, values: Array) -> tuple[Array, Array]:
    """Return the coefficient in each column under the noise alone, and its precision."""
    white = whitening @ basis[..., None]
    precision = (white**2).sum(axis=1)
    return (white * (whitening @ values)).sum(axis=1) / precision, precision


def regress(
    kernels: Array, whitening: Array, basis: Array, values: Array, powers: Array
) -> Regression:
    """Fit a multiple of `basis` under each covariance ``noise + power * kernel``.

    One eigendecomposition per kernel serves all amplitudes and all columns.

    Parameters
    ----------
    kernels : ndarray of shape (rows, lengths, steps, steps)
    whitening : ndarray of shape (rows, steps, steps)
    basis : ndarray of shape (rows, steps)
    values : ndarray of shape (rows, steps, columns)
    powers : ndarray of shape (rows, amplitudes)
    """
    each = whitening[:, None]
    eigenvalues, vectors = np.linalg.eigh(each @ kernels @ each.swapaxes(-1, -2))
    rotation = vectors.swapaxes(-1, -2) @ each
    # Taking out a first fit keeps a small residual from drowning in round-off.
    first = plain_fit(whitening, basis, values)[0][:, None]
    residuals = rotation @ (values - basis[..., None] * first)[:, None]
    rotated = rotation @ basis[:, None, :, None]
    shrinkage = 1 / (1 + powers[:, None, :, None] * np.maximum(eigenvalues, 0)[:, :, None, :])
    precision = shrinkage @ rotated**2
    pull = shrinkage @ (rotated * residuals)
    squares = shrinkage @ residuals**2
    return Regression(
        coefficient=first[:, None] + pull / precision,
        precision=precision[..., 0],
        misfit=np.maximum(squares - pull**2 / precision, CANCELLATION * squares),
        volume=np.log(precision[..., 0]) - np.log(shrinkage).sum(axis=-1),
        rotation=rotation,
        shrinkage=shrinkage,
        basis=rotated,
        residuals=residuals,
    )
