"""How well a fit matches its data: the residuals, and the chance of so large a misfit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from pcgrad._optimizer.problem.losses import Misfit, deviance_residuals
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.tally import Tally
from pcgrad._typing import Array, Mask

# So many sets of counts are drawn. They give the deviance's mean to a fiftieth of its spread.
_DRAWS = 2500
# With many outputs there are fewer, of about so many counts in all, but at least the second number.
_MOST_COUNTS, _LEAST_DRAWS = 500_000, 300
# From this mean on a count is as good as normal, and from 1e18 NumPy could not draw it.
_MOST_MEAN = 1e9


@dataclass(frozen=True)
class Goodness:
    """The `means` of all outputs, with `errors` and `slopes` by the parameters, beside the data."""

    data: Misfit
    has_sigma: bool
    means: Array
    errors: Array
    slopes: Array
    # The number of directions in which the data have determined the parameters.
    rank: int

    @classmethod
    def of(cls, problem: Problem, tally: Tally) -> Goodness | None:
        """Return it for the best point of a fit, once calls have described that."""
        best, around = tally.best, tally.surroundings
        if not (problem.observed and best) or best.outputs is None or best.outputs_stderr is None:
            return None
        root, slopes = around.covariance_root, around.outputs_jac
        return cls(
            problem.observed.matched(tally.width, tally.names),
            problem.observed.has_errors,
            best.outputs,
            best.outputs_stderr,
            np.zeros((tally.width, problem.dim)) if slopes is None else slopes,
            problem.dim if root is None else len(root),
        )

    @property
    def lacking(self) -> Mask:
        """The outputs that have a datum, but no value."""
        return np.asarray(self.data.used & np.isnan(self.means))

    @property
    def dof(self) -> int:
        """The misfit's degrees of freedom."""
        return max(int(self.data.used.sum() - self.lacking.sum()) - self.rank, 0)

    @cached_property
    def residuals(self) -> Array:
        """Fitted less observed, in standard errors of each datum; NaN where either is missing."""
        data, found = self.data, np.full(len(self.means), np.nan)
        means = self.means[data.used]
        if data.loss == "poisson":
            found[data.used] = deviance_residuals(means, data.data, self._least)
        else:
            found[data.used] = (means - data.data) / data.errors
        if not self.has_sigma:
            found /= math.sqrt(np.nansum(found**2) / max(self.dof, 1)) or 1.0
        return found

    @cached_property
    def p_value(self) -> float:
        """The chance of so large a misfit, if the model and the data's errors are true."""
        if not (self.has_sigma and self.dof):
            return math.nan
        if self.data.loss == "poisson":
            return self._counts_p_value()
        # The noise in the means adds to each datum's variance. Satterthwaite's rule sums those.
        kept = ~self.lacking[self.data.used]
        variances = (1 + self.errors[self.data.used] ** 2 * self.data.precisions)[kept]
        scale = np.sum(variances**2) / variances.sum()
        misfit = np.sum(self.data.plain_residuals(self.means) ** 2)
        return float(stats.chi2.sf(misfit / scale, self.dof * variances.mean() / scale))

    @cached_property
    def _least(self) -> Array:
        return np.broadcast_to(
            self.data.around(self.means, self.errors).least, self.data.data.shape
        )

    def _counts_p_value(self) -> float:
        """Set the deviance beside those of counts that are drawn at the fitted means.

        Each set of counts is refitted by one Newton step. For small counts the deviance also moves
        with the fitted parameters, which the data have already fixed. That part is taken out.
        """
        kept, rng = self.data.used & ~self.lacking, np.random.default_rng(0)
        least = self._least[kept[self.data.used]]
        means = np.maximum(self.means[kept], least)
        capped = np.minimum(means, _MOST_MEAN)
        shape = min(max(_MOST_COUNTS // len(means), _LEAST_DRAWS), _DRAWS), len(means)
        counts = rng.poisson(capped, shape).astype(np.float64)
        blurred = capped + self.errors[kept] * np.sqrt(capped / means) * rng.standard_normal(shape)
        slopes = self.slopes[kept] / np.sqrt(means)[:, None]
        slopes /= np.maximum(np.linalg.norm(slopes, axis=0), np.finfo(float).tiny)
        axes = np.linalg.svd(slopes, full_matrices=False)[0][:, : self.rank]
        scores = (counts - blurred) / np.sqrt(capped) @ axes
        terms = deviance_residuals(blurred, counts, least) ** 2
        drawn = terms.sum(axis=1) - np.sum(scores**2, axis=1)
        # The scores have unit variance, so a term's slope by its own is their covariance.
        links = np.mean((terms - terms.mean(axis=0)) * (counts - blurred), axis=0) / np.sqrt(capped)
        drawn -= scores @ (links @ axes)
        if not counts.any():
            # Means so small allow only zeros, and the data are those or else impossible.
            return float(not self.data.data.any())
        # A curve with the draws' first three moments reaches further into the tail than they do.
        skew = max(float(stats.skew(drawn)), 0.0)
        law = stats.pearson3(skew, drawn.mean(), drawn.std())
        return float(law.sf(np.nansum(self.residuals**2)))
