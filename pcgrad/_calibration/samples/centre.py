"""Repeated calls at the point itself: its value, its noise, and whether it drifts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.requests import Request
from pcgrad._calibration.samples.moments import Moments
from pcgrad._calibration.samples.region import Region
from pcgrad._typing import Array

# Without drift a pair's mean varies as its half-difference does. Chance makes it up to this many
# times more variable in a few pairs.
_CHANCE_EXCESS = 4.0
# A variance on one degree of freedom is raised by this many times itself, and on more by less, as
# Student's t would widen it.
_FEW_PAIRS_MARGIN = 20.0


class Centre:
    """One output's sums over the pairs whose two calls are both at the point.

    `outputs` holds those of all the outputs that calls have shown, and is the same list in each.
    """

    def __init__(self, region: Region, others: list[Centre] | None = None) -> None:
        self.region, self.outputs = region, [] if others is None else others
        self.outputs.append(self)
        self.even = Moments()
        self.odd_squares = 0.0
        self.odd_count = self.failed = 0
        # Whether the output is known to be random, from `crn` or a call that did not repeat.
        self.random = region.crn
        # The variance that roughness gives a pair's half-difference, where a ladder has found any.
        self.roughness = 0.0

    def of_outputs(self, count: int) -> list[Centre]:
        """Return the sums of `count` outputs."""
        while len(self.outputs) < count:
            Centre(self.region, self.outputs)
        return self.outputs

    @property
    def is_called(self) -> bool:
        """Whether a pair at the centre has had an outcome."""
        return any(own.even.count + own.failed for own in self.outputs)

    @property
    def has_noise(self) -> bool:
        """Whether the function has drawn random numbers, or some output has shown that it does."""
        return self.region.account.drew or any(own.random for own in self.outputs)

    @property
    def odd_variance(self) -> float:
        """The variance of a pair's half-difference."""
        return self.odd_squares / max(self.odd_count, 1) + self.roughness

    @property
    def repeated(self) -> int:
        """How many calls away from the centre have been made a second time."""
        return self.odd_count - self.even.count

    @property
    def noisy(self) -> bool:
        """Whether noise is left in the difference of a pair at any step, however narrow."""
        return self.odd_variance > 0

    @property
    def coupled(self) -> bool:
        """Whether the function is random, but so that its noise cancels within a narrow pair."""
        return self.random and not self.noisy

    @property
    def drift_variance(self) -> float:
        """The variance of a pair's mean that its difference lacks: drift, or shared noise."""
        excess = max(self.even.variance - _CHANCE_EXCESS * self.odd_variance, 0.0)
        return excess * (1 + _FEW_PAIRS_MARGIN / max(self.even.count - 1, 1) ** 2)

    def compare(self, first: Array, second: Array) -> None:
        """Take the values of calls that were made twice, with a column for each output."""
        odd = (first - second) / 2
        worked = np.isfinite(odd)
        sums = worked.sum(axis=0).tolist(), (np.where(worked, odd, 0) ** 2).sum(axis=0).tolist()
        for own, count, squares in zip(self.of_outputs(odd.shape[1]), *sums, strict=False):
            own.odd_count += count
            own.odd_squares += squares
            own.random |= own.odd_squares > 0 or own.even.squares > 0
            self.region.account.varied |= own.odd_squares > 0 or own.even.squares > 0
            self.region.account.noisy |= own.odd_squares > 0

    def request(self, pairs: int) -> list[Request]:
        """Ask for `pairs` more pairs, or for as many as a batch has room for."""
        return [_Pairs(self, max(pairs, 0))]


class Centres(NamedTuple):
    """The same facts for the rows of an analysis, with shape (rows, 1). All are of one kind."""

    random: bool
    noisy: bool
    coupled: bool
    odd_variance: Array
    odd_count: Array
    drift_variance: Array
    # Those of the pairs' means.
    mean: Array
    variance: Array
    pairs: Array

    @classmethod
    def of(cls, rows: Sequence[Centre]) -> Centres:
        """Collect the facts."""
        facts = {
            c: (c.odd_variance, c.odd_count, c.drift_variance, c.even.mean, c.even.variance)
            for c in set(rows)
        }
        table = np.array([(*facts[centre], centre.even.count) for centre in rows])
        return cls(rows[0].random, rows[0].noisy, rows[0].coupled, *table.T[..., None])


class _Pairs(Request):
    elastic = True

    def __init__(self, centre: Centre, pairs: int) -> None:
        super().__init__(pairs)
        self._centre = centre

    def points(self, start: int, stop: int) -> Array:
        return np.tile(self._centre.region.x, (2 * (stop - start), 1))

    def record(self, start: int, values: Array) -> None:
        means = (values[:, 0] + values[:, 1]).T / 2
        for own, even in zip(self._centre.of_outputs(len(means)), means, strict=False):
            own.even.add(worked := even[np.isfinite(even)])
            own.failed += len(even) - len(worked)
        self._centre.compare(values[:, 0], values[:, 1])
