"""The last measurement: the answer and x0 side by side, on calls that did not choose the answer."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcgrad._calibration.running_noise import clipped_mean
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.comparison import Decrease
from pcgrad._optimizer.phase import Context, NextBatch
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import Candidate, Record, Recorder, mean_and_error
from pcgrad._optimizer.tally import Tally
from pcgrad._typing import Array, Mask

# The last move is undone if it is this many standard errors worse: too rare to bias the value.
_CLEARLY_WORSE = 5.0
# An answer from probes that saw a bowl gives way to x0 if it is this many standard errors worse.
# Wide probes often show a gain that is too small for the comparison to confirm.
_LOOKS_WORSE = 2.0
# Any other answer must be better by this many.
_LOOKS_BETTER = 0.5
# This many standard errors beyond a limit, an earlier point that was safe is the better answer.
_LIKELY_BEYOND = 1.0


def last_batch(problem: Problem, candidate: Candidate, pairs: int) -> NextBatch:
    """Return so many `pairs` at the candidate and at x0."""
    points = np.where(_at_start(problem, pairs).reshape(-1, 1), problem.x0, candidate.x)
    return NextBatch(points, candidate.x, Role.MEASURE)


def measured(context: Context, tally: Tally, candidate: Candidate, calls: Calls) -> Tally:
    """Return the tally with the answer that the last batch's `calls` leave."""
    problem, pairs = context.problem, context.scaled(calls)[calls.pairs()]
    tally, adopted = _judged(problem, tally, candidate, pairs)
    to_start, costs = _at_start(problem, len(pairs)), pairs[..., 0]
    usual = Decrease.between(costs[to_start], costs[~to_start], candidate.recorder.noise, None, 0.0)
    # A search of the box has compared its answer with x0 already.
    saw_bowl = problem.explore or candidate.saw_bowl
    if _looks_worse(problem, tally, saw_bowl, better=adopted and usual.sign > 0):
        return tally.back_at_start()
    return tally


def _at_start(problem: Problem, pairs: int) -> Mask:
    """Return which calls go to x0, with shape (pairs, 2). The others go to the answer."""
    turns = np.arange(pairs)[:, None]
    return np.asarray((turns + np.arange(2) * problem.crn) % 2 == 1)


def _judged(
    problem: Problem, tally: Tally, candidate: Candidate, pairs: Array
) -> tuple[Tally, bool]:
    """Adopt the candidate, and say so, unless it failed or is clearly worse than the best point."""
    to_start, x, recorder = _at_start(problem, len(pairs)), candidate.x, candidate.recorder
    before, after = pairs[to_start], pairs[~to_start]
    if np.array_equal(x, problem.x0):
        before = after = pairs.mean(axis=1) if problem.crn else pairs.reshape(-1, problem.outputs)
    at_x0, at_x = (calls[np.isfinite(calls[:, 0])] for calls in (before, after))
    if len(at_x0):
        tally = replace(tally, start=_described(recorder, problem.x0, at_x0))
    if not len(at_x):
        return tally, False
    found, best, safe = _described(recorder, x, at_x), tally.best, tally.safe
    # With limited outputs the last move may well have paid for a margin, so only they judge it.
    if problem.outputs == 1 and best is not None and _clearly_exceed(recorder, at_x[:, 0], best):
        return tally, False
    if found.violations(problem, _LIKELY_BEYOND).any() and safe and not np.array_equal(safe.x, x):
        return tally.with_best(problem, safe), False
    tally = tally.with_best(problem, found).with_surroundings(candidate.surroundings)
    changes = (before - after)[:, 0] if problem.crn else np.empty(0)
    if len(changes := changes[np.isfinite(changes)]) > 1:
        tally = replace(tally, paired=[part * recorder.unit for part in mean_and_error(changes, 0)])
    return tally, True


def _described(recorder: Recorder, x: Array, calls: Array) -> Record:
    """Describe a point by calls with a column for the cost and each limited output."""
    found = map(mean_and_error, calls.T[1:], recorder.output_variances)
    means, errors = np.reshape([*found], (-1, 2)).T
    return replace(recorder(x, calls[:, 0]), outputs=means, outputs_stderr=errors)


def _clearly_exceed(recorder: Recorder, costs: Array, other: Record) -> bool:
    """Return whether `costs`, outliers aside, are clearly above the `other` point's."""
    error = math.sqrt(recorder.variance / len(costs) + recorder.roughness) * recorder.unit
    excess = clipped_mean(costs, math.sqrt(recorder.variance)) * recorder.unit - other.fun
    return excess > _CLEARLY_WORSE * math.hypot(error, other.fun_stderr)


def _looks_worse(problem: Problem, tally: Tally, saw_bowl: bool, better: bool) -> bool:
    """Return whether the best point should give way to x0.

    Its probes may have seen a bowl, and it may be clearly `better` but for outliers.
    """
    if tally.start is None or tally.best is None or tally.start.violations(problem, 0.0).any():
        return False
    if tally.best.violations(problem).any():
        return True
    improvement, error = tally.improvement
    if better:
        return improvement < -_LOOKS_WORSE * error
    if not saw_bowl:
        return improvement < _LOOKS_BETTER * error
    # More noise at the answer than at x0 is no excuse for it.
    return improvement < -_LOOKS_WORSE * min(error, math.sqrt(2) * tally.start.fun_stderr)
