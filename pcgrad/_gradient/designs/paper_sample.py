"""The plain averages of the paper's algorithms: sums over pairs at exactly one step."""

from __future__ import annotations

import math

import numpy as np

from pcgrad._calibration.requests import Request
from pcgrad._calibration.running_noise import round_off
from pcgrad._calibration.samples.moments import Moments
from pcgrad._calibration.samples.region import Subspace
from pcgrad._typing import Array

# Values from the head of a batch that are enough to tell the precision of the function's output.
_PRECISION_SAMPLE = 16
_WORD_BITS = 64


class Sample:
    """Pairs at one step. In several coordinates, `seed` draws a Rademacher direction for each.

    Its arrays have a row for each output, which is NaN while too few pairs have worked.
    """

    def __init__(self, subspace: Subspace, step: float, seed: int) -> None:
        self.subspace, self.step, self._seed, self.made = subspace, step, seed, 0
        self.round_off = np.zeros((1, 1))
        # The least value and the greatest.
        self.range = np.full((2, 1, 1), np.nan)
        self._differences = [Moments()]
        self._products = np.zeros((1, len(subspace.index)))

    @property
    def counts(self) -> Array:
        """The pairs that worked."""
        return np.array([[own.count or np.nan] for own in self._differences])

    @property
    def is_usable(self) -> bool:
        """Whether some output has the two pairs that give a variance."""
        return any(own.count > 1 for own in self._differences)

    @property
    def means(self) -> Array:
        """The mean of each coordinate's sign times the difference."""
        return self._products / self.counts

    @property
    def variance(self) -> Array:
        """The sample variance of the differences."""
        return np.array([[own.variance if own.count > 1 else np.nan] for own in self._differences])

    @property
    def variances(self) -> Array:
        """The sample variances that go with `means`."""
        if len(self.subspace.index) == 1:
            return self.variance
        mean, counts = np.array([[own.mean] for own in self._differences]), self.counts
        offset = (mean - self.means) * (mean + self.means) * counts / np.maximum(counts - 1, 1)
        return np.asarray(np.maximum(self.variance + offset, 0))

    def request(self, pairs: int) -> Request:
        """Ask for `pairs` more pairs."""
        return _Pairs(self, pairs)

    def signs(self, start: int, stop: int) -> Array:
        """Return the directions of pairs `start` to `stop`."""
        dim = len(self.subspace.index)
        if dim == 1:
            return np.ones((stop - start, 1))
        # Rows sit at fixed places in the stream, so that any of them can be made again on demand.
        words = math.ceil(dim / _WORD_BITS)
        raw = np.random.PCG64(self._seed).advance(start * words).random_raw((stop - start, words))
        return np.unpackbits(raw.astype("<u8").view(np.uint8), axis=1, count=dim) * 2.0 - 1.0

    def add(self, values: Array) -> None:
        """Take the values of the next pairs, with shape (pairs, 2, outputs)."""
        differences = (values[:, 0] - values[:, 1]).T / self.subspace.order
        usable, signs = np.isfinite(differences), self.signs(self.made, self.made + len(values))
        self._differences += [Moments() for _ in differences[len(self._differences) :]]
        self._products = self._products + np.where(usable, differences, 0) @ signs
        for moments, own, worked in zip(self._differences, differences, usable, strict=True):
            moments.add(own[worked])
        heads = [own[np.isfinite(own)] for own in values[:_PRECISION_SAMPLE, 0].T]
        errors = [[round_off(head) / 2 if len(head) else 0] for head in heads]
        calls = values.reshape(-1, len(differences), 1)
        low, high = np.fmin.reduce(calls), np.fmax.reduce(calls)
        self.range = np.array([np.fmin(self.range[0], low), np.fmax(self.range[1], high)])
        self.round_off, self.made = np.maximum(self.round_off, errors), self.made + len(values)


class _Pairs(Request):
    elastic = True

    def __init__(self, sample: Sample, pairs: int) -> None:
        super().__init__(pairs)
        self._sample, self._first = sample, sample.made
        self.shuffled = len(sample.subspace.index) > 1

    def points(self, start: int, stop: int) -> Array:
        signs = self._sample.signs(self._first + start, self._first + stop)
        return self._sample.subspace.pairs(self._sample.step * signs)

    def record(self, start: int, values: Array) -> None:
        self._sample.add(values)
