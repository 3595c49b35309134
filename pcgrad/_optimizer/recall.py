"""Answer a batch from the run's table, as far as a function without noise has been asked before."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcgrad._optimizer.calls import Calls, Role, first_alike
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Indices


@dataclass(frozen=True)
class Recall:
    """The rows of a batch that are `asked` of func, and where the others get their values.

    Attributes
    ----------
    asked : ndarray of int
        They come in pairs, and there is at least one, so a known point may be among them.
    known : ndarray of shape (n, outputs)
        The values from the table.
    sources : ndarray of int
        For each row of the batch, one of `known`, or from n on the first of the batch like it.
    """

    asked: Indices
    known: Array
    sources: Indices

    @classmethod
    def of(cls, problem: Problem, table: Calls, points: Array) -> Recall:
        """Look up `points`. A failure may be chance, and earlier calls may be out of date."""
        known = table.select((table.roles != Role.GIVEN) & ~np.isnan(table.values).any(axis=1))
        sources = first_alike(problem.as_called(np.vstack([known.points, points])))[len(known) :]
        is_new = sources == len(known) + np.arange(len(points))
        count = max(int(is_new.sum() + is_new.sum() % 2), 2)
        return cls(np.sort(np.argsort(~is_new, kind="stable")[:count]), known.values, sources)

    @property
    def is_complete(self) -> bool:
        """Whether the table has the whole batch."""
        return bool(np.all(self.sources < len(self.known)))

    def unasked(self) -> Recall:
        """Return a complete one that asks for nothing."""
        return replace(self, asked=self.asked[:0])

    def filled(self, told: Array) -> Array:
        """Return the values of the whole batch, given those of the rows that were asked."""
        values = np.full((len(self.sources), self.known.shape[1]), np.nan)
        values[self.asked] = told
        values = np.vstack([self.known, values])[self.sources]
        values[self.asked] = told
        return values
