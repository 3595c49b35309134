"""The noise of a pair's odd part: what each step shows, and one law for all steps.

There are two kinds. Independent calls, and roughness, leave noise at any step. Common random
numbers leave none at a step of zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcgrad._calibration.differences import WELL_SAMPLED, Differences
from pcgrad._typing import Array, Mask

# A step that straddles a lone kink scatters too. So steps this many times wider must bear it out.
_WITNESSES = (1.8, 40.0)
# They do so with this share of its scatter.
_BORNE_OUT = 0.2
# Up to this many times the noise at the centre, it may be an outlier, and counts regardless.
_OUTLIER = 30.0
# Noise may grow with the step, so the pool yields to this share of a step's own scatter.
_OWN_SHARE = 0.5
# Few pairs may show too little noise by this many standard errors. Wider steps make it up.
_CHANCE_DEFICIT = 2.0
# Under common random numbers, quotients that agree within this share are the same on every path.
_TIE = 1e-9
# Then any noise lies in jumps, which may not have been met until about this many pairs have looked.
_LOOKS = 24.0
# A pair looks for them if its step is above this share of the likely scale.
_LOOKING_STEP = 0.01
# Jumps that have not been met are taken to add this share of the noise of one call.
_UNSEEN_JUMP = 0.1
# Scatter below this share of a step's departure may be the trend of that departure.
_ECHO = 0.02
# The variance is level for independent calls. Under common random numbers it goes as the step on
# paths that jump, and as its square on smooth ones.
_POWERS = np.array([0.0, 0.5, 1.0, 1.5, 2.0])[:, None, None]
# The deviance that it takes to believe in more growth than the kind of noise suggests.
_SURPRISE = 10.0
# Jumps count as noise where they at least double that at the centre, in standard deviations.
_LOUD = 2.0
# Steps with less than this share of the noise have met no jump.
_JUMPLESS = 0.01
# If none has, the jumps are looked for down to this share of the last quiet step.
_LOOKED_FOR = 1 / 8
# Noise that grows is that of the paths' slopes or jumps, whose skew no difference cancels. It takes
# this many pairs to tell as much about it as one normal pair would.
_SKEW = 4.0
# Roughness may differ between steps more than within one, so its scatter counts as this many
# degrees of freedom at most.
_ROUGH_DOF = 4.0


class Scatter:
    """Standard deviations at each step, before any model of them.

    Attributes
    ----------
    own : ndarray
        The step's own, as far as the wider steps bear it out.
    pooled : ndarray
        That of the step and the narrower ones.
    tied : ndarray of bool, shape (rows, 1)
        The rows that have no noise but jumps.
    """

    def __init__(self, data: Differences) -> None:
        self._data, self.own = data, np.maximum(np.sqrt(data.odd_residual), data.round_off)
        tied = (data.dof > 0) & (data.odd_scatter <= (_TIE * data.odd) ** 2)
        self.tied = np.asarray(tied.any(axis=1, keepdims=True) & (not data.centre.noisy))
        if data.centre.noisy:
            self.own = _borne_out(data, self.own)
            self.pooled = _pooled(data, self.own)
        else:
            self.pooled = np.maximum.accumulate(self.own, axis=1)

    def with_unseen(self, smooth: Mask, departures: Array) -> Array:
        """Return `pooled`, raised where a narrow step may not have met a jump yet.

        Such a step inherits the scatter of the wider steps that are `smooth`: in full if only jumps
        scatter, and else in proportion to the step.
        """
        data, centre = self._data, self._data.centre
        if centre.noisy:
            return self.pooled
        looks = (data.dof * (data.steps > _LOOKING_STEP * data.guesses[:, :1])).sum(axis=1)[:, None]
        unseen = _UNSEEN_JUMP * np.sqrt(centre.variance) * np.exp(-((looks / _LOOKS) ** 2))
        growth = np.where(self.tied, 1, data.steps)
        rates = self.own / growth * (smooth & (self.own > _ECHO * departures))
        inherited = np.maximum.accumulate(rates[:, ::-1], axis=1)[:, ::-1] * growth
        return np.asarray(np.maximum(self.pooled, np.maximum(inherited, self.tied * unseen)))


def _borne_out(data: Differences, scatter: Array) -> Array:
    ratios = data.steps[:, :, None] / data.steps[:, None, :]
    witnesses = (ratios > _WITNESSES[0]) & (ratios < _WITNESSES[1])
    witnesses &= ((data.counts >= WELL_SAMPLED) & data.sampled)[:, :, None]
    wider = (witnesses * scatter[:, :, None]).max(axis=1)
    doubted = witnesses.any(axis=1) & (wider < _BORNE_OUT * scatter)
    limit = np.maximum(wider, _OUTLIER * np.sqrt(data.centre_variance))
    return np.where(doubted, np.minimum(scatter, limit), scatter)


def _pooled(data: Differences, scatter: Array) -> Array:
    centre = data.centre
    squares = centre.odd_count * data.centre_variance + np.cumsum(data.dof * scatter**2, axis=1)
    dof = centre.odd_count + np.cumsum(data.dof, axis=1)
    pooled = np.sqrt(squares / dof)
    pooled = np.clip(pooled[:, -1:], pooled, pooled * (1 + _CHANCE_DEFICIT / np.sqrt(2 * dof)))
    return np.maximum(np.maximum(pooled, _OWN_SHARE * scatter), data.round_off)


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


def fit_noise(
    data: Differences, top: Array, noise: Array, unseen: Array, tied: Mask, first_break: Array
) -> NoiseLaw:
    """Fit one law to the scatter at all steps. No step's weight then depends on its own luck.

    `top` is the last quiet step, and `noise` the standard deviation there. `unseen` is the same
    where it is more than that step has shown, else 0.
    """
    centre = data.centre
    # The step from which jumps or kinks are part of the noise, or 0 if they are not.
    jumped = np.where(data.odd_scatter > (_JUMPLESS * noise) ** 2, data.steps, np.inf)
    onset = np.minimum(jumped.min(axis=1, keepdims=True), _LOOKED_FOR * top)
    onset = np.minimum(np.where(tied, onset, np.inf), first_break[:, None])
    least = np.where((onset <= top) & (noise**2 > _LOUD**2 * data.centre_variance), onset, 0)
    frozen = ((least > 0) & centre.noisy) | (not centre.random)
    dof = data.dof * ((least <= data.steps) & (data.steps <= top))
    total = dof.sum(axis=1, keepdims=True)
    centre_dof = centre.odd_count * centre.noisy * ~(frozen & centre.random)
    scatter = data.odd_scatter * (dof > 0)
    round_off = (data.round_off * (data.steps == top)).max(axis=1, keepdims=True) ** 2

    # The first law is level, and pools the centre with the rest. The others rise from the centre.
    squares = (dof * scatter).sum(axis=1, keepdims=True) + centre_dof * data.centre_variance
    level = np.maximum(squares / np.maximum(total + centre_dof, 1), unseen**2)
    floors = np.where(_POWERS > 0, data.centre_variance, level) + round_off
    growth = (data.steps / top) ** _POWERS
    excess = (dof * np.maximum(scatter - floors, 0) / growth).sum(axis=2, keepdims=True)
    scales = np.maximum(excess / np.maximum(total, 1), unseen**2) * (_POWERS > 0)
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


def _deviance(scatter: Array | float, variance: Array) -> Array:
    return np.asarray(np.log(variance) + scatter / variance)
