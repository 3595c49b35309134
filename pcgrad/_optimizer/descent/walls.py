"""Keep a cost that explodes nearby out of the local model.

A polynomial that has been fitted to one such value distrusts all its terms for many rounds. The
probes then shrink to nothing, and x stays where it is.
"""

from __future__ import annotations

import math

import numpy as np

from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._typing import Array, Mask

# A rise of this many times the usual one is an explosion. Steep walls and heavy tails stay below
# it, and keep their values, so that the mean is what is minimised.
_EXPLOSION = 1e3
# Around one, rises count up to this many times the usual. No slope or bowl gives nearly so much.
_WALL = 30.0


def capped(probes: Array, at_centre: Array, noise: RunningNoise) -> Array:
    """Return pairs of `probes`, shape (..., 2), capped if one has exploded.

    One end of a pair may be beyond a wall in every direction, so the nearer end says what is usual.
    """
    # Without noise a flat side gives no measure, and among few values the rare ones are signal.
    if noise.absent or noise.discrete or not len(at_centre):
        return probes
    level = float(np.median(at_centre))
    changes = np.fmin.reduce(np.abs(probes - level), axis=-1)
    if not len(changes := changes[np.isfinite(changes)]):
        return probes
    usual = math.hypot(np.median(changes), math.sqrt(2 * noise.variance))
    has_exploded = np.any(probes > level + _EXPLOSION * usual)
    return np.asarray(np.minimum(probes, level + _WALL * usual)) if has_exploded else probes


def is_short_of_walls(costs: Array) -> Mask:
    """Return which `costs` of points around the lowest one are short of any explosion."""
    rises = costs - costs.min(initial=np.inf)
    usual = float(np.median(rises)) if len(rises) else 0.0
    has_exploded = rises.max(initial=0) > _EXPLOSION * usual > 0
    return np.asarray(rises <= (_WALL * usual if has_exploded else np.inf))
