"""Generalised least squares on one basis function, under a grid of covariances at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcgrad._typing import Array

# Shares of the largest eigenvalue, and of a prior variance, that round-off can produce.
_EIGEN_FLOOR = 1e-15
CANCELLATION = 1e-13


class Fit(NamedTuple):
    """Generalised least squares in each model. Axes: length scale, amplitude, then as named."""

    log_evidence: Array  # column
    slope: Array  # column
    precision: Array
    # In the eigenvectors of each length scale's whitened covariance:
    vectors: Array
    shrinkage: Array  # vector
    basis: Array  # vector; no amplitude axis
    residuals: Array  # vector, column; no amplitude axis
    # The plain least-squares slope that `residuals` are taken about.
    origin: Array


def regress(kernels: Array, basis: Array, means: Array, errors: Array, powers: Array) -> Fit:
    """Fit a multiple of `basis` under each kernel at each squared amplitude.

    One eigendecomposition per length scale serves all amplitudes and all columns.
    """
    values, vectors = np.linalg.eigh(kernels / (errors[:, None] * errors))
    values = np.maximum(values, _EIGEN_FLOOR * values[:, -1:])
    basis, means = basis / errors, means / errors[:, None]
    origin = basis @ means / (basis @ basis)
    residuals = vectors.transpose(0, 2, 1) @ (means - basis[:, None] * origin)
    rotated = basis @ vectors
    shrinkage = 1 / (1 + powers[:, None] * values[:, None, :])
    precision = (shrinkage @ rotated[..., None] ** 2)[..., 0]
    pull = shrinkage @ (rotated[..., None] * residuals)
    correction = pull / precision[..., None]
    squares = shrinkage @ residuals**2
    misfit = np.maximum(squares - pull * correction, CANCELLATION * squares)
    volume = np.log(shrinkage).sum(axis=-1) - np.log(precision)
    log_evidence = (volume[..., None] - misfit) / 2
    return Fit(
        log_evidence, origin + correction, precision, vectors, shrinkage, rotated, residuals, origin
    )
