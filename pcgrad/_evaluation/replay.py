"""Detect workers that replay each other's noise.

A generator that the function carries is copied to every task, and one seeded in an imported
module starts afresh in every worker. The repeats would pass for independent samples and shrink
the error bars. Two signs give them away: a generator that advances from a state already seen,
and two tasks that return the same noisy values.
"""

from __future__ import annotations

import gc
import os
import pickle
import random
import types
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcgrad._typing import Array

# The search for generators visits this many objects, and this many members of each. That is a few
# milliseconds, and deep enough for a simulator object that holds one.
_MAX_VISITS = 3000
_MAX_MEMBERS = 200
# Rows compared at the head of each task. They are enough to show noise, and cheap to hash.
_HEAD_ROWS = 32
# Replay is certain once this many repeats within tasks have all differed, while this many repeats
# across tasks, and most of them, have agreed. Honest discrete noise does that once in 1e5 runs.
_DIFFERING, _AGREEING = 12, 6
# Calls remembered for that comparison. Replay shows at the start of a run.
_REMEMBERED = 4096
# Their functions hold no generator of the user's, and would use up the visits.
_LIBRARIES = ("builtins", "numpy", "scipy", "sklearn", "pandas", "pcgrad")

_MESSAGE = (
    "The parallel workers replay the same noise, because each has its own copy of a random "
    "generator that func uses. Give func a parameter named rng, as in func(x, rng), and draw every "
    "random number from it; or set n_jobs=1."
)


@dataclass(frozen=True)
class Draw:
    """A generator that advanced during a task."""

    process: int
    start_state: bytes
    # Equal for generators that run through the same sequence; None when that cannot be told.
    sequence: int | None


class GeneratorWatch:
    """In a worker: notes which of the generators within the function's reach advance."""

    def __init__(self, *roots: object) -> None:
        # The global generators are shared by forked workers and by modules that seed them.
        found = [np.random, random, *_reachable_generators(roots)]
        unique = {id(source): source for source in found}.values()
        self._starts = [(source, _state(source)) for source in unique]

    def draws(self) -> list[Draw]:
        """Return the generators that advanced since the watch began."""
        return [
            Draw(os.getpid(), start, _sequence(source))
            for source, start in self._starts
            if _state(source) != start
        ]


class ReplayDetector:
    """In the caller's process: collects the evidence of a run's tasks.

    A function may draw random numbers and still be deterministic. It is believed to be if its
    repeats agree, or if the caller knows it to be `noiseless` and no repeat says otherwise.
    """

    def __init__(self, noiseless: bool) -> None:
        self.watching = True
        self._noiseless, self._copied = noiseless, False
        self._states: set[bytes] = set()
        self._owners: dict[int, int] = {}
        # The value last seen for a row of a task at a point.
        self._values: dict[tuple[int, bytes], float] = {}
        # Repeats of a point, counted by whether they agreed.
        self._within: Counter[bool] = Counter()
        self._across: Counter[bool] = Counter()

    def inspect(self, tasks: Sequence[tuple[Array, Array]], draws: Sequence[Draw]) -> None:
        """Take one dispatch's (points, values) and draws; raise if noise was replayed."""
        self.watching = bool(draws)
        for draw in draws:
            self._copied |= draw.start_state in self._states
            self._states.add(draw.start_state)
            if draw.sequence is not None:
                self._copied |= self._owners.setdefault(draw.sequence, draw.process) != draw.process
        for points, values in tasks:
            self._count_repeats(points[:_HEAD_ROWS], values[:_HEAD_ROWS])
        within, across = self._within, self._across
        deterministic = not within[False] and (self._noiseless or within[True])
        continuous = within[False] >= _DIFFERING and not within[True]
        echoed = across[True] >= max(_AGREEING, across[False])
        if (self._copied and not deterministic) or (continuous and echoed):
            raise RuntimeError(_MESSAGE)

    def _count_repeats(self, points: Array, values: Array) -> None:
        own: dict[bytes, float] = {}
        for row in np.flatnonzero(np.isfinite(values)).tolist():
            x, value = points[row].tobytes(), float(values[row])
            if x in own:
                self._within[own[x] == value] += 1
            if (row, x) in self._values:
                self._across[self._values[row, x] == value] += 1
            own[x] = value
            if len(self._values) < _REMEMBERED:
                self._values[row, x] = value


def _state(source: Any) -> bytes:
    if isinstance(source, np.random.BitGenerator):
        return pickle.dumps(source.state)
    return pickle.dumps(
        source.get_state(legacy=False) if source is np.random else source.getstate()
    )


def _sequence(source: Any) -> int | None:
    """Return the increment of a PCG generator, which stays fixed as the generator advances."""
    if isinstance(source, np.random.PCG64 | np.random.PCG64DXSM):
        return source.state["state"]["inc"]
    return None


def _reachable_generators(roots: Iterable[object]) -> Iterator[object]:
    """Search breadth first through closures, attributes and the globals that code names."""
    queue = deque(roots)
    seen: dict[int, object] = {}
    while queue and len(seen) < _MAX_VISITS:
        item = queue.popleft()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, np.random.Generator):
            queue.appendleft(item.bit_generator)
        elif isinstance(item, np.random.BitGenerator | random.Random):
            if not isinstance(item, random.SystemRandom):
                yield item
        else:
            queue.extend(_members(item)[:_MAX_MEMBERS])


def _members(item: object) -> list[object]:
    if isinstance(item, types.ModuleType):
        return []
    if isinstance(item, type | types.FunctionType):
        if str(item.__module__).partition(".")[0] in _LIBRARIES:
            return []
        return [*vars(item).values()] if isinstance(item, type) else _function_members(item)
    return gc.get_referents(item)


def _function_members(function: types.FunctionType) -> list[object]:
    names = list(_names(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [vars(item) for item in used if isinstance(item, types.ModuleType)]
    attributes = [module[name] for module in modules for name in names if name in module]
    held = [function.__closure__, function.__defaults__, function.__kwdefaults__]
    return [*held, *used, *attributes]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
