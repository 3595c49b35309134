"""Detect workers that replay each other's noise.

A generator that the function carries is copied to every task, and one seeded in an imported
module starts afresh in every worker. The repeats would pass for independent samples and shrink
the error bars. The evidence is in the values: calls at one point differ within a task, and yet the
tasks agree with each other. That may be chance if the noise is discrete, so the workers also report
the generators that they see advance from a state that another task has started from.
"""

from __future__ import annotations

import gc
import hashlib
import os
import pickle
import random
import types
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcgrad._evaluation.function import Chunk
from pcgrad._typing import Array

# The search for generators visits this many objects, and this many members of each. That is a few
# milliseconds, and deep enough for a simulator object that holds one.
_MAX_VISITS = 3000
_MAX_MEMBERS = 200
# Rows compared at the head of each task. They are enough to show noise, and cheap to hash.
_HEAD_ROWS = 32
# Replay is certain once this many repeats within tasks have all differed,
_DIFFERING = 12
# while this many across tasks, and most, have agreed. Discrete noise does that once in 1e5 runs.
_AGREEING = 6
# Calls remembered for that comparison. Replay shows at the start of a run.
_REMEMBERED = 4096
# While replay is possible a task has so many rows, so that it can hold a repeat.
_PAIR = 2
# Once a generator is known to be copied it has so many, which hold one of each side of a pair.
_TWO_PAIRS = 4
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
    # Its states before and after.
    states: bytes
    # Whether it is one of the two that all the threads of a process share.
    is_global: bool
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
            Draw(os.getpid(), start + end, source in (np.random, random), _sequence(source))
            for source, start in self._starts
            if (end := _state(source)) != start
        ]


class ReplayDetector:
    """In the caller's process: collects the evidence of a run's tasks.

    `noisy` says whether an earlier run found that repeated calls differ.
    """

    def __init__(self, noisy: bool | None) -> None:
        self.watching = True
        self._noisy, self._drawn, self._seeded = noisy, False, False
        # Whether a generator has been copied, and whether the values show that to be harmless.
        self._copied = self._harmless = False
        # The process and the seed of the first task that used some states or a sequence.
        self._users: dict[bytes | int, tuple[int, bytes]] = {}
        # The value last seen for a row of a task at a point, with its states and its seed.
        self._values: dict[tuple[int, bytes], tuple[bytes, int, bytes]] = {}
        # Repeats of a point, counted by whether they agreed.
        self._within: Counter[bool] = Counter()
        self._across: Counter[bool] = Counter()

    @property
    def is_suspicious(self) -> bool:
        """Whether a generator has been copied, and the values have not shown that to be safe."""
        return self._copied and not self._harmless

    @property
    def least_rows(self) -> int:
        """The fewest rows that a task should have, for the evidence that is still wanted."""
        if self.is_suspicious:
            return _TWO_PAIRS
        if self._across[False]:
            return 1
        unknown = self._noisy is None and not self._within
        return _PAIR if unknown or self._within[False] or (self._noisy and self._across) else 1

    def add(self, chunk: Chunk, values: Array, draws: Sequence[Draw]) -> None:
        """Take a task's values, and the generators that it advanced."""
        self._drawn, self._seeded = self._drawn or bool(draws), chunk.seeds is not None
        # A generator that func seeds from its rng repeats itself when that does.
        seed = b"" if chunk.seeds is None else chunk.seeds[-1].tobytes()
        for draw in draws:
            for mark in (draw.states, draw.sequence):
                if mark in self._users:
                    process, other = self._users[mark]
                    private = mark is draw.states and not draw.is_global
                    reseeded = bool(seed) and seed == other
                    self._copied |= (private or process != draw.process) and not reseeded
                elif mark is not None and len(self._users) < _REMEMBERED:
                    self._users[mark] = draw.process, seed
        states = hash(tuple(draw.states for draw in draws)) if draws else 0
        self._count_repeats(chunk, values[:_HEAD_ROWS], states)

    def judge(self) -> None:
        """After a dispatch, raise if noise has been replayed."""
        self.watching, self._drawn = self._drawn, False
        within, across = self._within, self._across
        # Workers that have run func before are at different places in their common sequence.
        agreeing = across[True] or not self._seeded
        noisy = within[False] or (self._noisy and across[True])
        copied = self.is_suspicious and agreeing and noisy
        continuous = within[False] >= _DIFFERING and not within[True]
        if copied or (continuous and across[True] >= max(_AGREEING, across[False])):
            raise RuntimeError(_MESSAGE)

    def _count_repeats(self, chunk: Chunk, values: Array, states: int) -> None:
        own: dict[bytes, bytes] = {}
        for row in np.flatnonzero(np.isfinite(values).any(axis=1)).tolist():
            x, value = hashlib.blake2b(chunk.points[row].tobytes()).digest(), values[row].tobytes()
            seed = b"" if chunk.seeds is None else chunk.seeds[row % len(chunk.seeds)].tobytes()
            if x in own:
                self._within[own[x] == value] += 1
            before, before_states, before_seed = self._values.get((row, x), (b"", 0, b""))
            # Under common random numbers, two tasks may share a stream by design.
            if before and not (seed and seed == before_seed):
                self._across[before == value] += 1
                self._harmless |= before != value and states == before_states != 0
            own[x] = value
            if len(self._values) < _REMEMBERED:
                self._values[row, x] = value, states, seed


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
