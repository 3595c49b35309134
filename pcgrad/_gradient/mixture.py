"""Weigh the models of a posterior, and sum their answers up. Axes: model, amplitude, column."""

from __future__ import annotations

import sys

import numpy as np
from scipy.special import ndtr, ndtri

from pcgrad._gradient.kernel import FAMILY_CHANCES
from pcgrad._typing import Array

# The chance that the even part simply follows the odd part's family. Symmetry often flattens one
# of them alone.
_SAME_FAMILY = 0.2
# The odds that it is absent altogether, as at the middle of a sigmoid, and so says nothing.
_NO_EVEN_PART = 0.1
# Models with less of the posterior than this are left out of the slope and its error bar.
NEGLIGIBLE = 1e-5
# Rounds in which coordinates pool their evidence on roughness; more change nothing that matters.
_POOLING_ROUNDS = 4
# A model's say in the slope is its probability over this power of its error. At 0, unlikely models
# that know nothing throw the slope about; at 1 and above, the overconfident ones begin to rule.
_SAY_POWER = 0.75
# The error bar is matched to the posterior at this level, the one that is asked for most.
_MATCHED_LEVEL = 0.95
# Candidate half-widths for that match, as multiples of the typical model's error.
_WIDTH_GRID = np.geomspace(1, 64, 13)


def across_families(log_evidence: Array) -> Array:
    """Return the even part's evidence, given that it may be of another family than the odd part."""
    evidence = np.exp(log_evidence - log_evidence.max()).reshape(len(FAMILY_CHANCES), -1)
    mixed = _SAME_FAMILY * evidence + (1 - _SAME_FAMILY) * (FAMILY_CHANCES @ evidence)
    # The first model, with the longest length scale and the least amplitude, is all but level.
    mixed += _NO_EVEN_PART * evidence[0, 0]
    return np.reshape(np.log(mixed + sys.float_info.min), log_evidence.shape)


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max(axis=(0, 1)))
    return np.asarray(weights / weights.sum(axis=(0, 1)))


def model_weights(log_prior: Array, log_evidence: Array) -> Array:
    """Return each column's posterior over the models. Columns lend each other their evidence."""
    weights = _normalised(log_prior + log_evidence)
    if log_evidence.shape[-1] > 1:
        prior = _normalised(log_prior)
        for _ in range(_POOLING_ROUNDS):
            others = np.maximum(weights.sum(axis=-1, keepdims=True) - weights, 0)
            weights = _normalised(np.log(prior + others) + log_evidence)
    return weights


def say(weights: Array, errors: Array) -> Array:
    """Return the share that each of the listed models has in a slope."""
    shares = weights / errors**_SAY_POWER
    return np.asarray(shares / shares.sum(axis=0))


def matched_error(weights: Array, offsets: Array, errors: Array) -> Array:
    """Return the standard deviation of the normal whose interval holds as much as the mixture's."""
    typical = np.sqrt((say(weights, errors) * (offsets**2 + errors**2)).sum(axis=0))
    widths = _WIDTH_GRID[:, None, None] * typical
    outside = ndtr((offsets - widths) / errors) + ndtr((-offsets - widths) / errors)
    log_tails = np.log(np.maximum((weights * outside).sum(axis=1), NEGLIGIBLE))
    target = -np.log(1 - _MATCHED_LEVEL)
    multiples = np.array([np.interp(target, -tails, _WIDTH_GRID) for tails in log_tails.T])
    return np.asarray(multiples * typical / ndtri((1 + _MATCHED_LEVEL) / 2))
