"""A local model of the outputs, read beside the data: the misfit, its minimum and their errors."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import null_space

from pcgrad._calibration.formulas import balanced_step
from pcgrad._optimizer.descent.comparison import SIGNIFICANT
from pcgrad._optimizer.fit.moves import Tangent
from pcgrad._optimizer.phase import Context
from pcgrad._optimizer.problem.feasible import FeasibleSet
from pcgrad._typing import Array, Mask

# Gauss-Newton steps on a curved model. A few follow a valley as far as it is known.
_STEPS = 6
# A step is tried at these shares of its length. If the first step fails at all of them, the radius
# shrinks to the last, which turns the step downhill.
_BACKTRACKS = (1.0, 0.5, 0.2)
# A direction is determined if its slopes' square is clearly this share of their errors' variance.
_DETERMINED = 0.5
# Parameters trade off against each other if their effects cancel to within this share. Their
# estimates would have a correlation of 0.9999.
_CANCELLING = 0.01
# No slope is known to better than this share, which is about what the best differences give.
_PRECISION = 1e-8
# Slopes are wanted for their own sake too, as much as if the data missed by this many noises.
_LEAST_MISS = 0.02
# Probes go at least this share of the next move, so that their slopes say something about it.
_FOLLOWING = 0.1
# The bias that noise gives the misfit rests on the regression's prior, and is known to this share.
_BIAS_DOUBT = 0.5
# Keeps a matrix of zeros invertible.
_TINY = 1e-200


class OutputModel(Protocol):
    """All outputs around z = 0. One that has never had a value has a mean of NaN."""

    @property
    def noise(self) -> Array:
        """The variance of one call of each output."""

    @property
    def mean_variance(self) -> Array:
        """The variance of each output's mean at z = 0."""

    @property
    def correlation_root(self) -> Array:
        """A matrix with a column for each output, whose products are the errors' correlations."""

    def at(self, z: Array) -> tuple[Array, Array]:
        """Return the outputs' means at z, and their slopes with a row for each coordinate."""

    def slope_covariance(self, outputs: Mask, weights: Array) -> Array:
        """Return the sum of the covariances of the slopes at 0, times `weights` for `outputs`."""


class LocalMisfit:
    """A model in the frame ``x = centre + shape @ z``, weighed against the data."""

    def __init__(self, fit: OutputModel, context: Context, centre: Array, shape: Array) -> None:
        self.fit, self.centre, self.shape = fit, centre, shape
        self.means = fit.at(0 * centre)[0]
        self.data = data = context.misfit.around(self.means, np.sqrt(fit.mean_variance))
        self._residuals, self._slopes = self._at(0 * centre)
        # Roots of the covariance of the weighed means, and of one call.
        self._errors, self._noise = self._root(fit.mean_variance), self._root(fit.noise)
        doubt = fit.slope_covariance(data.used, data.precisions)
        squares = np.sum(self._slopes**2, axis=1)
        self.tangent = Tangent(centre, shape, self._residuals, self._slopes, doubt)
        least = _PRECISION**2 * (squares + _PRECISION**2 * squares.sum()) + _TINY
        self._doubt = doubt + np.diag(least + _PRECISION * np.diag(doubt))
        self.curvature = self._slopes @ self._slopes.T + self._doubt
        # A problem with constraints has no warp, so they hold for `centre` as it is.
        feasible = context.problem.feasible
        is_equality = feasible.slacks(centre, feasible.nonlinear)[1]
        held = feasible.normals(centre, feasible.nonlinear)[is_equality] @ shape
        # The directions that nonlinear equalities leave free, as columns.
        self._free = null_space(held) if len(held) else np.eye(len(centre))
        strengths, axes = self.strengths
        self._inverse = axes / (1 + strengths) @ axes.T
        # The move that a change in each residual brings about.
        self._response = self._slopes.T @ self._inverse

    def misfit(self, fitted: bool = False) -> tuple[float, float]:
        """Return the misfit at the centre, without the bias from noise, and its standard error.

        If the centre was `fitted` to these calls, it has absorbed a part of their errors.
        """
        errors, residuals = self._errors, self._residuals
        mean = residuals @ residuals - np.sum(errors**2) + 2 * fitted * self._absorbed(errors)
        return float(mean), math.hypot(self._spread(errors), _BIAS_DOUBT * np.sum(errors**2))

    def one_call(self) -> tuple[float, float]:
        """Return what the noise adds to the misfit of one call at the centre, and its scatter."""
        return float(np.sum(self._noise**2)), self._spread(self._noise)

    @cached_property
    def gradient(self) -> tuple[Array, Array]:
        """The misfit's gradient, and its covariance."""
        pulls, from_means = self.data.pulls(self._residuals), self._errors @ self._slopes.T
        # Outputs whose noise is correlated add up by another factor than independent ones.
        apart = pulls**2 @ self.fit.noise[self.data.used]
        factor = np.sum((self._noise @ self._residuals) ** 2) / apart if apart else 1.0
        from_slopes = factor * self.fit.slope_covariance(self.data.used, pulls**2)
        return 2 * self._slopes @ self._residuals, 4 * (from_means.T @ from_means + from_slopes)

    def minimise(self, feasible: FeasibleSet, radius: float) -> tuple[Array, float]:
        """Return a feasible point within `radius`, and the decrease that is expected there."""
        x, value = self.centre, (first := float(self._residuals @ self._residuals))
        for _ in range(_STEPS):
            residuals, slopes = self._at(z := self.tangent.moves_to(x))
            linear = replace(self.tangent, residuals=residuals - z @ slopes, slopes=slopes)
            move = linear.best(feasible.tangent(x), radius) - x
            tries = (
                feasible.project(x + s * move, self.shape, feasible.nonlinear) for s in _BACKTRACKS
            )
            better = (own for own in tries if own is not None and self._expected(own) < value)
            if (found := next(better, None)) is not None:
                x, value = found, self._expected(found)
            elif x is self.centre and move.any():
                radius = _BACKTRACKS[-1] * float(np.linalg.norm(self.tangent.moves_to(x + move)))
            else:
                break
        return x, first - value

    @cached_property
    def noise_loss(self) -> float:
        """The loss that the model's errors are expected to cause."""
        return max(float(np.sum(self._inverse * self.gradient[1])) / 4, 0.0)

    def balanced_step(
        self, trial: Array, pairs: int, coupling: float, terms: Array, length: float
    ) -> float:
        """Return the probes' width for so many `pairs`, before a move to `trial`.

        This is the paper's trade. Noise in the slopes misleads the move, as far as it is long or
        the residuals are large. The bend shifts the means, and the third-order term the slopes.
        Each output's `terms` in z / `length` have that variance.
        """
        weakness = np.trace(self._inverse)
        noise, bends = self._noise, self._root(terms) / length**2
        move, unmatched = float(np.linalg.norm(z := self.tangent.moves_to(trial))), self._at(z)[0]
        noisy, bent = (np.sum((own @ unmatched) ** 2) for own in (noise, bends / length))
        noisy += _LEAST_MISS**2 * np.sum(noise**2) * self.noise() ** 2
        variance = (
            coupling * len(self.centre) * (move**2 * self._absorbed(noise) + weakness * noisy)
        )
        bias = math.sqrt(self._absorbed(bends) + weakness * bent)
        return max(float(balanced_step(bias, variance, pairs)), _FOLLOWING * move)

    @cached_property
    def strengths(self) -> tuple[Array, Array]:
        """The slopes' square over their errors' variance along some axes, the weakest first."""
        root = np.linalg.cholesky(self._free.T @ self._doubt @ self._free)
        whitened = np.linalg.solve(root, self._free.T @ self._slopes)
        # With fewer outputs than parameters, the axes without any slope are wanted too.
        axes, sizes, _ = np.linalg.svd(np.hstack([whitened, 0 * root]), full_matrices=False)
        return sizes[::-1] ** 2, self._free @ np.linalg.solve(root.T, axes[:, ::-1])

    def parameter_roots(self) -> tuple[Array, Array, Array]:
        """Return roots of the minimum's covariance, from the noise and from data with errors of 1.

        The rows of a third matrix are the directions that the data leave open.
        """
        (strengths, axes), known = self.strengths, self._known
        root = axes.T[known] / np.sqrt(strengths[known, None] - 1)
        sizes, turn = np.linalg.eigh(self.gradient[1] / 4)
        errors = (turn * np.sqrt(np.maximum(sizes, 0))).T
        return errors @ root.T @ root, self._sandwiched(root), np.linalg.qr(axes[:, ~known])[0].T

    def lacks_calls(self, sizes: Array, dispersion: float) -> bool:
        """Return whether more calls might yet determine a direction that is open.

        They will not if the parameters' effects cancel there, or if even the steepest slope that
        the calls allow gives an error beyond the `sizes`, for data of that `dispersion`.
        """
        strengths, axes = (part[..., ~self._known] for part in self.strengths)
        steepest, moves = np.maximum(strengths, 1), self.shape @ axes
        effects = np.sum(np.linalg.solve(self.shape.T, self._slopes) ** 2, axis=1)
        cancels = steepest < _CANCELLING**2 * (effects @ moves**2)
        is_flat = steepest <= dispersion * np.max((moves.T / sizes) ** 2, axis=1, initial=0)
        # Fewer outputs than parameters leave some directions open for certain.
        certain = max(len(self._known) - len(self._residuals), 0)
        return bool(np.sum(~(cancels | is_flat)) > certain)

    def noise(self) -> float:
        """Return the standard deviation of one call's residuals, as a root mean square."""
        return math.sqrt(np.sum(self._noise**2) / len(self._residuals))

    @cached_property
    def _known(self) -> Mask:
        """Which of the axes of `strengths` have slopes that stand out from their errors."""
        # Errors alone give each a mean of 1, as a chi-square over the outputs that carry the noise.
        shares = self.fit.noise[self.data.used] * self.data.precisions + _TINY
        spread = math.sqrt(2 * np.sum((shares / shares.sum()) ** 2))
        return np.asarray(self.strengths[0] > 1 + _DETERMINED + SIGNIFICANT * spread)

    def _sandwiched(self, root: Array) -> Array:
        """Return the root of the covariance under the loss, from that under its weights alone."""
        if self.data.loss == "linear" or not len(root):
            return root
        slopes, variances = self.data.pull_moments(self.means)
        axes, _, turn = np.linalg.svd((root @ self._slopes).T, full_matrices=False)
        bread = axes.T * slopes @ axes + _PRECISION**2 * np.eye(len(root))
        meat = np.linalg.qr(np.sqrt(variances)[:, None] * axes, mode="r")
        return np.asarray(meat @ np.linalg.solve(bread, turn @ root))

    def _at(self, z: Array) -> tuple[Array, Array]:
        means, slopes = self.fit.at(z)
        data = self.data.around(means, np.sqrt(self.fit.mean_variance))
        return data.residuals(means), data.weigh(slopes[:, data.used])

    def _expected(self, x: Array) -> float:
        z = self.tangent.moves_to(x)
        return float(np.sum(self._at(z)[0] ** 2) + z @ self.tangent.doubt @ z)

    def _root(self, variances: Array) -> Array:
        return self.data.weigh((self.fit.correlation_root * np.sqrt(variances))[:, self.data.used])

    def _spread(self, root: Array) -> float:
        """Return the standard deviation that errors with this `root` give the misfit."""
        return math.sqrt(
            4 * np.sum((root @ self._residuals) ** 2) + 2 * np.sum((root @ root.T) ** 2)
        )

    def _absorbed(self, root: Array) -> float:
        """Return the mean square of the part of such errors that a move would follow."""
        return max(float(np.sum((root @ self._response) * (root @ self._slopes.T))), 0.0)
