"""The limits of a run, and the calls that they leave to a phase and to the last measurement."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

from pcgrad._calibration.requests import whole_pairs
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._validation import check_batch_size, check_count, check_tolerance

# The shortest scale search, the smallest round and the measurement of the answer.
LEAST_CALLS = 20
# The default budget is enough for about forty rounds in few dimensions,
_DEFAULT_CALLS = 1000
# and with so many calls for each coordinate in many.
_DEFAULT_CALLS_PER_COORDINATE = 200
# The last measurement takes this share of the budget, which is enough to report a proven gain.
_PROVEN_SHARE = 0.04
# It takes this share if it must decide whether there is a gain, or whether a limit holds.
_UNPROVEN_SHARE = 0.1
# It has so many pairs at least, which give two calls at the answer and two at x0.
LEAST_MEASURED = 2
# For a proven gain, more pairs than this would only polish the report.
_AMPLE_MEASURED = 1000
# A budget is cut into at least so many batches: a look around, two moves, and the measurement.
_LEAST_BATCHES = 4

# What the last measurement is for: to decide whether there is a gain, to report one that is proven,
# or to confirm that func has no noise.
Need: TypeAlias = Literal["decide", "report", "confirm"]


@dataclass(frozen=True)
class Limits:
    """When to stop, and how many calls can run at once. A resumed run may change them."""

    maxfev: int
    maxiter: int | None
    tol: float | None
    batch_size: int = 1

    @property
    def whole_pairs(self) -> int:
        """The fewest pairs that fill whole batches, or a part of one on too small a budget."""
        whole, most = whole_pairs(self.batch_size), self.maxfev // (2 * _LEAST_BATCHES)
        return whole if whole <= most else max(min(self.batch_size // 2, most), 1)

    @classmethod
    def from_options(
        cls, *, maxfev: object, batch_size: object, dim: int, maxiter: object, tol: object
    ) -> Limits:
        """Check the user's options."""
        if maxfev is None:
            maxfev = max(_DEFAULT_CALLS, _DEFAULT_CALLS_PER_COORDINATE * dim)
        return cls(
            check_count("maxfev", maxfev, LEAST_CALLS),
            None if maxiter is None else check_count("maxiter", maxiter),
            check_tolerance("tol", tol) or None,
            check_batch_size(batch_size),
        )


def offered_pairs(problem: Problem, limits: Limits, spent: int, need: Need) -> int:
    """Return the pairs that the phases may still take, after `spent` calls."""
    reserve = _reserve(problem, limits.maxfev, need)
    # Whole batches come as near to the reserve as they can, but leave some of it.
    reserve = max(reserve - min(limits.whole_pairs, reserve) // 2, LEAST_MEASURED)
    return (limits.maxfev - spent) // 2 - reserve


def last_pairs(problem: Problem, limits: Limits, spent: int, need: Need, early: bool) -> int:
    """Return the size of the last measurement, after `spent` calls.

    It takes all that are left, or in a run that ends `early` its usual share of those spent.
    """
    most = _reserve(problem, spent, need) if early or need == "confirm" else problem.batch_pairs
    return max(min((limits.maxfev - spent) // 2, most), 0)


def _reserve(problem: Problem, calls: int, need: Need) -> int:
    """Return the pairs that are kept for the last measurement in a run of so many `calls`."""
    if need == "confirm":
        return LEAST_MEASURED
    pairs = (
        min(_PROVEN_SHARE * calls / 2, _AMPLE_MEASURED)
        if need == "report" and problem.outputs == 1
        else _UNPROVEN_SHARE * calls / 2
    )
    return min(max(int(pairs), LEAST_MEASURED), problem.batch_pairs)
