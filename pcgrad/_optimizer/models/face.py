"""The face of the feasible set on which a minimum lies, and how well the minimum is known there."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from pcgrad._optimizer.models.surface import Surface
from pcgrad._typing import Array, Mask

# A constraint holds the minimum once its multiplier is this many standard errors.
_BINDING = 2.0
# A curvature is known from this many standard errors. Along a ridge, chance often gives one.
_CURVED = 2.0
# Errors are divided by a curvature that is this many standard errors less than the fitted one.
_CAUTION = 0.5
# The fit does not know all that its polynomial misses. On random problems its errors are this many
# times too small for the tails.
_MISFIT = 1.7
# A coordinate is undetermined if such flat axes hold this share of an even part of its variation.
_SHARED = 0.5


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

    def regret(self) -> float:
        """Return the loss that the gradient's error is expected to cause in a Newton step."""
        return float(np.sum(self._errors**2 / np.hypot(self._curvatures, self._doubt))) / 2

    def minimum(self) -> tuple[Array, Array, Array]:
        """Return the minimum, a root of its covariance, and the axes along which it is unknown."""
        curvatures = np.maximum(self._curvatures - _CAUTION * self._doubt, self._doubt)
        z = self._z - self._axes @ (self._gradient @ self._axes / curvatures)
        flat = self._axes[:, self._curvatures < _CURVED * self._doubt]
        return z, _MISFIT * (self._errors / curvatures) @ self._axes.T, flat.T


def coordinate_errors(root: Array, flat: Array, rows: Array) -> Array:
    """Return the error of each ``row @ z``, which is inf if it has a part along `flat` axes."""
    unknown = np.sum((flat @ rows.T) ** 2, axis=0) > _SHARED * np.mean(rows**2, axis=1)
    return np.where(unknown, np.inf, np.linalg.norm(root @ rows.T, axis=0))
