"""Running sums over pairs of calls, at the point and at steps from it, for all outputs at once.

The number of outputs is not known until a call has worked. Till then, arrays have one.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from pcgrad._calibration.limits import StepLimits
from pcgrad._calibration.requests import Request
from pcgrad._typing import Array, Mask

# The variables whose products are summed: a constant, the two that a quotient may have a trend in
# (step**order for a smooth bias, 1 / step beyond a lone kink or jump), the quotient, the even part.
ONE, POWER, INVERSE, QUOTIENT, EVEN = _VARIABLES = range(5)


class Moments:
    """The count, mean and sum of squared deviations of each output's values so far."""

    def __init__(self) -> None:
        self.count, self.mean, self.squares = np.zeros((3, 1))

    def add(self, values: Array) -> None:
        """Merge rows in, without their NaN. Equal values leave `squares` at exactly zero."""
        worked = np.isfinite(values)
        count, origin = worked.sum(axis=0), np.fmin.reduce(values, initial=np.inf)
        shifted = np.where(worked, values - origin, 0)
        mean = shifted.sum(axis=0) / np.maximum(count, 1)
        gap = np.where(count > 0, origin + mean - self.mean, 0)
        share = count / np.maximum(self.count + count, 1)
        within = (((shifted - mean) * worked) ** 2).sum(axis=0)
        self.squares = self.squares + within + gap * (gap * self.count) * share
        self.mean, self.count = self.mean + gap * share, self.count + count

    @property
    def variance(self) -> Array:
        """The sample variance; zero for fewer than two values."""
        return np.asarray(self.squares / np.maximum(self.count - 1, 1))


class Centre:
    """The pairs whose two calls are both at the point. Arrays have shape (outputs,).

    Attributes
    ----------
    even : Moments
        Those of the pairs' means.
    failed : ndarray
        The pairs that have none.
    odd_count, odd_squares : ndarray
        Those of the half-differences between two calls at one point, here or elsewhere.
    roughness : ndarray
        The variance that roughness is known to give a half-difference along any new line.
    sizes_are_units : bool or None
        Whether the function changes on the scale of its inputs' sizes; None until a line shows it.
    """

    def __init__(self, limits: StepLimits) -> None:
        self.limits, self.even = limits, Moments()
        self.failed, self.odd_count, self.odd_squares, self.roughness = np.zeros((4, 1))
        self.sizes_are_units: bool | None = None

    @property
    def outputs(self) -> int:
        """The number of outputs that calls have shown."""
        return len(self.failed)

    @property
    def random(self) -> Mask:
        """The outputs that are known to be random, from `crn` or a call that did not repeat."""
        return (self.odd_squares > 0) | (self.even.squares > 0) | self.limits.crn

    @property
    def has_noise(self) -> bool:
        """Whether the function has drawn random numbers, or some output has shown that it does."""
        return self.limits.account.drew or bool(self.random.any())

    @property
    def odd_variance(self) -> Array:
        """The variance of a pair's half-difference."""
        return np.asarray(self.odd_squares / np.maximum(self.odd_count, 1))

    @property
    def repeated(self) -> int:
        """How many calls away from the centre have been made a second time."""
        return int((self.odd_count - self.even.count).max())

    def add(self, values: Array) -> None:
        """Take pairs with shape (pairs, 2, outputs)."""
        means = (values[:, 0] + values[:, 1]) / 2
        self.even.add(means)
        self.failed = self.failed + np.isnan(means).sum(axis=0)
        self.compare(values[:, 0], values[:, 1])

    def compare(self, first: Array, second: Array) -> None:
        """Take the values of calls that were made twice, with a column for each output."""
        odd, account = (first - second) / 2, self.limits.account
        self.odd_count = self.odd_count + np.isfinite(odd).sum(axis=0)
        self.odd_squares = self.odd_squares + np.nansum(odd**2, axis=0)
        account.noisy |= bool(self.odd_squares.any())
        account.varied |= account.noisy or bool(self.even.squares.any())

    def request(self, pairs: int) -> list[Request]:
        """Ask for `pairs` more pairs, or for as many as a batch has room for."""
        return [_AtCentre(self, max(pairs, 0))]


class _AtCentre(Request):
    elastic = True

    def __init__(self, centre: Centre, pairs: int) -> None:
        super().__init__(pairs)
        self._centre = centre

    def points(self, start: int, stop: int) -> Array:
        return np.tile(self._centre.limits.x, (2 * (stop - start), 1))

    def record(self, start: int, values: Array) -> None:
        self._centre.add(values)


class StepSums:
    """All that is kept of the pairs along a line, however many they are.

    Attributes
    ----------
    cells : list of int
    steps : ndarray of shape (cells,)
        The cells of the grid that have had an outcome, and their steps, in ascending order.
    products : ndarray of shape (outputs, cells, 5, 5)
        The sums of the variables' products, each but the constant less its origin.
    origin : ndarray of shape (outputs, cells, 5)
        Their values in the first pair, so that a slight noise does not drown in round-off.
    failed, failed_behind : ndarray of shape (outputs, cells)
        The pairs that failed; the calls that failed behind the point, less those ahead of it.
    """

    def __init__(self) -> None:
        self.cells: list[int] = []
        self.steps, size = np.empty(0), len(_VARIABLES)
        self.products, self.origin = np.zeros((1, 0, size, size)), np.zeros((1, 0, size))
        self.failed, self.failed_behind = np.zeros((2, 1, 0))

    @property
    def counts(self) -> Array:
        """The pairs that worked, with shape (outputs, cells)."""
        return self.products[..., ONE, ONE]

    def widen(self, outputs: int) -> None:
        """Make room for so many outputs."""
        self._reshape(lambda own: own.repeat(outputs // len(own), axis=0))

    def add(self, cell: int, step: float, steps: Array, ends: Array, order: int) -> None:
        """Add pairs at `steps` to the `cell` around `step`.

        `ends` has their values ahead and behind, with shape (2, pairs, outputs).
        """
        place = bisect_left(self.cells, cell)
        if cell not in self.cells:
            self.cells.insert(place, cell)
            self.steps = np.concatenate([self.steps[:place], [step], self.steps[place:]])
            self._reshape(lambda own: _with_zeros(own, place))
        ahead, behind = ends.swapaxes(1, 2)
        change, origin = ahead - behind, self.origin[:, place]
        rows, lost = np.empty((len(change), len(_VARIABLES), len(steps))), np.isnan(change)
        rows[:, ONE], rows[:, POWER], rows[:, INVERSE] = 1, (steps / step) ** order, step / steps
        rows[:, QUOTIENT], rows[:, EVEN] = change / (order * steps), behind + change / 2
        new = np.flatnonzero((self.counts[:, place] == 0) & ~lost.all(axis=1))
        origin[new, POWER:] = rows[new, POWER:, lost[new].argmin(axis=1)]
        rows -= origin[..., None]
        if lost.any():
            rows = np.where(lost[:, None], 0, rows)
            self.failed[:, place] += lost.sum(axis=1)
            self.failed_behind[:, place] += np.isnan(behind).sum(axis=1) - np.isnan(ahead).sum(1)
        self.products[:, place] += rows @ rows.swapaxes(1, 2)

    def _reshape(self, change: Callable[[Array], Array]) -> None:
        self.products, self.origin = change(self.products), change(self.origin)
        self.failed, self.failed_behind = change(self.failed), change(self.failed_behind)


def _with_zeros(table: Array, place: int) -> Array:
    """Return `table` with a new column. `numpy.insert` would take a fifth of a Hessian's time."""
    zeros = np.zeros((len(table), 1, *table.shape[2:]))
    return np.concatenate([table[:, :place], zeros, table[:, place:]], axis=1)
