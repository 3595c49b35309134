"""Read a fitted polynomial: where to move, how wide to probe, and how well its minimum is known."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import lsq_linear, nnls

from pcgrad._box import Box
from pcgrad._optimizer.models.regression import Basis, Fit
from pcgrad._typing import Array, Mask

# Newton steps on a cubic or quartic. A few follow a curved valley as far as the model is good.
_NEWTON_STEPS = 5
# They end once a step changes the move by less than this share.
_NEGLIGIBLE = 0.03
_BACKTRACKS = np.append(0.5 ** np.arange(6), 0.0)
# The step of the differences that differentiate the polynomial, in the frame.
_DIFFERENCE = 1e-3
# A slope or a curvature of this many standard errors is real, although every round has a look.
_REAL_ERRORS = 4.0
# A signal or a curvature is doubted within this many standard errors.
_CAUTION = 2.0
# A clearly negative curvature counts as this share of its size, which keeps a step well defined.
_CONCAVE = 0.01
# One round stretches the frame by at most this factor in any direction.
_MOST_STRETCH = 2.0
# A flat axis below this share of the `scale` is more likely too short than flat.
_LEAST_FLAT = 0.1
# The frame's axes differ by at most this factor, so that its inverse stays accurate.
_MOST_CONDITION = 1e6
# A group of k terms is visible from a mean square of 2 + 6 / k times its variance: about three
# standard errors for one term, and less for many.
_VISIBLE_SQUARE, _VISIBLE_ALONE = 2.0, 6.0
# Once the terms of degrees 5 and 6 are visible, the reach shrinks by this power of their excess.
# It is small, since they grow with the fifth and sixth power of the reach.
_RETREAT = 0.15
# While they are mere noise, the reach grows by this power of their shortfall.
_ADVANCE = 0.5
# A polynomial of low degree can absorb all but a small part of those terms. This share of their
# variance counts as remainder.
_UNABSORBED = 0.1
# The correction for G is distrusted by this many times the share of the quadratic's rise that the
# higher terms take back. A smooth bowl has none, and a kink about a third.
_DISTRUST = 2.0

# A constraint holds the minimum once its multiplier is this many standard errors.
_BINDING = 2.0
# A curvature is known from this many standard errors. Along a ridge, chance often gives one.
_CURVED = 2.0
# Errors are divided by a curvature that is this many standard errors less than the fitted one.
_CURVATURE_MARGIN = 0.5
# The fit does not know all that its polynomial misses. On random problems its errors are this many
# times too small for the tails.
_MISFIT = 1.7
# A coordinate is undetermined if such flat axes hold this share of an even part of its variation.
_SHARED = 0.5

# A step may exceed the radius by this factor. The radius is a guess, so precision is wasted on it.
_SLACK = 1.1
_MOST_TRIALS = 12


class Surface:
    """A fit, with its curvature over the pilot's reach made positive."""

    def __init__(self, basis: Basis, fit: Fit) -> None:
        self._basis, self._fit, self._coefficients = basis, fit, fit.coefficients
        # The standard error of the curvature along a typical axis. No less is ever divided by.
        quadratic = 2 * basis.rises * (basis.group <= 1)[:, None]
        self.doubt = float(np.linalg.norm(fit.root @ quadratic)) / math.sqrt(basis.dim)
        hessian = basis.derivatives(self._coefficients, np.zeros(basis.dim), 1.0)[1]
        self._raw, self._axes = np.linalg.eigh(hessian)
        self._curvatures = np.hypot(self._raw, self.doubt)

    @property
    def hidden(self) -> Array:
        """The noise of the odd and of the even parts that repeats at the centre cannot measure."""
        return self._fit.variances.hidden

    def plus(self, others: Sequence[Surface], weights: Array) -> Surface:
        """Return this surface plus `others` times `weights`, whose errors count as independent."""
        fits = [(1.0, self._fit), *((w, s._fit) for w, s in zip(weights, others, strict=True) if w)]
        if len(fits) == 1:
            return self
        sums: dict[str, Any] = {
            name: sum(w**2 * getattr(fit.variances, name) for w, fit in fits)
            for name in ("remainder", "priors", "hidden")
        }
        coefficients = np.sum([w * fit.coefficients for w, fit in fits], axis=0)
        root = np.vstack([w * fit.root for w, fit in fits])
        return Surface(self._basis, Fit(coefficients, root, replace(self._fit.variances, **sums)))

    def changes(self, z: Array, starts: Array, weights: Array) -> tuple[Array, Array]:
        """Return the change to each row of `z` from a weighted mean over `starts`, and its error.

        `weights` has a column for each row of `z`, or one for all.
        """
        terms = self._basis(z) - self._basis(starts) @ weights
        return self._coefficients @ terms, np.linalg.norm(self._fit.root @ terms, axis=0)

    def cautious_change(self, z: Array) -> Array:
        """Return the change from the centre, with no less curvature than chance could hide."""
        return np.asarray(self.change(z) + (z @ self._axes) ** 2 @ self._lift / 2)

    def span(self) -> float:
        """Return about the most that it changes over a length of 1."""
        slope = np.linalg.norm(self._coefficients[self._basis.linear])
        return float(slope + self._curvatures.max())

    @cached_property
    def _lift(self) -> Array:
        # A curvature that is clearly negative stays so, since a constraint may hold the minimum.
        return np.where(self._raw > -_REAL_ERRORS * self.doubt, self._curvatures - self._raw, 0)

    def minimise(self, shape: Array, room: Box, radius: float) -> Array:
        """Return a move z downhill, within `radius` and with ``shape @ z`` in `room`."""
        move = np.zeros(self._basis.dim)
        for _ in range(_NEWTON_STEPS if self._basis.degree > 2 else 1):
            gradient, hessian = self._basis.derivatives(self._coefficients, move, _DIFFERENCE)
            curvatures, axes = self._convex(hessian)
            # Following mere noise, a coordinate that does not matter would wander off.
            idle = self._is_idle(gradient, curvatures, axes)
            curvatures = np.where(idle, curvatures.max(), curvatures)
            at_zero = gradient - axes @ (curvatures * (axes.T @ move))
            change = newton_step(at_zero, curvatures, axes, shape, room, radius) - move
            trials = move + _BACKTRACKS[:, None] * change
            move = trials[np.argmin(self.change(trials))]
            if np.linalg.norm(change) <= _NEGLIGIBLE * np.linalg.norm(move):
                break
        return move

    def change(self, z: Array) -> Array:
        """Return the change from the centre to each row of `z`."""
        return np.asarray(self._coefficients[1:] @ self._basis(z)[1:])

    def gradient(self, move: Array) -> Array:
        """Return the polynomial's gradient after `move`."""
        return self._basis.gradient(self._coefficients, move, _DIFFERENCE)

    @property
    def gradient_root(self) -> Array:
        """A root of the gradient's covariance at the centre."""
        return self._fit.root[:, self._basis.linear]

    def hessian(self) -> Array:
        """Return the Hessian, averaged over the pilot's reach."""
        return np.asarray(self._axes * self._raw @ self._axes.T)

    def promise(self, z: Array) -> float:
        """Return the decrease that a Newton step from `z` would promise."""
        slopes = self._coefficients[self._basis.linear] @ self._axes
        return (
            float(np.sum((slopes + self._curvatures * (z @ self._axes)) ** 2 / self._curvatures))
            / 2
        )

    def noise_loss(self) -> float:
        """Return the loss that the gradient's error is expected to cause in a Newton step."""
        errors = self.gradient_root @ self._axes
        return float(np.sum(errors**2 / self._curvatures)) / 2

    def bias(self) -> float:
        """Return the size of the paper's bias term G that the fit cannot correct."""
        basis, rises = self._basis, self._coefficients * self._basis.rises.sum(axis=1)
        quadratic = rises[basis.group <= 1].sum()
        taken_back = np.clip(1 - rises.sum() / quadratic, 0, 1) if quadratic > 0 else 0.0
        distrusted = _DISTRUST * taken_back * np.linalg.norm(basis.bias @ self._coefficients)
        return math.hypot(np.linalg.norm(self._fit.root @ basis.bias.T), distrusted)

    def is_below_noise(self, noise: float) -> bool:
        """Return whether the change to a point at length 1 is lost in a pair's `noise`."""
        changes = np.hstack([self._basis.slopes, self._basis.rises])
        squares = np.sum((self._coefficients @ changes) ** 2)
        sure = squares - _CAUTION**2 * np.sum((self._fit.root @ changes) ** 2)
        return bool(sure / self._basis.dim < noise + self.hidden[0])

    def max_growth(self, variance: float) -> float:
        """Return by what factor the reach can grow before the polynomial stops being adequate.

        That is when its remainder exceeds the noise `variance`, or degree 5 or 6 becomes visible.
        """
        basis, variances = self._basis, self._fit.variances
        remainder = variances.remainder + _UNABSORBED * float(variances.priors[-2:].sum())
        limits = [_ratio(variance, remainder) ** (0.5 / (basis.degree + 1))]
        for group in np.flatnonzero(basis.group_degree > 4):
            terms = basis.group == group
            visible = (_VISIBLE_SQUARE + _VISIBLE_ALONE / terms.sum()) * np.sum(
                self._fit.root[:, terms] ** 2
            )
            ratio = _ratio(visible, np.sum(self._coefficients[terms] ** 2))
            limits.append(ratio ** (_ADVANCE if ratio > 1 else _RETREAT))
        return float(min(limits))

    def whiten(self, shape: Array, scale: Array) -> Array:
        """Return `shape`, stretched along the flat axes and narrowed along the steep ones."""
        # An axis that shows no curvature may be a plateau, so it is not stretched beyond a guess.
        curved = self._curvatures > _CAUTION * self.doubt
        lengths = np.linalg.norm(shape @ self._axes / scale[:, None], axis=0)
        stretch = np.clip(_LEAST_FLAT / lengths, 1, _MOST_STRETCH**2)
        if curved.any():
            rounding = np.sqrt(np.median(self._curvatures[curved]) / self._curvatures[curved])
            stretch[curved] = rounding.clip(1 / _MOST_STRETCH, _MOST_STRETCH)
        stretched = np.asarray(shape @ (self._axes * stretch) @ self._axes.T)
        unit = np.linalg.norm(stretched, axis=1, keepdims=True)
        return stretched if np.linalg.cond(stretched / unit) < _MOST_CONDITION else shape

    def _convex(self, hessian: Array) -> tuple[Array, Array]:
        """Return the Hessian's eigenvalues, made positive, and its eigenvectors."""
        curvatures, axes = np.linalg.eigh(hessian)
        # Where it clearly curves down, only the trust radius limits the move.
        concave = curvatures < -_REAL_ERRORS * self.doubt
        return np.hypot(np.where(concave, _CONCAVE * curvatures, curvatures), self.doubt), axes

    def _is_idle(self, gradient: Array, curvatures: Array, axes: Array) -> Mask:
        """Return the axes that show neither slope nor curvature, while others do curve."""
        errors = np.linalg.norm(self.gradient_root @ axes, axis=0)
        level = np.abs(gradient @ axes) < _REAL_ERRORS * errors
        least = _REAL_ERRORS * self.doubt
        return np.asarray(level & (curvatures < least) & (curvatures.max() > _CAUTION * least))


def _ratio(allowed: float, used: float) -> float:
    return allowed / used if used > np.finfo(np.float64).eps * allowed else math.inf


def multipliers(surface: Surface, z: Array, normals: Array) -> tuple[Array, Mask]:
    """Return the multiplier of each active constraint at z, and which are clearly above zero."""
    lengths = np.linalg.norm(normals, axis=1)
    if not lengths.any():
        return 0 * lengths, lengths > 0
    lengths = np.where(lengths > 0, lengths, np.inf)
    units, span = normals / lengths[:, None], surface.span()
    try:
        pulls = span * nnls(units.T, surface.gradient(z) / span)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        pulls = 0 * units[:, 0]
    errors = np.full(len(pulls), np.inf)
    errors[pulls > 0] = np.linalg.norm(
        surface.gradient_root @ np.linalg.pinv(units[pulls > 0]), axis=0
    )
    return pulls / lengths, pulls > _BINDING * errors


class Face:
    """A Lagrangian `surface` around z, in the directions that keep the constraints with `normals`.

    `bend` is the part of its Hessian that the surface lacks: that of known, curved constraints.
    """

    def __init__(
        self, surface: Surface, z: Array, normals: Array, bend: Array | float = 0.0
    ) -> None:
        self._z, self._gradient, self._doubt = z, surface.gradient(z), surface.doubt
        hessian = surface.hessian() + bend
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        along = null_space(normals / lengths) if len(normals) else np.eye(len(z))
        self._curvatures, axes = np.linalg.eigh(along.T @ hessian @ along)
        self._axes = along @ axes
        self._errors = surface.gradient_root @ self._axes

    def noise_loss(self) -> float:
        """Return the loss that the gradient's error is expected to cause in a Newton step."""
        return float(np.sum(self._errors**2 / np.hypot(self._curvatures, self._doubt))) / 2

    def minimum(self) -> tuple[Array, Array, Array]:
        """Return the minimum, a root of its covariance, and the axes along which it is unknown."""
        curvatures = np.maximum(self._curvatures - _CURVATURE_MARGIN * self._doubt, self._doubt)
        z = self._z - self._axes @ (self._gradient @ self._axes / curvatures)
        flat = self._axes[:, self._curvatures < _CURVED * self._doubt]
        return z, _MISFIT * (self._errors / curvatures) @ self._axes.T, flat.T


def coordinate_errors(root: Array, flat: Array, rows: Array, share: float = _SHARED) -> Array:
    """Return the error of each ``row @ z``, which is inf if it has a `share` along `flat` axes."""
    unknown = np.sum((flat @ rows.T) ** 2, axis=0) > share * np.mean(rows**2, axis=1)
    return np.where(unknown, np.inf, np.linalg.norm(root @ rows.T, axis=0))


def within_radius(solve: Callable[[float], Array], radius: float, curvature: float) -> Array:
    """Return ``solve(damping)`` for about the least damping at which it is no longer than `radius`.

    The inverse of the length is nearly linear in the damping, so the secant method is quick.
    `curvature`, the least of the undamped problem, sets its first trial.
    """
    damping, step = 0.0, solve(0.0)
    length = float(np.linalg.norm(step))
    increase = curvature * (length / radius - 1)
    for _ in range(_MOST_TRIALS):
        if length <= _SLACK * radius:
            return step
        damping += increase
        step, before = solve(damping), length
        length = float(np.linalg.norm(step))
        progress = 1 / length - 1 / before if length > 0 else 0.0
        # A step that is pinned to a corner does not shorten at first.
        secant = (1 / radius - 1 / length) / progress if progress > 0 else np.inf
        increase *= min(secant, 10.0)
    return step * min(1.0, radius / length)


def newton_step(
    gradient: Array, curvatures: Array, axes: Array, shape: Array, room: Box, radius: float
) -> Array:
    """Minimise a convex quadratic over ``|z| <= radius`` with ``shape @ z`` inside `room`.

    Its Hessian has the eigenvalues `curvatures` and the eigenvectors `axes`.
    """
    slopes = axes.T @ gradient
    unit = np.linalg.norm(shape, axis=1)
    lower, upper, frame = room.lower / unit, room.upper / unit, shape / unit[:, None]

    def solve(damping: float) -> Array:
        damped = curvatures + damping
        step = axes @ (-slopes / damped)
        move = frame @ step
        if np.all((lower <= move) & (move <= upper)):
            return np.asarray(step)
        inverse = np.linalg.inv(frame)
        matrix = np.sqrt(damped / damped.max())[:, None] * (axes.T @ inverse)
        fit = lsq_linear(matrix, matrix @ move, (lower, upper), method="bvls", tol=1e-14)
        return np.asarray(inverse @ fit.x)

    return within_radius(solve, radius, float(curvatures.min()))
