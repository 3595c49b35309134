"""A fresh random generator for every call, at a few microseconds each.

The words that seed a call depend on its place in the batch alone, so the worker that runs it
makes no difference.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import DTypeLike, NDArray

Words: TypeAlias = NDArray[np.uint64]

# PCG64 asks its seed for a 128-bit state and a 128-bit increment.
_WORDS_PER_STREAM = 4


class _ReadySeed(ISpawnableSeedSequence):
    """Hands PCG64 words that are random already, which skips SeedSequence's slow hashing."""

    def __init__(self, words: Words) -> None:
        self._words = words
        self._parent: np.random.SeedSequence | None = None

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> Any:
        if n_words == _WORDS_PER_STREAM and dtype is np.uint64:
            return self._words
        return self._sequence().generate_state(n_words, dtype)  # type: ignore[arg-type]

    def spawn(self, n_children: int) -> Any:
        return self._sequence().spawn(n_children)

    def _sequence(self) -> np.random.SeedSequence:
        if self._parent is None:
            self._parent = np.random.SeedSequence(self._words.tolist())
        return self._parent


def stream_words(source: np.random.PCG64, count: int) -> Words:
    """Draw the seeds of `count` independent streams, one per row."""
    words: Words = source.random_raw((count, _WORDS_PER_STREAM))
    return words


def generator(words: Words) -> np.random.Generator:
    """Return a new generator at the start of the stream that one row of words names."""
    return np.random.Generator(np.random.PCG64(_ReadySeed(words)))  # type: ignore[arg-type]
