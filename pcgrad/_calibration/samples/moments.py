"""Streaming mean and spread."""

from __future__ import annotations

from dataclasses import dataclass

from pcgrad._typing import Array


@dataclass
class Moments:
    """The count, mean and sum of squared deviations of the values added so far."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, values: Array) -> None:
        """Merge a batch in. Equal values leave `squares` at exactly zero."""
        count = len(values)
        if not count:
            return
        shifted = values - values[0]
        centre = float(shifted.sum()) / count
        shifted -= centre
        gap = float(values[0]) + centre - self.mean
        share = count / (self.count + count)
        self.squares += float(shifted @ shifted) + gap * (gap * self.count) * share
        self.mean += gap * share
        self.count += count

    @property
    def variance(self) -> float:
        """The sample variance; zero for fewer than two values."""
        return self.squares / max(self.count - 1, 1)
