"""Running sums over the pairs around one step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcgrad._typing import Array

# The variables whose products are summed: a constant, the two that a quotient may have a trend in
# (step**order for a smooth bias, 1 / step beyond a lone kink or jump), the quotient, the even part.
ONE, POWER, INVERSE, QUOTIENT, EVEN = range(5)


class Extreme(NamedTuple):
    """A pair that is worth repeating, with the values of its calls for all outputs."""

    quotient: float
    step: float
    values: Array


class StepSums:
    """All that one output keeps of the pairs around `step`, however many they are.

    `products` has each variable but the constant less its `origin`, the value in the first pair,
    so that a faint noise does not drown in round-off.
    """

    def __init__(self, step: float) -> None:
        self.step = step
        self.origin = np.zeros(EVEN + 1)
        self.products = np.zeros((EVEN + 1, EVEN + 1))
        # The pairs that worked, and those that did not.
        self.count = self.failed = 0
        # Calls that failed behind the point, less those that failed ahead of it.
        self.failed_behind = 0
        # An exception that was raised here, and that only an edge of the domain excuses.
        self.error: BaseException | None = None
        # The pairs with the least and the greatest quotient, while the output seems deterministic.
        self.extremes: list[Extreme] = []

    def note_extremes(self, quotients: Array, steps: Array, values: Array) -> None:
        """Take the quotients of more pairs, which are NaN where they failed."""
        if len(worked := np.flatnonzero(np.isfinite(quotients))):
            ends = worked[[quotients[worked].argmin(), quotients[worked].argmax()]]
            found = [Extreme(quotients[k], steps[k], values[k].copy()) for k in ends]
            found = sorted(self.extremes + found, key=lambda extreme: extreme.quotient)
            self.extremes = [found[0], found[-1]]


def add_pairs(
    outputs: Sequence[StepSums], steps: Array, ahead: Array, behind: Array, order: int
) -> Array:
    """Add pairs at `steps` to the sums of each output, and return their quotients.

    The values have a row for each output, with NaN for a failed call.
    """
    change, step = ahead - behind, outputs[0].step
    quotients = change / (order * steps)
    rows = np.empty((len(outputs), EVEN + 1, len(steps)))
    rows[:, ONE] = 1
    rows[:, POWER] = (steps / step) ** order
    rows[:, INVERSE] = step / steps
    rows[:, QUOTIENT] = quotients
    rows[:, EVEN] = behind + change / 2
    lost = np.isnan(change)
    failures = lost.sum(axis=1).tolist()
    for k, (sums, failed) in enumerate(zip(outputs, failures, strict=True)):
        if failed:
            sums.failed += failed
            sums.failed_behind += int(np.isnan(behind[k]).sum() - np.isnan(ahead[k]).sum())
        if not sums.count and failed < len(steps):
            sums.origin[POWER:] = rows[k, POWER:, lost[k].argmin() if failed else 0]
    rows -= np.array([sums.origin for sums in outputs])[..., None]
    if any(failures):
        rows = np.where(lost[:, None], 0, rows)
    for sums, failed, products in zip(outputs, failures, rows @ rows.swapaxes(1, 2), strict=True):
        sums.count += len(steps) - failed
        sums.products += products
    return np.asarray(quotients)
