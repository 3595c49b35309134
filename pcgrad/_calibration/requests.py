"""How procedures ask for values without calling the function, and within their budget.

A procedure's phases are generators. Each yields the requests of one round, and is resumed once
they have been told their values. Between phases a procedure is plain data, and can be pickled.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np

from pcgrad._typing import Array, Indices

# Filling its rounds up to whole batches may take a pilot to this share of the budget.
_FILLED_SHARE = 0.8
# From this share on, such a pilot makes no round that it can do without.
_LATE_SHARE = 0.6
# No design gets by with fewer rounds than this. On a budget of fewer batches, the pilot fills none.
_LEAST_BATCHES = 4


class Request(ABC):
    """Pairs of calls that are made, and forgotten, a piece at a time."""

    # Whether the pairs lie beyond all that have worked, so that any exception may mark an edge.
    probing = False
    # Whether the sender looks for an edge of the domain among its failures.
    finds_edges = False
    # Whether `pairs` may be raised, before any is made, to fill a batch.
    elastic = False
    # The calls behind each pair. They are more where its two values are sums over a stencil.
    calls = 2
    # Whether the order of their calls is random already.
    shuffled = False

    def __init__(self, pairs: int) -> None:
        self.pairs = pairs

    @abstractmethod
    def points(self, start: int, stop: int) -> Array:
        """Return pairs `start` to `stop`, each in `calls` adjacent rows."""

    @abstractmethod
    def record(self, start: int, values: Array) -> None:
        """Take the values from pair `start` on: (pairs, calls, outputs), with NaN for failures."""

    def call_order(self, rng: np.random.Generator) -> Indices:
        """Return 1 for the pairs whose calls go in order, and -1 for those that go in reverse.

        One of every two is reversed, so a drift cancels. Which one is random, so a disturbance with
        a period is plain noise.
        """
        if self.shuffled:
            return np.ones(self.pairs, dtype=np.intp)
        firsts = 2 * rng.integers(2, size=(self.pairs + 1) // 2) - 1
        return np.outer(firsts, [1, -1]).ravel()[: self.pairs]

    def note_error(self, error: BaseException) -> None:  # noqa: B027
        """Take an exception that must be raised unless an edge of the domain explains it."""


def reordered(rows: Array, order: Indices) -> Array:
    """Return points or values with each pair's rows in its `order`. Doing so twice undoes it."""
    pairs = rows.reshape(len(order), -1, rows.shape[1]).copy()
    pairs[order < 0] = pairs[order < 0, ::-1]
    return pairs.reshape(rows.shape)


_Answer = TypeVar("_Answer")
# Rounds that end in an answer, and rounds that only collect values.
Asking: TypeAlias = Generator[list[Request], None, _Answer]
Rounds: TypeAlias = Asking[None]


class NoUsablePairs(RuntimeError):
    """Too few calls succeeded to estimate anything."""

    def __str__(self) -> str:
        return (
            "Most calls of func failed, by NaN, inf or an exception, which leaves too few to "
            "estimate a derivative. Check func near the point, and pass bounds if its domain "
            "ends there."
        )


def together(phases: Iterable[Rounds]) -> Rounds:
    """Run phases in lockstep, so that their requests share each round."""
    running = list(phases)
    while running:
        rounds = [(phase, next(phase, None)) for phase in running]
        running = [phase for phase, requests in rounds if requests is not None]
        if running:
            yield [request for _, requests in rounds for request in requests or ()]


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
    def must_end_pilot(self) -> bool:
        """Whether full batches have cost the pilot so much that it should come to an end."""
        late = self.spent + self.batch_size > _LATE_SHARE * self.total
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


def share(pairs: int, parts: int) -> Indices:
    """Divide `pairs` into `parts` as evenly as possible, the first getting the extras."""
    return pairs // parts + (np.arange(parts) < pairs % parts)


def deal(pairs: int, weights: Array) -> Indices:
    """Divide `pairs` in proportion to `weights`."""
    if np.ptp(weights) == 0:
        return share(pairs, len(weights))
    ends: Indices = np.rint(np.cumsum(weights) / weights.sum() * pairs).astype(np.intp)
    return np.asarray(np.diff(ends, prepend=0))
