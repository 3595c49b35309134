"""Sample new steps along a ray without trusting that the function is defined there."""

from __future__ import annotations

import math

from pcgrad._gradient.procedure import Asking, NoUsablePairs, Rounds
from pcgrad._gradient.ray import Ray

# Failed pairs in a row that mark the domain's edge are as many as chance gives once in 1000 tries.
_FALSE_EDGE = 1e-3
# Pairs to try at the first rung before concluding that nothing works.
_FIRST_TRIES = 16


class Explorer:
    """Knows how far a ray may go. Each `limit` is the most that the ray may have spent."""

    def __init__(self, ray: Ray) -> None:
        self.ray = ray
        # The widest step allowed, and the narrowest found to be outside the function's domain.
        self.most, self.edge = ray.frame.most, math.inf
        self._failure_rate = 0.0

    def begin(self, step: float, pairs: int, limit: int) -> Rounds:
        """Sample a first step. With no nearer call to go by, an exception here is the user's."""
        ray, before = self.ray, self.ray.spent
        while ray.usable < 2 and ray.spent < min(limit, before + _FIRST_TRIES):
            yield [ray.request(step, min(pairs, limit - ray.spent))]
        if not ray.usable:
            raise NoUsablePairs
        self._failure_rate = 1 - ray.usable / (ray.spent - before)

    def probe(self, step: float, pairs: int, limit: int) -> Asking[bool]:
        """Sample a step wider than any so far. Return False if it is outside the domain."""
        ray, below = self.ray, self.ray.steps[-1]
        first = ray.request(step, pairs)
        first.probing = True
        yield [first]
        doubtful = first.failed == pairs or (first.failed and (first.error or ray.deterministic))
        if not doubtful:
            self._failure_rate = max(self._failure_rate, first.failed / pairs)
            return True
        # An edge fails every time; a crash or a stray NaN does not.
        tries = math.log(_FALSE_EDGE) / math.log(max(self._failure_rate, _FALSE_EDGE**0.25))
        second = ray.request(step, max(min(math.ceil(tries), limit - ray.spent), 0))
        second.probing = second.alone = True
        yield [second]
        if second.failed == second.pairs or (ray.deterministic and first.error is not None):
            self.edge, self.most = step, below
            ray.forget(wider_than=below)
            return False
        if error := second.error or first.error:
            raise error
        return True
