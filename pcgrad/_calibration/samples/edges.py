"""Tell an edge of the function's domain from calls that fail anywhere."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import betaln

from pcgrad._calibration.samples.direction import Direction
from pcgrad._validation import DOMAIN_ERRORS

# The beta prior on the share of pairs that fail inside the domain. Most functions have none.
_PRIOR_FAILED, _PRIOR_WORKED = 0.1, 1.0
# Failures may thin out towards an edge, over this range of steps.
_BLUR = 4.0


def mark_edge(direction: Direction) -> None:
    """Set the direction's edge where failures set in; raise any exception that it leaves unexcused.

    The edge is the likeliest change from one rate of failure to a higher one, if that is likelier
    than no change. So not all calls beyond it need fail.
    """
    if not direction.has_failed:
        return
    centre, steps = direction.centre, direction.tried
    outcomes = [(centre.failed, centre.even.count), *((s.failed, s.count) for s in steps)]
    failed, worked = np.cumsum(outcomes, axis=0).T
    failed_beyond, worked_beyond = failed[-1] - failed, worked[-1] - worked
    evidence = betaln(failed + _PRIOR_FAILED, worked + _PRIOR_WORKED)
    evidence += betaln(failed_beyond + 1, worked_beyond + 1)
    # The last entry stands for no edge, which is as likely beforehand as all the others.
    evidence[:-1] -= math.log(len(steps))
    starts = np.array([*(sums.failed > 0 for sums in steps), True])
    rises = failed_beyond * worked >= failed * worked_beyond
    best = int(np.argmax(np.where(starts & rises, evidence, -np.inf)))
    direction.edge = min(steps[best].step if best < len(steps) else math.inf, direction.raised)
    for sums in reversed(steps):
        if sums.error is not None:
            # A bug that strikes once must not pass for an edge.
            lone = failed[-1] == 1 and not isinstance(sums.error, DOMAIN_ERRORS)
            if lone or direction.edge > _BLUR * sums.step:
                raise sums.error
            direction.raised = min(direction.raised, sums.step)
            direction.edge = min(direction.edge, sums.step)
            sums.error = None


def working_side(direction: Direction) -> float:
    """Return +1 or -1 for the side whose calls still work beyond the edge, or 0 for neither."""
    beyond = [sums for sums in direction.tried if sums.step >= direction.edge]
    return float(np.sign(sum(sums.failed_behind for sums in beyond)))
