"""How procedures ask for values without calling the function.

A procedure's phases are generators. Each yields the requests of one round, and is resumed once
they have been told their values. Between phases a procedure is plain data, and can be pickled.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable
from typing import TypeAlias, TypeVar

import numpy as np

from pcgrad._typing import Array, Indices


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
