"""The calls at one point: how many are left, and how a round is made to fit them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pcgrad._calibration.requests import Request

# Filling its rounds up may take a pilot to this share of the budget. From the second share on, it
# makes no round that it can do without.
_FILLED_SHARE, _PRESSED_SHARE = 0.8, 0.6
# No design gets by with fewer rounds than this. On a budget of fewer batches, the pilot fills none.
_LEAST_BATCHES = 4


def whole_pairs(batch_size: int) -> int:
    """Return the fewest pairs that fill whole batches."""
    return math.lcm(batch_size, 2) // 2


@dataclass
class Account:
    """A budget of `total` calls, of which rounds have claimed `spent`."""

    total: float = math.inf
    spent: int = 0
    # The calls that can run at once.
    batch_size: int = 1
    piloting: bool = True
    # Whether some call has used its rng, and whether a repeated call has differed.
    drew: bool = False
    noisy: bool = False
    # Whether calls at one point have differed, were it only between the pairs that `crn` couples.
    varied: bool = False

    @property
    def left(self) -> float:
        """The calls that are still allowed."""
        return self.total - self.spent

    @property
    def pressed(self) -> bool:
        """Whether full batches have cost the pilot so much that it should come to an end."""
        late = self.spent + self.batch_size > _PRESSED_SHARE * self.total
        return late and self.piloting and self.batch_size > 1 and self._is_ample

    @property
    def spare(self) -> float:
        """The calls that may go to filling a batch."""
        return (_FILLED_SHARE * self._is_ample if self.piloting else 1) * self.total - self.spent

    @property
    def _is_ample(self) -> bool:
        return self.total >= _LEAST_BATCHES * 2 * whole_pairs(self.batch_size)


def settle(rounds: Sequence[tuple[Account, Sequence[Request]]]) -> None:
    """Resize the requests of one round, and charge them.

    Each account's are cut to what it has left. Then the elastic ones grow in turn, until all
    together make a multiple of the batch size.
    """
    calls = 0
    for account, requests in rounds:
        for request in requests:
            request.pairs = int(min(request.pairs * request.calls, account.left)) // request.calls
            account.spent += request.pairs * request.calls
            calls += request.pairs * request.calls
    size = max((account.batch_size for account, _ in rounds), default=1)
    size = 2 * whole_pairs(size) if size > 1 else 1
    elastic = [(account, r) for account, requests in rounds for r in requests if r.elastic]
    while calls % size:
        before = calls
        for account, request in elastic:
            rest = -calls % size
            # A rest of one call cannot be filled, so that takes the next multiple.
            fits = rest == 1 or rest == request.calls or rest > request.calls + 1
            if fits and request.calls <= account.spare:
                request.pairs += 1
                account.spent += request.calls
                calls += request.calls
        if calls == before:
            return
