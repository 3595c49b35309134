"""A fresh random generator for every call, at a few microseconds each.

A call's seed depends on its place in the batch alone, so the worker that runs it makes no
difference. Its generator equals ``numpy.random.default_rng(seed)``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# A seed is a row of four words, the lowest first.
Seeds: TypeAlias = NDArray[np.uint32]

# PCG64 asks its seed for a 128-bit state and a 128-bit increment.
_STATE_WORDS = 4
# The constants with which numpy's SeedSequence hashes its pool into those. numpy keeps them stable.
_MULTIPLIERS = np.array([0x8B51F9DD * 0x58F38DED**k % 2**32 for k in range(9)], dtype=np.uint32)
_SHIFT = 16
# Hashing this many pools at once costs next to nothing for each.
_AT_ONCE = 256


class _HashedSeed(np.random.SeedSequence):
    """A SeedSequence whose state for PCG64 is ready. numpy takes 7 microseconds to make one."""

    ready: NDArray[np.uint64] | None = None

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        if self.ready is not None and n_words == _STATE_WORDS and dtype is np.uint64:
            return self.ready
        return super().generate_state(n_words, dtype)


def seed_sequence(numbers: Sequence[int], data: bytes) -> np.random.SeedSequence:
    """Seed from integers and then `data`, as one array: numpy is slow on a long list of words."""
    head = (n.to_bytes(4 * math.ceil(max(n.bit_length(), 1) / 32), "little") for n in numbers)
    return np.random.SeedSequence(np.frombuffer(b"".join([*head, data]), dtype="<u4"))


def draw_seeds(source: np.random.PCG64, count: int) -> Seeds:
    """Draw the seeds of `count` independent streams."""
    return np.asarray(source.random_raw((count, 2)), dtype="<u8").view("<u4")


def seed_text(seed: Seeds) -> str:
    """Return one seed as a hexadecimal integer."""
    return "0x" + seed.tobytes()[::-1].hex()


def seed_from_text(text: str) -> Seeds:
    """Return the seed that `seed_text` wrote."""
    return np.frombuffer(int(text, 16).to_bytes(4 * _STATE_WORDS, "little"), dtype="<u4")


def generators(seeds: Seeds) -> Iterator[np.random.Generator]:
    """Yield a new generator for each seed."""
    for start in range(0, len(seeds), _AT_ONCE):
        sequences = [_HashedSeed(seed) for seed in seeds[start : start + _AT_ONCE].copy()]
        pools = np.array([sequence.pool for sequence in sequences])
        words = (np.hstack([pools, pools]) ^ _MULTIPLIERS[:-1]) * _MULTIPLIERS[1:]
        states = (words ^ words >> _SHIFT).astype("<u4").view("<u8").astype(np.uint64)
        for sequence, state in zip(sequences, states, strict=True):
            sequence.ready = state
            yield np.random.Generator(np.random.PCG64(sequence))


def was_used(rng: np.random.Generator) -> bool:
    """Return whether anything was drawn or spawned from one of those generators."""
    sequence: Any = rng.bit_generator.seed_seq
    moved = rng.bit_generator.state != np.random.PCG64(sequence).state
    return moved or sequence.n_children_spawned > 0
