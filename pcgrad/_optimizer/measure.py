"""The last measurement: the answer and x0 side by side, on calls that did not choose the answer.

A phase's candidate is often a move that no call has checked. If it fails that check, the answer is
an earlier point, the *fallback*, which needs fresh calls too. So a part of the measurement is held
back for a second batch, at whichever of the two has won.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.phase import Context, NextBatch
from pcgrad._optimizer.report import Candidate, Record
from pcgrad._optimizer.tally import CLEARLY_WORSE, Tally
from pcgrad._typing import Array

# The share of the pairs that is held back. It gives the fallback about twice the error.
_HELD_BACK = 0.2
# An answer from probes that saw a bowl gives way to x0 if it is this many standard errors worse.
# Wide probes often show a gain that is too small for the comparison to confirm.
_LOOKS_WORSE = 2.0
# Any other answer must be better by this many, since its probes may have misled.
_LOOKS_BETTER = 0.5
# From this many, outliers aside, the answer is better beyond chance.
_CLEARLY_BETTER = 3.0
# This many standard errors beyond a limit, an earlier point that was safe is the better answer.
_LIKELY_BEYOND = 1.0


@dataclass(frozen=True)
class Measurement:
    """The measurement of a `candidate` by so many `pairs`, of which the table may have some."""

    context: Context
    tally: Tally
    candidate: Candidate
    pairs: int

    @property
    def pairs_left(self) -> int:
        """The pairs that are still to be asked for."""
        return self.pairs - self._pairs_asked

    def ask(self) -> NextBatch:
        """Return the next batch, in which x0 and a contender take turns."""
        problem, fallback, count = self.context.problem, self._fallback, self.pairs_left
        # The last so many pairs are the fallback's.
        held = 0
        if fallback is not None and self._pairs_asked:
            held = count * self._is_rejected
        elif fallback is not None and count > 1:
            held, whole = max(int(_HELD_BACK * count), 1), self.context.limits.whole_pairs
            # If all pairs can run at once, the fallback gets its share at once.
            if first := (count - held) // whole * whole:
                count, held = first, 0
        contenders = np.tile(self.candidate.x, (count, 1, 1))
        if fallback is not None:
            contenders[count - held :] = fallback.x
        # A pair holds both points if it shares random numbers, or may be the fallback's only one.
        is_mixed = (np.arange(count) >= count - held) | problem.crn
        turns = self._pairs_asked + np.arange(count)
        at_start = (turns[:, None] + np.outer(is_mixed, [0, 1])) % 2 == 1
        points = np.where(at_start[..., None], problem.x0, contenders)
        # The candidate may lie beyond the edge of func's domain, as a probe may.
        known = self.tally.best.x if self.tally.best else contenders[0, 0]
        return NextBatch(points.reshape(2 * count, problem.dim), known, Role.MEASURE)

    def concluded(self) -> Tally:
        """Return the tally with the answer, and with x0, as the fresh calls describe them."""
        problem, x = self.context.problem, self.candidate.x
        start = self._fresh(problem.x0) if self.pairs or self._calls else self.tally.start
        tally = replace(self.tally, start=start, shortfall=self._shortfall)
        earlier = self.tally.safe or self.tally.best
        order = [earlier.x, x] if earlier and self._is_rejected else [x]
        if (found := next(filter(None, map(self._fresh, order)), None)) is None:
            # Chance failures are no reason to give up a point at which calls have worked.
            return replace(tally, is_measured=False)
        tally = replace(tally.with_best(problem, found), paired=self._paired(found.x))
        if found.x is x:
            tally = tally.with_surroundings(self.candidate.surroundings)
        return tally.back_at_start() if self._looks_worse(tally) else tally

    @cached_property
    def _calls(self) -> Calls:
        return self.context.calls.having(Role.MEASURE)

    @cached_property
    def _pairs_asked(self) -> int:
        return math.ceil(len(self.context.asked(Role.MEASURE)) / 2)

    @cached_property
    def _fallback(self) -> Record | None:
        """The point to fall back on, unless the measurement has it anyway."""
        record = self.tally.safe or self.tally.best
        others = self.candidate.x, self.context.problem.x0
        return None if not record or any(np.array_equal(record.x, x) for x in others) else record

    def _at(self, x: Array) -> Calls:
        """Return the fresh calls at x, with one for each stream."""
        calls = self._calls.at(x)
        return calls.select(np.sort(np.unique(calls.streams, return_index=True)[1]))

    def _fresh(self, x: Array) -> Record | None:
        """Describe x by its fresh calls, which may lack a rare loss that a longer race has seen."""
        context, fresh = self.context, self._at(x)
        record = self.candidate.recorder.described(x, fresh)
        raced = context.scaled(context.calls.having(Role.SAMPLE).at(x))[:, 0]
        raced, count = raced[~np.isnan(raced)], np.count_nonzero(~np.isnan(fresh.costs))
        if record is None or context.problem.observed or len(raced) <= count:
            return record
        error = float(np.std(raced - raced[0], ddof=1)) * context.unit / math.sqrt(count)
        return replace(record, fun_stderr=max(record.fun_stderr, error))

    def _typical(self, x: Array) -> Record | None:
        return self.candidate.recorder.without_outliers(x, self._at(x))

    @cached_property
    def _shortfall(self) -> float:
        """By how much the candidate is clearly worse than the phase took its best point to be."""
        found, best = self._typical(self.candidate.x), self.tally.best
        # With limited outputs the last move may well have paid for a margin.
        if found is None or best is None or self.context.problem.outputs > 1:
            return 0.0
        margin = CLEARLY_WORSE * math.hypot(found.fun_stderr, best.fun_stderr)
        return max(found.fun - best.fun - margin, 0.0)

    @cached_property
    def _is_rejected(self) -> bool:
        """Whether the candidate fails, is clearly worse, or is likely to break a limit."""
        if (found := self._fresh(self.candidate.x)) is None or self._shortfall:
            return True
        beyond = found.violations(self.context.problem, _LIKELY_BEYOND).any()
        return bool(beyond and self.tally.safe)

    def _paired(self, x: Array) -> list[float] | None:
        """Return the improvement and its error, if common random numbers have measured it."""
        calls, x0 = self._calls, self.context.problem.x0
        if not self.context.problem.crn or np.array_equal(x, x0):
            return None
        rows = calls.pairs()
        sides = np.all(calls.points == x, axis=1)[rows]
        rows, sides = rows[sides.any(axis=1)], sides[sides.any(axis=1)]
        return self.candidate.recorder.decrease(*(calls.select(rows[s]) for s in (~sides, sides)))

    def _looks_worse(self, tally: Tally) -> bool:
        """Return whether the best point should give way to x0, which must be feasible for that."""
        problem, start, best = self.context.problem, tally.start, tally.best
        if start is None or best is None or start.violations(problem, 0.0).any():
            return False
        if best.violations(problem).any():
            return True
        improvement, error = tally.improvement
        before, after = self._typical(start.x), self._typical(best.x)
        assert before is not None
        assert after is not None
        margin = _CLEARLY_BETTER * math.hypot(before.fun_stderr, after.fun_stderr)
        if before.fun - after.fun > margin:
            return improvement < -_LOOKS_WORSE * error
        # A search of the box has compared its answer with x0 already.
        if not (self.candidate.saw_bowl or problem.explore):
            return improvement < _LOOKS_BETTER * error
        # More noise at the answer than at x0 is no excuse for it.
        alike = start.fun_stderr * math.sqrt(1 + len(self._at(start.x)) / len(self._at(best.x)))
        return improvement < -_LOOKS_WORSE * min(error, alike)
