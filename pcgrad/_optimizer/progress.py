"""What a run has spent and found, apart from how the algorithm goes about it."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum

from pcgrad._typing import Array


class Ending(StrEnum):
    """Why the rounds ended."""

    TOLERANCE = "tolerance"
    PRECISION = "precision"
    FLAT = "flat"
    BUDGET = "budget"
    DIVERGED = "diverged"
    FAILING = "failing"


@dataclass(frozen=True)
class Record:
    """A point and what is known there, in the user's units and the free coordinates."""

    nfev: int
    x: Array
    fun: float
    fun_stderr: float
    # The calibrated step of each coordinate, and the standard deviation of one call.
    step: Array
    noise: float


@dataclass
class Tally:
    """The counts and results so far."""

    # All random numbers derive from this and from the number of batches told.
    entropy: int
    batches: int = 0
    nfev: int = 0
    n_failed: int = 0
    best: Record | None = None
    history: list[Record] = field(default_factory=list)
    # The value of an `Ending`, once the rounds are over.
    ending: str | None = None
    # Whether the answer has been measured as well.
    finished: bool = False
