"""What a round of a fit has shown at its centre, for the moves from there and for the user."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._optimizer.calls import Calls
from pcgrad._optimizer.fit.misfit import LocalMisfit
from pcgrad._optimizer.fit.moves import Tangent
from pcgrad._optimizer.models.surface import coordinate_errors
from pcgrad._optimizer.phase import Context
from pcgrad._optimizer.problem.coordinates import Warp
from pcgrad._optimizer.report import Record, Surroundings
from pcgrad._typing import Array

# A coordinate is left open if the open directions hold this share of an even part of its variation.
# The noise in their slopes gives the others a little too.
_INVOLVED = 0.02
# Calls try a move if it promises this many standard errors of one call's misfit. For less, the
# regression makes better use of them.
_CONFIRMABLE = 4.0


@dataclass(frozen=True)
class Outlook:
    """A `LocalMisfit`, reduced to the numbers that outlast its round."""

    tangent: Tangent
    record: Record
    surroundings: Surroundings
    # The variance of one call of each output, and whether single outputs have failed in the round.
    variances: Array
    has_gaps: bool
    # The number of the round's first call.
    first_call: int
    # The misfit and its error, and what the noise adds to that of one call.
    misfit: float
    error: float
    call_bias: float
    # The decrease that the slopes promise, the loss that their errors and the means' would cause,
    # and the least promise that calls could confirm.
    promise: float
    noise_loss: float
    confirmable: float
    # One datum's part in the misfit, by which a move of one standard error raises it.
    per_datum: float

    @classmethod
    def of(
        cls,
        context: Context,
        warp: Warp,
        local: LocalMisfit,
        calls: Calls,
        steps: Array,
        target: Array | None = None,
    ) -> Outlook:
        """Sum up a round's `calls`. By default the minimum is where the slopes alone put it."""
        (misfit, error), (bias, scatter) = local.misfit(), local.one_call()
        feasible, data = warp.apply(context.problem).feasible.tangent(local.centre), local.data
        lowest = local.tangent.best(feasible, math.inf)
        gaps = np.isnan(calls.values[~np.isnan(calls.costs)][:, data.used])
        return cls(
            local.tangent,
            *described(context, warp, local, lowest if target is None else target, steps),
            local.fit.noise,
            bool(gaps.any()),
            int(calls.numbers[0]),
            misfit,
            error,
            bias,
            local.tangent.promise(lowest),
            local.noise_loss,
            _CONFIRMABLE * scatter,
            max(misfit, 0.0) / len(data.data),
        )

    @property
    def scatter(self) -> float:
        """The standard deviation of one call's misfit."""
        return self.confirmable / _CONFIRMABLE

    @property
    def means(self) -> Array:
        """The outputs' means, with NaN for any that has had no value."""
        assert self.record.outputs is not None
        return self.record.outputs

    @property
    def errors(self) -> Array:
        """Their standard errors."""
        assert self.record.outputs_stderr is not None
        return self.record.outputs_stderr


def described(
    context: Context, warp: Warp, local: LocalMisfit, target: Array, steps: Array
) -> tuple[Record, Surroundings]:
    """Describe the centre of `local` in the user's coordinates."""
    problem, fit = context.problem, local.fit
    x = problem.box.clip(warp.to_x(local.centre))
    shape = local.shape / warp.derivative(x)[:, None]
    misfit, error = local.misfit(fitted=not np.array_equal(x, problem.x0))
    (means, slopes), inverse, fun = fit.at(0 * x), np.linalg.inv(shape), max(misfit, 0.0)
    gradient, covariance = local.gradient
    noise_root, data_root, flat = local.parameter_roots()
    # The factor on the variance of the data, which the residuals give if their errors are unknown.
    dispersion = 1.0
    if problem.observed and not problem.observed.has_errors:
        spare = np.sum(~np.isnan(means[local.data.used])) - len(data_root)
        dispersion = fun / spare if spare > 0 else math.nan
    sizes = np.maximum(warp.apply(problem).step_limits.guesses[0], np.abs(local.centre))
    step = steps / warp.derivative(x)
    record = Record(x, fun, error, step, local.noise(), means, fit.mean_variance**0.5)
    return record, Surroundings(
        gradient=gradient @ inverse,
        gradient_stderr=np.abs(np.diag(inverse.T @ covariance @ inverse)) ** 0.5,
        minimum=warp.to_x(target),
        minimum_stderr=coordinate_errors(noise_root, flat, problem.with_implied(shape), _INVOLVED),
        outputs_jac=slopes.T @ inverse,
        covariance_root=math.sqrt(dispersion) * data_root @ shape.T,
        lacks_calls=local.lacks_calls(sizes, dispersion if dispersion > 0 else 1.0),
    )
