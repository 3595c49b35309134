"""How differences of the function grow with the step: all that the samples are reduced to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcgrad._gradient.procedure import Quotients
from pcgrad._typing import Array


@dataclass(frozen=True, eq=False)
class Profile:
    """Means of pairs at k ascending steps. Arrays have shape (k,) unless noted."""

    steps: Array
    counts: Array
    # ``(f(step) - f(-step)) / 2``, or ``f(step) - f(0)`` if one-sided. Shape (k, m): a column for
    # each slope that is wanted.
    odd: Array
    odd_variance: Array
    # The variance that one more pair's `odd` would have.
    pair_variance: Array
    # Degrees of freedom of the variances.
    dof: float
    # The power of the step in a quotient's bias: 2 for central pairs, 1 for one-sided ones.
    order: int
    # ``(f(step) + f(-step)) / 2``, for central pairs along one direction.
    even: Array | None = None
    even_variance: Array | None = None

    @property
    def busiest_step(self) -> float:
        """The step with the most pairs."""
        return float(self.steps[np.argmax(self.counts)])

    def quotients(self, column: int, scale: float) -> Quotients:
        """Return a column's quotients, for a coordinate that a step of 1 moves by `scale`."""
        steps = self.steps * scale
        errors = np.sqrt(self.odd_variance) / steps
        return Quotients(steps, self.odd[:, column] / steps, errors, self.order)

    def pair_variance_at(self, steps: Array | float) -> Array:
        """Interpolate the variance of one pair, holding it level beyond the steps sampled."""
        logs = np.interp(np.log(steps), np.log(self.steps), np.log(self.pair_variance))
        return np.asarray(np.exp(logs))

    def noise_variance_at(self, steps: Array | float) -> Array:
        """Return the variance of one call that independent calls would need to vary so."""
        return self.pair_variance_at(steps) * self.order**2 / 2
