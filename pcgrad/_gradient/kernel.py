"""Prior covariances of the part of a function that its tangent does not explain.

The function is a Gaussian process with the Cauchy kernel ``1 / (1 + distance**2)``, times an
envelope. Its odd and even parts about the point are independent. The formulas are arranged so that
no terms cancel, which keeps them exact at steps far below the length scale.
"""

from __future__ import annotations

import numpy as np

from pcgrad._typing import Array

# There are three families of envelope. The first is level: as rough far away as near, like a wave.
# The second swells as step**2.5 beyond one length scale, like a polynomial. The third starts flat,
# as step**3, like a plateau beside a cliff or a point where a derivative vanishes.
# Prior chances of the families. Errors on varied test functions barely depend on them, except that
# too much faith in flat starts biases the slope at ordinary points.
FAMILY_CHANCES = np.array([0.2, 0.5, 0.3])
# A flat start is worth betting on, but no error bar should rest on it without strong evidence.
FAMILY_TRUST = np.array([1.0, 1.0, 0.05])


def remainder_covariances(u: Array, v: Array) -> tuple[Array, Array]:
    """Return the covariances between steps `u` and `v` at unit amplitude.

    The steps have three axes and are in length scales, which vary along the first. The results
    repeat that axis for each family. One is for the odd part less its tangent, the other for the
    even part less its value at zero.
    """
    s, t = u * u, v * v
    total, product = s + t, s * t
    distance = 1 + 2 * total + (s - t) ** 2
    spread = 1 + total + product
    odd = 2 * u * v * ((6 + 2 * total + product) / distance + (2 + s) * (2 + t)) / spread
    even = (5 + total) / distance + 1
    envelope = _envelope(s) * _envelope(t)
    shape = (-1, *product.shape[1:])
    return (envelope * odd).reshape(shape), (envelope * even).reshape(shape)


def one_sided(odd: Array, even: Array) -> Array:
    """Return the covariance of the whole remainder on one side, given those of its two parts.

    A second derivative rarely vanishes, so the third family keeps an ordinary even part.
    """
    families = even.reshape(len(FAMILY_CHANCES), -1)
    return odd + families[[0, 1, 0]].reshape(even.shape)


def _envelope(square: Array) -> Array:
    """Return each family's envelope, times the factor that both covariances have for one step."""
    swell = 1 + square
    near = square / swell
    return np.array([near, square * np.sqrt(np.sqrt(swell)), near * near * np.sqrt(near)])
