"""After the pilot: stages of pairs, each at the steps that most narrow the posterior."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.calibrator import Calibrator, spread
from pcgrad._calibration.inference.analyses import MOST_HEEDED, best_steps, leaders, preferring
from pcgrad._calibration.inference.analysis import ROUGH_SPREAD
from pcgrad._calibration.pilot import deal
from pcgrad._calibration.requests import Request, Rounds
from pcgrad._calibration.samples.direction import Direction
from pcgrad._typing import Array, Indices

# A stage of fewer pairs per direction than this is not worth its recalibration.
_LEAST_STAGE = 4
# The best step is best if the posterior is right. This share of a stage goes to a step with this
# many times its bias, where a wrong model shows.
_CHECK_SHARE, _CHECK_BIAS = 0.15, 4.0
# A squared error falls about as pairs**-0.8, so the least total has pairs ~ error**(1 / 1.8). No
# direction gets more than this factor from an even share, since a forecast or a unit may mislead.
_ALLOCATION_POWER, _MOST_UNEVEN = 1 / 1.8, 1.5


class Stage(NamedTuple):
    """The next of the stages that are `left`, which have `pairs` pairs together."""

    pairs: int
    left: int
    # Under a tolerance: by output and slope, the share by which its pairs must still grow.
    growth: Array | None = None


def heeded(stage: Stage, outputs: int, rng: np.random.Generator) -> Indices | None:
    """Return the outputs to choose a stage for, or None for all."""
    if outputs <= MOST_HEEDED:
        return None
    if stage.growth is not None:
        return np.argsort(-stage.growth.max(axis=1), kind="stable")[:MOST_HEEDED]
    return rng.choice(outputs, MOST_HEEDED, replace=False)


def missing_pairs(calibrator: Calibrator, growth: Array) -> Array:
    """Return the pairs that each direction still needs. No number of them reduces round-off."""
    spent = np.array([direction.spent for direction in calibrator.directions])
    return np.asarray(spent * np.where(calibrator.analyses.imprecise, growth, 0).max(axis=0))


def run_stage(
    calibrator: Calibrator, stage: Stage, rng: np.random.Generator, units: Array | float = 1.0
) -> Rounds:
    """Make one stage. The harder directions get more, by their errors times `units`."""
    count, calibrator.left = len(calibrator.directions), stage.pairs
    missing = None if stage.growth is None else missing_pairs(calibrator, stage.growth)
    calibrator.heed(heeded(stage, len(calibrator.centre.outputs), rng))
    # New samples may have overturned what the search found.
    yield from calibrator.search(max(stage.pairs // count // (stage.left + 1), 1))
    if (left := calibrator.left) <= 0:
        return
    found = calibrator.heeded
    pairs = min(max(left // stage.left, _LEAST_STAGE * count), left)
    forecast = found.forecast(left / count)
    steps, variances = best_steps(forecast)
    wanted = preferring(np.isfinite(steps), found.imprecise)
    requests: list[Request] = []
    pairs -= calibrator.centre_pairs(pairs)
    if stage.growth is not None and missing is not None and missing.any():
        wanted, weights = preferring(wanted, stage.growth > 0), missing
    else:
        weights = _hardness(calibrator, np.where(wanted, variances * units**2, np.nan))
    tops, rough = found.table(lambda a: a.top[:, 0]), found.table(lambda a: a.rough, False)
    for k, total in enumerate(deal(pairs, weights).tolist()):
        shares = leaders(forecast[:, k], wanted[:, k])
        for j, own in zip(shares, deal(total, np.array([*shares.values()])).tolist(), strict=True):
            line, top = calibrator.directions[k].outputs[j], tops[j, k] * (stage.left > 1)
            requests += _requests(line, steps[j, k], own, top, bool(rough[j, k]))
    yield from calibrator.ask(requests)


def _requests(line: Direction, step: float, pairs: int, top: float, rough: bool) -> list[Request]:
    """Ask for pairs at the best step, and for some at a wider one if that is below `top`."""
    wider = step * _CHECK_BIAS ** (1 / line.subspace.order)
    checks = int(_CHECK_SHARE * pairs) * bool(wider <= top)
    steps = [step * ratio for ratio in (ROUGH_SPREAD if rough else (1,))]
    return line.request(wider, checks) + spread(line, steps, pairs - checks)


def _hardness(calibrator: Calibrator, errors: Array) -> Array:
    """Return each direction's weight, from the squared `errors` of the outputs that count."""
    if all(centre.coupled for centre in calibrator.centre.outputs):
        # The paths' slopes may be skewed. A low mean then comes with a low variance, and would be
        # denied the pairs that correct it.
        return np.ones(errors.shape[1])
    logs, known = np.log(np.maximum(errors, np.finfo(float).tiny)), np.isfinite(errors)
    levels = np.nansum(logs, axis=1, keepdims=True) / np.maximum(known.sum(axis=1)[:, None], 1)
    need = _ALLOCATION_POWER * np.nansum(logs - levels, axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.asarray(np.exp(np.clip(need, -math.log(_MOST_UNEVEN), math.log(_MOST_UNEVEN))))
