"""The variance of a pair as a function of its step (docs/method.md, equation 2)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcgrad._calibration.inference.differences import Differences
from pcgrad._calibration.inference.smoothness import Smoothness
from pcgrad._typing import Array, Mask

# The variance is level for independent calls. Under common random numbers it goes as the step on
# paths that jump, and as its square on smooth ones.
_POWERS = np.array([0.0, 0.5, 1.0, 1.5, 2.0])[:, None, None]
# The deviance that it takes to believe in more growth than the kind of noise suggests.
_SURPRISE = 10.0
# Jumps count as noise where they at least double that at the centre, in standard deviations.
_LOUD = 2.0
# Steps with less than this share of the noise have met no jump. If none has, the jumps are looked
# for down to the second share of the last quiet step.
_JUMPLESS, _LOOKED_FOR = 0.01, 1 / 8
# Noise that grows is that of the paths' slopes or jumps, whose skew no difference cancels. It takes
# this many pairs to tell as much about it as one normal pair would.
_SKEW = 4.0
# Roughness may differ between steps more than within one, so its scatter counts as this many
# degrees of freedom at most.
_ROUGH_DOF = 4.0


@dataclass(frozen=True)
class NoiseLaw:
    """The variance ``floor + scale * (step / top)**power``. All have shape (rows, 1)."""

    floor: Array
    scale: Array
    power: Array
    top: Array
    dof: Array
    # The narrowest step that it holds for, or 0. Those below lie between two jumps.
    least: Array
    # Whether it is roughness, of which a repeated call has the same again.
    frozen: Mask

    def variance(self, steps: Array) -> Array:
        """Return the variance of one pair's odd part at `steps`, which have a row per direction."""
        return np.asarray(self.floor + self.scale * (steps / self.top) ** self.power)


def fit_noise(data: Differences, seen: Smoothness, tied: Mask) -> NoiseLaw:
    """Fit one law to the scatter at all steps. No step's weight then depends on its own luck."""
    centre, top = data.centre, seen.at_last(data.steps)
    least = _onset_of_jumps(data, seen, tied)
    frozen = ((least > 0) & centre.noisy) | (not centre.random)
    dof = data.dof * ((least <= data.steps) & (data.steps <= top))
    total, centre_dof = (
        dof.sum(axis=1, keepdims=True),
        centre.odd_count * centre.noisy * ~(frozen & centre.random),
    )
    scatter, unseen = data.odd_scatter * (dof > 0), seen.at_last(seen.unseen) ** 2
    round_off = seen.at_last(data.round_off) ** 2

    # The first law is level, and pools the centre with the rest. The others rise from the centre.
    squares = (dof * scatter).sum(axis=1, keepdims=True) + centre_dof * data.centre_variance
    level = np.maximum(squares / np.maximum(total + centre_dof, 1), unseen)
    floors = np.where(_POWERS > 0, data.centre_variance, level) + round_off
    growth = (data.steps / top) ** _POWERS
    excess = (dof * np.maximum(scatter - floors, 0) / growth).sum(axis=2, keepdims=True)
    scales = np.maximum(excess / np.maximum(total, 1), unseen) * (_POWERS > 0)
    misfit = (dof * _deviance(scatter, floors + scales * growth)).sum(axis=2, keepdims=True)
    misfit += centre_dof * _deviance(data.centre_variance, floors)
    expected = np.where(centre.noisy, 0, np.where(least > 0, 1, 2))
    misfit += np.where(centre.random | (_POWERS == 0), _SURPRISE * (expected < _POWERS), np.inf)

    best, rows = misfit.argmin(axis=0)[:, 0], np.arange(len(top))
    power = _POWERS[best, 0]
    frozen &= power == 0
    dof = np.where(power > 0, total / _SKEW, total + centre_dof)
    dof = np.clip(dof, 1, np.where(frozen, _ROUGH_DOF, np.inf))
    return NoiseLaw(floors[best, rows], scales[best, rows], power, top, dof, least, frozen)


def _onset_of_jumps(data: Differences, seen: Smoothness, tied: Mask) -> Array:
    """Return the step from which jumps or kinks are part of the noise, or 0 if they are not."""
    top, noise = seen.at_last(data.steps), seen.at_last(seen.noise)
    jumped = np.where(data.odd_scatter > (_JUMPLESS * noise) ** 2, data.steps, np.inf)
    onset = np.minimum(jumped.min(axis=1, keepdims=True), _LOOKED_FOR * top)
    onset = np.minimum(np.where(tied, onset, np.inf), seen.first_break[:, None])
    return np.where((onset <= top) & (noise**2 > _LOUD**2 * data.centre_variance), onset, 0)


def _deviance(scatter: Array | float, variance: Array) -> Array:
    return np.asarray(np.log(variance) + scatter / variance)
