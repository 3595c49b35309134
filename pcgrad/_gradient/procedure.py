"""The contract between gradient procedures and the loop that evaluates for them.

A procedure's phases are generators. Each yields the requests of one round, and is resumed once
they have been told their values. Between phases a procedure is plain data, and can be pickled.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from pcgrad._typing import Array, Indices


class Request(ABC):
    """Pairs of calls that are made, and forgotten, a piece at a time."""

    # Whether the pairs may lie outside the function's domain, so that an exception is an answer.
    probing = False
    # Whether a vectorized function must see them apart from other requests, to tell whose fault
    # an exception is.
    alone = False
    # Filled in by the loop: the pairs dropped, and an exception that `on_error` says to raise.
    failed = 0
    error: Exception | None = None

    def __init__(self, pairs: int) -> None:
        self.pairs = pairs

    @abstractmethod
    def points(self, start: int, stop: int) -> Array:
        """Return pairs `start` to `stop`, in rows 2i and 2i + 1."""

    @abstractmethod
    def record(self, start: int, plus: Array, minus: Array) -> None:
        """Take the values of the pairs from `start` on; NaN marks a failed call."""


_Answer = TypeVar("_Answer")
# Rounds that end in an answer, and rounds that only collect values.
Asking: TypeAlias = Generator[list[Request], None, _Answer]
Rounds: TypeAlias = Asking[None]


class Calibration(NamedTuple):
    """What a pilot found, per coordinate."""

    step: Array
    curvature: Array
    noise_variance: Array


class Estimate(NamedTuple):
    """Partial derivatives with their errors, per coordinate."""

    gradient: Array
    stderr: Array
    bias: Array
    step: Array
    # Degrees of freedom of `stderr`.
    dof: Array


class Findings(NamedTuple):
    """What the user should hear about, per coordinate."""

    # The step at which the function's domain ended, or inf.
    edge: Array
    # 1 where every call returned the same value, else 0.
    constant: Array


class Quotients(NamedTuple):
    """One coordinate's difference quotients at ascending steps, with their standard errors."""

    steps: Array
    quotients: Array
    errors: Array
    # The power of the step in their bias.
    order: int


class Sampler(Protocol):
    """Estimates some slopes at a point, within a budget."""

    def pilot(self, rng: np.random.Generator) -> Rounds: ...

    def deploy(self, rng: np.random.Generator) -> Rounds: ...

    def estimate(self) -> Estimate:
        """Return the estimate from the values so far; raise `NoUsablePairs` if there are none."""

    def findings(self) -> Findings: ...


class Procedure(Sampler, Protocol):
    """A sampler whose slopes are the partial derivatives in the ascending coordinates `index`."""

    @property
    def index(self) -> Indices: ...

    def calibration(self) -> Calibration: ...

    def quotients(self, coordinate: int) -> Quotients: ...


class NoUsablePairs(RuntimeError):
    """Too few calls succeeded to estimate anything."""

    def __str__(self) -> str:
        return (
            "Most calls of func failed, by NaN, inf or an exception, which leaves too few to "
            "estimate the gradient. Check func near the point, and pass bounds if its domain "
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


def merge(indices: Sequence[Indices], rows: Sequence[Sequence[Array]]) -> list[Array]:
    """Join the fields of several parts' tuples, in the order of their coordinates."""
    order = np.argsort(np.concatenate(indices))
    return [np.concatenate(field)[order] for field in zip(*rows, strict=True)]


class Parts:
    """Procedures on separate coordinates, run as one."""

    def __init__(self, parts: Sequence[Procedure]) -> None:
        self.parts = parts

    @property
    def index(self) -> Indices:
        return np.sort(np.concatenate(self._indices()))

    def pilot(self, rng: np.random.Generator) -> Rounds:
        return together(part.pilot(rng) for part in self.parts)

    def deploy(self, rng: np.random.Generator) -> Rounds:
        return together(part.deploy(rng) for part in self.parts)

    def calibration(self) -> Calibration:
        return Calibration(*merge(self._indices(), [part.calibration() for part in self.parts]))

    def estimate(self) -> Estimate:
        return Estimate(*merge(self._indices(), [part.estimate() for part in self.parts]))

    def findings(self) -> Findings:
        return Findings(*merge(self._indices(), [part.findings() for part in self.parts]))

    def quotients(self, coordinate: int) -> Quotients:
        return next(part for part in self.parts if coordinate in part.index).quotients(coordinate)

    def _indices(self) -> list[Indices]:
        return [part.index for part in self.parts]
