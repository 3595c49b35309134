"""The noise that each step shows, before any model of it: the standard deviation of an odd part."""

from __future__ import annotations

import numpy as np

from pcgrad._calibration.inference.departures import Departure
from pcgrad._calibration.inference.differences import WELL_SAMPLED, Differences
from pcgrad._typing import Array, Mask

# A step that straddles a lone kink scatters too. So scatter counts only if some step within this
# range of wider ones has at least this share of it.
_WITNESSES, _BORNE_OUT = (1.8, 40.0), 0.2
# Up to this many times the noise at the centre, it may be an outlier, and counts regardless.
_OUTLIER = 30.0
# Noise may grow with the step, so the pool yields to this share of a step's own scatter.
_OWN_SHARE = 0.5
# Few pairs may show too little noise by this many standard errors. Wider steps make it up.
_CHANCE_DEFICIT = 2.0
# Under common random numbers, quotients that agree within this share are the same on every path.
_TIE = 1e-9
# Then any noise lies in jumps. Until about this many pairs have looked for them, at over this share
# of the likely scale, there are taken to be some of this share of the noise of one call.
_LOOKS, _LOOKING_STEP, _UNSEEN_JUMP = 24.0, 0.01, 0.1
# Scatter below this share of a step's departure may be an echo of that departure.
_ECHO = 0.02


def lasting_scatter(data: Differences) -> Array:
    """Return the scatter at each step, as far as the wider steps bear it out."""
    centre, scatter = data.centre, np.maximum(np.sqrt(data.odd_residual), data.round_off)
    if not centre.noisy:
        return scatter
    ratios = data.steps[:, :, None] / data.steps[:, None, :]
    witnesses = (ratios > _WITNESSES[0]) & (ratios < _WITNESSES[1])
    witnesses &= ((data.counts >= WELL_SAMPLED) & data.sampled)[:, :, None]
    wider = (witnesses * scatter[:, :, None]).max(axis=1)
    doubted = witnesses.any(axis=1) & (wider < _BORNE_OUT * scatter)
    limit = np.maximum(wider, _OUTLIER * np.sqrt(data.centre_variance))
    return np.where(doubted, np.minimum(scatter, limit), scatter)


def noise_so_far(data: Differences, scatter: Array) -> Array:
    """Return the noise at each step, as far as it and the narrower ones tell."""
    centre = data.centre
    if not centre.noisy:
        return np.maximum.accumulate(np.maximum(scatter, data.round_off), axis=1)
    squares = centre.odd_count * data.centre_variance + np.cumsum(data.dof * scatter**2, axis=1)
    dof = centre.odd_count + np.cumsum(data.dof, axis=1)
    pooled = np.sqrt(squares / dof)
    pooled = np.clip(pooled[:, -1:], pooled, pooled * (1 + _CHANCE_DEFICIT / np.sqrt(2 * dof)))
    return np.maximum(np.maximum(pooled, _OWN_SHARE * scatter), data.round_off)


def tied_rows(data: Differences) -> Mask:
    """Return, with shape (rows, 1), where common random numbers leave no noise but jumps."""
    tied = (data.dof > 0) & (data.odd_scatter <= (_TIE * data.odd) ** 2)
    return np.asarray(tied.any(axis=1, keepdims=True) & (not data.centre.noisy))


def coupled_noise(data: Differences, scatter: Array, odd: Departure, smooth: Mask) -> Array:
    """Return the least noise that common random numbers leave, however quiet a step has been.

    A narrow step may not have met a jump yet, so it inherits the scatter of the wider steps that
    are `smooth`: in full if only jumps scatter, and else in proportion to the step.
    """
    tied = tied_rows(data)
    looks = (data.dof * (data.steps > _LOOKING_STEP * data.guesses[:, :1])).sum(axis=1)[:, None]
    unseen = _UNSEEN_JUMP * np.sqrt(data.centre.variance) * np.exp(-((looks / _LOOKS) ** 2))
    growth = np.where(tied, 1, data.steps)
    rates = scatter / growth * (smooth & (scatter > _ECHO * odd.residual))
    inherited = np.maximum.accumulate(rates[:, ::-1], axis=1)[:, ::-1] * growth
    return np.asarray(np.maximum(inherited, tied * unseen))
