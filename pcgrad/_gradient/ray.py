"""The pairs sampled along one direction, kept as means and spreads per step."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field

import numpy as np

from pcgrad._gradient import noise
from pcgrad._gradient.moments import Moments
from pcgrad._gradient.procedure import NoUsablePairs, Request
from pcgrad._gradient.profile import Profile
from pcgrad._gradient.site import Frame
from pcgrad._typing import Array

# Raw values kept per step: enough to show the ties and the precision of the function's output.
_KEPT_PAIRS = 16
# Multiples of the golden ratio cover an interval evenly, however many are taken.
_GOLDEN = (5**0.5 - 1) / 2
# Jittered steps reach down to this share of their rung, so that doubling rungs leave no gaps.
_JITTER_FLOOR = 0.5
# A value rounded to treads of unit rise is off by about this much.
_TREAD_ERROR = 0.3
# A difference of fewer rises than this says little about the slope.
_LEAST_TREADS = 2
# Stands in for the noise of a function that returns exact zeros; its square is still a float.
_LEAST_ERROR = 1e-150


@dataclass
class _Rung:
    """Half-differences and half-sums of the pairs at one step."""

    odd: Moments = field(default_factory=Moments)
    even: Moments = field(default_factory=Moments)
    # The widest range of half-differences in one batch, tracked for coupled pairs only.
    reach: float = 0.0
    kept: list[tuple[float, float]] = field(default_factory=list)


class Ray:
    """Samples of the function along `signs` in a frame.

    Repeating a deterministic function teaches nothing and hides its round-off. Once `jittered`,
    the pairs of a rung take different steps instead, which turns round-off into noise.
    """

    def __init__(self, frame: Frame, signs: Array) -> None:
        self.frame, self.signs = frame, signs
        self.jittered = self.deterministic = False
        self._rise, self._round_off = 0.0, 1.0
        self._offset = frame.in_steps(np.abs(frame.site.x))
        self.spent = 0
        self._rungs: dict[float, _Rung] = {}
        self._profile: Profile | None = None

    def request(self, step: float, pairs: int) -> RayRequest:
        """Return a request for `pairs` pairs at `step`, and count them as spent."""
        self.spent += pairs
        return RayRequest(self, step, pairs, self.spent - pairs)

    def add(self, step: float, plus: Array, minus: Array, stretch: Array | float) -> None:
        """Take pairs whose true steps were `stretch` times `step`; drop those that failed."""
        odd, even = (plus - minus) / (2 * stretch), (plus + minus) / 2
        usable = np.isfinite(odd)
        if not usable.all():
            odd, even, plus, minus = odd[usable], even[usable], plus[usable], minus[usable]
        if len(odd):
            rung = self._rungs.setdefault(step, _Rung())
            rung.odd.add(odd)
            rung.even.add(even)
            if self.frame.site.coupled:
                rung.reach = max(rung.reach, float(np.ptp(odd)))
            if self._round_off > sys.float_info.epsilon:
                self._round_off = min(self._round_off, noise.relative_round_off(plus[:_KEPT_PAIRS]))
            room = _KEPT_PAIRS - len(rung.kept)
            rung.kept.extend(zip(plus[:room].tolist(), minus[:room].tolist(), strict=True))
            self._profile = None

    def jitter(self, rise: float = 0.0) -> None:
        """Vary the steps from now on. `rise` is that of a staircase which noise would hide."""
        self.jittered, self._rise, self._profile = True, rise, None

    def forget(self, wider_than: float = 0.0) -> None:
        """Drop the samples at wide steps, by default all."""
        self._rungs = {step: rung for step, rung in self._rungs.items() if step <= wider_than}
        self._profile = None

    @property
    def steps(self) -> list[float]:
        """The steps that have samples, ascending."""
        return sorted(self._rungs)

    @property
    def usable(self) -> int:
        """The number of pairs held."""
        return sum(rung.odd.count for rung in self._rungs.values())

    @property
    def noisy(self) -> bool:
        """Whether pairs of one rung have differed."""
        return any(rung.odd.squares or rung.even.squares for rung in self._rungs.values())

    @property
    def constant(self) -> bool:
        """Whether every call has returned the same value."""
        values = {value for rung in self._rungs.values() for value in rung.kept[0]}
        return len(values) == 1 and not self.noisy

    @property
    def least(self) -> float:
        """The narrowest step worth sampling: on a staircase, one that spans several treads."""
        if not (rise := self._staircase_rise()):
            return self.frame.least
        climbing = [s for s in self.steps if abs(self._rungs[s].odd.mean) >= _LEAST_TREADS * rise]
        return min(climbing, default=self.steps[-1] / _LEAST_TREADS)

    def profile(self) -> Profile:
        """Return the means at each step with their variances."""
        if not self._rungs:
            raise NoUsablePairs
        self._profile = self._profile or self._summarise()
        return self._profile

    def _summarise(self) -> Profile:
        ascending = self.steps
        steps, rungs = np.array(ascending), [self._rungs[step] for step in ascending]
        counts, odd, odd_squares, even, even_squares = np.array(
            [(r.odd.count, r.odd.mean, r.odd.squares, r.even.mean, r.even.squares) for r in rungs]
        ).T
        dof = counts - 1
        if self.deterministic:
            odd_noise = noise.roughness_variances(dof, odd_squares)
            even_noise = noise.roughness_variances(dof, even_squares)
        elif self.frame.site.coupled or self.jittered:
            odd_noise = noise.random_variances(steps, dof, odd_squares, coupled=True)
            odd_noise = odd_noise + noise.unseen_jumps(
                np.array([r.reach for r in rungs]), odd_squares, counts
            )
            even_noise = noise.pooled_variances(dof, even_squares)
        else:
            # The half-sum of independent calls varies exactly as their half-difference does.
            dof = 2 * dof
            odd_noise = even_noise = noise.random_variances(
                steps, dof, odd_squares + even_squares, coupled=False
            )
        floor = self._rounding_error(steps, odd, even) ** 2
        gain = 2 / self.frame.order
        return Profile(
            steps=steps,
            counts=counts,
            odd=gain * odd[:, None],
            odd_variance=gain**2 * (odd_noise / counts + floor),
            pair_variance=gain**2 * (odd_noise + floor),
            dof=max(float(dof.sum()), 1.0),
            order=self.frame.order,
            even=even if self.frame.order == 2 else None,
            even_variance=even_noise / counts + floor,
        )

    def _staircase_rise(self) -> float:
        if not self.deterministic:
            return self._rise
        kept = [pair for step in self.steps for pair in self._rungs[step].kept]
        return noise.staircase_rise(*np.transpose(kept))

    def _rounding_error(self, steps: Array, odd: Array, even: Array) -> Array:
        """Return the error at each step that no number of replicates averages away."""
        magnitude = np.abs(even) + np.abs(odd) * (1 + self._offset / steps)
        if not magnitude.all():
            magnitude[magnitude == 0] = magnitude.max()
        if not self.jittered:
            return np.maximum(self._round_off * magnitude, _LEAST_ERROR)
        error = np.maximum(sys.float_info.epsilon * magnitude, _LEAST_ERROR)
        if rise := self._staircase_rise():
            treads_crossed = 1 + (1 - _JITTER_FLOOR) * np.abs(odd) / rise
            error = np.maximum(error, _TREAD_ERROR * rise / treads_crossed)
        return np.asarray(error)


class RayRequest(Request):
    """Replicates of one rung of a ray."""

    def __init__(self, ray: Ray, step: float, pairs: int, serial: int) -> None:
        super().__init__(pairs)
        self._ray, self._step, self._serial = ray, step, serial

    def points(self, start: int, stop: int) -> Array:
        stretch = self._stretch(start, stop)
        steps = self._step * (stretch if isinstance(stretch, float) else stretch[:, None])
        return self._ray.frame.pairs(self._ray.signs, steps, stop - start)

    def record(self, start: int, plus: Array, minus: Array) -> None:
        self._ray.add(self._step, plus, minus, self._stretch(start, start + len(plus)))

    def _stretch(self, start: int, stop: int) -> Array | float:
        if not self._ray.jittered:
            return 1.0
        floor = max(_JITTER_FLOOR, self._ray.frame.least / self._step)
        return 1 - (1 - floor) * (_GOLDEN * (self._serial + np.arange(start, stop)) % 1)
