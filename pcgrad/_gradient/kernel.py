"""Prior covariances of the part of a function that its tangent does not explain.

The function is a Gaussian process with the Cauchy kernel ``1 / (1 + distance**2)``. Its odd and
even parts about the point are independent. The formulas are arranged so that no terms cancel,
which keeps them exact at steps far below the length scale.
"""

from __future__ import annotations

from pcgrad._typing import Array


def remainder_covariances(u: Array, v: Array, growth: Array) -> tuple[Array, Array]:
    """Return the covariances between steps `u` and `v`, in length scales, at unit amplitude.

    The first is of the odd part less its tangent, the second of the even part less its value at
    zero. Both parts swell as ``step**growth`` beyond one length scale.
    """
    s, t = u * u, v * v
    total, product = s + t, s * t
    distance = 1 + 2 * total + (s - t) ** 2
    spread = 1 + total + product
    common = product * spread ** (growth / 2 - 1)
    odd = 2 * u * v * ((6 + 2 * total + product) / distance + (2 + s) * (2 + t)) / spread
    return common * odd, common * ((5 + total) / distance + 1)
