"""The search for a start, as plain data that a checkpoint can hold.

The core's search is a generator, which cannot be saved. But it is deterministic, so the values that
it was told are enough to rebuild it.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcgrad._calibration.requests import Account, Request, reordered, settle
from pcgrad._optimizer.problem import Problem
from pcgrad._optimizer.start.first_probes import Start
from pcgrad._optimizer.start.scale_search import search
from pcgrad._typing import Array, Indices


@dataclass
class Replay:
    """A search around `origin` with about `pairs` pairs."""

    origin: Array
    pairs: int
    seed: int
    # The values of each batch so far, with shape (pairs, 2).
    told: list[Array] = field(default_factory=list)
    # The pairs among them whose calls were both at the origin.
    at_origin: Array = field(default_factory=lambda: np.empty((0, 2)))
    # Batches in a row in which every call failed.
    losses: int = 0
    # The size that its batches are multiples of, and the calls that it may take to that end.
    batch_size: int = 1
    calls: float = math.inf
    _running: _Running | None = field(default=None, init=False)

    def points(self, problem: Problem) -> Array:
        """Return the next batch."""
        return self._resumed(problem).points

    def absorb(self, problem: Problem, values: Array) -> Start | None:
        """Take the batch's `values`; return the result if that ends the search."""
        running = self._resumed(problem)
        central = (running.points == self.origin).reshape(len(values), -1).all(axis=1)
        self.told = [*self.told, values]
        self.at_origin = np.vstack([self.at_origin, values[central]])
        running.tell(values)
        return running.result

    def _resumed(self, problem: Problem) -> _Running:
        if self._running is None or self._running.batches != len(self.told):
            running = _Running(problem, self)
            for values in self.told:
                running.tell(values)
            self._running = running
        return self._running


class _Running:
    """The generator, with its requests cut into batches. A pickle leaves it out."""

    def __init__(self, problem: Problem, saved: Replay) -> None:
        rng, self._rng = (np.random.default_rng(seed) for seed in (saved.seed, [saved.seed, 1]))
        self._account = Account(saved.calls, batch_size=saved.batch_size)
        self._rounds = search(problem, saved.origin, saved.pairs, self._account, rng)
        self._problem, self._origin = problem, saved.origin
        self._waiting: deque[tuple[Request, int, Indices]] = deque()
        self.result: Start | None = None
        self.batches = 0
        self._prepare()

    def __reduce__(self) -> Any:
        return type(None), ()

    def tell(self, values: Array) -> None:
        # It is counted first, so that a search that was interrupted here is rebuilt.
        self.batches += 1
        for request, first, order in self._pieces:
            own, values = values[: len(order)], values[len(order) :]
            request.record(first, reordered(own.reshape(-1, 1), order).reshape(-1, 2, 1))
        self._prepare()

    def _prepare(self) -> None:
        room = most = self._problem.batch_pairs
        try:
            while not self._waiting:
                settle([(self._account, requests := next(self._rounds))])
                for request in requests:
                    order, firsts = request.call_order(self._rng), range(0, request.pairs, most)
                    self._waiting += [(request, k, order[k : k + most]) for k in firsts]
        except StopIteration as stop:
            self.result = stop.value
            return
        self._pieces = []
        while self._waiting and (room := room - len(self._waiting[0][2])) >= 0:
            self._pieces.append(self._waiting.popleft())
        blocks = [reordered(r.points(k, k + len(order)), order) for r, k, order in self._pieces]
        problem = self._problem
        self.points = problem.box.clip(np.concatenate(blocks))
        if problem.confined:
            self.points = problem.domain.admit(self.points, self._origin, np.diag(problem.scale))
