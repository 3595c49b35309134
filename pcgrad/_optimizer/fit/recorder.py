"""Measure the misfit of the outputs' means by repeated calls at one point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._optimizer.calls import Calls
from pcgrad._optimizer.descent.comparison import SIGNIFICANT
from pcgrad._optimizer.problem.losses import Misfit
from pcgrad._optimizer.report import ENOUGH_CALLS, Record
from pcgrad._typing import Array


@dataclass(frozen=True)
class MisfitRecorder:
    """A `Recorder` for a fit, with the regression's `forecast` and its `variances` of one call."""

    data: Misfit
    forecast: Record
    variances: Array

    def described(self, x: Array, calls: Calls) -> Record | None:
        """Describe x by the forecast, which rests on far more calls, unless these refute it."""
        fresh, fitted = self.without_outliers(x, calls), self.forecast
        if fresh is None or not np.array_equal(x, fitted.x):
            return fresh
        margin = SIGNIFICANT * math.hypot(fresh.fun_stderr, fitted.fun_stderr)
        is_precise = fitted.fun_stderr < fresh.fun_stderr and _varies(calls)
        return fitted if is_precise and abs(fresh.fun - fitted.fun) <= margin else fresh

    def without_outliers(self, x: Array, calls: Calls) -> Record | None:
        """Describe x by the misfit of the calls' means, less the part that their noise adds."""
        worked = ~np.isnan(calls.values)
        counts, data = worked.sum(axis=0), self.data
        assert self.forecast.outputs is not None
        # An output that never has a value is no part of the fit.
        known = counts[data.used & ~np.isnan(self.forecast.outputs)]
        if not (len(known) and known.all()):
            return None
        # Measured from one of them, equal values have exactly that mean and no variance.
        level = calls.values[worked.argmax(axis=0), np.arange(len(counts))]
        offsets = np.where(worked, calls.values - level, 0)
        means = level + (shifts := offsets.sum(axis=0) / np.maximum(counts, 1))
        # The products of its columns are the covariances of the means.
        root = (offsets - shifts) * worked / np.sqrt(np.maximum(counts * (counts - 1), 1))
        own, pooled = np.sum(root**2, axis=0), self.variances / np.maximum(counts, 1)
        data = data.around(means, np.sqrt(np.maximum(own, pooled)))
        residuals, root = data.residuals(means), data.weigh(root[:, data.used])
        weighed = pooled[data.used] * data.precisions
        misfit = residuals @ residuals - np.sum(root**2) - weighed[counts[data.used] == 1].sum()
        gram = root @ root.T if len(root) < len(residuals) else root.T @ root
        variance = 4 * np.sum((root @ residuals) ** 2) + 2 * np.sum(gram**2)
        if (fewest := known.min()) < ENOUGH_CALLS:
            linear = data.pulls(residuals) ** 2 @ pooled[data.used]
            square = weighed @ weighed * fewest / max(fewest - 1, 1)
            variance, own = max(variance, 4 * linear + 2 * square), np.maximum(own, pooled)
        errors = np.where(counts > 0, np.sqrt(own), np.nan)
        step, noise = self.forecast.step, self.forecast.noise
        return Record(x, max(float(misfit), 0.0), math.sqrt(variance), step, noise, means, errors)

    def decrease(self, before: Calls, after: Calls) -> list[float] | None:
        """The misfit of the means is no mean over pairs, so pairs do not measure its change."""
        return None


def _varies(calls: Calls) -> bool:
    """Return whether the calls may have noise. Without, they know better than any regression."""
    return len(calls) < 2 or not np.array_equal(calls.values[0], calls.values[-1], equal_nan=True)
