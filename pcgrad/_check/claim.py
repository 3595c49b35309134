"""A claimed gradient, the tolerance that it is held to, and how it compares with a measurement."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from pcgrad._calibration.calibrator import Calibrator
from pcgrad._calibration.formulas import pairs_factor
from pcgrad._calibration.limits import StepLimits, Subspace
from pcgrad._calibration.line import Line
from pcgrad._calibration.sums import Centre
from pcgrad._gradient.coordinate import Directional
from pcgrad._gradient.plan import NO_ROOM, Choices, Plan, plan
from pcgrad._gradient.result import GradientResult
from pcgrad._gradient.schedule import rough_budget
from pcgrad._typing import Array, Indices, Mask
from pcgrad._validation import check_tolerance
from pcgrad._warnings import warn

# Noise lengthens a vector. The upper limit takes credit for only this share of that, since the
# standard errors are themselves estimates.
_TRUSTED_NOISE = 0.7

# A report names at most this many coordinates, which fit in a line.
_MOST_SUSPECTS = 5
# It names an innocent one with this chance.
_FALSE_SUSPECT = 0.05
# The forecast of a budget assumes that the error is at least this share of the tolerance away from
# it, since one exactly at the tolerance is never settled.
_LEAST_MARGIN = 0.25
# A forecast is at least this many times the budget that fell short.
_LEAST_FORECAST = 2
# It aims at this share of the margin, since the next estimate will have an error of its own.
_AIM = 0.85
# An error that settles nothing, and whose square is still finite.
_UNKNOWN = 1e130


class Length(NamedTuple):
    """An estimate with its confidence limits."""

    value: float
    low: float
    high: float


def _length(offsets: Array, estimate: GradientResult, weights: Array, alpha: float) -> Length:
    """Return the length of ``weights * offsets``, where `offsets` has the errors of `estimate`.

    Each limit fails with a chance of about `alpha`.
    """
    seen = weights * offsets
    stderr, bias = weights * estimate.stderr, weights * estimate.bias
    errors = estimate._half_width(1 - alpha) * weights / ndtri(1 - alpha / 2)
    square, radius = float(seen @ seen), _norm_quantile(errors, 1 - alpha)
    # The error along the true vector. Biases may all point that way, where noise does not.
    along = min(float(ndtri(1 - alpha) * errors.max() + np.linalg.norm(bias)), radius)
    sure_noise = _TRUSTED_NOISE * _norm_quantile(stderr, alpha) ** 2
    high = min(
        math.sqrt(square) + radius, along + math.sqrt(along**2 + max(square - sure_noise, 0))
    )
    low = max(math.sqrt(square) - radius, math.sqrt(along**2 + max(square - radius**2, 0)) - along)
    # A fault in a few coordinates stands out better one coordinate at a time.
    beyond = np.abs(seen) - weights * estimate._half_width(1 - alpha / len(seen))
    low = max(low, float(np.linalg.norm(np.maximum(beyond, 0))))
    value = math.sqrt(max(square - float(stderr @ stderr), 0))
    return Length(min(max(value, low), high), min(low, high), high)


def _from_projections(projected: Length, count: int, alpha: float) -> Length:
    """Return a vector's length, given that of its products with `count` random sign vectors."""
    return Length(
        projected.value / math.sqrt(count),
        projected.low / math.sqrt(chdtri(count, alpha)),
        projected.high / math.sqrt(chdtri(count, 1 - alpha)),
    )


def _norm_quantile(errors: Array, chance: float) -> float:
    """Return a quantile of the length of independent normals, by Satterthwaite's chi-square."""
    if not errors.any():
        return 0.0
    variances = (errors / errors.max()) ** 2
    dof = variances.sum() ** 2 / (variances @ variances)
    return float(errors.max()) * math.sqrt(variances.sum() * chdtri(dof, 1 - chance) / dof)


@dataclass(frozen=True)
class Tolerance:
    """An error of up to ``atol + rtol * size`` is allowed in a gradient of length `size`."""

    rtol: float
    atol: float

    def __post_init__(self) -> None:
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            check_tolerance(name, math.nan if value is None else value)
        if not (self.rtol or self.atol):
            raise ValueError("rtol or atol must be positive: no noisy check can show equality.")

    def at(self, size: float) -> float:
        """Return the error allowed."""
        return self.atol + self.rtol * size

    def verdict(self, error: Length, size: Length) -> str:
        """Return what the limits on the error and on the true gradient's length settle."""
        if error.high <= self.at(size.low):
            return "pass"
        return "fail" if error.low > self.at(size.high) else "inconclusive"

    def budget(self, error: Length, size: Length, spent: int) -> int | None:
        """Return the budget at which the limits on `error` would clear the tolerance."""
        allowed = self.at(size.value)
        if not allowed:
            return None
        # Unless a fault has shown, the dearer case is assumed: that the gradient is right.
        assumed = error.value if error.low > 0 else 0.0
        margin = max(abs(allowed - assumed), _LEAST_MARGIN * allowed)
        reach = error.high - assumed if assumed < allowed else assumed - error.low
        calls = spent * max(float(pairs_factor(reach / (_AIM * margin))), _LEAST_FORECAST)
        return rough_budget(calls)


class Claim:
    """A gradient to test in each coordinate or, given `signs`, along those rows times `scale`.

    It has a row for each output. Only the `free` coordinates count.
    """

    def __init__(self, gradient: Array, scale: Array, signs: Array | None, free: Mask) -> None:
        self._scale, self._signs, self._has_warned = scale, signs, False
        scale = scale * free
        self._lengths = np.linalg.norm(scale * gradient, axis=1)
        self.claimed = gradient if signs is None else (scale * gradient) @ signs.T
        self._weights = scale if signs is None else np.ones(len(signs))

    def plan(self, limits: StepLimits, choices: Choices) -> Plan:
        """Return the procedure that measures what is `claimed`."""
        if self._signs is None:
            return plan(limits, choices)
        free, scale = limits.free, self._scale
        if limits.x_scale is None and limits.has_mixed_units and not self._has_warned:
            self._has_warned = True
            warn(
                "The random directions move all coordinates alike, but their sizes differ widely, "
                "so no one step suits them and the verdict may be wrong. Pass x_scale, such as "
                "abs(x)."
            )
        # A pair is central in every coordinate or in none, so one near a bound decides for all.
        side = limits.sides(NO_ROOM * np.median(limits.guesses[0] / scale) * scale)[free]
        subspace = Subspace(
            limits, free, scale[free], limits.open_side[free] if side.any() else side
        )
        centre = Centre(limits)
        lines = [Line(centre, subspace, row[free]) for row in self._signs]
        return Plan(
            [Directional(Calibrator(lines, choices.budget // 2, choices.pilot))], len(lines)
        )

    def compare(self, measured: GradientResult, output: int, alpha: float) -> tuple[Length, Length]:
        """Return the lengths of the claim's error and of the true gradient, for one output."""
        measured, length = _row(measured, output), float(self._lengths[output])
        error = self._measure(measured.gradient - self.claimed[output], measured, alpha)
        size = self._measure(measured.gradient, measured, alpha)
        # The true gradient is also within the error of the claim, which is known exactly.
        low, high = max(size.low, length - error.high), min(size.high, length + error.high)
        value = length if error.low == 0 else size.value
        return error, Length(min(max(value, low), high), min(low, high), high)

    def suspects(self, measured: GradientResult, output: int) -> Indices:
        """Return the coordinates whose disagreement stands out from the noise, largest first."""
        measured = _row(measured, output)
        offsets = self._weights * (measured.gradient - self.claimed[output])
        errors: Array | float = self._weights * np.hypot(measured.stderr, measured.bias)
        if self._signs is not None:
            # A faulty coordinate's signs are correlated with the directions' disagreements.
            errors = float(np.linalg.norm(offsets)) / len(offsets)
            offsets = offsets @ self._signs / len(offsets)
        clear = np.abs(offsets) > errors * ndtri(1 - _FALSE_SUSPECT / 2 / len(offsets))
        ranked = np.argsort(-np.abs(offsets), kind="stable")
        return np.asarray(ranked[clear[ranked]][:_MOST_SUSPECTS])

    def _measure(self, offsets: Array, measured: GradientResult, alpha: float) -> Length:
        length = _length(offsets, measured, self._weights, alpha)
        return length if self._signs is None else _from_projections(length, len(offsets), alpha)


def _row(measured: GradientResult, output: int) -> GradientResult:
    """Return one output's slopes. Unknown ones get a huge error, which a weight of 0 removes."""
    names = ("gradient", "stderr", "bias", "_dof")
    gradient, stderr, bias, dof = (np.atleast_2d(getattr(measured, n))[output] for n in names)
    # Beside outputs that vary, one that never has is constant.
    exact = not gradient.any() and np.any(np.abs(measured.gradient) > 0)
    return replace(
        measured,
        gradient=np.nan_to_num(gradient),
        stderr=np.nan_to_num(stderr) * (not exact),
        bias=np.nan_to_num(bias, nan=_UNKNOWN) * (not exact),
        _dof=np.nan_to_num(dof, nan=1.0),
    )
