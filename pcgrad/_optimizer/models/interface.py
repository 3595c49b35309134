"""What the descent and its two local models say to each other.

Both work in the frame ``x = centre + shape @ z``, in which the pilot's widest probes have length 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcgrad._calibration.running_noise import RunningNoise, round_off
from pcgrad._typing import Array, Indices, Mask

# Probes keep so many bits. That changes a random direction by 0.2%, and hides a processor's drift.
_PROBE_BITS = 8
# Stands in for round-off where all values are zero. Its square root can still be cubed.
_LEAST_VARIANCE = 1e-200

# At a minimum a move promises about the loss from noise at most, and rarely this many times that.
UNDER_WAY = 2.0
# The variance that common random numbers leave grows as this power of a pair's length. It is 1 for
# paths that jump, and 2 for smooth ones.
COUPLED_POWER = 1.5
# A promise must exceed that of noise alone by this many of its standard deviations.
_MARGIN = 0.5
# Common random numbers soon expose a bad move, so this share of the usual caution is enough.
_COUPLED_CAUTION = 0.3


def orthogonal_directions(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Return random unit vectors in rows, each `dim` of which are orthogonal."""
    bases = np.linalg.qr(rng.standard_normal((math.ceil(count / dim), dim, dim)))[0]
    return np.asarray(bases.transpose(0, 2, 1).reshape(-1, dim)[:count])


def coarse(moves: Array) -> Array:
    """Return `moves` rounded, so that any processor gets the same and can reuse a journal."""
    fractions, exponents = np.frexp(moves)
    return np.asarray(np.ldexp(np.rint(np.ldexp(fractions, _PROBE_BITS)), exponents - _PROBE_BITS))


def round_off_variance(values: Array) -> float:
    """Return the variance that round-off alone gives a value."""
    return max(round_off(values[np.isfinite(values)]) ** 2, _LEAST_VARIANCE)


def power_of_two(values: Array) -> float:
    """Return a power of two near the typical size of `values`, or 0 if they show none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return math.ldexp(0.5, math.frexp(np.sort(sizes)[len(sizes) // 2])[1]) if len(sizes) else 0.0


@dataclass
class RoundPairs:
    """The pairs ``middle +- half`` of one round. Those at its centre have `half` zero.

    The odd part ``(f+ - f-) / 2`` carries the gradient and the even part ``(f+ + f-) / 2`` the
    curvature. Both are means over `count` repeats, and NaN where all of those failed.
    """

    centre: Array
    middle: Array
    half: Array
    odd: Array
    even: Array
    count: Array
    # Pairs with equal numbers here were made with the same random numbers, or at the same time.
    group: Indices
    # The variance of one pair's even part at the centre, as known when the round was made.
    variance: float

    @classmethod
    def from_values(
        cls,
        centre: Array,
        middle: Array,
        half: Array,
        group: Indices,
        values: Array,
        variance: float,
    ) -> RoundPairs:
        """Average `values`, of shape (repeats, pairs, 2), over the repeats that did not fail."""
        worked = np.isfinite(values.sum(axis=2))
        count = worked.sum(axis=0).astype(np.float64)
        total = np.where(worked[..., None], values, 0.0).sum(axis=0)
        plus, minus = total.T / np.where(count > 0, count, np.nan)
        return cls(
            centre, middle, half, (plus - minus) / 2, (plus + minus) / 2, count, group, variance
        )

    @classmethod
    def from_lone_calls(
        cls, centre: Array, points: Array, group: Indices, values: Array, variance: float
    ) -> RoundPairs:
        """Take `values` of shape (repeats, points), each call as half of a pair without length."""
        both = np.stack([values, values], axis=2)
        pairs = cls.from_values(centre, points, 0 * points, group, both, variance)
        return replace(pairs, count=pairs.count / 2).select(pairs.count > 0)

    def with_survivors(self, values: Array) -> RoundPairs:
        """Add the calls among the same `values` whose mates have failed."""
        broken = np.isnan(values).any(axis=2, keepdims=True)
        if not broken.any():
            return self
        points = np.stack([self.middle + self.half, self.middle - self.half], axis=1)
        lone = RoundPairs.from_lone_calls(
            self.centre,
            points.reshape(-1, len(self.centre)),
            np.repeat(self.group, 2),
            np.where(broken, values, np.nan).reshape(len(values), -1),
            self.variance,
        )
        names = ("middle", "half", "odd", "even", "count", "group")
        joined: dict[str, Any] = {
            n: np.concatenate([getattr(self, n), getattr(lone, n)]) for n in names
        }
        return replace(self, **joined)

    def at_centre(self) -> RoundPairs:
        """Return the pairs whose calls were both at the centre."""
        return self.select(np.all((self.middle == self.centre) & (self.half == 0), axis=1))

    def select(self, rows: Mask | Indices) -> RoundPairs:
        """Return some of the pairs."""
        columns = (self.middle, self.half, self.odd, self.even, self.count)
        middle, half, odd, even, count = (column[rows] for column in columns)
        return RoundPairs(
            self.centre, middle, half, odd, even, count, self.group[rows], self.variance
        )


@dataclass(frozen=True)
class RoundPlan:
    """The pairs of one round, in the order centre, pilot, deployment; all repeated alike."""

    centres: int
    # Pairs at the reference point. Under common random numbers it shares the centre's instead.
    references: int
    # The pilot's steps, widest first, and how many directions each takes.
    pilot_steps: Array
    pilot_directions: int
    step: float
    deployed: int
    repeats: int
    # Pairs at the end that only fill the batch.
    spare: int = 0

    @property
    def steps(self) -> Array:
        """The length of every pair's half, in the frame."""
        pilot = np.repeat(self.pilot_steps, self.pilot_directions)
        return np.concatenate([np.zeros(self.centres), pilot, np.full(self.deployed, self.step)])

    @property
    def pairs(self) -> int:
        """The cost of the round."""
        return (len(self.steps) + self.references) * self.repeats + self.spare


@dataclass(frozen=True)
class Iterate:
    """Where a model is asked for a move, and what is known about the values there."""

    centre: Array
    # The last point that was proven better, from which moves go as far as the evidence supports.
    reference: Array
    shape: Array
    # The trust radius, in the frame.
    radius: float
    noise: RunningNoise
    # The variance that round-off alone gives a value.
    floor: float

    def supported(self, target: Array, signal: float, noise_loss: float, crn: bool) -> Array:
        """Return `target`, drawn back to the reference by the share of `signal` that is noise.

        `signal` is the decrease that the model sees from there or from x0, and `noise_loss` what
        the errors of its gradient alone would promise. This is the rule of James and Stein.
        """
        noise = (
            noise_loss
            * (1 + _MARGIN * math.sqrt(2 / len(target)))
            * (_COUPLED_CAUTION if crn else 1)
        )
        return target + (self.reference - target) * (noise / signal if signal > noise else 1.0)


@dataclass(frozen=True)
class Proposal:
    """What a model concludes at the current point."""

    # Where to go next, the length of that move in the frame, and the decrease that it promises.
    target: Array
    length: float
    gain: float
    # The expected loss from the error of the gradient.
    noise_loss: float
    # At the centre and at the target, in the units of x.
    gradient: Array
    target_gradient: Array
    # The standard error of both.
    gradient_stderr: Array
    # Where the model puts the minimum, and the error of its free and then its implied coordinates.
    minimum: Array
    minimum_stderr: Array
    # The factor by which the pilot's reach could grow before the model's errors rival the noise.
    max_growth: float
    # The gradient's uncorrected bias is ``bias * step**2``, in the frame.
    bias: float
    # The variance of one pair's odd part.
    odd_variance: float
    # Whether the function's change over the pilot's reach is lost in the noise of one pair.
    below_noise: bool
    # The frame, turned and stretched so that the curvature is more alike in all directions.
    shape: Array

    @property
    def under_way(self) -> bool:
        """Whether the move promises more than noise may lose, so that noise is not the limit."""
        return self.gain > UNDER_WAY * self.noise_loss
