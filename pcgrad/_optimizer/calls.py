"""The table of a run's calls, which the loop fills and the phases read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pcgrad._typing import Array, Indices, Mask

# Of the calls around the current point a table keeps the latest so many, which are all that a new
# phase could use.
_MOST_ROWS = 1024
# It keeps fewer if they would hold more numbers than this: 0.5 MB, which every checkpoint writes.
_MOST_NUMBERS = 2**16


class Role(IntEnum):
    """Why a call was made. Checkpoints store these numbers."""

    # The user gave it, and the run did not ask for it.
    GIVEN = 0
    # It may lie anywhere in the box, so its failure says nothing of the function near x.
    SAMPLE = 1
    # It looks for the function's scales, and so may well leave its domain.
    SCALE = 2
    # It lies at or around the current point.
    LOCAL = 3
    # It measures the answer or x0, and must have no part in choosing the answer.
    MEASURE = 4


@dataclass(frozen=True)
class Calls:
    """A row for each call, in the order of their `numbers`.

    Attributes
    ----------
    numbers : ndarray of int, shape (n,)
        Each call's place in the order of asking. Calls from before the run have negative ones.
    points : ndarray of shape (n, p)
        In the free coordinates.
    values : ndarray of shape (n, outputs)
        As func gave them, with NaN for each output that failed.
    costs : ndarray of shape (n,)
        What the run minimises: the objective, its negative, or the call's misfit. NaN if unknown.
    streams : ndarray of int, shape (n,)
        Equal for calls that had the same random numbers.
    mates : ndarray of int, shape (n,)
        The number of the other call of the pair, or the call's own if it has none.
    roles : ndarray of int, shape (n,)
    """

    numbers: Indices
    points: Array
    values: Array
    costs: Array
    streams: Indices
    mates: Indices
    roles: Indices

    @classmethod
    def none(cls, dim: int) -> Calls:
        """Return a table without calls."""
        return cls.singles(0, np.empty((0, dim)), np.empty((0, 1)), np.empty(0), Role.GIVEN)

    @classmethod
    def singles(cls, first: int, points: Array, values: Array, costs: Array, role: Role) -> Calls:
        """Return calls that have nothing to do with each other, numbered from `first`."""
        numbers = first + np.arange(len(points))
        return cls(numbers, points, values, costs, numbers, numbers, np.full(len(points), role))

    @classmethod
    def gathered(cls, tables: Sequence[Calls]) -> Calls:
        """Return the calls of one or more `tables`, in whichever order they came."""
        width = max(own.values.shape[1] for own in tables)
        columns = (vars(own._widened(width)).values() for own in tables)
        calls = cls(*map(np.concatenate, zip(*columns, strict=True)))
        is_sorted = np.all(np.diff(calls.numbers) > 0)
        return calls if is_sorted else calls.select(np.argsort(calls.numbers))

    def in_pairs(self, streams: Indices) -> Calls:
        """Return the calls of a batch with rows 2i and 2i + 1 as mates, and `streams` from 0."""
        mates = self.numbers[np.arange(len(self)) ^ 1]
        return replace(self, mates=mates, streams=self.numbers[:1] + streams)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def next_number(self) -> int:
        """The first number after those of these calls and of any earlier ones."""
        return int(self.numbers.max(initial=-1)) + 1

    def select(self, rows: Mask | Indices | slice) -> Calls:
        """Return some of the calls."""
        return Calls(*(column[rows] for column in vars(self).values()))

    def having(self, *roles: Role) -> Calls:
        """Return the calls with one of the `roles`."""
        return self.select(np.isin(self.roles, roles))

    def at(self, x: Array) -> Calls:
        """Return the calls at the point `x`."""
        return self.select(np.asarray(np.all(self.points == x, axis=1)))

    def without(self, other: Calls) -> Calls:
        """Return the calls that the `other` table lacks."""
        return self.select(~np.isin(self.numbers, other.numbers))

    def filled(self, told: Calls) -> Calls:
        """Return these calls, with the values of those that are among the `told` ones."""
        if np.array_equal(self.numbers, told.numbers):
            return told
        return self.without(told).joined(told.select(np.isin(told.numbers, self.numbers)))

    def joined(self, other: Calls) -> Calls:
        """Return the calls of both tables."""
        return Calls.gathered([self, other])

    def pairs(self) -> Indices:
        """Return the rows of the pairs whose calls are both here, with shape (pairs, 2)."""
        others = np.minimum(np.searchsorted(self.numbers, self.mates), len(self) - 1)
        firsts = np.flatnonzero((self.numbers[others] == self.mates) & (self.numbers < self.mates))
        return np.column_stack([firsts, others[firsts]])

    def released(self) -> Calls:
        """Return the table once a measurement is over, whose calls are then like any others."""
        return replace(self, roles=np.where(self.roles == Role.MEASURE, Role.LOCAL, self.roles))

    def thinned(self) -> Calls:
        """Return the table without the older calls around x, which the local models hold."""
        most = min(_MOST_ROWS, _MOST_NUMBERS // (self.points.shape[1] + self.values.shape[1]))
        local = (self.roles == Role.SCALE) | (self.roles == Role.LOCAL)
        older = np.cumsum(local) <= local.sum() - most
        return self.select(~(local & older)) if older.any() else self

    def _widened(self, width: int) -> Calls:
        """Until some call has worked, one NaN stands for all outputs."""
        if self.values.shape[1] == width:
            return self
        return replace(self, values=np.full((len(self), width), np.nan))


def first_alike(points: Array) -> Indices:
    """Return for each row the first one that equals it."""
    firsts: dict[bytes, int] = {}
    # Adding zero takes the sign off a negative zero.
    data, size = (points + 0.0).tobytes(), points.shape[1] * np.dtype(np.float64).itemsize
    rows = [firsts.setdefault(data[k * size : (k + 1) * size], k) for k in range(len(points))]
    return np.array(rows, dtype=np.intp)


def is_among(points: Array, others: Array) -> Mask:
    """Return which rows of `points` are rows of `others` too."""
    return first_alike(np.vstack([others, points]))[len(others) :] < len(others)
