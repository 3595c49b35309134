"""The further outputs whose means are limited: a polynomial for each, from the same calls."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from pcgrad._box import Box
from pcgrad._calibration.running_noise import RunningNoise, independent, is_discrete
from pcgrad._optimizer.descent.comparison import SIGNIFICANT, Decrease
from pcgrad._optimizer.models.interface import (
    Iterate,
    RoundPairs,
    RoundPlan,
    power_of_two,
    round_off_variance,
)
from pcgrad._optimizer.models.polynomial import PolynomialModel
from pcgrad._optimizer.models.surface import Surface
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Indices

# A round's centre, and its pairs' middles, halves and groups.
Geometry: TypeAlias = tuple[Array, Array, Array, Indices]

# The answer keeps this many standard errors inside a limit. With 2, skewed noise and the choice of
# the answer by the same calls break the limit in one run in ten.
MARGIN = 2.25
# The calls at earlier centres tell of the level here, up to about this distance in the frame.
# Their weights then fall with this power of its square.
_NEARBY, _FADING = 0.4, 3
# An outcome that is mostly the same shows its noise at the centre once it has differed this often.
_SHOWN = 5
# Such an outcome has a mean that levels off on both sides, which no polynomial follows. The probes'
# mean may differ from the centre's by this share of its range.
_MOST_RISE = 0.12
# A violation costs this many times its multiplier, so that the minimum of the sum is feasible.
PENALTY = 2.0
# A mean within this many standard errors of a limit may be beyond it.
_NEAR = 2.0


@dataclass(frozen=True)
class Level:
    """An output's mean as a function of z: the calls at nearby centres, carried there by a fit.

    Wide probes locate a minimum well, but may misjudge the value between them.
    """

    surface: Surface
    # For each round: its centre in the frame, the mean of the calls there, and that one's variance.
    centres: Array
    means: Array
    variances: Array

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """Return the mean at each row of `z`, and its standard error."""
        squares = cdist(self.centres, z, "sqeuclidean") / _NEARBY**2
        weights = (self.variances.min() / self.variances)[:, None] / (1 + squares) ** _FADING
        weights /= weights.sum(axis=0)
        changes, errors = self.surface.changes(z, self.centres, weights)
        return self.means @ weights + changes, np.sqrt(self.variances @ weights**2 + errors**2)


@dataclass(frozen=True)
class LimitedOutput:
    """One output, in multiples of `unit`."""

    model: PolynomialModel = field(default_factory=PolynomialModel)
    # The noise at the centre, and as the model takes it.
    measured: RunningNoise = field(default_factory=RunningNoise)
    noise: RunningNoise = field(default_factory=RunningNoise)
    unit: float = 0.0
    floor: float = 0.0
    # The least and the greatest value so far, and the factor by which the probes could widen.
    low: float = math.inf
    high: float = -math.inf
    max_growth: float = math.inf
    # At the last move: the mean at the centre with its error, the multiplier of its limits, and
    # what a violation of them costs.
    mean: float = math.nan
    stderr: float = math.nan
    multiplier: float = 0.0
    price: float = 0.0

    def told(
        self, geometry: Geometry, plan: RoundPlan, values: Array, limits: Box, crn: bool
    ) -> LimitedOutput:
        """Add a round's `values`."""
        unit = self.unit or power_of_two(values) or 1.0
        values = values / unit
        at_centre, probes = values[:, : plan.centres], values[:, plan.centres :]
        low, high = min(self.low, np.nanmin(values)), max(self.high, np.nanmax(values))
        discrete, max_growth = is_discrete(probes[0]) and high > low, math.inf
        noise = measured = self.measured.updated([independent(at_centre, crn)], crn, discrete)
        if discrete:
            rise = abs(
                np.nanmean(probes) - (np.nanmean(values) if math.isnan(self.mean) else self.mean)
            )
            max_growth = math.sqrt(_MOST_RISE * (high - low) / rise) if rise else math.inf
        binary = np.all((values == low) | (values == high) | np.isnan(values))
        if discrete and (binary or np.count_nonzero(measured.records) < _SHOWN):
            # This is the greatest variance of values in that range whose mean is on a limit.
            ends = np.clip([limits.lower / unit, limits.upper / unit], low, high)
            most = float(np.max((ends - low) * (high - ends))) / (2 - crn)
            noise = replace(measured, variance=max(measured.variance, most))
        floor, model = round_off_variance(values), copy.copy(self.model)
        pairs = RoundPairs.from_values(*geometry, values, noise.variance + floor)
        model.add(pairs.with_survivors(values), plan, noise, crn)
        facts = {"unit": unit, "floor": floor, "low": low, "high": high, "max_growth": max_growth}
        return replace(self, model=model, measured=measured, noise=noise, **facts)

    def fitted(self, problem: Problem, iterate: Iterate) -> tuple[LimitedOutput, Level]:
        """Return the output after a fit around the iterate's centre, and its level."""
        model = copy.copy(self.model)
        own = (
            problem if self._is_coupled(problem.crn) == problem.crn else replace(problem, crn=False)
        )
        surface = model.fit(own, replace(iterate, noise=self.noise, floor=self.floor))
        rounds = [part for pairs in model.rounds if len((part := pairs.at_centre()).even)]
        # If every call at a centre has failed, the probes must stand in.
        rounds = rounds or model.rounds
        centres = np.array([pairs.centre - iterate.centre for pairs in rounds])
        level = Level(
            surface,
            centres @ np.linalg.inv(iterate.shape).T,
            np.array([np.average(pairs.even, weights=pairs.count) for pairs in rounds]),
            np.array([(self.noise.variance + self.floor) / pairs.count.sum() for pairs in rounds]),
        )
        mean, stderr = np.ravel(level(np.zeros((1, problem.dim)))).tolist()
        return replace(self, model=model, mean=mean, stderr=stderr), level

    def pair_variance(self, crn: bool) -> float:
        """Return the variance of a pair's parts that calls at the centre measure."""
        return self.floor + self.noise.variance * (not self._is_coupled(crn))

    def _is_coupled(self, crn: bool) -> bool:
        # Shared streams leave a discrete outcome only rare jumps, which a fit takes for no noise.
        return crn and not self.noise.discrete

    def violation(self, calls: Array, limits: Box, crn: bool) -> Decrease:
        """Return how far the mean of `calls` lies beyond `limits` and the margin."""
        if not len(values := independent(calls / self.unit, crn)):
            return Decrease(0.0, 0.0)
        variance = self.noise.of_mean(len(values), crn) + self.floor
        inner = Box(limits.lower / self.unit, limits.upper / self.unit)
        inner = inner.narrowed(np.nan_to_num(MARGIN * self.stderr))
        near = inner.narrowed(_NEAR * math.sqrt(variance)).excess(values.mean()) > 0
        return Decrease(float(inner.excess(values.mean())), variance * bool(near))


def penalised(
    decrease: Decrease,
    outputs: list[LimitedOutput],
    limits: Box,
    earlier: Array,
    later: Array,
    crn: bool,
) -> Decrease:
    """Add the fall in the outputs' violations to the objective's `decrease`.

    The calls have the outputs along their last axis.
    """
    mean, variance, signs = decrease.mean, decrease.variance, set()
    for k, output in enumerate(outputs):
        before, after = (
            output.violation(own[..., k], limits.part(k), crn) for own in (earlier, later)
        )
        fall = Decrease(before.mean - after.mean, before.variance + after.variance)
        mean, variance = mean + output.price * fall.mean, variance + output.price**2 * fall.variance
        # Without noise, a move along a curved limit always ends a little beyond it.
        signs.add(max(fall.sign, -1 + output.noise.absent))
    clear = 2 * SIGNIFICANT * math.sqrt(variance)
    # No gain pays for a clear step beyond a limit, and a clear step back is progress at any price.
    if signs & {-1, 1} == {-1}:
        return Decrease(min(mean, -clear), variance)
    return Decrease(max(mean, clear) if signs & {-1, 1} == {1} else mean, variance)


def lagrangian_noise(noise: RunningNoise, outputs: list[LimitedOutput]) -> RunningNoise:
    """Return the noise of the objective plus each output times its multiplier."""
    added = sum(output.multiplier**2 * output.noise.variance for output in outputs)
    return replace(noise, variance=noise.variance + added) if added else noise
