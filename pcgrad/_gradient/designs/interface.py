"""What every design offers, and how several are joined.

Arrays have a row for each output and a column for each coordinate, and NaN where nothing is known.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pcgrad._calibration.inference.analysis import Analysis
from pcgrad._calibration.pilot import deal
from pcgrad._calibration.requests import Rounds, together
from pcgrad._calibration.stages import Stage
from pcgrad._typing import Array, Indices


class Calibration(NamedTuple):
    """What a pilot found."""

    step: Array
    curvature: Array
    noise_variance: Array


class Estimate(NamedTuple):
    """Partial derivatives with their errors."""

    gradient: Array
    stderr: Array
    bias: Array
    step: Array
    # Degrees of freedom of `stderr`.
    dof: Array


class Findings(NamedTuple):
    """What the user should hear about."""

    # The step at which the function's domain ended, or inf.
    edge: Array
    # 1 where every call returned the same value, else 0.
    constant: Array
    # The step of the first jump or kink, where the function is deterministic and rough, or inf.
    rough: Array


class Quotients(NamedTuple):
    """One coordinate's difference quotients at ascending steps, with their standard errors."""

    steps: Array
    quotients: Array
    errors: Array
    # The power of the step in their bias.
    order: int


class Sampler(Protocol):
    """Estimates some slopes at a point, within a budget."""

    @property
    def left(self) -> int:
        """The pairs that it can still use, of those that it was planned for or last offered."""

    @property
    def adapts(self) -> bool:
        """Whether it stays efficient far beyond the budget that it was planned for."""

    def pilot(self, rng: np.random.Generator) -> Rounds: ...

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds: ...

    def missing_pairs(self, growth: Array) -> float:
        """Return the pairs that it takes for each slope's to grow by the share `growth`."""

    def estimate(self) -> Estimate:
        """Return the estimate from the values so far; raise `NoUsablePairs` if there are none."""

    def findings(self) -> Findings: ...


class Design(Sampler, Protocol):
    """A sampler whose slopes are the partial derivatives in the ascending coordinates `index`."""

    @property
    def index(self) -> Indices: ...

    def calibration(self) -> Calibration: ...

    def quotients(self, coordinate: int, output: int) -> Quotients: ...

    def analyses(self) -> list[Analysis]:
        """Return what its searches found, from which the optimizer can start."""


class Joined:
    """Designs on separate coordinates, run as one. Any of the `dim` that they leave out is NaN."""

    def __init__(self, parts: Sequence[Design], dim: int) -> None:
        self._parts, self.index = parts, np.arange(dim)

    @property
    def left(self) -> int:
        return sum(max(part.left, 0) for part in self._parts)

    @property
    def adapts(self) -> bool:
        return all(part.adapts for part in self._parts)

    def pilot(self, rng: np.random.Generator) -> Rounds:
        return together(part.pilot(rng) for part in self._parts)

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        parts, growth = self._parts, stage.growth
        own = [None if growth is None else growth[:, part.index] for part in parts]
        weights = [
            max(part.left, 0) if wanted is None else part.missing_pairs(wanted)
            for part, wanted in zip(parts, own, strict=True)
        ]
        shares = deal(stage.pairs, np.array(weights, dtype=float)).tolist()
        return together(
            part.stage(Stage(pairs, stage.left, wanted), rng)
            for part, pairs, wanted in zip(parts, shares, own, strict=True)
            if pairs
        )

    def missing_pairs(self, growth: Array) -> float:
        return sum(part.missing_pairs(growth[:, part.index]) for part in self._parts)

    def calibration(self) -> Calibration:
        return Calibration(
            *self._merge(Calibration._fields, [p.calibration() for p in self._parts])
        )

    def estimate(self) -> Estimate:
        return Estimate(*self._merge(Estimate._fields, [p.estimate() for p in self._parts]))

    def findings(self) -> Findings:
        return Findings(*self._merge(Findings._fields, [p.findings() for p in self._parts]))

    def quotients(self, coordinate: int, output: int) -> Quotients:
        for part in self._parts:
            if coordinate in part.index:
                return part.quotients(coordinate, output)
        raise ValueError(f"Coordinate {coordinate} is fixed by its bounds, and has no pilot.")

    def analyses(self) -> list[Analysis]:
        return [analysis for part in self._parts for analysis in part.analyses()]

    def _merge(self, fields: Sequence[str], results: Sequence[Sequence[Array]]) -> Array:
        outputs = max((len(result[0]) for result in results), default=1)
        merged = np.full((len(fields), outputs, len(self.index)), np.nan)
        for part, result in zip(self._parts, results, strict=True):
            merged[..., part.index] = result
        return merged
