"""Choose the step of the next stage."""

from __future__ import annotations

import numpy as np

from pcgrad._gradient.posterior import Posterior
from pcgrad._typing import Array

# More stages than four bring no accuracy, and make the batches smaller.
STAGES = 4
# Candidate steps, as multiples of the widest so far. Finer spacing gains nothing.
_CANDIDATES = 2.0 ** np.arange(1, -7.25, -0.5)
# Where a pair's variance grows with the step, as under common random numbers, wide steps gain
# little and lean on the model. Stages then stay below this share of the widest rung.
_GROWING_NOISE_CAP = 1 / 16
# Over that range of steps such a variance grows at least 16-fold, and a level one by far less than
# this.
_GROWTH = 6.0


def candidate_steps(sampled: Array, least: float, most: float) -> Array:
    """Return the steps that a stage chooses among: a grid below the widest, and all sampled."""
    narrow = sampled[sampled < sampled[-1] * _CANDIDATES[-1]]
    return np.unique(np.clip(np.concatenate([narrow, sampled[-1] * _CANDIDATES]), least, most))


def best_stage(
    posterior: Posterior, pairs: float, least: float, most: float
) -> tuple[float, float]:
    """Return the best step for `pairs` more pairs, and a slope's variance after them."""
    profile = posterior.profile
    cap = profile.steps[-1] * _GROWING_NOISE_CAP
    if profile.pair_variance_at(cap) > _GROWTH * profile.pair_variance_at(cap * _GROWING_NOISE_CAP):
        most = min(most, max(cap, least))
    steps = candidate_steps(profile.steps, least, most)
    variances = posterior.expected_variance(steps, pairs)
    best = int(np.argmin(variances))
    return float(steps[best]), float(variances[best])
