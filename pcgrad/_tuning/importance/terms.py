"""Orthogonal functions over a space, so that each has a share of the variation to itself.

A *factor* is a coordinate under one of its routes, with functions that average to zero over its
range and vanish where the route is not taken. A *term* is a product of one function from each of
some factors.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from pcgrad._optimizer.problem.structure import on_grids
from pcgrad._space.parameters import Parameter
from pcgrad._space.space import Route, Space
from pcgrad._typing import Array, Indices, Mask

# The highest degree of a polynomial. It follows four waves, or a step over a tenth of the range.
_DEGREE = 12
# Averages over a range are taken at so many places.
_NODES = 512
# Of a category with more choices than this, the others are left out: a model has no more points.
_MOST_CHOICES = 256
# A model has so many terms beside those of low degree. Its cost grows in proportion.
_TERMS = 400
# Each factor keeps its own terms up to this degree, so that none is ever ruled out for good.
_LOW_DEGREE = 3


def places(parameter: Parameter, x: Array) -> Array:
    """Return where coordinates lie in their range, from 0 to 1 on the scale that is searched."""
    low, high = _ends(parameter)
    return np.asarray(((np.log(x) if parameter.is_log else x) - low) / ((high - low) or 1.0))


def _ends(parameter: Parameter) -> Array:
    ends = np.array([parameter.low, parameter.high], dtype=np.float64)
    return np.log(ends) if parameter.is_log else ends + parameter.is_whole * np.array([-0.5, 0.5])


class Basis:
    """The functions of one coordinate, orthonormal over the part of its range where func works.

    That part ends halfway to any `failed` call that lies beyond all those that `worked`. Of a
    category it lacks the choices that have only failed.

    Attributes
    ----------
    levels : ndarray
        The coordinates in that part: all of them, or an even spread.
    count : int
        The number of functions.
    """

    def __init__(self, parameter: Parameter, worked: Array, failed: Array) -> None:
        self.parameter = parameter
        if parameter.is_ordered:
            nodes = self._nodes(places(parameter, worked), places(parameter, failed))
            self.levels: Array = np.unique(nodes)
            self.count = min(len(self.levels) - 1, _DEGREE)
        else:
            untried = np.setdiff1d(np.arange(parameter.high + 1), np.append(worked, failed))
            kept = np.append(np.unique(worked), untried) if len(worked) else np.arange(1.0)
            self.levels = nodes = np.sort(kept[:_MOST_CHOICES])
            self.count = len(nodes) - 1
        self._mixing = np.linalg.inv(np.linalg.qr(self._raw(nodes), mode="r"))[:, 1:]
        self._mixing *= np.sqrt(len(nodes))

    def __call__(self, x: Array) -> Array:
        """Return a row of the functions for each coordinate."""
        return np.asarray(self._raw(x) @ self._mixing)

    def _raw(self, x: Array) -> Array:
        if not self.parameter.is_ordered:
            return np.column_stack([np.ones(len(x)), x[:, None] == self.levels[1:]])
        low, high = places(self.parameter, self.levels[[0, -1]])
        own = (2 * places(self.parameter, x) - low - high) / ((high - low) or 1.0)
        return np.asarray(legvander(np.clip(own, -1, 1), self.count))

    def _nodes(self, worked: Array, failed: Array) -> Array:
        parameter, first, last = self.parameter, 0.0, 1.0
        if len(worked) and len(below := failed[failed < worked.min()]):
            first = (below.max() + worked.min()) / 2
        if len(worked) and len(above := failed[failed > worked.max()]):
            last = (above.min() + worked.max()) / 2
        low, high = _ends(parameter)
        x = low + (high - low) * (first + (last - first) * (np.arange(_NODES) + 0.5) / _NODES)
        x = np.exp(x) if parameter.is_log else x
        return on_grids(np.rint(x) if parameter.is_whole else x, parameter.grid)


@dataclass(frozen=True)
class Factor:
    """A `coordinate` where the choices of a `route` are made."""

    coordinate: int
    route: Route
    basis: Basis

    def is_present(self, points: Array) -> Mask:
        """Return which of the `points` take the route."""
        return takes(self.route, points)

    def excludes(self, other: Factor) -> bool:
        """Return whether a product of the two would vanish, or repeat the nested one."""
        own, others = dict(self.route), dict(other.route)
        is_nested = other.coordinate in own or self.coordinate in others
        return is_nested or any(others.get(k, choice) != choice for k, choice in self.route)


def takes(route: Route, points: Array) -> Mask:
    """Return which of the `points` make the choices of a route."""
    return np.asarray(np.all(points[:, [k for k, _ in route]] == [c for _, c in route], axis=1))


class Terms:
    """The factors of a space that can vary, and their products.

    Some terms are given by their `orders`: a row for each, which has for each factor the number of
    its function, from 1, or else 0. The first row is the constant.
    """

    def __init__(self, space: Space, bases: list[Basis]) -> None:
        self.factors = [
            Factor(k, route, basis)
            for k, basis in enumerate(bases)
            for route in space.routes[k]
            if basis.count and all(choice in bases[c].levels for c, choice in route)
        ]
        self._log_levels = np.log([len(own.levels) for own in bases])
        self._decided = np.zeros((len(self.factors), len(bases)))
        for row, factor in zip(self._decided, self.factors, strict=True):
            row[[k for k, _ in factor.route]] = 1

    def are_all(self, orders: Indices) -> bool:
        """Return whether some terms can take any values over the space: one for each point."""
        is_full = all(len(own.basis.levels) == own.basis.count + 1 for own in self.factors)
        return is_full and len(orders) < _TERMS

    def functions(self, points: Array) -> list[Array]:
        """Return for each factor a row of ones, and a row for each function at the `points`."""
        return [
            np.vstack(
                [
                    np.ones(len(points)),
                    own.basis(points[:, own.coordinate]).T * own.is_present(points),
                ]
            )
            for own in self.factors
        ]

    def mean_squares(self, orders: Indices) -> Array:
        """Return that of each term over the space, which is the share of it where it is present."""
        is_decided = (orders > 0) @ self._decided > 0
        return np.asarray(np.exp(is_decided @ -self._log_levels))

    def likeliest(self, scores: list[Array]) -> Indices:
        """Return the terms whose functions have the highest sum of `scores`, and all low ones."""
        orders, totals = np.zeros((1, len(self.factors)), dtype=np.intp), np.zeros(1)
        kept = np.ones(1, dtype=bool)
        for k, (factor, rivals) in enumerate(zip(self.factors, self._rivals(), strict=True)):
            sums = totals[:, None] + np.append(0, scores[k])
            sums[orders[:, rivals].any(axis=1), 1:] = -np.inf
            is_low = np.zeros(sums.shape, dtype=bool)
            is_low[:, 0] = kept
            is_low[0, : _LOW_DEGREE + 1 if factor.basis.parameter.is_ordered else None] = True
            others = sums[~is_low & np.isfinite(sums)]
            least = np.partition(others, -_TERMS)[-_TERMS] if len(others) > _TERMS else -np.inf
            rows, order = np.nonzero(is_low | (sums > least))
            orders, totals, kept = orders[rows], sums[rows, order], is_low[rows, order]
            orders[:, k] = order
        return orders

    def _rivals(self) -> Iterator[list[int]]:
        """Yield for each factor the earlier ones with which it shares no term."""
        for k, factor in enumerate(self.factors):
            earlier = enumerate(self.factors[:k])
            yield [j for j, own in earlier if (factor.route or own.route) and factor.excludes(own)]


def products(functions: list[Array], orders: Indices) -> Array:
    """Return a row for each term, at the points of the `functions`."""
    rows = np.ones((len(orders), functions[0].shape[1]))
    for own, order in zip(functions, orders.T, strict=True):
        rows[order > 0] *= own[order[order > 0]]
    return rows
