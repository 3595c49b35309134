"""The distinct points of a run's table, with the mean of the calls at each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcgrad._optimizer.calls import Role, first_alike, is_among
from pcgrad._optimizer.explore.cube import Cube
from pcgrad._optimizer.phase import Context
from pcgrad._typing import Array, Indices, Mask

# A model is fitted to so many points at most, since that costs their cube.
_MOST_SITES = 320
# Where there are more, this share of them goes to the lowest.
_LOWEST_SHARE = 0.25
# Multiples of this number, less their whole part, are spread evenly over any stretch of a table.
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Sites:
    """A row for each point.

    The other arrays have a column for the cost, for each limited output, and last for failure,
    which is 1 in a call without a cost and else 0.

    Attributes
    ----------
    points : ndarray of shape (n, p)
    counts : ndarray
        The calls that gave a value, each with random numbers of its own.
    means, squares : ndarray
        Their mean, and their sum of squares around it. Both are 0 without any.
    pending : ndarray of shape (n,)
        The calls that have yet to be told.
    """

    points: Array
    counts: Array
    means: Array
    squares: Array
    pending: Array

    @classmethod
    def of(cls, context: Context, cube: Cube) -> Sites:
        """Gather the samples of the box, told or pending, and the earlier calls."""
        calls = context.calls.joined(context.pending).having(Role.GIVEN, Role.SAMPLE)
        calls = calls.select(np.asarray(np.isfinite(cube.places(calls.points)).all(axis=1)))
        points = context.problem.as_called(calls.points)
        own = np.unique(first_alike(np.column_stack([points, calls.streams])))
        firsts, site = np.unique(first_alike(points[own]), return_inverse=True)
        values = context.scaled(calls.select(own))
        is_pending = np.isin(calls.numbers[own], context.pending.numbers)
        values = np.column_stack([values, np.where(is_pending, np.nan, np.isnan(values[:, 0]))])

        def total(terms: Array | Mask) -> Array:
            sums = np.zeros((len(firsts), values.shape[1]))
            np.add.at(sums, site, np.nan_to_num(1.0 * terms))
            return sums

        counts = total(~np.isnan(values))
        means = total(values) / np.maximum(counts, 1)
        squares, pending = total((values - means[site]) ** 2), total(is_pending[:, None])[:, 0]
        return cls(points[own][firsts], counts, means, squares, pending)

    @property
    def calls(self) -> Array:
        """The calls at each point, failed and pending ones too."""
        return self.counts[:, -1] + self.pending

    @property
    def worked(self) -> Mask:
        """Which points have a cost."""
        return self.counts[:, 0] > 0

    def has(self, points: Array) -> Mask:
        """Return which of `points` are among these."""
        return is_among(points, self.points)

    def select(self, rows: Mask | Indices) -> Sites:
        """Return some of the points."""
        return Sites(*(column[rows] for column in vars(self).values()))

    def thinned(self, kept: Mask) -> Sites:
        """Return what a model can hold: the lowest of `kept`, the most called, and a spread."""
        if len(self.points) <= _MOST_SITES:
            return self
        merits = self.calls + np.arange(len(self.points)) * _GOLDEN % 1
        lowest = np.argsort(np.where(kept, self.means[:, 0], np.inf), kind="stable")
        merits[lowest[: int(_LOWEST_SHARE * _MOST_SITES)]] = np.inf
        return self.select(np.sort(np.argsort(-merits)[:_MOST_SITES]))
