"""Repeat an estimate, and sum its errors up."""

from typing import NamedTuple

import numpy as np

from pcgrad import PCGradientEstimator


class Mse(NamedTuple):
    """A mean squared error with its standard error."""

    value: float
    stderr: float = 0.0

    @classmethod
    def of(cls, squares):
        return cls(np.mean(squares), np.std(squares, ddof=1) / np.sqrt(len(squares)))

    def __str__(self):
        return f"{self.value:.2g}" + (f" ± {self.stderr:.1g}" if self.stderr else "")


def replicate(func, x, pairs, count, **params):
    """Return a result with a row for each of `count` independent estimates at x."""
    model = PCGradientEstimator(func, budget=2 * pairs, vectorized=True, random_state=0, **params)
    return model.fit(np.tile(x, (count, 1))).estimate()


def mse(result, truth):
    """Return the MSE of the rows, summed over the coordinates."""
    return Mse.of(np.sum((result.gradient - truth) ** 2, axis=1))


def coverage(result, truth):
    """Return the share of the 95% intervals that hold the truth."""
    low, high = result.confidence_interval(0.95)
    return float(np.mean((low <= truth) & (truth <= high)))
