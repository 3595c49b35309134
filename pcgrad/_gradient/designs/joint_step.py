"""How far all coordinates can move together, as a few random directions show it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pcgrad._calibration.calibrator import LEAST_SEARCH, Calibrator
from pcgrad._calibration.inference.analysis import CANDIDATES, Analysis
from pcgrad._calibration.pilot import LEAST_PILOT_PAIRS, PilotDesign
from pcgrad._calibration.requests import Rounds
from pcgrad._calibration.samples.centre import Centre
from pcgrad._calibration.samples.direction import Direction
from pcgrad._calibration.samples.region import Subspace
from pcgrad._calibration.signs import LEAST_ORDER, random_signs
from pcgrad._typing import Array, Mask

# The directions get this share of the pairs. Each needs a search and two pairs for the centre.
_SHARE, _PAIRS_EACH = 0.1, LEAST_SEARCH + 2
# One direction can miss a ridge. This many rarely all do, and more than this many pairs would be
# better spent in blocks.
_MOST_DIRECTIONS, _MOST_PAIRS = 8, 160


class JointSearch:
    """Searches along random directions, with a small part of `pairs`.

    Its arrays have a row for each output, which is NaN if that has no usable step.
    """

    def __init__(
        self,
        centre: Centre,
        subspace: Subspace,
        pairs: int,
        design: PilotDesign,
        guess: float | None,
        rng: np.random.Generator,
    ) -> None:
        self._dim = len(subspace.index)
        least = min(_PAIRS_EACH, pairs - LEAST_ORDER)
        self._pairs = min(max(int(_SHARE * pairs), least), _MOST_PAIRS)
        count = min(max(self._pairs // _PAIRS_EACH, 1), _MOST_DIRECTIONS)
        signs = random_signs((count, self._dim), rng)
        directions = [Direction(centre, subspace, row, guess) for row in signs]
        self.calibrator = Calibrator(directions, self._pairs, design)

    @property
    def spent(self) -> int:
        """The pairs that the directions took."""
        return self._pairs - self.calibrator.left

    @property
    def limits(self) -> tuple[Array, Array]:
        """The narrowest step that sees past any roughness, and the widest that is allowed."""
        allowed = self.calibrator.directions[0].subspace.least
        least = np.fmin.reduce(self._table(lambda a: a.noise.least[:, 0]), axis=1)
        most = self._table(lambda a: [direction.most for direction in a.directions])
        return np.maximum(least, allowed), np.fmin.reduce(most, axis=1)

    @property
    def top(self) -> Array:
        """The widest step that a typical direction could fit."""
        tops = np.sort(self._table(lambda a: a.top[:, 0]), axis=1)
        rows, count = np.arange(len(tops)), np.isfinite(tops).sum(axis=1)
        return np.asarray((tops[rows, (count - 1) // 2] + tops[rows, count // 2]) / 2)

    def shows(self, read: Callable[[Analysis], Any]) -> Mask:
        """Return the outputs for which `read` is true along some direction."""
        return np.asarray(self.calibrator.analyses.table(read, False).any(axis=1))

    def run(self) -> Rounds:
        """Search, and spend what is left on a pilot."""
        found = self.calibrator
        yield from found.search(found.planned)
        given = found.design.delta1 is not None
        if given or 2 * found.left > LEAST_PILOT_PAIRS * len(found.directions):
            yield from found.pilot()

    def noise(self, steps: Array) -> Array:
        """Return the variance of a pair's odd part at `steps`."""
        return self._mean(lambda a, own: a.noise.variance(own), steps)

    def bias(self, steps: Array) -> Array:
        """Return one coordinate's share of the bias that the directions' quotients have."""
        return np.sqrt(
            self._mean(lambda a, own: a.posterior.typical_bias(own) ** 2, steps) / self._dim
        )

    def forecast(self, pairs: int, most: Array) -> Array:
        """Return steps up to `most`, and the MSE of a plain average of `pairs` at each."""
        steps = self.top[:, None] * np.minimum(CANDIDATES, 1)
        steps = np.clip(steps, self.limits[0][:, None], most[:, None])
        errors = self.bias(steps) ** 2 + self.noise(steps) / max(pairs, 1) / steps**2
        return np.stack([steps, errors], axis=1)

    def _table(self, read: Callable[[Analysis], Any]) -> Array:
        return self.calibrator.analyses.table(read)

    def _mean(self, read: Callable[[Analysis, Array], Array], steps: Array) -> Array:
        """Average over the directions what `read` gives at each output's steps, or at the same."""
        steps = np.broadcast_to(steps, (len(self.calibrator.centre.outputs), steps.shape[-1]))
        table = self._table(lambda a: read(a, steps[[own.output for own in a.directions]]))
        count = np.isfinite(table).sum(axis=1)
        return np.asarray(np.nansum(table, axis=1) / np.where(count > 0, count, np.nan))
