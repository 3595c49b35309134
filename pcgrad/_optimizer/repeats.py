"""Whether repeated calls agree, and if so the lowest feasible call, which then needs no model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pcgrad._calibration.running_noise import are_equal
from pcgrad._optimizer.calls import Calls, Role, first_alike
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array

# So many repeats must agree. One alone often does under noise in whole numbers.
_LEAST_AGREEING = 2
# And they must be too many to agree by more than this chance, as ties between points suggest it.
_CHANCE = 0.01
# Two calls that say yes or no agree this often if one call in twenty has the rarer answer.
_YES_OR_NO = 0.9


@dataclass(frozen=True)
class Repeats:
    """What a run's own calls say, up to the first sign of noise."""

    # Whether two calls at one point have differed.
    noisy: bool = False
    # The repeats that have agreed, and whether those are enough to rule noise out.
    agreeing: int = 0
    exact: bool = False
    # A table with the one lowest feasible call.
    lowest: Calls | None = None

    @property
    def worth_asking(self) -> float:
        """How many repeats a batch has use for: until noise shows, those that may rule it out."""
        return math.inf if self.noisy else max(self.agreeing, _LEAST_AGREEING) * (not self.exact)

    def updated(self, problem: Problem, table: Calls, new: Calls, drew: bool) -> Repeats:
        """Add `new` calls to those in `table`. A func that `drew` from its rng is never exact."""
        if self.noisy:
            return self
        known = table.select((table.roles != Role.GIVEN) & ~np.isnan(table.costs))
        known = known.joined(new := new.select(~np.isnan(new.costs)))
        firsts, is_new = (
            first_alike(problem.as_called(known.points)),
            np.isin(known.numbers, new.numbers),
        )
        # A new call may have been asked for before the others at its point.
        rows = np.flatnonzero((is_new | is_new[firsts]) & (known.streams != known.streams[firsts]))
        if not all(_agree(known, firsts[row], row) for row in rows.tolist()):
            return Repeats(noisy=True)
        agreeing, ties = self.agreeing + len(rows), _chance_of_tie(known.costs[np.unique(firsts)])
        exact = self.exact or bool(agreeing >= _LEAST_AGREEING and ties**agreeing < _CHANCE)
        lowest = self._lowest(problem, known, new)
        return replace(self, agreeing=agreeing, exact=exact and not drew, lowest=lowest)

    def _lowest(self, problem: Problem, known: Calls, new: Calls) -> Calls | None:
        lower = new.costs < (self.lowest.costs[0] if self.lowest else np.inf)
        if problem.observed is not None:
            # A call that lacks an output has only a part of its misfit.
            lower &= ~np.any(np.isnan(new.values) & ~np.isnan(known.values).all(axis=0), axis=1)
        if problem.outputs > 1:
            lower &= np.all(problem.output_limits.excess(new.values[:, 1:]) == 0, axis=1)
        # Every call meets the linear constraints and the whole numbers. One that was told unasked
        # may be beyond the bounds.
        lower &= ~problem.box.excess(new.points).any(axis=1)
        curves = problem.constraints.nonlinear if problem.constraints else []
        for row in np.flatnonzero(lower)[np.argsort(new.costs[lower])]:
            if not curves or np.all(problem.feasible.slacks(new.points[row], curves)[0] >= 0):
                return new.select(np.array([row]))
        return self.lowest


def _chance_of_tie(costs: Array) -> float:
    """Return how often two noisy calls might agree, to judge by the `costs` of distinct points."""
    values, counts = np.unique(costs, return_counts=True)
    seen = np.sum(counts * (counts - 1)) / max(len(costs) * (len(costs) - 1), 1)
    is_yes_or_no = np.isin(np.abs(values), (0, 1)).all()
    return float(max(seen, _YES_OR_NO if is_yes_or_no else 1 / len(values)))


def _agree(calls: Calls, first: int, second: int) -> bool:
    """Return whether two calls differ by round-off alone, in the outputs that both have."""
    both = calls.values[[first, second]]
    differing = both[:, np.abs(both[0] - both[1]) > 0]
    return all(map(are_equal, differing.T))
