"""Damp the high costs, which matter little and may dwarf the differences between the low ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pcgrad._optimizer.explore.gaussian import Means, Process
from pcgrad._typing import Array

# The damping sets in at one of these quantiles: the first suits a bowl, and the last an explosion.
_QUANTILES = (1.0, 0.6, 0.35, 0.2, 0.1)
# The second logarithm sets in once the first exceeds this, at twenty times the low values' range.
_STEEP = 3.0


@dataclass(frozen=True)
class Damping:
    """Keeps the values up to `knee`, and takes the logarithm of an excess in units of `span`.

    It takes that twice, since a cost that explodes would dwarf the low ones even after one.
    """

    knee: float
    span: float
    # The highest of the values.
    top: float

    @classmethod
    def likeliest(cls, data: Means, theta: Array | None) -> Damping:
        """Return the one under which a process with the parameters `theta` explains `data` best."""
        options = [cls.at(data, quantile) for quantile in _QUANTILES]
        # The slopes turn a density of the damped values into one of the values themselves.
        slopes = np.array([np.log(own.slopes(data.values)).sum() for own in options])
        process = Process(options[-1].applied(data), theta, fit=False)
        found = process.deviances(np.array([own(data.values) for own in options]))
        return options[int(np.argmin(found - 2 * slopes))]

    @classmethod
    def at(cls, data: Means, quantile: float) -> Damping:
        """Return the one from that `quantile` on, which spares an excess within a call's noise."""
        knee = float(np.quantile(data.values, quantile))
        low = data.values <= knee
        noise = math.sqrt(data.squares[low].sum() / max(np.sum(data.counts[low] - 1), 1))
        span = max(knee - data.values.min(), noise) or np.ptp(data.values) or 1.0
        return cls(knee, span, data.values.max())

    def __call__(self, values: Array) -> Array:
        """Return the damped `values`."""
        damped = _STEEP * np.log1p(np.log1p(self._excess(values)) / _STEEP)
        return np.asarray(np.minimum(values, self.knee) + self.span * damped)

    def slopes(self, values: Array) -> Array:
        """Return the derivative of the damped `values`."""
        excess = self._excess(values)
        return np.asarray(1 / ((1 + excess) * (1 + np.log1p(excess) / _STEEP)))

    def undone(self, damped: Array) -> Array:
        """Return the values that give the `damped` ones, up to the highest that was seen."""
        damped = np.minimum(damped, self(np.array(self.top)))
        excess = np.expm1(_STEEP * np.expm1(self._excess(damped) / _STEEP))
        return np.asarray(np.minimum(damped, self.knee) + self.span * excess)

    def applied(self, data: Means) -> Means:
        """Return `data` with damped means, and with the scatter around them to match."""
        squares = data.squares * self.slopes(data.values) ** 2
        return replace(data, values=self(data.values), squares=squares)

    def _excess(self, values: Array) -> Array:
        return np.asarray(np.maximum(values - self.knee, 0) / self.span)
