"""Logarithmic coordinates, for a function that has a pole at a bound.

No polynomial fits such a function, and a few probes near the bound would spoil the fit of all the
others. In the logarithm of the distance to the bound it is tame.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.requests import Asking, Request
from pcgrad._calibration.sums import Centre
from pcgrad._optimizer.problem import Problem
from pcgrad._typing import Array, Mask

# The test calls the function at these shares of the start's distance from the bounds.
_SHARES = np.array([0.01, 0.1, 0.5, 1.0])
# These weights give the first of those values, less the parabola through the others.
_CONTRAST = np.array([1, *-np.linalg.solve(np.vander(_SHARES[1:]).T, np.vander(_SHARES, 3)[0])])
# That shows a pole from this many standard errors, if it is this share of the others' range too.
_CLEAR, _LARGE = 3.0, 0.5
# The pole is taken to lie this share of that distance beyond the bound, which can thus be reached.
_BEYOND = 0.01
# A probe multiplies the distance to the pole by at most the exponential of this.
_WIDEST = 1.5
# Positive bounds with this ratio or more are meant as a range of magnitudes.
_DECADES = 1000.0
# Beyond this the exponential would overflow.
_LARGEST = 300.0


@dataclass(frozen=True)
class Warp:
    """The map ``u = 1 + log(1 + below * d) - log(1 - above * d)``, where ``d = x - origin``.

    `below` and `above` are the inverse distances of the poles, or 0. Without either, u is x. The
    origin has u = 1, since the size of a coordinate is the first guess at its scale. In the `logs`,
    the pole is at exactly zero.
    """

    origin: Array
    below: Array
    above: Array
    logs: Mask

    @classmethod
    def plain(cls, origin: Array) -> Warp:
        """Return the map that changes nothing."""
        return cls(origin, 0 * origin, 0 * origin, np.zeros(len(origin), dtype=bool))

    @classmethod
    def of_bounds(cls, problem: Problem, origin: Array) -> Warp:
        """Return the map that takes the logarithm where positive bounds span decades."""
        lower, upper = problem.box.lower, problem.box.upper
        logs = (lower > 0) & (upper >= _DECADES * lower) & np.isfinite(upper) & ~problem.whole
        logs &= _is_unlimited(problem) & (problem.x_scale is None and problem.constraints is None)
        return cls(origin, logs / np.where(logs, origin, 1), 0 * origin, logs)

    def to_x(self, u: Array) -> Array:
        """Return the points that have the coordinates `u`."""
        bent = np.flatnonzero(self.below + self.above)
        if not len(bent):
            return u
        x, logs = u.copy(), np.clip(u[..., bent] - 1, -_LARGEST, _LARGEST)
        moves = np.expm1(logs) / (self.below[bent] + self.above[bent] * np.exp(logs))
        origin = self.origin[bent]
        x[..., bent] = np.where(self.logs[bent], origin * np.exp(logs), origin + moves)
        return x

    def derivative(self, x: Array) -> Array:
        """Return du / dx."""
        below, above = self._distances(x)
        slopes = self.below / below + self.above / above
        return np.where(self.below + self.above > 0, slopes, 1.0)

    def apply(self, problem: Problem) -> Problem:
        """Return the problem in the coordinates u, starting from the origin."""
        if self.origin is problem.x0 and not np.any(self.below + self.above):
            return problem
        bent, slopes = self.below + self.above > 0, self.derivative(self.origin)
        x_scale = problem.x_scale
        if x_scale is not None:
            x_scale = np.where(bent, np.minimum(x_scale * slopes, 1), x_scale)
        return replace(
            problem,
            x0=self._to_u(self.origin),
            box=Box(self._to_u(problem.box.lower), self._to_u(problem.box.upper)),
            x_scale=x_scale,
            max_step=np.where(bent & ~self.logs, _WIDEST, problem.max_step),
        )

    def _to_u(self, x: Array) -> Array:
        below, above = self._distances(x)
        return np.where(self.below + self.above > 0, 1 + np.log(below) - np.log(above), x)

    def _distances(self, x: Array) -> tuple[Array, Array]:
        """Return those from x to the two poles, in units of the origin's; 1 where there is none."""
        moves = x - self.origin
        with np.errstate(invalid="ignore"):
            ends = 1 + np.nan_to_num([self.below * moves, -self.above * moves], posinf=np.inf)
            return np.where(self.logs, self.below * x, ends[0]), ends[1]


def _is_unlimited(problem: Problem) -> Mask:
    return np.asarray((problem.min_step == 0) & np.isinf(problem.max_step))


def find_poles(problem: Problem, origin: Array, centre: Centre, pairs: int) -> Asking[Warp]:
    """Test the lower bounds together, and the upper ones, with at most `pairs` pairs in all."""
    known = Warp.of_bounds(problem, origin)
    unlimited = _is_unlimited(problem) & ~known.logs & (not problem.confined)
    gaps = np.array([problem.box.lower, problem.box.upper]) - origin
    gaps = np.where(np.isfinite(gaps) & unlimited, gaps, 0)
    sides = np.flatnonzero(gaps.any(axis=1)).tolist()
    if not sides or not (repeats := pairs // (2 * len(sides))):
        return known
    sd = math.sqrt(max(2 * centre.odd_variance[0], centre.even.variance[0]))
    # An outlier could pass the test once.
    for _ in range(2):
        tests = {side: _Approach(origin, gaps[side], repeats) for side in sides}
        yield [*tests.values(), *centre.request(0)]
        sides = [side for side, test in tests.items() if test.shows_pole(sd)]
        if not sides:
            break
    nearness = np.zeros_like(gaps)
    nearness[sides] = 1 / np.where(gaps, (1 + _BEYOND) * np.abs(gaps), np.inf)[sides]
    return Warp(origin, known.below + nearness[0], nearness[1], known.logs)


class _Approach(Request):
    """Repeated calls on the way from the origin to a corner."""

    def __init__(self, origin: Array, gaps: Array, repeats: int) -> None:
        super().__init__(2 * repeats)
        self._points = origin + (1 - _SHARES[:, None]) * gaps
        self._values = np.empty((self.pairs, 2))

    def points(self, start: int, stop: int) -> Array:
        return np.asarray(self._points[np.arange(2 * start, 2 * stop) % len(_SHARES)])

    def record(self, start: int, values: Array) -> None:
        self._values[start : start + len(values)] = values[..., 0]

    def shows_pole(self, sd: float) -> bool:
        """Return whether the value, or its noise, soars near the corner."""
        values = self._values.reshape(-1, len(_SHARES))
        values = values[np.isfinite(values).all(axis=1)]
        if not len(values):
            return False
        contrasts, error = values @ _CONTRAST, sd * np.linalg.norm(_CONTRAST)
        size = math.sqrt(np.mean(contrasts**2))
        clear = contrasts.mean() > _CLEAR * error / math.sqrt(len(values)) or size > _CLEAR * error
        return bool(clear and size > _LARGE * np.ptp(values[:, 1:].mean(axis=0)))
