"""A batch of points: their seeds, how they are cut into chunks, and their values so far."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pcgrad._evaluation.function import Chunk, UserFunction
from pcgrad._evaluation.streams import Seeds, draw_seeds
from pcgrad._typing import Array, Indices

# A vectorized function with an rng gets one stream per call, so its calls must not depend on
# n_jobs. A batch of m rows is cut in about sqrt(m / 64): halves from 256 rows, 32 parts from 65536.
_VECTOR_ROWS = 64


class Batch:
    """Points to evaluate.

    Parameters
    ----------
    points : ndarray of shape (m, p)
    sources : sequence of (PCG64, int)
        Where the seeds come from, for so many streams each. A vectorized function's all come from
        the first.
    streams : ndarray of shape (m,) or None
        Each row's stream, numbered from 0 without gaps. By default each has its own.
    excused : ndarray of shape (m,) or None
    quiet : bool
        As in `Chunk`.

    Attributes
    ----------
    values : ndarray of shape (m, outputs)
        NaN where a call failed or has not ended.
    ended : ndarray of bool, shape (m,)
    error : Exception or None
        An exception that was turned into NaN.
    drew : bool
        Whether any call has used its rng.
    """

    def __init__(
        self,
        points: Array,
        sources: Sequence[tuple[np.random.PCG64, int]],
        streams: Indices | None = None,
        excused: Indices | None = None,
        quiet: bool = False,
    ) -> None:
        self._quiet = quiet
        self.points, self._sources, self._streams, self._excused = points, sources, streams, excused
        self.values = np.full((len(points), 1), np.nan)
        self.ended = np.zeros(len(points), dtype=bool)
        self.error: BaseException | None = None
        self.drew = False

    @cached_property
    def seeds(self) -> Seeds:
        """The seed of each row's stream."""
        seeds = np.concatenate([draw_seeds(source, count) for source, count in self._sources])
        return seeds if self._streams is None else seeds[self._streams]

    def store(self, rows: Indices, values: Array) -> None:
        """Take the values of `rows`. A single column of NaN stands for any number of them."""
        if values.shape[1] > self.values.shape[1]:
            self.values = self.values.repeat(values.shape[1], axis=1)
        place = _as_slice(rows)
        self.values[place], self.ended[place] = values, True

    def chunk(self, function: UserFunction, rows: Indices, seed: Seeds | None) -> Chunk:
        """Return the chunk of `rows`, which has one `seed` if it is a block."""
        place = _as_slice(rows)
        if seed is None and function.takes_rng:
            seed = self.seeds[place]
        excused = None if self._excused is None else self._excused[place]
        probing = excused is not None and excused.any()
        return Chunk(self.points[place], seed, excused if probing else None, self._quiet)

    def blocks(self, multiple: int) -> list[tuple[Indices, Seeds]]:
        """Return the calls of a vectorized function with an rng, each with its seed.

        Called again with the same seed, such a function gives row i the same draws again. So the
        rows of one stream go to the same place in separate calls.
        """
        tables = [np.arange(len(self.points))[:, None]]
        if self._streams is not None:
            sizes = np.bincount(self._streams)[self._streams]
            order = np.argsort(self._streams, kind="stable")
            tables = [order[sizes[order] == n].reshape(-1, n) for n in np.unique(sizes).tolist()]
        blocks = []
        for table in tables:
            count = int(2 ** math.floor(math.log2(max(table.size / _VECTOR_ROWS, 1)) / 2))
            parts = split(table, count, multiple)
            seeds = draw_seeds(self._sources[0][0], len(parts))[:, None]
            blocks += [(side, seeds[k]) for k, part in enumerate(parts) for side in part.T]
        return blocks


def split(rows: Indices, count: int, unit: int) -> list[Indices]:
    """Cut `rows` into at most `count` even parts, all but the last of a multiple of `unit`."""
    units = math.ceil(len(rows) / unit)
    count = min(count, units)
    ends = [unit * (units * k // count) for k in range(1, count + 1)]
    return [rows[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _as_slice(rows: Indices) -> slice | Indices:
    """Return ascending rows without gaps as a slice, which indexes without a copy."""
    whole = len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if whole else rows
