"""The polynomials that the regression model fits."""

from __future__ import annotations

import math
from collections import Counter
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from pcgrad._typing import Array, Indices

# All terms of a degree are fitted while the polynomial has at most this many: degree 4 up to
# 5 dimensions and degree 3 up to 8. More would need more pairs than a usual budget has.
_MOST_TERMS = 170
_HIGHEST_DEGREE = 4
# A fit costs the fourth power of the dimension per pair; here that is about 150 µs a call. Beyond
# it, a polynomial has no products of coordinates.
MOST_DIMENSIONS = 20


class Basis:
    """Terms in groups, each of which shares one prior variance.

    The first group is 1, z and ``|z|**2``, and has no prior. Then come all monomials of each
    degree up to `degree`, scaled so that rotations leave their prior unchanged. Last is the part
    of degrees 3 to 6 that does not average out over directions: ``z * |z|**2``, which is the
    paper's bias term G, ``|z|**4``, and the two sentinels ``z * |z|**4`` and ``|z|**6``.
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
        # The odd part of each term along each axis, and the rise of its even part.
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
