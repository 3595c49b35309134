"""Several outputs along the same directions: their analyses, and steps that serve them all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcgrad._calibration.inference.analysis import Analysis
from pcgrad._calibration.requests import NoUsablePairs
from pcgrad._calibration.samples.direction import Direction
from pcgrad._typing import Array, Indices, Mask

# A stage's pairs are dealt out in this many equal parts. More would be too few at each step.
PARTS = 4
# The parts are revised in turn this many times, after which they rarely change.
_SWEEPS = 2
# Steps are chosen for at most this many outputs at a time, so that the rest cost little.
MOST_HEEDED = 12


class Analyses:
    """The analyses of the `outputs`, by default all, along each direction that they could use.

    Outputs with the same kind of noise are rows of one analysis.
    """

    def __init__(self, directions: Sequence[Direction], outputs: Indices | None = None) -> None:
        self.directions = list(directions)
        self.shape = len(directions[0].outputs), len(directions)
        chosen = range(self.shape[0]) if outputs is None else outputs.tolist()
        kinds = defaultdict(list)
        for column, direction in enumerate(directions):
            for own in map(direction.outputs.__getitem__, chosen):
                if own.usable and not own.reading:
                    kinds[own.centre.random, own.centre.noisy].append((own, own.output, column))
        groups = [list(zip(*rows, strict=True)) for rows in kinds.values()]
        self.parts = [Analysis(rows) for rows, _, _ in groups]
        self.places = [(np.array(outputs), np.array(columns)) for _, outputs, columns in groups]
        self.covered = {column for _, _, columns in groups for column in columns}

    @property
    def complete(self) -> bool:
        """Whether every direction has an output with a usable step."""
        return len(self.covered) == self.shape[1]

    @property
    def imprecise(self) -> Mask:
        """The table of the rows whose noise is more than round-off. Steps are chosen for those."""
        return ~self.table(lambda part: part.precise, True)

    def table(self, read: Callable[[Analysis], Any], missing: Any = np.nan) -> NDArray[Any]:
        """Return what `read` gives for each row, with the axes output and direction first."""
        if not self.parts:
            raise NoUsablePairs
        found = [np.asarray(read(part)) for part in self.parts]
        kind = np.result_type(found[0], missing)
        table = np.full(self.shape + found[0].shape[1:], missing, dtype=kind)
        for place, values in zip(self.places, found, strict=True):
            table[place] = values
        return table

    def forecast(self, pairs: float) -> Array:
        """Return the table of `Analysis.forecast`."""
        return self.table(lambda part: part.forecast(pairs))


def best_steps(forecast: Array) -> tuple[Array, Array]:
    """Return the step that teaches the most in each row of a forecast, and the variance after."""
    best = forecast[..., 1:, :].argmin(axis=-1)[..., None]
    found = np.take_along_axis(forecast, best, axis=-1)
    return found[..., 0, 0], found[..., 1, 0]


def leaders(forecast: Array, wanted: Mask, parts: int = PARTS) -> dict[int, float]:
    """Return the outputs at whose best steps to sample, with the share of the pairs for each.

    The choice minimises the sum of the `wanted` outputs' variances, each over what it would reach
    if all pairs were its own. `forecast` has a row for each output.
    """
    rows = np.flatnonzero(wanted)
    if len(rows) <= 1:
        return dict.fromkeys(rows.tolist(), 1.0)
    logs = np.log(forecast[rows])
    best, least = best_steps(logs)
    losses = [np.interp(best, steps, after, right=after.max()) for steps, after in logs]
    # The precision of output i if all pairs go to the best step of output j.
    gains = np.exp(least[:, None] - np.array(losses)) + np.finfo(float).eps
    chosen = [int((1 / gains).sum(axis=0).argmin())] * parts
    for part in [*range(parts)] * _SWEEPS:
        others = gains[:, chosen[:part] + chosen[part + 1 :]].sum(axis=1, keepdims=True)
        chosen[part] = int((1 / (others + gains)).sum(axis=0).argmin())
    return {int(rows[j]): chosen.count(j) / parts for j in sorted(set(chosen))}


def preferring(known: Mask, preferred: Mask) -> Mask:
    """Return the `known` outputs that are `preferred`, or all of them where none is."""
    both = known & preferred
    return np.where(both.any(axis=0), both, known)
